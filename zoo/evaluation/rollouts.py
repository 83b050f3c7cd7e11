"""How far rollouts over the test range follow the truth, beside those of the baselines."""

from dataclasses import dataclass

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TEST
from zoo.data.context import Context
from zoo.data.inputs import ModelInputs
from zoo.evaluation.scores import Scores
from zoo.forecasting.contract import Model
from zoo.training import rollouts
from zoo.training.rollouts import VALID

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


class ForecastRollouts(rollouts.Rollouts):
    """Rollouts over a range of the user's data. Truths and paths are at the typical size of a model's series."""

    def __init__(self, model: Model, data: SeriesData, part: int, steps: int, count: int) -> None:
        context = Context.of(model.schema, data)
        scaling = ModelInputs.of(model.schema, context, context.last).target_scaling(np.arange(len(data.table)))
        super().__init__(data, part, steps, count, scaling.forward(data.actual))
        self._scaling = scaling.at((self.origins, None))

    def paths(self, model: Model, steps: int) -> np.ndarray:
        """The point forecasts [origins, steps, targets]."""
        forecast = model.forecast(Context.of(model.schema, self.data), self.origins, steps)
        return self._scaling.forward(forecast.point())


def roll_out(model: Model, baselines: dict[str, Model], data: SeriesData) -> Rollouts | None:
    """Far enough to see the model's rollouts fail, up to half the test range. None for a model that cannot roll."""
    rows = np.flatnonzero((data.part == TEST) & np.isfinite(data.actual).any(1))
    if not model.schema.rolls or not (~np.isin(rows, data.table.bounds)).any():
        return None
    longest = ForecastRollouts(model, data, TEST, MOST_STEPS, ORIGINS)
    steps = min(FIRST_STEPS, longest.steps)
    while True:
        paths = longest.paths(model, steps)
        failed = (longest.errors(paths)[:, : steps * 3 // 4] > VALID).any(1)
        if steps == longest.steps or failed.mean() >= 0.9:
            break
        steps = min(4 * steps, longest.steps)
    rolled = {"test": paths} | {f"baseline/{name}": longest.paths(one, steps) for name, one in baselines.items()}
    exponent, step = data.dataset.exponent, data.table.clock.step
    return Rollouts(
        {prefix: longest.errors(one) for prefix, one in rolled.items()},
        {prefix: longest.lost(one) for prefix, one in rolled.items()},
        exponent * step if exponent and isinstance(step, int | float) else None,
    )
