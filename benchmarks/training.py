"""Where a gradient step's time goes: python benchmarks/training.py

The same model, batches and optimizer run under Lightning and in a bare loop. What Lightning adds is the difference.
Figures are medians over the epochs of three seeds.
"""

import time
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer

from datamodules import SeriesData
from zoo.data.blocks import windows
from zoo.storage.registry import create
from zoo.training.trainer import train


class Race(Callback):
    """After each epoch under Lightning, repeats its batches in a bare loop, and slices them once more alone."""

    def __init__(self) -> None:
        self.seconds: list[np.ndarray] = []

    def on_train_epoch_start(self, trainer: Trainer, model: Any) -> None:
        self.start = time.perf_counter()

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        marks, (optimizer,) = [self.start, time.perf_counter()], trainer.optimizers
        for batch in model._batches:
            optimizer.zero_grad()
            model.batch_loss(batch).backward()
            model.configure_gradient_clipping(optimizer)
            optimizer.step()
        marks.append(time.perf_counter())
        length = model.plan["reach"] + model.settle + model.span
        for batch in model._batches:
            model.training_set.drive[windows(model.series.table.bounds, batch, length)[0]]
        self.seconds.append(np.diff([*marks, time.perf_counter()]) / len(model._batches))


if __name__ == "__main__":
    data = SeriesData("lienard")
    print(
        f"{torch.get_num_threads()} threads\n\n"
        "| Model | Step, ms | Bare loop, ms | Lightning's share | Slicing's share |"
    )
    print("|---|---|---|---|---|")
    for name in ("ffnn", "lstm"):
        race = Race()
        for seed in range(3):
            train(create(name, seed=seed), data, {"max_epochs": 4}, callbacks=[race])
        whole, bare, slicing = np.median(race.seconds, axis=0)
        print(f"| `{name}` | {1e3 * whole:.2f} | {1e3 * bare:.2f} | {1 - bare / whole:.0%} | {slicing / whole:.0%} |")
