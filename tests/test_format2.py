"""What format 2 stored opens in every release. The files in format2/ are never written again."""

import pandas as pd
import pytest
from helpers import ROOT

import zoo

STORED = ROOT / "tests/format2"
FORECASTS = pd.read_csv(STORED / "forecasts.csv")


@pytest.mark.parametrize("name", FORECASTS.model.unique())
def test_a_checkpoint_gives_the_forecasts_that_it_gave(name):
    table = zoo.load(STORED / f"{name}.ckpt").predict(ROOT / "tests/format1/cases.csv", horizon=3)
    old = FORECASTS[FORECASTS.model == name].reset_index()
    assert list(table.forecast) == pytest.approx(list(old.forecast), rel=1e-4)
    assert list(table.upper - table.lower) == pytest.approx(list(old.upper - old.lower), rel=0.25)


def test_a_detector_goes_on_from_where_it_was():
    found = zoo.load(STORED / "detector.zip")
    assert found.anomalies[["start", "kind"]].values.tolist() == [[350, "spike"]]
    assert found.update([0.0, 0.5, 30.0]).alarm.tolist() == [False, False, True]


def test_a_checkpoint_of_a_panel_keeps_its_scales_its_known_input_and_its_separate_fits():
    table = zoo.load(STORED / "panel.ckpt").predict(STORED / "panel.csv", horizon=3)
    old = pd.read_csv(STORED / "panel_forecasts.csv")
    for column in ("forecast", "threshold"):
        assert list(table[column]) == pytest.approx(list(old[column]), rel=1e-4)
    assert list(table.upper - table.lower) == pytest.approx(list(old.upper - old.lower), rel=0.25)


def test_a_scale_free_checkpoint_gives_the_forecasts_that_it_gave():
    table = zoo.load(STORED / "scalefree.ckpt").predict(ROOT / "tests/format1/cases.csv", horizon=3)
    old = pd.read_csv(STORED / "scalefree_forecasts.csv")
    pd.testing.assert_frame_equal(
        table[["forecast", "lower", "upper"]], old[["forecast", "lower", "upper"]], rtol=1e-3, atol=1
    )
