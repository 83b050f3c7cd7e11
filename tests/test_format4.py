"""What format 4 stored opens in every release. The files in format4/ are never written again."""

import pandas as pd
import pytest
from helpers import ROOT

import zoo

STORED = ROOT / "tests/format4"
HISTORIES = {
    "single": "format3/online_history.csv",  # an lstm on one series
    "pinball": "format3/pinball_history.csv",  # an ffnn with loss=pinball
    "static": "format4/static_history.csv",  # an esn on a panel with a known and a static input
    "local": "format3/panel_separate_history.csv",  # linear, with a fit for each series
    "ensemble": "format3/panel_ensemble_history.csv",  # a blend of three distributions, with the leads 1 and 3
}


@pytest.mark.parametrize("name", HISTORIES)
def test_a_checkpoint_gives_the_forecasts_that_it_gave(name):
    table = zoo.load(STORED / f"{name}.ckpt").predict(ROOT / "tests" / HISTORIES[name], horizon=6)
    old = pd.read_csv(STORED / f"{name}_forecasts.csv")
    for label in old.columns.drop(["forecast", "lower", "upper"]):
        assert list(table[label]) == list(old[label])
    assert list(table.forecast) == pytest.approx(list(old.forecast), rel=1e-4, abs=1e-4)
    assert list(table.upper - table.lower) == pytest.approx(list(old.upper - old.lower), rel=0.25)
