"""What format 1 stored opens in every release. The files in format1/ are never written again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import CASES, metrics_of, zoo_command

import zoo

STORED = Path(__file__).with_name("format1")
FORECASTS = pd.read_csv(STORED / "forecasts.csv")


@pytest.fixture
def copied(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))


@pytest.mark.parametrize("name", FORECASTS.model.unique())
def test_a_checkpoint_gives_the_forecasts_that_it_gave(name):
    table = zoo.load(STORED / f"{name}.ckpt").predict(STORED / "cases.csv", horizon=3)
    old = FORECASTS[FORECASTS.model == name].reset_index()
    assert list(table.forecast) == pytest.approx(list(old.forecast), rel=1e-4)
    assert 0.5 < (table.upper - table.lower)[0] / (old.upper - old.lower)[0] < 2
    assert table.p_within.is_monotonic_increasing and table.p_within[0] == table.p_extreme[0]


def test_a_stopped_run_resumes_and_is_ranked_with_a_finished_one(copied):
    assert zoo_command("train", "resume=stopped").status == 0
    assert zoo_command("compare", "runs=.").status == 0
    board = pd.read_csv("leaderboard.csv").set_index("model")
    assert board.data.nunique() == 1
    assert [board.rmse[name] for name in ("linear", "ffnn")] == [
        pytest.approx(metrics_of(run)["test/rmse"]) for run in ("study", "stopped")
    ]


def test_a_study_goes_on(copied):
    status, _, err = zoo_command("tune", *CASES, "model=linear", "folds=0", "trials=5", "out=study")
    assert status == 0 and "3 trials are in" in err
    assert len(pd.read_csv("study/trials.csv")) == 5
