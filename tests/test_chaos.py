"""Rollouts of chaos, and the choice of settings by them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ar1, zoo_command
from scipy.linalg import lstsq

import zoo
from datamodules import SeriesData, UserError, load
from zoo.core import search
from zoo.evaluation.rollouts import roll_out
from zoo.reservoir import Ridge, Sums
from zoo.reservoir.factor import Factor, OrthogonalRidge

MEMORYLESS = {"lags": 1, "spectral_radius": 0, "leak": 1, "input_scale": 0.3}


@pytest.fixture(scope="module")
def lorenz():
    return SeriesData("lorenz", length=5000, test_size=2500)


def valid_time(model, data):
    scores = roll_out(model, {}, data).scores()
    assert scores["test/lost"] == 0
    return scores["test/valid_time"]


@pytest.mark.parametrize(
    ("name", "settings", "least"), [("esn", {"units": 200}, 12), ("ngrc", {"delays": 1}, 12), ("analogue", {}, 1.2)]
)
def test_lorenz_is_followed_for_many_lyapunov_times(name, settings, least, lorenz):
    model = zoo.fit(name, lorenz, **settings)
    assert valid_time(model, lorenz) > least
    if name == "esn":
        past, truth = np.split(lorenz.table.values[:2600], [2500])
        table = model.predict(pd.DataFrame(past, columns=list("xyz")), 100)
        np.testing.assert_allclose(table.forecast, truth.ravel(), atol=1e-3)


def test_a_network_stays_on_the_attractor(lorenz):
    assert valid_time(zoo.fit("ffnn", lorenz, hidden_size=32, trainer={"max_epochs": 25}), lorenz) > 0.3


def test_under_noise_the_band_levels_off_at_the_attractor_and_covers():
    clean = load("lorenz", length=5000).table.values
    noisy = clean + 0.01 * clean.std(0) * np.random.default_rng(0).standard_normal(clean.shape)
    model = zoo.fit("esn", noisy[:3000], units=200)
    table = model.predict(noisy[:3500], 900)
    lower, upper = (table[end].to_numpy().reshape(-1, 3)[600:] for end in ("lower", "upper"))
    np.testing.assert_allclose(
        (upper - lower).mean(0), np.ptp(np.quantile(clean, [0.05, 0.95], axis=0), axis=0), rtol=0.15
    )


def test_given_settings_are_kept_and_cost_no_search(lorenz, monkeypatch):
    monkeypatch.setattr(search.Trials, "skill", lambda *_: pytest.fail("A rollout was tried."))
    given = MEMORYLESS | {"penalty": 1e-8}
    plan = zoo.fit("esn", lorenz, units=50, **given).plan
    assert {key: plan[key] for key in MEMORYLESS} == MEMORYLESS
    assert "closed_loop" not in zoo.fit("esn", lorenz, units=50, select="one_step").plan


def test_noise_is_forecast_by_its_one_step_error():
    frame = ar1(1000)
    auto, one_step = (zoo.fit("esn", frame, units=30, select=select) for select in ("auto", "one_step"))
    pd.testing.assert_frame_equal(auto.predict(frame, 3), one_step.predict(frame, 3))


def test_an_orthogonal_fit_equals_scipy_where_the_normal_equations_fail():
    x = torch.from_numpy(np.vander(np.linspace(0, 1, 300), 13, increasing=True))
    y = x.sum(1, keepdim=True)
    sums, halves = Sums(13, 1), (Factor(13, 1), Factor(13, 1))
    sums.add(x, y)
    for half, rows in zip(halves, (slice(5), slice(5, None)), strict=True):
        half.add(x[rows], y[rows])
    ridge = OrthogonalRidge(halves[0] + halves[1])
    assert abs(ridge.solve(0.0) - 1).max() < 1e-6 < abs(Ridge(sums).solve(0.0) - 1).max()
    expected = lstsq(np.vstack([x, np.sqrt(300e-4) * np.eye(13)[1:]]), np.vstack([y, np.zeros((12, 1))]))[0]
    np.testing.assert_allclose(ridge.solve(1e-4), expected, atol=1e-10)
    assert float(ridge.errors(halves[1], [1e-4])) == pytest.approx(np.mean((x.numpy() @ expected - y.numpy())[5:] ** 2))


def test_a_quadratic_map_is_learned_exactly():
    x = [0.1, 0.1]
    for _ in range(600):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    model = zoo.fit("ngrc", np.array(x[:580]), delays=2, spacing=1, order=2, lags=2)
    np.testing.assert_allclose(model.predict(np.array(x[:580]), 22).forecast, x[580:], atol=1e-6)


def test_an_analogue_copies_what_followed():
    values = np.random.default_rng(0).normal(size=200)
    table = zoo.fit("analogue", values, window=4).predict(np.r_[9.0, values[50:60] + 1e-3], 5)
    np.testing.assert_array_equal(table.forecast, values[60:65])


@pytest.mark.parametrize("boundary", ["ring", "line"])
def test_sites_share_one_reservoir_and_read_only_their_neighbours(boundary):
    x = load("lorenz96", length=400, sites=12).table.values
    model = zoo.fit("esn", x, neighbours=3, boundary=boundary, units=150, penalty=1e-8, **MEMORYLESS)
    inputs, turn = torch.from_numpy(x[None, -20:]), lambda values: values.roll(5, -1)
    outputs = model(inputs)[0]
    assert torch.allclose(model(turn(inputs))[0], turn(outputs), atol=1e-3) == (boundary == "ring")
    moved = (model(inputs + (torch.arange(12) == 1))[0] != outputs)[0, -1, 0]
    assert moved.nonzero().ravel().tolist() == [0, 1, 2, 3, 4, *([10, 11] if boundary == "ring" else [])]
    assert (outputs[0, :-1, 0] - inputs[0, 1:])[:, 4:8].std() < 0.25 * inputs.diff(dim=1).std()
    with pytest.raises(UserError, match="needs more than 12 sites"):
        zoo.fit("esn", x, neighbours=6)


def test_a_fit_that_runs_away_says_so_and_gives_no_absurd_number(lorenz, caplog):
    model = zoo.fit("esn", lorenz, units=100, select="one_step")
    assert "rollouts from the validation range diverged" in caplog.text
    model.fallback = None
    with pytest.raises(UserError, match=r"diverged at step \d+.*Set horizon=(\d+)") as caught:
        model.predict(lorenz.dataset, 500)
    horizon = int(caught.value.args[0].split("horizon=")[1].split(",")[0])
    assert model.predict(lorenz.dataset, horizon).forecast.abs().max() < 600
    noisy = SeriesData("lorenz", length=5000, test_size=2500, train_noise=0.01)
    assert zoo.fit("esn", noisy, units=100, select="one_step").predict(lorenz.dataset, 500).forecast.abs().max() < 60


def test_a_run_reports_its_rollouts_beside_the_analogue(tmp_path):
    words = ["model=ngrc", "model.delays=1", "model.order=4", "data=lorenz", "data.length=2000", "within=2"]
    status, _, err = zoo_command("train", *words, f"out={tmp_path}")
    metrics = json.loads(Path(tmp_path, "metrics.json").read_text())
    assert status == 0 and "analogue (baseline)" in err and "Lyapunov times" in err
    assert metrics["test/valid_time"] > metrics["baseline/analogue/valid_time"] > metrics["baseline/linear/valid_time"]
    assert metrics["test/lost"] == 0 and (tmp_path / "horizon.png").exists()
    assert metrics["test/valid_steps"] == metrics["test/rollout_steps"] and "is a lower bound" in err
