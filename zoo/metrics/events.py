"""Warnings scored by event, not by step."""

import torch
from torch import Tensor
from torchmetrics import Metric


class EventScores(Metric):
    """Hits, misses, false alarms and warning time.

    An event is an unbroken run of extreme steps, and an alarm an unbroken run of steps forecast to be extreme.
    An event is hit if a forecast issued before it began flags one of its steps; the warning time is how long
    before. An alarm is false if it touches no event. Each update takes whole series.

    >>> flags = lambda text: torch.tensor([step == "x" for step in text])
    >>> scores = EventScores()(alarm=flags("x...xx...."), extreme=flags("...xx...x."), lead=3)
    >>> {name: float(value) for name, value in scores.items()}
    {'hits': 1.0, 'misses': 1.0, 'false_alarms': 1.0, 'warning_time': 2.0}
    """

    full_state_update = False
    counts: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("counts", torch.zeros(4, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, alarm: Tensor, extreme: Tensor, lead: int, first: Tensor | None = None) -> None:
        """`alarm` and `extreme` are flags by the time that is forecast; `first` marks where a series starts."""
        step = torch.arange(len(alarm), device=alarm.device)
        first = step == 0 if first is None else first
        onsets, alarms = (flags & (first | ~flags.roll(1)) for flags in (extreme, alarm))
        both = alarm & extreme
        onset = torch.where(onsets, step, 0).cummax(0).values
        warnings = torch.zeros(int(onsets.sum()), dtype=torch.int64, device=alarm.device)
        warnings.scatter_reduce_(0, onsets.cumsum(0)[both] - 1, (onset - step + lead)[both], "amax")
        hits, true_alarms = (warnings > 0).sum(), len(alarms.cumsum(0)[both].unique())
        self.counts += torch.stack([hits, onsets.sum() - hits, alarms.sum() - true_alarms, warnings.sum()])

    def compute(self) -> dict[str, Tensor]:
        hits, misses, false_alarms, warning = self.counts
        return {"hits": hits, "misses": misses, "false_alarms": false_alarms, "warning_time": warning / hits}
