"""What format 3 stored opens in every release. The files in format3/ are never written again.

Each model has a checkpoint, a made-up history, and the forecasts that it gave from that history when it was stored.
"""

import pandas as pd
import pytest
from helpers import ROOT

import zoo

STORED = ROOT / "tests/format3"
HORIZON = 6
"""Past the trained leads of every model, so that each is fed its own forecasts."""
MODELS = [
    "closed_loop",  # an esn whose settings were chosen by rollouts of the Lorenz system
    "pinball",  # an ffnn with loss=pinball
    "online",  # an ensemble with weighting=online
    "field",  # an esn with neighbours=1, on a ring of five sites
    "panel_known",  # an esn on series of different sizes, with a known input
    "panel_separate",  # an esn with a fit for each series and the panel's gap as an input; series c outgrows the box
    "panel_ensemble",  # learned weights of esn, linear and persistence, on series of different sizes
    "panel_pinball",  # an ffnn with loss=pinball and the leads 1 and 3, on series of different sizes
]


@pytest.mark.parametrize("name", MODELS)
def test_a_checkpoint_gives_the_forecasts_that_it_gave(name):
    table = zoo.load(STORED / f"{name}.ckpt").predict(STORED / f"{name}_history.csv", horizon=HORIZON)
    old = pd.read_csv(STORED / f"{name}_forecasts.csv")
    for label in old.columns.drop(["forecast", "lower", "upper"]):
        assert list(table[label]) == list(old[label])
    assert list(table.forecast) == pytest.approx(list(old.forecast), rel=1e-4, abs=1e-4)
    assert list(table.upper - table.lower) == pytest.approx(list(old.upper - old.lower), rel=0.25)
