"""Columns as the sites of a ring or a line, each of which one shared model forecasts from its neighbours."""

import torch
from torch import Tensor

from zoo.forecasting.contract import State


class Sites:
    """Moves the sites into the batch, and back. Without `neighbours` the columns are one site, and nothing moves.

    After Pathak, Hunt, Girvan, Lu and Ott, "Model-free prediction of large spatiotemporally chaotic systems from data".

    >>> Sites(4, 1, "line").windows(torch.arange(4.0).view(1, 1, 4))[:, 0].tolist()
    [[0.0, 0.0, 1.0], [0.0, 1.0, 2.0], [1.0, 2.0, 3.0], [2.0, 3.0, 3.0]]
    """

    def __init__(self, columns: int, neighbours: int | None = None, boundary: str = "ring") -> None:
        self.count = 1
        self.index = None
        if neighbours is not None:
            index = torch.arange(columns)[:, None] + torch.arange(-neighbours, neighbours + 1)
            self.count = columns
            self.index = index % columns if boundary == "ring" else index.clamp(0, columns - 1)

    def windows(self, values: Tensor) -> Tensor:
        """[batch, time, columns] to [batch × sites, time, what a site reads]."""
        return values if self.index is None else values[..., self.index].transpose(1, 2).flatten(0, 1)

    def own(self, values: Tensor) -> Tensor:
        """[batch, time, leads, targets] to [batch × sites, time, a site's outputs]."""
        return values.flatten(2) if self.index is None else values.permute(0, 3, 1, 2).flatten(0, 1)

    def joined(self, outputs: Tensor, leads: int) -> Tensor:
        """The inverse of `own`."""
        if self.index is None:
            return outputs.unflatten(2, (leads, -1))
        return outputs.unflatten(0, (-1, self.count)).permute(0, 2, 3, 1)

    def shared(self, values: Tensor) -> Tensor:
        """[batch, …] for every site."""
        return values if self.index is None else values.repeat_interleave(self.count, 0)

    def split(self, state: State | None) -> State | None:
        """A state [batch, sites, …] with the sites in the batch."""
        return state if self.index is None or state is None else {key: x.flatten(0, 1) for key, x in state.items()}

    def gathered(self, state: State) -> State:
        """The inverse of `split`."""
        return state if self.index is None else {key: x.unflatten(0, (-1, self.count)) for key, x in state.items()}
