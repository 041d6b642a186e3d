"""Runs the tutorial's code, with a smaller mock run in place of `rvdask demo`'s."""

import re
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from click.testing import CliRunner

from rvdask.cli import main

pytestmark = pytest.mark.usefixtures("no_figures")


ROOT = Path(__file__).parents[1]


def follow(tutorial, client, run):
    """The names that its code leaves."""
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", tutorial.read_text(), re.DOTALL):
        if language == "python":
            if all(map(find_spec, re.findall(r"from (galpy|gala)", code))):  # Not our dependencies.
                exec(code, names)
            continue
        for _, command, *words in map(shlex.split, code.splitlines()):
            if command == "demo":
                shutil.copytree(run, "rvdask-demo")
                continue
            cluster = ["--scheduler", client.scheduler.address] if command == "validate" else []
            result = CliRunner().invoke(main, [command, *words, *cluster])
            assert result.exit_code == 0, result.output
    return names


def test_the_first_releases_tutorial_runs_unchanged(client, finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow(ROOT / "tests" / "formats" / "1-tutorial.txt", client, finished_run)
    assert np.trapezoid(names["density"], names["grid"]) == pytest.approx(1, abs=0.02)
    assert names["receding"] == pytest.approx((names["samples"] > 0).mean(), abs=0.06)
    assert 10 < names["dispersion"].mean() < 60
    assert names["galactocentric"].shape == (250,)
    assert len(Table.read("nearby.fits")) == len(names["nearby"]) > 0
    assert Path("rvdask-demo/validation/validation.html").is_file()


def test_the_tutorial_runs(client, finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = follow(ROOT / "docs" / "tutorial.md", client, finished_run)
    assert names["table"]["v_los_median"].notna().all()
    assert -235 < names["rotation"]["mean"][4] < -200 and 0 < names["rotation"]["error"][4] < 5
    assert 0 < names["lagging"].mean() < 0.1 and names["coordinates"].shape == (250,)
    assert "mu3" in Table.read("nearby.fits").colnames
    if "eccentricity" in names:
        assert 0 < np.median(names["eccentricity"]) < 1
    if "height" in names:
        assert 0 < np.median(names["height"].to_value("kpc")) < 5
