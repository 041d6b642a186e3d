import logging
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from click.testing import CliRunner

from rvdask.archives import download, jobs, queries
from rvdask.catalogue.prepare import prepare
from rvdask.catalogue.sources import resolve_inputs
from rvdask.cli import main
from rvdask.errors import RvdaskError
from rvdask.mock import mock_stars
from rvdask.presets import load_settings
from rvdask.runs.folder import RunFolder
from rvdask.runs.storage import as_path
from tests.archives.tap_server import TapServer

LAST_ID = 12 * 2**59 - 1
TOKEN = "dummy-0123456789"


@pytest.fixture(scope="module")
def stars():
    stars = mock_stars(120, seed=3).astype({"phot_g_mean_mag": float, "radial_velocity": float})
    # The first and last possible ids, and those on each side of a first and of a second cut.
    edges = [0, 3 * 2**59 - 1, 3 * 2**59, 6 * 2**59 - 1, 6 * 2**59, LAST_ID]
    stars.loc[:5, "source_id"], stars.loc[:5, "phot_g_mean_mag"] = edges, 10.0
    stars["random_index"] = np.random.default_rng(0).integers(1, 1_500_000_000, len(stars))
    return stars.assign(ruwe=1.0).sort_values("source_id", ignore_index=True)


@pytest.fixture(scope="module")
def tables(stars):
    """The archives' tables, unsorted. Every tenth star has no distance."""
    gaia = stars.drop(columns=["dist16", "dist50", "dist84", "teff_val"])[::-1]
    near = stars[stars.index % 10 != 9]
    bailer_jones = {
        f"r_{level}_{kind}": 1000 * near[name]
        for level, name in (("lo", "dist16"), ("med", "dist50"), ("hi", "dist84"))
        for kind in ("geo", "photogeo")
    }
    return {
        "gaiadr3.gaia_source": gaia,
        "gaiaedr3.gaia_source": gaia.rename(columns=lambda name: re.sub("^rad", "dr2_rad", name)),
        "gaiaedr3_contrib.starhorse": near[["source_id", "dist16", "dist50", "dist84"]],
        "external.gaiaedr3_distance": near[["source_id"]].assign(**bailer_jones),
        "gedr3mock.main": stars.assign(radial_velocity=stars.true_radial_velocity),
    }


