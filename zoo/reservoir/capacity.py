"""How much of its past input a reservoir can recall."""

import torch

from datamodules.errors import check_number
from zoo.reservoir.reservoir import Reservoir
from zoo.reservoir.ridge import Ridge
from zoo.reservoir.sums import Sums

WASHOUT = 200
BLOCK = 2048


def memory_capacity(reservoir: Reservoir, delays: int | None = None, steps: int | None = None, seed: int = 0) -> float:
    """Σₖ R²(u(t − k), its linear recall from r(t)), for k = 0 … delays − 1. At most `reservoir.size`.

    Every input gets the same signal u, independent and uniform on ±1. The recall is fitted on `steps` steps
    and scored on as many others, so overfitting adds nothing. By default, `delays` is twice the size, up to
    500, and `steps` is ten times the size, or at least 5,000. Jaeger, "Short term memory in echo state
    networks"; Heim, "Automated anomaly detection in chaotic time series".
    """
    delays = min(2 * reservoir.size, 500) if delays is None else delays
    steps = max(10 * reservoir.size, 5000) if steps is None else steps
    check_number("delays", delays, 1, whole=True)
    check_number("steps", steps, 2, whole=True)
    generator = torch.Generator().manual_seed(seed)
    signal = 2 * torch.rand(delays + WASHOUT + 2 * steps, generator=generator, dtype=torch.float64) - 1
    warm, *halves = signal.unfold(0, delays, 1).split([WASHOUT + 1, steps, steps])
    fitted, scored = Sums(1 + reservoir.size, delays), Sums(1 + reservoir.size, delays)
    _, state = reservoir.run(signal[None, : delays + len(warm) - 1, None].expand(-1, -1, reservoir.features))
    for sums, half in zip((fitted, scored), halves, strict=True):
        for past in half.split(BLOCK):
            inputs, ones = past[None, :, -1:].expand(-1, -1, reservoir.features), torch.ones(1, len(past))
            state = reservoir.accumulate(sums, inputs, ones[..., None], past[None], ones, state)
    errors = Ridge(fitted).errors(scored, [0.0])[0]
    return float((1 - errors / halves[1].var(0, correction=0)).clamp(min=0).sum())
