"""Finding a delay in the data: the step at which a linear model's use for the past ends."""

import numpy as np
import torch
from torch import Tensor

from zoo.data.blocks import windows

MOST_REGRESSORS = 128
MOST_ROWS = 200_000
ROWS_EACH = 20
"""The regressors that are tried, the rows that try them, and the rows that a regressor needs."""


def linear_memory(values: Tensor, bounds: np.ndarray, usable: np.ndarray) -> int:
    """The order of the autoregression of `values` [rows, columns] with the lowest Bayesian information criterion.

    Only rows in the mask `usable` are forecast. The result is 0 where there are too few, or where the best order
    is near the longest that was tried: that is nonlinearity or a slow trend rather than a delay.
    """
    columns = values.shape[1]
    rows = np.flatnonzero(usable)
    longest = MOST_REGRESSORS // columns
    rows = rows[rows - bounds[np.searchsorted(bounds, rows, side="right") - 1] >= longest]
    rows = rows[:: 1 + len(rows) // MOST_ROWS]
    if not longest or len(rows) < ROWS_EACH * MOST_REGRESSORS:
        return 0
    moments = 1e-9 * len(rows) * np.eye(1 + (longest + 1) * columns)
    for ends in np.array_split(rows, 1 + len(rows) // 8192):
        # A constant, the past from the newest step back, and last the step that is forecast.
        lagged = values[windows(bounds, ends, longest + 1)[0].flip(1).roll(-1, 1)].flatten(1)
        design = torch.cat([torch.ones_like(lagged[:, :1]), lagged], 1).numpy(force=True)
        moments += design.T @ design
    # Each entry of the factor's last rows is what one more regressor explains.
    explained = np.linalg.cholesky(moments)[-columns:] ** 2
    left = explained[:, ::-1].cumsum(1)[:, ::-1][:, 1::columns]
    criterion = len(rows) * np.log(left).sum(0) + np.arange(longest + 1) * columns**2 * np.log(len(rows))
    return order if (order := int(criterion.argmin())) < 0.9 * longest else 0
