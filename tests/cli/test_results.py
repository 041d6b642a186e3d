import json
import shutil

import pandas as pd
from click.testing import CliRunner

from rvdask.cli import main
from rvdask.runs.folder import RunFolder


def info(*arguments):
    return CliRunner().invoke(main, ["info", *map(str, arguments)])


def test_info_describes_a_finished_run(finished_run):
    stars = len(pd.read_parquet(finished_run / "percentiles.parquet"))
    assert f"{stars:,} stars x 250 samples" in info(finished_run).stdout
    facts = json.loads(info(finished_run, "--json").stdout)
    assert facts["finished"] and facts["stages"]["predict"]["result"]["stars"] == stars


def test_info_says_how_far_a_run_got_and_what_is_lost(finished_run, tmp_path):
    run = RunFolder.open(shutil.copytree(finished_run, tmp_path / "run"))
    run.clear(["predict", "report"])
    run.start("predict")
    run.metrics.unlink()
    stages = json.loads(info(run.path, "--json").stdout)["stages"].values()
    assert [stage["state"] for stage in stages] == [*["finished"] * 3, "unfinished", "not started"]
    text = info(run.path).stdout
    assert "`rvdask predict`" in text and "metrics.json is missing" in text


def test_info_refuses_another_folder(tmp_path):
    result = info(tmp_path)
    assert result.exit_code == 2 and "not a run folder" in result.output
