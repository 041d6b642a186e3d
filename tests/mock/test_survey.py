import subprocess
import sys
from contextlib import suppress
from itertools import combinations
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy_healpix import lonlat_to_healpix
from click.testing import CliRunner
from scipy.stats import kstest

from rvdask.cli import main
from rvdask.errors import RvdaskError
from rvdask.mock import files, mock_stars, write_mock
from rvdask.runs.storage import as_path

ASTROMETRY = ["ra", "dec", "parallax", "pmra", "pmdec"]


@pytest.fixture(scope="module")
def stars():
    return mock_stars(50_000)


@pytest.fixture
def small_files(monkeypatch):
    monkeypatch.setattr(files, "STARS_PER_FILE", 400)


def width(values):
    return np.ptp(np.percentile(values, [16, 84])) / 2


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_mock_has_the_papers_proportions(stars):
    seen = stars[stars.radial_velocity.notna()]
    good = (
        (seen.radial_velocity_error < 5)
        & (np.maximum(seen.pmra_error, seen.pmdec_error) < 0.07)
        & ((seen.dist84 - seen.dist16) / 2 < 0.75)
    )
    assert len(seen) / len(stars) == pytest.approx(6_725_765 / 23_213_405, abs=0.01)
    assert good.mean() == pytest.approx(5_537_544 / 6_053_188, abs=0.015)
    assert width(seen.radial_velocity) == pytest.approx(39, abs=2)
    assert 15.99 < stars.phot_g_mean_mag.max() <= 16


def test_only_the_papers_selection_has_a_velocity(stars):
    selected = (stars.phot_g_mean_mag < 13) & (stars.teff_val > 3550) & (stars.teff_val < 6900)
    assert stars.radial_velocity.notna().equals(selected)
    assert stars.radial_velocity_error.notna().equals(selected)
    assert np.isfinite(stars.drop(columns=["radial_velocity", "radial_velocity_error"])).all(
        axis=None
    )


def test_hot_stars_are_blue_and_slow_and_faint_stars_far(stars):
    hot, cool = stars[stars.teff_val > 7500], stars[stars.teff_val < 6000]
    assert width(hot.true_radial_velocity) < 0.7 * width(cool.true_radial_velocity)
    assert hot.bp_rp.max() < cool.bp_rp.quantile(0.01)
    faint, bright = stars[stars.phot_g_mean_mag > 15], stars[stars.phot_g_mean_mag < 13]
    assert faint.dist50.median() > 1.5 * bright.dist50.median()


def test_ids_rise_across_files_and_name_the_stars_pixel(small_files):
    stars = mock_stars(5000)
    ids = stars.source_id.to_numpy()
    ra, dec = stars.ra.to_numpy() * u.deg, stars.dec.to_numpy() * u.deg
    assert (ids.dtype, len(ids)) == (np.int64, 5000)
    assert (np.diff(ids) > 0).all()
    np.testing.assert_array_equal(ids >> 35, lonlat_to_healpix(ra, dec, 4096, order="nested"))
    assert (ids.astype(float).astype(np.int64) != ids).mean() > 0.9


@pytest.mark.parametrize("error_scale", [1, 8])
def test_noise_follows_the_stated_errors_and_correlations(error_scale):
    truth = mock_stars(20_000, error_scale=0)
    stars = mock_stars(20_000, error_scale=error_scale)
    assert stars.true_radial_velocity.equals(truth.true_radial_velocity)
    np.testing.assert_allclose(
        stars.pmra_error, error_scale * mock_stars(20_000).pmra_error, rtol=1e-6
    )
    noise = stars[ASTROMETRY] - truth[ASTROMETRY]
    noise["ra"] *= 3.6e6 * np.cos(np.radians(stars.dec))
    noise["dec"] *= 3.6e6
    scaled = noise.to_numpy() / stars[[f"{name}_error" for name in ASTROMETRY]].to_numpy()
    correlation = np.tile(np.eye(5), (len(stars), 1, 1))
    for (i, first), (j, second) in combinations(enumerate(ASTROMETRY), 2):
        correlation[:, i, j] = correlation[:, j, i] = stars[f"{first}_{second}_corr"]
    white = np.linalg.solve(np.linalg.cholesky(correlation), scaled[..., None])[..., 0]
    assert kstest((white**2).sum(axis=1), "chi2", args=(5,)).pvalue > 0.001

    velocity = (stars.radial_velocity - stars.true_radial_velocity) / stars.radial_velocity_error
    distance = -np.log(truth.parallax * stars.dist50) / np.log(stars.dist84 / stars.dist50)
    assert kstest(velocity.dropna(), "norm").pvalue > 0.001
    assert kstest(distance, "norm").pvalue > 0.001


def test_the_seed_chooses_the_stars():
    assert mock_stars(50, seed=1).equals(mock_stars(50, seed=1))
    assert not np.isin(mock_stars(50, seed=1).ra, mock_stars(50, seed=2).ra).any()


@pytest.mark.parametrize(
    "bad", [{"n": 0}, {"n": 2**35}, {"seed": -1}, {"error_scale": -1}, {"error_scale": np.nan}]
)
def test_impossible_requests_are_refused(bad):
    with pytest.raises(RvdaskError, match="mock"):
        mock_stars(**{"n": 10, **bad})


def test_the_mock_needs_no_torch():
    code = "import sys, rvdask.mock as m; m.mock_stars(1); exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_workers_write_the_stars_that_one_process_makes(client, tmp_path, small_files):
    first, second = tmp_path / "first", tmp_path / "second"
    for folder in (first, second):
        write_mock(client, as_path(folder), 1001, 5, error_scale=2)
    assert len(list(first.glob("*.parquet"))) == 3
    assert contents(first) == contents(second)
    pd.testing.assert_frame_equal(
        pd.read_parquet(first), mock_stars(1001, 5, error_scale=2), check_exact=True
    )
    schema = pq.read_schema(next(first.glob("*.parquet")))
    assert schema.field("dist50").metadata == {b"unit": b"kpc"}


def test_an_interrupted_mock_is_marked_and_can_be_finished(client, tmp_path, small_files):
    folder = as_path(tmp_path)
    write_mock(client, folder, 1001)
    whole = contents(tmp_path)
    sorted(tmp_path.glob("*.parquet"))[1].unlink()
    with patch.object(files, "fan_out", side_effect=KeyboardInterrupt), suppress(KeyboardInterrupt):
        write_mock(client, folder, 1001)
    assert (tmp_path / "UNFINISHED").exists()
    write_mock(client, folder, 1001)
    assert contents(tmp_path) == whole


def test_a_folder_with_anything_else_is_left_alone(client, tmp_path):
    write_mock(client, as_path(tmp_path / "mock"), 10)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "part-00000000000.parquet").write_text("mine")
    for name, cause in (("mock", "begun with seed = 0, not 1"), ("mine", "holds other files")):
        before = contents(tmp_path / name)
        with pytest.raises(RvdaskError, match=cause):
            write_mock(client, as_path(tmp_path / name), 10, seed=1)
        assert contents(tmp_path / name) == before
    with pytest.raises(RvdaskError, match="is a file"):
        write_mock(client, as_path(tmp_path / "mine" / "part-00000000000.parquet"), 10)


def test_the_command_writes_a_mock(client, tmp_path):
    arguments = ["--stars", "30", "--seed", "4", "--out", str(tmp_path)]
    result = CliRunner().invoke(main, ["mock", *arguments, "--scheduler", client.scheduler.address])
    assert result.exit_code == 0, result.output
    assert pd.read_parquet(tmp_path).equals(mock_stars(30, seed=4))
