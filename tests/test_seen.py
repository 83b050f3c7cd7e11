"""No score counts a row that the model has learned from."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, zoo_command
from hypothesis import given
from hypothesis import strategies as st

import zoo
from datamodules import SeriesData
from zoo.data.seen import fingerprint, seen_rows

KINDS = {
    "noise": lambda rng, rows: rng.normal(size=rows),
    "walk": lambda rng, rows: 1e6 + rng.normal(size=rows).cumsum(),
    "counts": lambda rng, rows: rng.poisson(3, rows),
    "rare": lambda rng, rows: rng.poisson(0.1, rows),
}


@given(st.sampled_from(list(KINDS)), st.integers(0, 1000), st.integers(300, 700), st.integers(0, 100))
def test_seen_rows_are_found_in_a_longer_file_and_no_others(kind, seed, fitted, dropped):
    values, other = (KINDS[kind](np.random.default_rng(one), 800) for one in (seed, seed + 1))
    prints = [fingerprint(SeriesData(values[:fitted], test_size=0))]
    found = seen_rows(prints, SeriesData(pd.DataFrame({"renamed": values[dropped:].round(7)})))
    assert found[200 : fitted - dropped].all() and not found[fitted - dropped :].any()
    assert not seen_rows(prints, SeriesData(other)).any()


def test_a_series_that_repeats_itself_is_still_tested():
    data = SeriesData(np.tile(np.random.default_rng(0).normal(size=25), 20))
    assert np.isfinite(zoo.fit("linear", data).backtest(data).actual).all()


def test_each_series_of_a_panel_is_known_under_any_name_and_order():
    values = np.random.default_rng(0).normal(size=(3, 100))
    panel = lambda rows, names: pd.DataFrame({"id": np.repeat(names, rows.shape[1]), "x": rows.ravel()})  # noqa: E731
    prints = [fingerprint(SeriesData(panel(values[:2, :90], ["a", "b"]), id="id", test_size=0))]
    found = seen_rows(prints, SeriesData(panel(values[::-1], ["a", "b", "c"]), id="id"))
    assert found.reshape(3, 100).sum(1).tolist() == [0, 90, 90]


@pytest.mark.parametrize("use", ["init=old.ckpt", "model=ensemble model.members=[old.ckpt,linear]"])
def test_a_run_scores_only_the_rows_that_its_checkpoint_has_not_seen(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400)})
    zoo.fit("esn", frame[:360], units=300, penalty=1e-6).save("old.ckpt")
    for rows, seen in ((360, 72), (400, 40)):
        frame[:rows].to_csv("new.csv", index=False)
        status, _, err = zoo_command("train", "data=new.csv", *use.split(), f"out={rows}")
        metrics = json.loads(Path(f"{rows}/metrics.json").read_text())
        assert status == 0 and f"already seen {seen} of" in err and metrics["test/seen_rows"] == seen
        assert (metrics["test/rmse"] is None) == (rows == 360)
    assert metrics["baseline/persistence/rmse"] == pytest.approx(np.sqrt(np.mean(frame.x.diff()[360:] ** 2)))
    assert pd.read_csv("400/test_forecast.csv").actual.count() == 40


def test_a_checkpoint_of_format_1_knows_its_series(tmp_path):
    stored = ROOT / "tests/format1"
    model = zoo.load(stored / "ensemble.ckpt")
    data = SeriesData(shutil.copy(stored / "cases.csv", tmp_path / "renamed.csv"), target="cases", test_size=100)
    assert np.isfinite(model.backtest(data).actual).sum() == len(data.table) - model.schema.fitted_rows < 100
