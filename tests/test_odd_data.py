"""Floors, typing errors and late starts: data on which a forecast could be silly."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ar1

import zoo
from datamodules import SeriesData, UserError, load
from datamodules.outliers import find_outliers
from datamodules.table import Table

CASES = ROOT / "tests/cases"


def temperatures(mean):
    return pd.DataFrame({"low": (mean + 3 * ar1(2000).x).round()})


@pytest.mark.parametrize(("mean", "settings"), [(12.5, {}), (25, {}), (25, {"threshold": 0, "tail": "lower"})])
def test_whole_degrees_go_on_below_zero(mean, settings):
    frame = temperatures(mean)
    assert (frame.low < 0).mean() < 0.01
    model = zoo.fit("linear", frame, **{"threshold": 0.5, "tail": "lower"} | settings)
    row = model.predict(pd.concat([frame, pd.DataFrame({"low": [-10.0] * 5})], ignore_index=True)).iloc[0]
    assert row.forecast == pytest.approx(mean + 0.8 * (-10 - mean), abs=2) and row.p_extreme > 0.5


def test_a_flow_that_is_always_positive_stays_so():
    data = SeriesData(CASES / "positive_flow.csv", test_size=100)
    assert zoo.fit("linear", data).backtest(data).to_frame()[["forecast", "lower"]].min(axis=None) >= 0


def test_one_mistyped_value_is_named_and_does_not_ruin_the_fit(caplog):
    data = SeriesData(CASES / "one_outlier.csv", test_size=100)
    assert "350000 at 2020-12-16" in caplog.text
    model = zoo.fit("linear", data)
    assert model.backtest(data).rmse < 70
    assert model.predict(pd.read_csv(CASES / "one_outlier.csv")[:355], 5).forecast.between(300, 1700).all()
    assert np.nanmax(SeriesData(CASES / "one_outlier.csv", outliers="keep").actual) == 350_000


def test_a_wild_value_in_the_test_range_is_named_and_scored(caplog):
    assert np.nanmax(SeriesData(CASES / "one_outlier.csv", test_size=200).actual) == 350_000
    assert "scored as it is" in caplog.text


def test_true_extremes_are_no_typing_errors():
    rng = np.random.default_rng(0)
    flood = 1 + 0.05 * rng.random(500) + np.r_[np.zeros(300), 400 * 0.5 ** np.arange(200)]
    bursts = load("lienard", length=3000).table.values[:, 0]
    for values in (flood, rng.standard_t(2, 5000), rng.lognormal(0, 2, 5000), *bursts.reshape(6, -1)):
        assert not find_outliers(Table.from_array(values[:, None], ["x"]), [0]).any()


def test_a_late_outbreak_gets_advice_that_works():
    with pytest.raises(UserError, match=r"varies only in its last 6 rows.*data\.test_size=0 data\.val_size=4"):
        zoo.fit("linear", CASES / "late_outbreak.csv")
    row = zoo.fit("linear", CASES / "late_outbreak.csv", val_size=4).predict(CASES / "late_outbreak.csv").iloc[0]
    assert 20 < row.forecast < 200 and row.lower < row.upper


def test_values_whose_squares_overflow_are_refused():
    with pytest.raises(UserError, match="larger units"):
        SeriesData(1e200 * ar1(100))
