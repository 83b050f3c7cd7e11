"""Refusing a forecast that lies absurdly far outside the data."""

import numpy as np

from datamodules.errors import UserError
from zoo.forecasting.future import Future

WIDTHS, ATTRACTOR_WIDTHS = 10.0, 2.0
"""How many times the data's own range a forecast may lie outside it; and one that follows nonlinear dynamics."""


def limits(future: Future) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest plausible values [origins, steps, targets], in the scaler's units.

    The range is that of the training data and of each origin's recent past. It grows with the steps at the pace of
    that past, so that a trend can go on, and after a logarithm, so can exponential growth.
    """
    model, track = future.model, future.track
    encode, first = model.target_scaler.encode_array, np.flatnonzero(track.first)
    seen = np.array([[-3.0], [3.0]]) if model.schema.ranges is None else encode(np.array(model.schema.ranges))
    actual, stretch = encode(track.actual), np.cumsum(track.first)[future.places] - 1
    low = np.fmin(np.fmin.reduceat(actual, first)[stretch], seen[0])[:, None]
    high = np.fmax(np.fmax.reduceat(actual, first)[stretch], seen[1])[:, None]
    pace = np.nan_to_num(np.abs(actual[future.places] - actual[first[stretch]]))
    pace /= np.maximum(future.places - first[stretch], 1)[:, None]
    widths = ATTRACTOR_WIDTHS if model.calibration is not None and model.calibration.nonlinear else WIDTHS
    margin = widths * (high - low) + 3 * pace[:, None] * np.arange(1, future.horizon + 1)[:, None]
    return low - margin, high + margin


def check_plausible(future: Future) -> None:
    """Raise if a point forecast is lost or absurd."""
    (low, high), z = limits(future), future.model.target_scaler.encode_array(future.scaled_forecast)
    wrong = ((z < low) | (z > high) | (np.isnan(z) & future.rolled[:, None])).any(2)
    if not wrong.any():
        return
    step = int(wrong.any(0).argmax())
    series = f" in {wrong[:, step].sum():,} series" if len(future) > 1 else ""
    remedy = (
        "Fit again with data.train_noise=0.01, which teaches a model to return to the data; if the series does grow "
        "by a factor a step, with model.transform=log."
    )
    raise UserError(
        f"The forecast diverged at step {step + 1:,}{series}: it lies far outside all data that the model has seen. "
        + (
            f"Set horizon={step}, or less. Or: {remedy}"
            if step
            else f"The data may be unlike its training data. {remedy}"
        )
    )
