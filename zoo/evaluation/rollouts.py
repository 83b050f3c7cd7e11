"""How far rollouts over the test range follow the truth, beside those of the baselines."""

from dataclasses import dataclass

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TEST
from zoo.evaluation.scores import Scores
from zoo.forecasting.calibrated import Calibrated
from zoo.forecasting.contract import SequenceMap
from zoo.forecasting.view import view
from zoo.forecasting.windows import VALID, Windows

ORIGINS, FIRST_STEPS, MOST_STEPS = 20, 50, 6400


@dataclass(frozen=True, eq=False)
class Rollouts:
    """By the prefix of each model's scores: `test`, or `baseline/NAME`.

    Attributes:
        errors: The root mean square over the targets of error / training deviation, [origins, steps].
        lost: Which rollouts leave the data's box by more than its width.
        pace: The Lyapunov times in a step, where the system's exponent is known.
    """

    errors: dict[str, np.ndarray]
    lost: dict[str, np.ndarray]
    pace: float | None

    def scores(self) -> Scores:
        scores: Scores = {"test/rollout_steps": float(self.errors["test"].shape[1])}
        for prefix, errors in self.errors.items():
            steps = float((errors <= VALID).cumprod(1).sum(1).mean())
            scores |= {f"{prefix}/valid_steps": steps, f"{prefix}/lost": float(self.lost[prefix].mean())}
            scores |= {f"{prefix}/valid_time": steps * self.pace} if self.pace else {}
        return scores


def roll_out(model: Calibrated, baselines: dict[str, SequenceMap], data: SeriesData) -> Rollouts | None:
    """Far enough to see the model's rollouts fail, up to half the test range. None for a model that cannot roll."""
    rows = np.flatnonzero((data.part == TEST) & np.isfinite(data.actual).any(1))
    if not model.schema.rolls or not (~np.isin(rows, data.table.bounds)).any():
        return None
    longest = Windows(view(model.schema, data), TEST, MOST_STEPS, ORIGINS)
    starts, steps = longest.starts(model), min(FIRST_STEPS, longest.steps)
    while True:
        paths = longest.roll(starts, steps)
        failed = (longest.errors(paths)[:, : steps * 3 // 4] > VALID).any(1)
        if steps == longest.steps or failed.mean() >= 0.9:
            break
        steps = min(4 * steps, longest.steps)
    if model.stand_in is not None:
        paths[:, model.handover :] = longest.roll(longest.starts(model.stand_in), steps)[:, model.handover :]
    rolled, units = {"test": paths}, view(model.schema, longest.data).units.at(longest.origins)
    for name, one in baselines.items():
        own = Windows(view(one.schema, data), TEST, MOST_STEPS, ORIGINS)
        theirs = view(one.schema, own.data).units.at(own.origins)
        rolled[f"baseline/{name}"] = units.scaled(theirs.restored(own.roll(own.starts(one), steps)))
    exponent, step = data.dataset.exponent, data.table.clock.step
    return Rollouts(
        {prefix: longest.errors(one) for prefix, one in rolled.items()},
        {prefix: longest.lost(one) for prefix, one in rolled.items()},
        exponent * step if exponent and isinstance(step, int | float) else None,
    )
