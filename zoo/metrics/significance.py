"""Whether one forecast is better than another by more than chance."""

import numpy as np
from scipy.stats import t


def diebold_mariano(differences: np.ndarray, lead: int = 1) -> float | None:
    """The two-sided p-value for equal expected loss, from the differences of two losses in order of time.

    Diebold and Mariano, "Comparing predictive accuracy". The variance of the mean is Newey and West's, over
    `lead` − 1 lags and as many more as the cube root of the length, since errors come in bursts. None where the
    losses do not differ.
    """
    count = len(differences)
    if count < 3 or not differences.any():
        return None
    lags = min(lead - 1 + int(count ** (1 / 3)), count - 1)
    centred = differences - differences.mean()
    # Bartlett's weights, as the mean square of moving sums.
    variance = np.square(np.convolve(centred, np.ones(lags + 1))).sum() / (lags + 1) / (count - 1)
    return float(2 * t.sf(abs(differences.mean()) / np.sqrt(variance / count + 1e-300), count - 1))
