import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from scipy import stats
from scipy.signal import lfilter

import zoo
from datamodules.errors import UserError
from datamodules.module import SeriesData
from zoo.models.parts.flow import POOL, ErrorFlow
from zoo.storage.registry import create
from zoo.training.trainer import train

SMALL = {"units": 32, "hidden_size": 8, "batch_size": 256, "trainer": {"max_epochs": 2}}


def autoregression(rows, columns=1):
    shocks = np.random.default_rng(0).normal(size=(rows, columns)).cumsum(1)
    return pd.DataFrame(lfilter([1], [1, -0.8], shocks, axis=0), columns=list("abc")[:columns])


def crooked_flow(targets):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        flow = ErrorFlow([1], targets, 0, layers=2, bins=6, hidden=8)
        for parameter in flow.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
    flow.tails[0].log_weight.data.fill_(np.log(0.5))
    flow.whitening = torch.tensor([[1.2, 0], [0.5, 0.9]]).double()[:targets, :targets]
    return flow.requires_grad_(False)


def test_the_density_integrates_to_one_and_the_draws_follow_it():
    flow, axis = crooked_flow(2), torch.linspace(-25, 25, 250).double()
    grid = torch.cartesian_prod(axis, axis)
    mass = flow.log_prob(grid, torch.zeros(len(grid), dtype=torch.long), grid[:, :0]).exp() * (axis[1] - axis[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=0.01)
    drawn = flow.draw(200_000, np.random.default_rng(0))
    np.testing.assert_allclose(drawn.T.cov(), grid.T.cov(aweights=mass, correction=0), rtol=0.04, atol=0.02)
    np.testing.assert_allclose(drawn.mean(0), 0, atol=0.015)


def test_draws_reach_past_the_pool_into_the_tails():
    flow = crooked_flow(1)
    assert flow.draw(50 * POOL, np.random.default_rng(0)).max() > 1.1 * flow.shocks(0).max()


def test_the_flow_learns_heavy_tails_that_gaussian_errors_miss():
    data, shares = SeriesData("heavy_tails", paths=60), [1e-3, 0.25, 0.75, 1 - 1e-3]
    flow, normal = (zoo.fit("rcnf", data, flow_layers=layers, **SMALL) for layers in (2, 0))
    found = [np.quantile(m.sample(np.zeros(30), 1, 100_000), shares) for m in (flow, normal)]
    exact = stats.t(3, scale=0.1 / 3**0.5).ppf(shares)
    np.testing.assert_allclose(found[0], exact, rtol=0.25)
    assert found[1][-1] < 0.6 * exact[-1]
    assert flow.diagnostics(data)["test/nll"] < normal.diagnostics(data)["test/nll"] - 0.1


def test_the_conditional_flow_learns_how_noise_grows_with_the_state():
    data = SeriesData("multiplicative_noise", paths=60)
    model = zoo.fit("rcnf", data, conditional=True, **SMALL | {"trainer": {"max_epochs": 4}, "flow_layers": 0})
    for x in (-0.5, 0.0, 0.7):
        deviation, (row,) = 0.05 * np.sqrt(0.1 + (1 + x) ** 2), model.predict(np.full(30, x)).itertuples()
        assert model.sample(np.full(30, x), 1, 2000).std() == pytest.approx(deviation, rel=0.12)
        assert row.upper - row.lower == pytest.approx(2 * 1.645 * deviation, rel=0.12)


@pytest.fixture(scope="module")
def pair():
    frame = autoregression(5000, 2)
    data = SeriesData(frame, target=["a", "b"], leads=[1, 3], threshold=1.0)
    return zoo.fit("rcnf", data, **SMALL), frame, data


def test_paths_have_the_covariance_of_the_process(pair):
    model, frame, _ = pair
    paths = model.sample(frame, horizon=30, paths=4000)
    np.testing.assert_allclose(np.cov(paths[:, 0].T), [[1, 1], [1, 2]], rtol=0.12)
    np.testing.assert_allclose(np.cov(paths[:, -1].T), frame.cov(), rtol=0.4)


def test_bands_agree_with_the_paths_and_cover_at_every_lead(pair):
    model, frame, data = pair
    table, paths = model.predict(frame, horizon=5), model.sample(frame, horizon=5, paths=8000)
    np.testing.assert_allclose(table.upper, np.quantile(paths, 0.95, axis=0).ravel(), atol=0.4)
    np.testing.assert_allclose(table.p_extreme, (paths > 1).mean(0).ravel(), atol=0.05)
    test = model.backtest(data).to_frame()
    covered = test.actual.between(test.lower, test.upper).groupby([test.lead, test.target]).mean()
    np.testing.assert_allclose(covered, 0.9, atol=0.04)


def test_a_checkpoint_gives_equal_tables_and_paths(pair, tmp_path):
    model, frame, _ = pair
    model.save(tmp_path / "model.ckpt")
    loaded = zoo.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(frame, horizon=5), model.predict(frame, horizon=5))
    np.testing.assert_array_equal(loaded.sample(frame, 5, 3), model.sample(frame, 5, 3))


