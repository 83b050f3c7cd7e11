import numpy as np
import pandas as pd
import pytest
from helpers import ar1, weekly
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

import zoo
from datamodules import SeriesData, UserError
from zoo.models.parts.online import follow
from zoo.training.simplex import pinball_weights, squared_weights


def problem(seed, rows=60, members=4):
    rng = np.random.default_rng(seed)
    actual = rng.normal(size=rows)
    return actual[:, None] + rng.normal(rng.normal(size=members), rng.uniform(0.2, 2, members), (rows, members)), actual


def test_the_authors_published_weights(public_file):
    table = np.loadtxt(public_file("intermittency_combine_actual_vs_forecast.txt"))
    weights = squared_weights(table[:, 1:], table[:, 0])
    np.testing.assert_allclose(weights, [0.1437, 0.1333, 0.7230], atol=1e-4)
    assert np.sqrt(np.mean((table[:, 1:] @ weights - table[:, 0]) ** 2)) == pytest.approx(0.14570, abs=1e-5)


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1, 1e6]))
def test_squared_weights_equal_a_general_solver_in_any_units(seed, unit):
    x, y = problem(seed)
    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = minimize(lambda w: np.mean((x @ w - y) ** 2), [0.25] * 4, bounds=[(0, 1)] * 4, constraints=total, tol=1e-12)
    np.testing.assert_allclose(squared_weights(unit * x, unit * y), best.x, atol=1e-4)


@given(st.integers(0, 10_000), st.sampled_from([0.1, 0.5, 0.9]))
def test_pinball_weights_reach_the_primal_optimum(seed, q):
    x, y = problem(seed)
    equalities = np.block([[x, np.eye(60), -np.eye(60)], [np.ones(4), np.zeros(120)]])
    best = linprog(np.r_[np.zeros(4), [q] * 60, [1 - q] * 60], A_eq=equalities, b_eq=np.r_[y, 1])
    error = y - x @ pinball_weights(x, y, q)
    assert np.maximum(q * error, (q - 1) * error).sum() == pytest.approx(best.fun, rel=1e-6)


def test_shrinkage_tends_to_uniform_and_a_perfect_member_takes_all():
    x, y = problem(0)
    np.testing.assert_allclose(squared_weights(x, y, 1e6), 0.25, atol=1e-4)
    np.testing.assert_allclose(squared_weights(np.c_[x, y], y), [0, 0, 0, 0, 1], atol=1e-9)


@given(st.integers(0, 10_000))
def test_the_online_rule_keeps_its_regret_bound(seed):
    x, y = problem(seed, rows=2000)
    weights, rate = np.eye(4)[np.square(x - y[:, None]).sum(0).argmax()], 0.005
    fixed = np.sum((x @ weights - y) ** 2)
    blend = follow(x, np.roll(y, 1), weights, np.full((1, 5), np.nan), rate, np.nan)
    gradients = 2 * (blend - y)[:, None] * (x - blend[:, None])
    best, bound = np.sum((x @ squared_weights(x, y) - y) ** 2), 1 / rate + rate * np.sum(gradients**2) / 2
    assert np.sum((blend - y) ** 2) - best <= bound < fixed - best
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)


def test_online_weights_follow_a_change_of_regime():
    rng = np.random.default_rng(0)
    cycle = np.tile([0.0, 3, 1, 4], 200) + rng.normal(0, 0.3, 800)
    data = SeriesData(pd.DataFrame({"x": np.r_[cycle, rng.normal(0, 1, 400).cumsum()]}), test_size=400)
    members = ["persistence", {"name": "seasonal", "season": 4}]
    models = {rule: zoo.fit("ensemble", data, members=members, weighting=rule) for rule in ("learned", "online")}
    assert models["learned"].weights[0, 0, 1] > 0.9
    assert models["online"].backtest(data).rmse < 0.65 * models["learned"].backtest(data).rmse


def test_uniform_weights_average_the_members_and_the_oracle_is_the_bound():
    data = SeriesData(weekly(), target="cases")
    model = zoo.fit("ensemble", data, members=["persistence", "seasonal"], weighting="uniform")
    expected = (weekly().cases.shift(1) + weekly().cases.shift(52))[-52:] / 2
    np.testing.assert_allclose(model.backtest(data).forecast.ravel(), expected)
    report = model.diagnostics(data)
    assert report["diagnostic/oracle_rmse"] <= min(model.backtest(data).rmse, report["member/seasonal/test_rmse"])


def test_a_high_quantile_prefers_the_member_that_forecasts_high():
    data = SeriesData(pd.DataFrame({"x": np.arange(300) + ar1(300, 0.1).x}))
    members = ["persistence", {"name": "seasonal", "season": 3}]
    low, high = (zoo.fit("ensemble", data, members=members, loss="pinball", quantile=q) for q in (0.02, 0.9))
    assert high.weights[0, 0, 0] > 0.8 > 0.5 > low.weights[0, 0, 0]


def test_checkpoints_as_members_are_kept_whole(tmp_path):
    data, path = SeriesData(weekly(), target="cases", inputs=["cases", "rain"]), tmp_path / "member.ckpt"
    member = zoo.fit("esn", weekly(), target="cases", inputs=["rain", "cases"], units=20, test_size=0.2)
    member.save(path)
    with pytest.raises(UserError, match=r"reads rain\. Add"):
        zoo.fit("ensemble", weekly(), target="cases", members=[path])
    with pytest.raises(UserError, match="Train them alike"):
        zoo.fit("ensemble", weekly(), target="rain", members=[path])
    zoo.fit("ensemble", data, members=[path, "persistence"]).save(tmp_path / "model.ckpt")
    path.unlink()
    inside = zoo.load(tmp_path).members[0]
    pd.testing.assert_frame_equal(inside.predict(weekly(), 3), member.predict(weekly(), 3))
