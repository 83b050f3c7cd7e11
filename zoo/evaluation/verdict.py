"""One sentence on how far a model's forecasts can be trusted."""

from datamodules.errors import UserError, counted, shown
from zoo.core.forecaster import Forecaster
from zoo.evaluation.entrants import FLAT
from zoo.evaluation.problem import Problem
from zoo.evaluation.refits import noted
from zoo.evaluation.rolling import Rolling
from zoo.parallel import Workers

NAIVE = {FLAT: "repeating the last value", "seasonal": "repeating the last season"}
FEW = 3
"""Held-out rows that span fewer horizons than this say little."""


def verdict(name: str, model: Forecaster, problem: Problem, level: float, trainer: dict | None = None) -> str:
    """From a backtest of the unfitted `model` over the test range, with one fit on the rows before it."""
    try:
        with noted():
            rolling = Rolling({"model": model}, problem, refit=0, level=level, trainer=trainer)
            del rolling.baselines["linear"], rolling.models["linear"]
            result = rolling.run(Workers())
    except UserError as error:
        return f"These forecasts could not be tried on held-out rows, so their skill is not known. ({error})"
    scores, rows = result.scores.set_index("model"), result.forecasts[result.forecasts["scored"]]
    best = str(scores["wis"][result.baselines].idxmin())
    own, naive = scores["wis"]["model"], scores["wis"][best]
    if own < 0.995 * naive:
        outcome = f"had {1 - own / naive:.0%} less error than {NAIVE[best]}"
    else:
        outcome = f"did not beat {NAIVE[best]}"
    horizon, (first, last) = int(rows["lead"].max()), rows["time"].agg(["min", "max"])
    doubts = ["so few rows say little"] * (rows["time"].nunique() < FEW * max(horizon, 4))
    doubts += ["the known inputs were exact there, so that is an upper bound"] * (problem.dataset.future is not None)
    return (
        f"On held-out rows from {shown(first)} to {shown(last)}, forecasts by {name} up to {counted(horizon, 'step')} "
        f"ahead {outcome} (weighted interval score {own:.4g} against {naive:.4g}), and their {level:.0%} intervals "
        f"held {scores['coverage']['model']:.0%} of the outcomes{''.join(f'; {doubt}' for doubt in doubts)}."
    )