@pytest.fixture
def server(tables, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("GAIA_AIP_TOKEN", TOKEN)
    monkeypatch.setattr(queries, "WHOLE_SKY_RANGES", 1)
    monkeypatch.setattr(jobs, "FIRST_RETRY_SECONDS", 0.001)
    monkeypatch.setattr(jobs, "FIRST_POLL_SECONDS", 0.001)
    with TapServer(tables) as server:
        yield server


@pytest.fixture
def fetch(server, tmp_path):
    def fetch(name="dr3", url=server.url, **options):
        count = download.download(queries.make_query(name, url=url, **options), as_path(tmp_path))
        fetched = pd.read_parquet(tmp_path)
        assert count == len(fetched)
        return fetched

    return fetch


@pytest.fixture
def bright(stars):
    return stars[(stars.phot_g_mean_mag > 6) & (stars.phot_g_mean_mag < 14.5)]


def command(server, *arguments):
    return CliRunner().invoke(main, ["fetch", "--url", server.url, *map(str, arguments)])


def ids(stars):
    return stars.source_id.tolist()


@pytest.mark.parametrize("binary", [False, True])
def test_dr3_arrives_exactly_and_missing_values_stay_missing(server, fetch, bright, binary):
    server.binary = binary
    fetched = fetch()
    assert ids(fetched) == ids(bright)
    assert 0 < fetched.radial_velocity.isna().sum() < len(fetched)
    for name in ("ra", "pmdec", "pmra_pmdec_corr", "radial_velocity"):
        np.testing.assert_array_equal(fetched[name], bright[name])
    expected = (1000 * bright.dist50).where(bright.index % 10 != 9)
    np.testing.assert_array_equal(fetched.r_med_photogeo, expected)


def test_edr3_is_the_stars_that_starhorse_has(server, fetch, bright):
    fetched, expected = fetch("edr3"), bright[bright.index % 10 != 9]
    assert ids(fetched) == ids(expected)
    np.testing.assert_array_equal(fetched.dist84, expected.dist84)
    np.testing.assert_array_equal(fetched.dr2_radial_velocity, expected.radial_velocity)
    assert server.submitted[0]["QUEUE"] == "2h"


def test_gedr3mock_keeps_every_velocity_and_temperature(fetch, stars):
    fetched = fetch("gedr3mock")
    np.testing.assert_array_equal(fetched.radial_velocity, stars.true_radial_velocity)
    np.testing.assert_array_equal(fetched.teff_val, stars.teff_val)


def test_units_are_the_stated_ones_or_else_the_usual(server, fetch, tmp_path):
    server.units["dist50"] = "pc"
    fetch("edr3")
    schema = pq.read_schema(next(tmp_path.glob("part-*")))
    expected = {"pmra": u.mas / u.yr, "dist50": u.pc, "dist16": u.kpc, "ra_error": u.mas}
    assert {n: u.Unit(schema.field(n).metadata[b"unit"].decode()) for n in expected} == expected
    assert schema.field("source_id").type == pa.int64()


def test_the_command_selects_by_magnitude_and_fraction(server, stars, tmp_path):
    result = command(server, "dr3", "--out", tmp_path, "--magnitudes", 11, 15, "--fraction", 0.5)
    expected = stars[stars.phot_g_mean_mag.between(11, 15) & (stars.random_index < 905_854_886)]
    assert result.exit_code == 0, result.output
    assert f"{len(expected)} stars" in result.stdout
    assert ids(pd.read_parquet(tmp_path)) == ids(expected)


def test_jobs_run_a_few_at_a_time_and_are_deleted(server, fetch, bright, monkeypatch):
    monkeypatch.setattr(queries, "WHOLE_SKY_RANGES", 7)
    assert ids(fetch()) == ids(bright)
    assert (len(server.submitted), server.jobs) == (7, {})
    assert server.most_jobs <= 3


@pytest.mark.parametrize("marked", [True, False])
def test_a_range_that_overflows_is_split(server, fetch, bright, monkeypatch, marked):
    if marked:
        server.row_limit = 25
    else:
        server.marks_overflow = False
        monkeypatch.setattr(jobs, "MAX_ROWS", 25)
    assert ids(fetch()) == ids(bright)
    assert len(server.submitted) >= 7


@pytest.mark.parametrize("fault", ["time limit", "aborted"])
def test_a_job_that_runs_out_of_time_is_split(server, fetch, bright, tmp_path, fault):
    server.faults = [fault]
    assert ids(fetch()) == ids(bright)
    assert len(list(tmp_path.glob("part-*"))) == 2


def test_splitting_ends_when_it_does_not_help(server, fetch):
    server.faults = ["aborted"] * 100
    with pytest.raises(RvdaskError, match="even very small jobs"):
        fetch()
    server.faults, server.row_limit = [], 0
    with pytest.raises(RvdaskError, match="even the result for one source_id"):
        fetch()


@pytest.mark.parametrize(
    ("fault", "submissions"),
    [
        *((fault, 1) for fault in (429, 503, "dropped submission", "dropped poll")),
        ("dropped result", 1),
        *((fault, 2) for fault in ("late error", "error in table", "error at root")),
        *((fault, 2) for fault in ("job error", "cut result", "web page", "forgotten")),
    ],
)
def test_a_fault_loses_no_star_and_no_sound_job(server, fetch, bright, fault, submissions):
    server.faults = [fault]
    assert ids(fetch()) == ids(bright)
    assert (server.faults, len(server.submitted), server.jobs) == ([], submissions, {})


def test_retries_wait_longer_each_time_and_then_give_up(server, fetch, monkeypatch):
    pauses = []
    monkeypatch.setattr(jobs, "FIRST_RETRY_SECONDS", 5)
    monkeypatch.setattr(jobs.Jobs, "_wait", lambda self, seconds: pauses.append(seconds))
    server.faults = [503] * 100
    with pytest.raises(RvdaskError, match=r"failed 6 times.*busy.*repeat the command"):
        fetch()
    assert pauses == [0, 5, 10, 20, 40, 80]


def test_a_failure_ends_the_jobs_that_are_still_waiting(server, fetch, monkeypatch):
    monkeypatch.setattr(queries, "WHOLE_SKY_RANGES", 2)
    server.faults = ["stuck", *["job error"] * 6]
    with pytest.raises(RvdaskError, match="disk full"):
        fetch()
    assert server.jobs == {}


def test_a_broken_download_is_marked_and_resumes_where_it_stopped(server, fetch, bright, tmp_path):
    server.faults = ["time limit", "fine", *["job error"] * 6]
    with pytest.raises(RvdaskError, match="disk full"):
        fetch()
    assert (tmp_path / "UNFINISHED").exists()
    for other in ({"fraction": 0.5}, {"magnitudes": (6, 14)}, {"name": "edr3"}):
        with pytest.raises(RvdaskError, match="was begun with"):
            fetch(**other)

    server.submitted.clear()
    assert ids(fetch()) == ids(fetch()) == ids(bright)
    [job] = server.submitted
    assert f"BETWEEN {6 * 2**59} AND {LAST_ID}" in job["QUERY"]
    assert {path.name for path in tmp_path.glob("[!p]*")} == {"_recipe.json"}


def test_empty_ranges_are_remembered_but_hold_no_table(server, fetch, tmp_path, monkeypatch):
    monkeypatch.setattr(queries, "WHOLE_SKY_RANGES", 8)
    server.binary = True
    assert len(fetch(magnitudes=(9.9999, 10.0001))) == len(fetch(magnitudes=(9.9999, 10.0001))) == 6
    assert (len(server.submitted), len(list(tmp_path.glob("*.parquet")))) == (8, 6)


def test_no_stars_at_all_is_an_error(fetch):
    with pytest.raises(RvdaskError, match="no stars for this query"):
        fetch(magnitudes=(0, 1))


def test_ids_sent_as_floats_are_refused(server, fetch):
    server.id_type = "double"
    with pytest.raises(RvdaskError, match="ids are lost"):
        fetch()


def test_a_wrong_address_is_refused_at_once_and_can_be_corrected(server, fetch, bright):
    with pytest.raises(RvdaskError, match="root of a TAP service"):
        fetch(url=server.url + "/sync")
    assert len(server.authorizations) == 1
    assert ids(fetch()) == ids(bright)


def test_the_token_is_sent_but_never_shown_or_stored(server, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    server.token = "another"
    refused = command(server, "edr3", "--out", tmp_path)
    assert (refused.exit_code, "GAIA_AIP_TOKEN" in refused.stderr) == (2, True)
    server.token = TOKEN
    accepted = command(server, "edr3", "--out", tmp_path)
    assert accepted.exit_code == 0
    assert TOKEN not in refused.output + accepted.output + caplog.text
    assert not any(TOKEN.encode() in path.read_bytes() for path in tmp_path.iterdir())


def test_the_token_does_not_follow_a_result_to_another_server(server, fetch):
    with TapServer({}) as store:
        store.jobs, server.results_url = server.jobs, store.url
        fetch("edr3")
    assert (set(server.authorizations), store.authorizations) == ({f"Token {TOKEN}"}, [None])


def test_the_token_does_not_go_to_the_other_archives(server, fetch):
    fetch("dr3")
    assert set(server.authorizations) == {None}


def test_a_garbled_token_is_refused_without_being_shown(server, tmp_path, monkeypatch):
    monkeypatch.setenv("GAIA_AIP_TOKEN", f"{TOKEN}\nmore")
    result = command(server, "edr3", "--out", tmp_path)
    assert (result.exit_code, TOKEN in result.output, server.authorizations) == (2, False, [])


def test_a_dry_run_prints_adql_and_touches_nothing(server, bright, tmp_path):
    result = command(server, "dr3", "--dry-run", "--out", tmp_path / "new")
    assert len(server.database.execute(result.stdout).fetchall()) == len(bright)
    assert (server.authorizations, list(tmp_path.iterdir())) == ([], [])


@pytest.mark.parametrize(
    "arguments",
    [
        ("--magnitudes", 14, 6),
        ("--magnitudes", 6, "inf"),
        ("--magnitudes", 6, "14 OR 1=1"),
        ("--fraction", 0),
        ("--fraction", 10),
        ("--fraction", "nan"),
        ("--url", "127.0.0.1/tap"),
        ("--url", "http://user:secret@127.0.0.1/tap"),
    ],
)
def test_bad_options_are_refused_by_name(server, arguments):
    result = command(server, "dr3", "--dry-run", *arguments)
    assert result.exit_code == 2
    assert arguments[0] in result.stderr
    assert "secret" not in result.output


@pytest.mark.parametrize("name", ["edr3", "dr3", "gedr3mock"])
def test_prepare_reads_a_download(fetch, stars, client, tmp_path, tmp_path_factory, name):
    # The download holds the lowest key there could be, 0, which is no star's id.
    expected = stars.set_index("source_id").loc[ids(fetch(name))].drop(index=0)
    settings = load_settings(*(["mock"] if name == "gedr3mock" else []))
    run = RunFolder.open_or_create(tmp_path_factory.mktemp("run"), settings)
    prepare(client, run, resolve_inputs([tmp_path]), [])
    prepared = pd.read_parquet(str(run.path / "catalogue"))
    assert ids(prepared) == expected.index.tolist()
    selected = (expected.phot_g_mean_mag < 13) & expected.teff_val.between(3550, 6900)
    measured = selected if name == "gedr3mock" else expected.radial_velocity.notna()
    np.testing.assert_array_equal(prepared.radial_velocity.notna(), measured)
    tabulated = expected.index.isin(stars.source_id[stars.index % 10 != 9]) & (name != "gedr3mock")
    distance = expected.dist50.where(tabulated, 1 / expected.parallax)
    plain = (tabulated | (expected.parallax > 5 * expected.parallax_error)).to_numpy()
    np.testing.assert_allclose(prepared.distance[plain], distance[plain], rtol=1e-6)
