import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from click.testing import CliRunner

from rvdask.cli import main
from rvdask.runs.storage import as_path
from tests.posteriors.handmade import random_stars, write_posteriors

FORMATS = ["fits", "vot", "ecsv", "csv"]


@pytest.fixture
def table(tmp_path):
    return write_posteriors(tmp_path / "run", *random_stars(700))


def export(folder, name, *options):
    return CliRunner().invoke(main, ["export", str(folder / "run"), str(folder / name), *options])


@pytest.mark.parametrize("suffix", FORMATS)
def test_astropy_reads_back_every_value(tmp_path, table, suffix):
    assert export(tmp_path, f"out [1].{suffix}").exit_code == 0
    found = Table.read(tmp_path / f"out [1].{suffix}")
    assert found.colnames == list(table)
    for name, column in table.items():
        np.testing.assert_array_equal(np.asarray(found[name]).astype(column.dtype), column)
    if suffix != "csv":
        units = [found[name].unit for name in ("q50", "pmra", "distance", "source_id")]
        assert units == [u.km / u.s, u.mas / u.yr, u.kpc, None]
    if suffix in ("vot", "ecsv"):
        assert "50th percentile" in found["q50"].description


def test_the_files_keep_to_their_standards(tmp_path, table):
    export(tmp_path, "out.fits"), export(tmp_path, "out.vot")
    with fits.open(tmp_path / "out.fits") as hdus:
        hdus.verify("exception")
        assert "50th percentile" in hdus[1].header["TCOMM4"]
    assert (tmp_path / "out.fits").stat().st_size % 2880 == 0
    assert (
        len(votable.parse(tmp_path / "out.vot", verify="exception").get_first_table().array) == 700
    )


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_empty_selection_still_has_columns(tmp_path, table, suffix):
    export(tmp_path, f"out.{suffix}", "--where", "width < 0")
    found = Table.read(tmp_path / f"out.{suffix}")
    assert (len(found), found.colnames) == (0, list(table))


def test_selections_combine(tmp_path, table):
    listed = table[::-2]
    listed["source_id"].to_csv(tmp_path / "ids.csv", index=False, encoding="utf-8-sig")
    options = ["--ids", str(tmp_path / "ids.csv"), "--cone", "0", "-90", "90", "--where", "q50 > 0"]
    assert export(tmp_path, "out.csv", *options).exit_code == 0
    expected = listed["source_id"][(listed["dec"] < 0) & (listed["q50"] > 0)]
    np.testing.assert_array_equal(Table.read(tmp_path / "out.csv")["source_id"], expected)


def test_a_file_is_replaced_only_on_request(tmp_path, table):
    (tmp_path / "out.csv").write_text("mine")
    assert export(tmp_path, "out.csv").exit_code == 2
    assert (tmp_path / "out.csv").read_text() == "mine"
    assert export(tmp_path, "out.csv", "--overwrite").exit_code == 0
    assert len(Table.read(tmp_path / "out.csv")) == 700


def test_a_failure_halfway_leaves_the_old_file_and_nothing_else(tmp_path, table):
    (tmp_path / "out.fits").write_text("mine")
    (tmp_path / "run/percentiles.parquet/part-000002.parquet").unlink()
    assert export(tmp_path, "out.fits", "--overwrite").exit_code == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.fits", "run"]
    assert (tmp_path / "out.fits").read_text() == "mine"


def test_an_unknown_format_is_refused(tmp_path, table):
    result = export(tmp_path, "out.xlsx")
    assert result.exit_code == 2 and ".fits" in result.output


def test_export_to_a_url(tmp_path, table):
    url = f"memory://{tmp_path.name}/out.csv"
    CliRunner().invoke(main, ["export", str(tmp_path / "run"), url])
    assert len(as_path(url).read_text().splitlines()) == 701
