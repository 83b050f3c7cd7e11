"""Scaling tensors that do not say which series they are, for a direct call of a model of many series."""

import torch
from torch import Tensor

from zoo.data.panel import Affine
from zoo.data.schema import Schema


class RunningSize:
    """Brings features [batch, time, features] to the typical size, by the size that each series has had so far.

    The other series are not at hand, so the covariates that tell of them may be left out, and are then read as 0.

    Attributes:
        inputs: The features at the typical size.
        state: The model's own part of the state.
        sums: The running sums, which join the state that the model hands back.
    """

    def __init__(self, schema: Schema, inputs: Tensor, state: dict[str, Tensor] | None) -> None:
        self.schema = schema
        count = len(schema.inputs)
        absent = count + len(schema.clock.periods) - inputs.shape[-1]
        if absent == len(schema.derived) - len(schema.ahead):
            blank = inputs.new_zeros(*inputs.shape[:-1], absent)
            inputs = torch.cat([inputs[..., : count - absent], blank, inputs[..., count - absent :]], -1)
        values = inputs[..., :count].double()
        before = values[:, :1] if state is None else state["size/last"]
        sums = torch.stack([torch.ones_like(values), values, values.diff(dim=1, prepend=before).abs()], 3).cumsum(1)
        if state is not None:
            sums = sums + state["size/sums"]
        self.sums = {"size/sums": sums[:, -1:], "size/last": values[:, -1:]}
        self.state = state and {key: part for key, part in state.items() if key not in self.sums}
        self._scaling = self._scaling_of(*sums.unbind(3))
        self.inputs = torch.cat([self._scaling.forward(values), inputs[..., count:].double()], 2)

    def inverse(self, outputs: Tensor) -> Tensor:
        """Forecasts [batch, the last rows, leads, targets] in the user's units."""
        scaling = self._scaling.at((slice(None), slice(-outputs.shape[1], None), None))
        if self.schema.fed is None:  # only the inputs tell of the size
            return outputs * scaling.factor[..., : len(self.schema.given)].log().mean(3, keepdim=True).exp()
        return scaling.at((..., self.schema.fed)).inverse(outputs)

    def future(self, known: Tensor | None) -> Tensor | None:
        """The further values of the future covariates, at the typical size."""
        if known is None:
            return None
        return self._scaling.at((slice(None), slice(-1, None), self.schema.ahead)).forward(known)

    def _scaling_of(self, rows: Tensor, total: Tensor, steps: Tensor) -> Affine:
        """As `Panel.scaling`, for the columns in which the series of the fit differed."""
        schema = self.schema
        assert schema.panel is not None
        sources = [schema.derived[name].source if name in schema.derived else name for name in schema.inputs]
        panel = schema.panel.of_columns(sources)
        is_own = [name not in schema.derived or schema.derived[name].kind == "ahead" for name in schema.inputs]
        scaled = (rows.new_tensor(panel.tolerance) == 1) & rows.new_tensor(is_own).bool()
        signed = rows.new_tensor(panel.signed).bool()
        mean = total / rows
        size = torch.where(signed, steps / (rows - 1).clamp(min=1), mean)
        factor = torch.where(scaled & (size > 0), size / rows.new_tensor(panel.size), 1)
        return Affine(factor, torch.where(scaled & signed, mean - factor * rows.new_tensor(panel.mean), 0))
