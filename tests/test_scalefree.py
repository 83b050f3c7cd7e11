"""The scale-free network, mostly as the pretrained outbreak-weekly."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import features_of, weekly, zoo_command

import zoo
from datamodules import SeriesData, UserError
from zoo.storage.registry import create

BANDS = ["forecast", "lower", "upper"]


@pytest.fixture(scope="module")
def model():
    return zoo.load("outbreak-weekly")


def dated(values, end="2024-10-05"):
    return pd.Series(values, pd.date_range(end=end, periods=len(values), freq="W-SAT"), name="mine")


def same_weights(one, other):
    return all(map(torch.equal, one.network.parameters(), other.network.parameters()))


@pytest.mark.parametrize("factor", [1e-4, 1e6])
def test_forecasts_and_the_threshold_follow_the_scale(model, factor):
    series = dated(weekly(150).cases.to_numpy() + 0.123456789)
    one, other = model.predict(series, 15), model.predict(series * factor, 15)
    np.testing.assert_allclose(other[[*BANDS, "threshold"]], factor * one[[*BANDS, "threshold"]], rtol=1e-3)
    np.testing.assert_allclose(other.p_within, one.p_within, atol=2e-3)
    assert one.threshold[0] == pytest.approx(series.quantile(0.95))


def test_fresh_simulations_are_covered_and_forecast_far_better_than_by_the_last_value(model):
    data = SeriesData("outbreaks", count=12, length=200, seed=5, test_size=20)
    table = model.backtest(data).to_frame().dropna()
    assert 0.85 < table.actual.between(table.lower, table.upper).mean() < 0.96
    last = table.merge(data.table.to_frame().assign(time=lambda x: x.time + pd.Timedelta(weeks=8))).query("lead == 8")
    errors = (last[["forecast", "cases"]].sub(last.actual, axis=0).abs().groupby(last.id).mean() + 0.1).apply(np.log)
    assert np.exp(errors.forecast.mean() - errors.cases.mean()) < 0.8


@pytest.mark.parametrize("end", ["2024-11-09", "2024-05-11", None])
def test_a_season_is_foreseen_in_either_hemisphere_and_without_dates(model, end):
    rate = 200 * np.exp(2 * np.cos(2 * np.pi * (np.arange(213) - 212) / 52.18))
    series = dated(np.random.default_rng(0).poisson(rate[:200]), end or "2024-01-06").astype(float)
    series.iloc[[150, 190, 191, 197]] = np.nan
    table = model.predict(series if end else series.to_numpy())
    np.testing.assert_allclose(np.log(table.forecast), np.log(rate[200:]), atol=0.5)
    assert (table.lower < rate[200:]).all() and (rate[200:] < table.upper).all()


def test_steady_short_rare_and_empty_series_get_sane_forecasts(model, caplog):
    np.testing.assert_allclose(model.predict(dated([5000] * 100)).forecast, 5000, rtol=0.05)
    assert 200 < model.predict(dated(np.round(10 * 1.5 ** np.arange(8)))).forecast[0] < 300
    rare = model.predict(dated(np.random.default_rng(0).poisson(0.3, 200)), quantiles=[0.5])
    assert (rare.forecast < 0.5).all() and (rare["q0.5"] == 0).all() and rare.upper.between(1, 3).all()
    empty = model.predict(dated([0] * 60))
    assert (empty.forecast < 1).all() and 0.03 < empty.p_within.iloc[-1] < 0.6
    assert 0.01 < model.predict(dated([0] * 50 + [1])).p_extreme[0] < 0.6 and "WARNING" not in caplog.text


def test_a_rise_in_the_other_regions_raises_the_forecast(model):
    def forecast(growth):
        rates = np.r_[[[20.0] * 12] * 60, 20 * np.exp(np.outer(np.arange(1, 5), [0.1] + [growth] * 11))]
        rates *= np.exp(np.sin(np.arange(64) / 4))[:, None]
        counts = [np.random.default_rng(region).poisson(rate) for region, rate in enumerate(rates.T)]
        frame = pd.concat({f"r{i}": dated(one) for i, one in enumerate(counts)}, names=["id", "date"]).reset_index()
        return model.predict(frame, 3, id="id").query("id == 'r0'").forecast.iloc[-1]

    assert forecast(0.3) > 1.2 * forecast(-0.2)


def test_paths_go_on_past_the_last_lead_without_a_jump(model):
    frame = weekly(140)[["date", "cases"]]
    table, paths = model.predict(frame, 30), model.sample(frame, 30, paths=400)[..., 0]
    assert np.abs(np.diff(np.log(table[BANDS] + 3), axis=0))[12].max() < 0.3
    assert (paths == paths.round()).all() and (
        (paths >= table.lower.values) & (paths <= table.upper.values)
    ).mean() > 0.85
    assert np.corrcoef(np.log1p(paths[:, 12:14]).T)[0, 1] > 0.4


def test_daily_counts_are_forecast_by_the_week(model):
    days = pd.Series(np.random.default_rng(0).poisson(30, 700), pd.date_range("2022-01-02", periods=700), name="n")
    with pytest.raises(UserError, match=r"data\.resample"):
        model.predict(days)
    np.testing.assert_allclose(model.predict(days, 4, resample="W-SAT", aggregate="sum").forecast, 210, rtol=0.1)


def test_fine_tuning_takes_any_column_keeps_every_lead_and_does_no_harm(model, cases):
    weekly(200).rename(columns={"cases": "ill"}).to_csv(cases, index=False)
    words = ("init=outbreak-weekly", f"data={cases}", "data.target=ill", "trainer.max_epochs=2", "out=mine")
    assert zoo_command("train", *words).status == 0
    tuned, later = zoo.load("mine"), SeriesData(weekly(300, seed=1), target="cases", test_size=150)
    assert tuned.schema.leads == [1] and not same_weights(tuned, model)
    assert np.mean(tuned.backtest(later).losses["wis"]) < 1.02 * np.mean(model.backtest(later).losses["wis"][:, 0])
    np.testing.assert_allclose(*(one.predict(cases, 13, target="ill").upper for one in (tuned, model)), rtol=0.3)
    with pytest.raises(UserError, match="up to 13 steps"):
        zoo.fit(model, weekly(), target="cases", leads=[14])


def test_as_a_member_it_takes_the_task_stays_frozen_and_leaves_the_folds_on(model, tmp_path, monkeypatch):
    asked, folds = [], SeriesData.folds
    monkeypatch.setattr(SeriesData, "folds", lambda data, *args: asked.append(args) or folds(data, *args))
    monkeypatch.setattr("zoo.models.ensemble.USUAL", ["persistence"])
    frame = weekly(200).rename(columns={"cases": "ill"})
    ensemble = zoo.fit("ensemble", frame, target="ill", leads=[2, 6], folds=2)
    assert [label for label, _ in ensemble.each()] == ["persistence", "scalefree"] and (2,) in asked
    assert (ensemble.weights[..., 1] > 0.5).all()
    ensemble.save(tmp_path / "model.ckpt")
    again = zoo.fit(zoo.load(tmp_path), weekly(150, seed=1), target="cases", leads=[2, 6])
    assert same_weights(again.members[1], model)
    features = features_of(ensemble, frame)[None]
    np.testing.assert_allclose(
        ensemble.members[1](features)[0][0, -1, :, 0], model.predict(frame, target="ill").forecast[[1, 5]], rtol=1e-4
    )
    assert ensemble(features)[0].shape == (1, 200, 2, 1)


@pytest.mark.parametrize("task", [{"target": "rain"}, {"leads": [14]}, {"inputs": "rain"}, {"time": "none"}])
def test_it_is_no_default_member_for_other_tasks(task):
    ensemble = create("ensemble")
    ensemble.bind(SeriesData(weekly(120).drop(columns="date" if "time" in task else []), **{"target": "cases"} | task))
    assert [label for label, _ in ensemble.each()] == ["ffnn", "lstm", "esn", "linear"]


def test_only_flu_weekly_has_seen_ilinet(model, caplog):
    data = SeriesData("ilinet", test_size=62, val_size=60).first_series(200, 2)
    assert np.isfinite(model.backtest(data).actual).all() and "already seen" not in caplog.text
    assert np.isnan(zoo.load("flu-weekly").backtest(data).actual).any() and "already seen" in caplog.text