def test_a_readout_that_interpolates_a_short_series_still_has_honest_errors():
    frame = autoregression(100).assign(month=pd.date_range("2000-01", periods=100, freq="MS"))
    model = zoo.fit("rcnf", frame, penalty=1e-5, **SMALL | {"units": 200})
    assert model.sample(frame, 1, 1000).std() > 0.8  # no forecast can beat the process's own noise of 1


def test_a_short_warm_up_is_enough():
    data = SeriesData("van_der_pol", paths=64, length=1600, noise=0.01)
    model = zoo.fit("rcnf", data, flow_layers=0, **SMALL | {"units": 100})
    same = {key: model.settings[key] for key in ("units", "leak", "input_scale")}
    plain = zoo.fit("esn", data, select="one_step", **same)
    series = model.schema.features(data.table).view(64, 1600, 2)
    ours, theirs = ((m(series[:, 650:700])[0] - m(series[:, :700])[0][:, -50:])[:, -1].norm() for m in (model, plain))
    assert ours < theirs / 5


@pytest.mark.parametrize("delay", [1, 60])
def test_the_lags_span_a_delay_in_the_data(delay):
    series = lfilter([1], np.r_[1, np.zeros(delay - 1), -0.7], np.random.default_rng(0).normal(size=6000))
    model = create("rcnf", units=16)
    model.bind(SeriesData(series))
    assert delay <= model.plan["lags"] <= max(16, 1.2 * delay)


def test_inputs_that_differ_from_the_target_give_bands_and_paths_up_to_the_lead():
    frame = autoregression(300, 2)
    model = zoo.fit("rcnf", frame, target="b", inputs="a", leads=[4], conditional=True, **SMALL)
    table = model.predict(frame)
    assert len(table) == 4 and (table.lower < table.forecast).all() and (table.forecast < table.upper).all()
    assert model.sample(frame).shape == (100, 4, 1)
    with pytest.raises(UserError, match="reaches only 4 steps"):
        model.sample(frame, 5)


def test_a_resumed_fit_equals_an_unbroken_one(tmp_path):
    class Stop(Callback):
        def on_train_epoch_start(self, trainer, model):
            if trainer.current_epoch == 1:
                raise InterruptedError

    frame, options = autoregression(300), {"max_epochs": 3}
    whole, broken, resumed = (create("rcnf", units=16, hidden_size=4, conditional=True) for _ in range(3))
    train(whole, SeriesData(frame), options)
    with pytest.raises(InterruptedError):
        train(broken, SeriesData(frame), options, folder=tmp_path, callbacks=[Stop()])
    train(resumed, SeriesData(frame), options, folder=tmp_path)
    np.testing.assert_allclose(resumed.sample(frame, 5, 5), whole.sample(frame, 5, 5))


def test_it_serves_in_an_ensemble():
    frame, member = autoregression(300), {"name": "rcnf", "units": 16, "hidden_size": 4}
    model = zoo.fit("ensemble", frame, members=[member, "linear"], folds=0, trainer={"max_epochs": 1})
    assert model.sample(frame, 1, 2000).std() == pytest.approx(1, rel=0.25)
