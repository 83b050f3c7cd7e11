from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, metrics_of, zoo_command
from scipy.signal import lfilter

from zoo.metrics.significance import diebold_mariano
from zoo.workflows.batch import Job
from zoo.workflows.files import write_json
from zoo.workflows.reproduce import _values


def test_compare_trains_what_is_missing_and_keeps_tasks_apart(cases):
    words = ("compare", *CASES, "models=[{name:esn,units:20},persistence]", "out=board")
    assert zoo_command(*words, "seeds=1").status == 0
    first = Path("board/esn-units=20-seed0/model.ckpt").stat().st_mtime_ns
    status, out, _ = zoo_command(*words, "seeds=2")
    assert status == 0 and "dm_p" in out
    assert Path("board/esn-units=20-seed0/model.ckpt").stat().st_mtime_ns == first

    board = pd.read_csv("board/leaderboard.csv")
    assert list(board)[:2] == ["model", "rmse"] and board.rmse.is_monotonic_increasing
    board = board.set_index("model")
    assert {*board.index} == {"esn", "persistence", "seasonal", "linear"}
    errors = [metrics_of(f"board/esn-units=20-seed{seed}")["test/rmse"] for seed in (0, 1)]
    assert list(board.loc["esn", ["rmse", "rmse_sd", "seeds"]]) == pytest.approx(
        [np.mean(errors), np.std(errors, ddof=1), 2]
    )
    assert board.dm_p["persistence"] < 0.05 < board.dm_p["esn"]
    assert zoo_command(*words, "data.test_size=30").status == 2

    assert zoo_command("train", *CASES, "model=esn", "model.units=10", "out=board/smaller").status == 0
    assert zoo_command("train", *CASES, "model=linear", "data.test_size=30", "out=board/other").status == 0
    assert zoo_command("compare", "runs=board").status == 0
    tasks = [rows for _, rows in pd.read_csv("board/leaderboard.csv").groupby("data", sort=False)]
    assert [list(rows["rank"]) for rows in tasks] == [[1, 2, 3, 4, 5], [1, 2, 3]]
    assert {"esn units=20", "esn units=10"} <= {*tasks[0].model}


@pytest.mark.parametrize(
    ("experiment", "key", "values"),
    [
        ("skill_vs_lead", "data.leads", "[5,300]"),
        ("skill_vs_noise", "data.test_noise", "[0,0.2]"),
        ("skill_vs_events", "data.train_size", "[3000,400]"),
    ],
)
def test_skill_falls_as_the_task_gets_harder(cases, experiment, key, values):
    words = ("data.length=6000", "models=[{name:esn,units:100}]", f"values={values}", "out=sweep")
    assert zoo_command("train", f"experiment={experiment}", *words).status == 0
    easy, hard = pd.read_csv("sweep/leaderboard.csv").query("model == 'esn'").to_dict("records")
    assert easy[key] != hard[key] and easy["nrmse"] < 0.7 * hard["nrmse"]


def test_diebold_mariano_holds_its_size_and_has_power():
    noise = np.random.default_rng(0).standard_normal((1000, 400))
    overlapping = lfilter(np.ones(4), 1, noise)
    for differences, lead in ((noise, 1), (overlapping, 4)):
        assert 0.03 < np.mean([diebold_mariano(row, lead) < 0.05 for row in differences]) < 0.085
    # A shift of 2.8 standard errors is found four times in five.
    assert np.mean([diebold_mariano(row + 0.14) < 0.05 for row in noise]) == pytest.approx(0.8, abs=0.04)
    assert diebold_mariano(np.zeros(9)) is None


@pytest.mark.parametrize(("better", "best"), [("lower", [1, 2]), ("higher", [3, 3])])
def test_a_reproduced_figure_stands_beside_the_best_baseline(tmp_path, better, best):
    jobs = [Job("train", {}, tmp_path / str(seed)) for seed in range(2)]
    for job, linear in zip(jobs, (2, 4), strict=True):
        scores = {"baseline/last/x": 6, "baseline/linear/x": linear, "baseline/season/x": None, "test/x": 0, "floor": 2}
        write_json(job.out / "metrics.json", scores)
    assert list(_values({"file": "metrics.json"}, jobs, "baseline/*/x", {"better": better, "over": "floor"})) == best
