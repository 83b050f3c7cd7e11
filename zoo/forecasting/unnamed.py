"""Calling a model of many series directly, with tensors that do not say which series they are."""

import numpy as np
import torch
from torch import Tensor

from zoo.forecasting.schema import Schema


class Unnamed:
    """Brings the user's features to the model's units, by the size that each series has had so far.

    The other series are not at hand, so the inputs that tell of them are left out, and read as 0.

    Attributes:
        inputs, state: For `forward`.
        sums: What the next call's state needs besides.
    """

    @staticmethod
    def needed(schema: Schema) -> bool:
        scaled = schema.panel is not None and min(schema.panel.tolerance) == 1
        return scaled or len(schema.derived) > len(schema.ahead)

    def __init__(self, schema: Schema, inputs: Tensor, state: dict[str, Tensor] | None = None) -> None:
        count, self.schema = len(schema.inputs), schema
        if (absent := count + len(schema.clock.periods) - inputs.shape[-1]) == len(schema.derived) - len(schema.ahead):
            blank = inputs.new_zeros(*inputs.shape[:-1], absent)
            inputs = torch.cat([inputs[..., : count - absent], blank, inputs[..., count - absent :]], -1)
        self.state = state and {key: part for key, part in state.items() if not key.startswith("size/")}
        x = inputs[..., :count].double()
        before = x[:, :1] if state is None else state["size/last"]
        sums = torch.stack([torch.ones_like(x), x, x.diff(dim=1, prepend=before).abs()], 3).cumsum(1)
        sums = sums if state is None else sums + state["size/sums"]
        self.sums = {"size/sums": sums[:, -1:], "size/last": x[:, -1:]}
        self.factor, self.shift = self._scaling(sums)
        self.inputs = torch.cat([(x - self.shift) / self.factor, inputs[..., count:].double()], 2)

    def restored(self, outputs: Tensor) -> Tensor:
        """[batch, the last rows, leads, targets] in the user's units."""
        fed, rows = self.schema.fed, slice(-outputs.shape[1], None)
        if fed is None:  # only the inputs tell of the size
            return outputs * self.factor[:, rows, None, : len(self.schema.given)].log().mean(3, keepdim=True).exp()
        return outputs * self.factor[:, rows, None, fed] + self.shift[:, rows, None, fed]

    def later(self, known: Tensor | None) -> Tensor | None:
        """The future of the known inputs in the model's units."""
        ahead = self.schema.ahead
        return None if known is None else (known - self.shift[:, -1:, ahead]) / self.factor[:, -1:, ahead]

    def _scaling(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """As `Panel.scaling`, from running sums, for the columns in which the series of the fit differed."""
        schema, panel = self.schema, self.schema.panel
        assert panel is not None
        kinds = [schema.derived.get(name, ["ahead", name]) for name in schema.inputs]
        panel = panel.of_columns([panel.columns.index(source) for _, source, *_ in kinds])
        scaled = (np.array(panel.tolerance) == 1) & np.array([kind == "ahead" for kind, *_ in kinds])
        signed, used = (torch.tensor(flags, device=sums.device) for flags in (panel.signed, scaled))
        mean = sums[..., 1] / sums[..., 0]
        size = torch.where(signed, sums[..., 2] / (sums[..., 0] - 1).clamp(min=1), mean)
        factor = torch.where(used & (size > 0), size / sums.new_tensor(panel.size), 1)
        return factor, torch.where(used & signed, mean - factor * sums.new_tensor(panel.mean), 0)
