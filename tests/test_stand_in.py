"""Where a model's rollouts diverge, a linear model forecasts the later steps."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, metrics_of, zoo_command

import zoo
from datamodules import load
from zoo.models.esn import ESN
from zoo.storage.records import changed

RUNAWAY = {"units": 100, "select": "one_step"}


@pytest.fixture(scope="module")
def x():
    return load("lorenz", length=2500).table.values


@pytest.fixture(scope="module")
def model(x):
    return zoo.fit("esn", x, **RUNAWAY)


def test_the_first_steps_are_the_models_and_the_others_a_linear_models(model, x):
    steps, linear = model.handover, zoo.fit("linear", x, select="one_step", train_noise=0.01)
    table, plain = (one.predict(x, 100) for one in (model, linear))
    assert 1 <= steps < 64
    own = model.rollout(torch.from_numpy(x[None]), steps)[0].numpy()
    np.testing.assert_allclose(table.forecast[table.lead <= steps], own.ravel(), rtol=1e-6)
    later, columns = table.lead > steps, ["forecast", "lower", "upper"]
    pd.testing.assert_frame_equal(table[later][columns], plain[later][columns], rtol=0.02, atol=1)
    assert ((table.upper - table.lower) < (plain.upper - plain.lower))[table.lead == 1].all()


def test_paths_stay_near_the_data_and_agree_with_the_table(model, x):
    paths, table = model.sample(x, 100, paths=2000), model.predict(x, 100)
    inside = (table.lower.to_numpy() <= paths.reshape(2000, -1)) & (paths.reshape(2000, -1) <= table.upper.to_numpy())
    assert np.abs(paths).max() < 10 * np.abs(x).max() and inside.mean(0) == pytest.approx(0.9, abs=0.1)


def test_it_is_stored_and_a_new_fit_decides_anew(model, x, tmp_path):
    model.save(path := tmp_path / "model.ckpt")
    for opened in (zoo.load(path), ESN.load_from_checkpoint(path)):
        pd.testing.assert_frame_equal(opened.predict(x, 70), model.predict(x, 70))
    noise = np.random.default_rng(0).standard_normal((600, 3))
    assert zoo.fit(model, noise).fallback is None and model.fallback is not None


def test_each_series_of_a_panel_keeps_its_units(x):
    sizes = {"small": 1, "large": 1000}
    frame = pd.concat({name: pd.DataFrame({"x": size * x[:, 0]}) for name, size in sizes.items()}, names=["id", "t"])
    model = zoo.fit("linear", frame.reset_index(), target="x", pooling="pooled")
    expected = model.predict(frame.reset_index(), 6)
    model.fallback, model.handover = changed(model), 3
    pd.testing.assert_frame_equal(model.predict(frame.reset_index(), 6), expected)


def test_sample_paths_that_spread_far_wider_than_the_data_are_handed_over_too(caplog):
    x = load("lienard_crisis", seed=1, length=9750).table.values[:, 0]
    table = zoo.fit("esn", x, units=200, outliers="keep").predict(x, 100)
    assert "a linear model takes over" in caplog.text and (table.upper - table.lower)[50:].max() < np.ptp(x) / 2


def test_warnings_of_intermittent_bursts_beat_the_base_rate(tmp_path):
    status, _, err = zoo_command("train", "data=lienard_crisis", "data.seed=2", "model.units=400", f"out={tmp_path}")
    metrics = metrics_of(tmp_path)
    assert status == 0 and "a linear model takes over" in err and metrics["test/lost"] == 0
    assert min(metrics[f"test/within_{steps}/brier_skill"] for steps in (4, 8, 12)) > 0.1


def test_a_checkpoint_of_format_3_gives_the_forecasts_that_it_gave():
    """The files in format3/ are never written again."""
    stored = ROOT / "tests/format3"
    table = zoo.load(stored / "stand_in.ckpt").predict(stored / "history.csv", 40)
    old = pd.read_csv(stored / "forecasts.csv")
    assert list(table.forecast) == pytest.approx(list(old.forecast), rel=1e-3, abs=1e-3)
    assert list(table.upper - table.lower) == pytest.approx(list(old.upper - old.lower), rel=0.25)
