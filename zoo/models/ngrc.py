"""A next-generation reservoir computer."""

import math
from typing import Any

from torch import Tensor

from datamodules.errors import UserError, check_number
from zoo.core.autoregression import embed
from zoo.core.readout import LinearReadout
from zoo.core.smoothness import Smoothness
from zoo.data.training import TrainingData
from zoo.forecasting.contract import State
from zoo.reservoir.polynomial import expand, monomials

TRIED_TERMS = 500
MOST_TERMS = 12_000
"""The most monomials that a search tries, and that a user can ask for."""


class NGRC(LinearReadout):
    """A ridge readout over the monomials of a few delayed inputs, with no reservoir and no randomness.

    After Gauthier, Bollt, Griffith and Barbosa, "Next generation reservoir computing". Outside the range of the
    training data the monomials stay as they are at its edge, so only the linear path extrapolates.

    Args:
        delays: The past values of each input that are multiplied. `auto` takes 2, unless rollouts favour another.
        spacing: The steps between them. `auto` takes 1, likewise.
        order: The highest degree. `auto` takes 2, likewise.
    """

    name = "ngrc"
    terms: Tensor
    state_memory = 0

    def __init__(
        self, delays: int | str = "auto", spacing: int | str = "auto", order: int | str = "auto", **shared: Any
    ) -> None:
        super().__init__(**shared)
        for key, (low, high) in {"delays": (1, 1000), "spacing": (1, 1000), "order": (2, 12)}.items():
            if self.settings[key] != "auto":
                check_number(f"model.{key}", self.settings[key], low, high, whole=True)

    def first_plan(self, data: TrainingData) -> dict[str, Any]:
        values = data.measured.values[:, data.table.locate(self.schema.inputs)]
        limit = 1.2 * float(abs(self.input_scaler.encode_array(values)).max())
        usual = {"delays": 2 if self._count(2, 2) <= 4 * TRIED_TERMS else 1, "spacing": 1, "order": 2}
        smooth = Smoothness.of(data, self.schema.inputs).spacing
        plan = self.amended(super().first_plan(data) | {"limit": limit, "smooth": smooth}, usual)
        if (count := self._count(plan["delays"], plan["order"])) > MOST_TERMS:
            raise UserError(
                f"These settings give {count:,} monomials; the limit is {MOST_TERMS:,}. Lower model.order or "
                "model.delays, or use model=esn."
            )
        return plan

    def amended(self, plan: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
        given = {key: self.settings[key] for key in ("delays", "spacing", "order") if self.settings[key] != "auto"}
        plan = plan | changes | given
        return super().amended(plan, {"lags": max(plan["lags"], (plan["delays"] - 1) * plan["spacing"] + 1)})

    def candidates(self, plan: dict[str, Any]) -> list[dict[str, Any]]:
        """For each embedding a low order, and the highest that is affordable."""
        shapes = [(1, 1), (2, 1), (2, plan["smooth"]), (4, plan["smooth"]), (6, 1 + plan["smooth"])]
        tried: list[dict[str, Any]] = [{}]
        for delays, spacing in shapes:
            orders = [order for order in range(3, 10) if self._count(delays, order) <= TRIED_TERMS]
            tried += [{"lags": 1, "delays": delays, "spacing": spacing, "order": k} for k in orders[1:2] + orders[-1:]]
        amended = [self.amended(plan, one) for one in tried]
        counts = [self._count(one["delays"], one["order"]) for one in amended]
        return [one for one, count in zip(tried, counts, strict=True) if count <= MOST_TERMS]

    def build(self) -> None:
        count = len(self.schema.inputs)
        plan = self.plan
        rows = [plan["lags"] - 1 - delay * plan["spacing"] for delay in range(plan["delays"])]
        terms = monomials([row * count + column for row in rows for column in range(count)], plan["order"])
        self.register_buffer("terms", terms, persistent=False)
        self.size = len(terms)
        super().build()

    def features(self, buffer: Tensor, calendar: Tensor, state: State | None) -> tuple[Tensor, State]:
        return expand(embed(buffer, calendar.shape[1], self.plan["lags"]), *self.polynomial()), {}

    def polynomial(self) -> tuple[Tensor, float]:
        return self.terms, self.plan["limit"]

    def _count(self, delays: int, order: int) -> int:
        variables = delays * len(self.schema.inputs)
        return math.comb(variables + order, order) - variables - 1
