from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ar1, metrics_of, start, weekly, zoo_command
from optuna.trial import TrialState, create_trial

import zoo
from datamodules import SeriesData, UserError
from zoo.evaluation.trials import OBJECTIVES, Objective, Task, run_trial

TUNE = ("tune", *CASES, "model=esn", "model.units=20", "folds=1")


def trials(folder):
    return pd.read_csv(Path(folder, "trials.csv"))


def test_a_killed_study_goes_on_to_the_same_trials_and_never_sees_the_test_range(cases):
    process, said = start(*TUNE, "trials=22", "out=killed"), ""
    while not any(f" {done}/22" in said for done in range(1, 22)):
        said += process.stderr.read(1)
        assert process.poll() is None, said
    process.kill()
    process.communicate()
    resumed = zoo_command(*TUNE, "trials=22", "out=killed")
    assert resumed.status == 0 and "; 0 trials" not in resumed.err and "; 22 trials" not in resumed.err

    table = trials("killed")
    assert list(table.trial) == list(range(22)) and "units" not in table and table.leak.nunique() == 21
    best = table.loc[table.value.idxmin()]
    assert zoo.load("killed").settings.leak == pytest.approx(best.leak if best.trial else "auto")
    assert {"history.png", "importance.png", "test_forecast.csv"} <= {path.name for path in Path("killed").iterdir()}
    assert zoo_command("train", "config=killed/best.yaml", "out=best").status == 0
    assert metrics_of("best") == metrics_of("killed")

    other = weekly()
    other.loc[208:, "cases"] *= 3
    other.to_csv(cases, index=False)
    assert "other data or settings" in zoo_command(*TUNE, "trials=23", "out=killed").err
    assert zoo_command(*TUNE, "trials=22", "out=whole").status == 0
    pd.testing.assert_frame_equal(trials("whole"), table)


def test_a_gaussian_process_search_closes_in_on_the_season(cases):
    values = np.sin(np.arange(400) * np.pi / 10) + np.random.default_rng(0).normal(0, 0.02, 400)
    pd.DataFrame({"x": values}).to_csv("wave.csv", index=False)
    space = "model.search.season={low:10,high:30}"
    assert (
        zoo_command(
            "tune", "model=seasonal", "data=wave.csv", space, "sampler=gp", "trials=15", "batch=1", "out=gp"
        ).status
        == 0
    )
    table = trials("gp")[1:]
    assert abs(table.season[-3:] - 20).mean() < 0.5 * abs(table.season[:10] - 20).mean()


def test_a_diverging_trial_is_recorded_and_the_study_goes_on(cases):
    words = ["model=ffnn", "model.search={learning_rate:[0.01,1e30]}", "trainer.max_epochs=1", "folds=0"]
    assert zoo_command("tune", *CASES, *words, "trials=6", "out=study").status == 0
    table = trials("study")
    failed = table[table.learning_rate == 1e30]
    assert len(table) == 6 and len(failed) and (failed.state == "fail").all()
    assert failed.cause.str.contains("loss became").all()


def test_a_fit_that_lags_the_earlier_trials_is_pruned():
    objective = Objective.of("rmse", 1, SeriesData(ar1(200)), 0)
    settings = {"hidden_size": 4, "patience": 99}
    for loss, state, epochs in ((1e-9, TrialState.PRUNED, [4, 8]), (1e9, TrialState.COMPLETE, [4, 8, 12])):
        earlier = [create_trial(value=0, intermediate_values=dict.fromkeys((4, 8, 12), loss))] * 4
        outcome = run_trial(Task("ffnn", settings, {"max_epochs": 13}, objective, earlier))
        assert (outcome.state, list(outcome.curve)) == (state, epochs)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_each_objective_prefers_the_better_model(name):
    objective = Objective.of(name, 3, SeriesData(ar1(600), threshold="q0.8"), 2)
    good, bad = (run_trial(Task("seasonal", {"season": season}, {}, objective, [])).value for season in (1, 30))
    assert good > bad if name == "auc_pr" else good < bad


def test_the_objective_is_the_error_on_the_folds():
    objective = Objective.of("rmse", 1, SeriesData(ar1(500), test_size=100), 3)
    expected = np.sqrt(np.mean(ar1(500).x.diff()[256:400] ** 2))
    assert run_trial(Task("persistence", {}, {}, objective, [])).value == pytest.approx(expected)
    with pytest.raises(UserError, match="needs an extreme"):
        Objective.of("brier", 1, SeriesData(ar1(500), threshold=99), 3)
