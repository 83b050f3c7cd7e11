"""What every model promises."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, SMALL, features_of, weekly

import zoo
from datamodules import SeriesData, UserError
from zoo.storage.registry import create, model_names

CASES = {name: (name, SMALL[name]) for name in model_names()}
CASES["online"] = ("ensemble", SMALL["ensemble"] | {"weighting": "online"})
CASES["sites"] = ("esn", SMALL["esn"] | {"neighbours": 0})
CASES["pinball"] = ("ffnn", SMALL["ffnn"] | {"loss": "pinball"})
TASK = {"target": ["cases", "rain"], "leads": [1, 3], "test_size": 40}


def fit(case, frame, **settings):
    name, small = CASES[case]
    return zoo.fit(name, frame, trainer=QUICK, **TASK | small | settings)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return request.param


@pytest.fixture(scope="module")
def model(case):
    return fit(case, weekly()).requires_grad_(False)


@pytest.fixture
def inputs(model):
    return torch.stack([features_of(model, weekly(90, seed)) for seed in (1, 2, 3)])


def close(a, b):
    torch.testing.assert_close(a, b, rtol=1e-4, atol=1e-3)


def test_pieces_equal_the_whole(model, inputs):
    whole, _ = model(inputs)
    assert whole.shape == (3, 90, 2, 2)
    pieces, state = [], None
    for piece in inputs.split([1, 1, 30, 2, 56], 1):
        outputs, state = model(piece, state)
        pieces.append(outputs)
    close(torch.cat(pieces, 1), whole)


def test_a_call_leaves_the_given_state_alone(model, inputs):
    _, state = model(inputs[:, :50])
    assert all(len(part) == 3 for part in state.values())
    first, _ = model(inputs[:, 50:], state)
    assert torch.equal(model(inputs[:, 50:], state)[0], first)


def test_the_future_changes_no_earlier_forecast(model, inputs):
    changed = inputs.clone()
    changed[:, 20:, :2] += 50
    before, after = model(inputs)[0], model(changed)[0]
    assert torch.equal(before[:, :20], after[:, :20])
    assert not torch.allclose(before[:, 20:], after[:, 20:])


def test_series_in_a_batch_do_not_affect_each_other(model, inputs):
    close(model(inputs[1:2])[0], model(inputs)[0][1:2])


def test_rollout_equals_feeding_back_by_hand(model, inputs):
    noise = 0.1 * torch.randn(3, 12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    phases = model.schema.future_phases(inputs[:, -1], 13)
    (outputs, state), by_hand = model(inputs), []
    for step in range(12):
        by_hand.append(model.target_scaler.decode(model.target_scaler.encode(outputs[:, -1, 0]) + noise[:, step]))
        outputs, state = model(torch.cat([by_hand[-1], phases[:, step + 1]], 1)[:, None], state)
    close(model.rollout(inputs, 12, noise=noise), torch.stack(by_hand, 1))
    paths = model.rollout(inputs, 2)
    step = torch.cat([paths[:, :1], model.schema.future_phases(inputs[:, -1], 2)[:, 1:]], 2)
    close(model(torch.cat([inputs, step], 1))[0][:, -2:, 0], paths)


def test_save_and_load_give_equal_forecasts(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    expected = model.predict(weekly(), horizon=6)
    for loaded in (zoo.load(tmp_path), type(model).load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)):
        pd.testing.assert_frame_equal(loaded.predict(weekly(), horizon=6), expected, check_exact=True)


def test_the_table_of_forecasts(model):
    table = model.predict(weekly(), horizon=5)
    columns = ["time", "target", "lead", "forecast", "lower", "upper", "p_extreme", "p_within"]
    assert list(table) == columns + ["threshold"] * model.traits.scale_free
    cases = table[table.target == "cases"]
    assert list(cases.time) == list(weekly(265).date[-5:])
    assert list(cases.lead) == [1, 2, 3, 4, 5]
    assert (table.lower <= table.forecast).all() and (table.forecast <= table.upper).all()
    assert (table.lower < table.upper).all() and table.p_extreme.between(0, 1).all()


def test_counts_get_no_negative_forecast(model):
    collapse = weekly()
    collapse.loc[250:, "cases"] = [900, 700, 500, 300, 100, 0, 0, 0, 0, -40]
    table = model.predict(collapse, horizon=30).query("target == 'cases'")
    assert table.forecast.min() >= 0 and table.lower.min() >= 0


def test_the_seed_and_the_rows_before_the_test_range_decide_the_model(case, model):
    other = weekly()
    other.loc[220:, ["cases", "rain"]] *= 7
    torch.manual_seed(123)
    before = torch.random.get_rng_state()
    again = fit(case, other)
    assert torch.equal(torch.random.get_rng_state(), before)
    pd.testing.assert_frame_equal(again.predict(weekly(), 4), model.predict(weekly(), 4), check_exact=True)


@pytest.mark.parametrize("name", ["ffnn", "lstm", "esn"])
def test_another_seed_gives_another_model(name):
    first, second = (fit(name, weekly(), seed=seed).predict(weekly()).forecast for seed in (0, 1))
    assert not np.array_equal(first, second)


def test_every_view_is_of_one_distribution(model):
    levels, edge = [0.05, 0.3, 0.5, 0.95], [40, 5]
    table = model.predict(weekly(), 5, quantiles=levels, threshold=edge)
    paths = model.sample(weekly(), 5, paths=3000)
    quantiles = table[[f"q{level}" for level in levels]].to_numpy().reshape(5, 2, 4)
    assert (np.diff(quantiles) >= 0).all() and (paths[..., 0] == paths[..., 0].round()).all()
    np.testing.assert_array_equal(table.lower, np.minimum(table["q0.05"], table.forecast))
    assert ((paths[..., None] < quantiles).mean(0) < np.add(levels, 0.04)).all()
    assert ((paths[..., None] <= quantiles).mean(0) > np.subtract(levels, 0.04)).all()
    np.testing.assert_allclose(table.p_extreme, (paths > edge).mean(0).ravel(), atol=0.04)
    np.testing.assert_allclose(table.p_within, np.maximum.accumulate(paths > edge, 1).mean(0).ravel(), atol=0.04)


def test_a_panel_equals_its_series_one_by_one(case, model):
    parts = [weekly(rows, rows).assign(city=str(rows)) for rows in (120, 75, 121)]
    table = model.predict(pd.concat(parts), 3, id="city", quantiles=[0.2])
    for part in parts:
        own = table[table.id == part.city[0]].drop(columns="id").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, model.predict(part, 3, quantiles=[0.2]), rtol=1e-4, atol=1e-3)


def test_gradients_equal_finite_differences(case, model, inputs):
    model, inputs = copy.deepcopy(model).double(), inputs[:1, :8] + torch.tensor([0.5, 0, 0])
    if case == "online":
        with pytest.raises(UserError, match="no gradient"):
            model(inputs.requires_grad_())
        return
    direction = torch.randn(inputs.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for call in (lambda x: model(x)[0].sum(), lambda x: model.rollout(x, 3).sum()):
        (gradient,) = torch.autograd.grad(call(x := inputs.clone().requires_grad_()), x)
        difference = (call(inputs + 1e-7 * direction) - call(inputs - 1e-7 * direction)) / 2e-7
        assert float((gradient * direction).sum()) == pytest.approx(float(difference), rel=1e-4)


def test_what_cannot_work_says_what_to_do(model):
    with pytest.raises(UserError, match="Leave it as it is"):
        model.float()
    with pytest.raises(UserError, match=r"zoo\.load"):
        type(model)(**model.settings).load_state_dict(model.state_dict())


@pytest.mark.parametrize("name", model_names())
def test_a_hundred_monthly_points_train_with_default_settings(name):
    rng, months = np.random.default_rng(0), np.arange(100)
    values = 50 + 0.3 * months + 10 * np.sin(months * np.pi / 6) + rng.normal(0, 1, 100)
    data = SeriesData(pd.Series(values, pd.date_range("2010-01-01", periods=100, freq="MS"), name="sales"))
    model = zoo.fit(create(name), data, trainer={"max_epochs": 5})
    # The last value has an RMSE of 3.9 here, and so has that of a year ago; the noise alone gives 1.
    assert model.backtest(data).rmse < {"persistence": 4.5, "seasonal": 4.5, "analogue": 6}.get(name, 2.5)
