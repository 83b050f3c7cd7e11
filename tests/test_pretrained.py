import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import weekly, zoo_command

import zoo
from datamodules import SeriesData
from zoo.resources import pretrained

PUBLIC = ["lstm-dengue", "ensemble-dengue", "ensemble-enso", "ensemble-covid"]
SIMULATED = {"ffnn-lienard": 0.25, "esn-rossler": 0.02, "desn-mackey-glass": 0.02}


def test_all_are_tested_small_and_have_a_card():
    assert {*pretrained()} == {*PUBLIC, *SIMULATED, "rcnf-double-well", "outbreak-weekly", "flu-weekly"}
    assert sum(path.stat().st_size for path in pretrained().values()) < 15e6
    assert max(path.stat().st_size for path in pretrained().values()) < 5e6
    assert all("`zoo train " in path.with_suffix(".md").read_text("utf-8") for path in pretrained().values())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_card_states_the_error_on_the_public_data(name):
    model = zoo.load(name)
    card = pretrained()[name].with_suffix(".md").read_text("utf-8")
    heads, row = (re.search(rf"\| {first} \| (.*) \|", card)[1].split(" | ") for first in ("Test range", name))
    stated = {head: float(value.replace(",", "")) for head, value in zip(heads, row, strict=True)}
    forecasts = model.backtest(SeriesData(model.schema.data))
    table = forecasts.to_frame()
    assert forecasts.rmse == pytest.approx(stated["RMSE"], rel=1e-3)
    assert table.actual.between(table.lower, table.upper).mean() == pytest.approx(stated["coverage"], abs=0.015)


@pytest.mark.parametrize(
    ("name", "step", "level"),
    [(PUBLIC[0], "W-SUN", 40), (PUBLIC[1], "W-MON", 40), (PUBLIC[2], "W-WED", 27), (PUBLIC[3], "D", 40_000)],
)
def test_a_steady_series_of_the_users_own_stays_near_its_level(name, step, level, tmp_path):
    dates = pd.date_range("2022-01-01", periods=103, freq=step)
    pd.DataFrame({"date": dates[:100], "mine": level}).to_csv(tmp_path / "my.csv", index=False)
    status, out, _ = zoo_command("predict", f"checkpoint={name}", f"data={tmp_path / 'my.csv'}", "horizon=3")
    table = pd.read_csv(io.StringIO(out), parse_dates=["time"])
    assert status == 0 and list(table.time) == list(dates[100:])
    np.testing.assert_allclose(table.forecast, level, rtol=0.02 if "enso" in name else 0.3)


@pytest.mark.parametrize(("name", "ratio"), SIMULATED.items())
def test_a_fresh_simulation_is_forecast_far_better_than_by_its_last_value(name, ratio):
    model = zoo.load(name)
    data = SeriesData(model.schema.data, seed=7, length=4000, test_size=0.7)
    assert model.backtest(data).rmse < ratio * zoo.fit("persistence", data).backtest(data).rmse


def test_double_well_paths_reach_the_boltzmann_distribution():
    start = pd.DataFrame({"t": np.arange(50) * 0.01, "x": np.random.default_rng(0).normal(0, 0.05, 50).cumsum() - 1})
    ends = zoo.load("rcnf-double-well").sample(start, horizon=600, paths=1000)[:, -1, 0]
    x = np.linspace(-3, 3, 601)
    density = np.exp(-2 * (x**4 / 4 - x**2 / 2) / 0.5**2)
    assert np.mean(ends**2) == pytest.approx(np.average(x**2, weights=density), rel=0.08)


def test_a_pretrained_model_is_fine_tuned_on_a_file(cases):
    words = ("init=lstm-dengue", f"data={cases}", "data.target=cases", "trainer.max_epochs=2", "out=mine")
    assert zoo_command("train", *words).status == 0
    assert list(zoo.load("mine").predict(weekly(), 2).target) == ["cases"] * 2
