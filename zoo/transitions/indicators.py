"""The classical signs of critical slowing down: a variance and a lag-1 autocorrelation that rise.

The detrending and the window are the defaults of Bury's `ewstools`.
"""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import kendalltau

NAMES = ("variance", "autocorrelation")
BANDWIDTH, WINDOW = 0.2, 0.25
"""As shares of the record. The quartiles of the Gaussian kernel lie half a bandwidth apart."""
SURROGATES, POINTS = 199, 60
"""Trends are compared with the surrogates' at this many evenly spaced rows."""


def early_warnings(x: np.ndarray, seed: int) -> tuple[dict[str, np.ndarray], dict[str, float | None]]:
    """Each indicator by row, NaN until the first window is full; and its last value, trend and p-value.

    The trend is Kendall's τ. The p-value is the share of surrogates in which it is as high: series with the
    residuals' spectrum and random phases, in which nothing changes.
    """
    residuals, window = x - _trend(x), int(WINDOW * len(x))
    spectrum, ends = np.fft.rfft(residuals), np.arange(window, len(x) + 1)
    turns = np.random.default_rng(seed).random((SURROGATES, len(spectrum)))
    turns[:, 0] = 0
    series = np.vstack([residuals, np.fft.irfft(spectrum * np.exp(2j * np.pi * turns), len(x))])
    sparse = _rolling(series, window, ends[np.linspace(0, len(ends) - 1, POINTS).astype(int)])
    early, late = np.triu_indices(POINTS, 1)
    curves: dict[str, np.ndarray] = {}
    facts: dict[str, float | None] = {}
    for name, values, sampled in zip(NAMES, _rolling(residuals, window, ends), sparse, strict=True):
        curves[name], rises = np.r_[np.full(window - 1, np.nan), values], np.sign(sampled[:, late] - sampled[:, early])
        trend, rises = kendalltau(ends, values, nan_policy="omit").statistic, np.nansum(rises, 1)
        found = {name: values[-1], f"{name}_trend": trend, f"{name}_p_value": np.mean(rises >= rises[0])}
        facts |= {key: float(value) if np.isfinite(value + trend) else None for key, value in found.items()}
    return curves, facts


def _trend(x: np.ndarray) -> np.ndarray:
    """A Gaussian filter with mirrored ends, by FFT since the kernel is over half as long as the record."""
    sigma = 0.25 / 0.675 * BANDWIDTH * len(x)
    radius = int(4 * sigma + 0.5)
    kernel = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return x.mean() + fftconvolve(np.pad(x - x.mean(), radius, "symmetric"), kernel / kernel.sum(), "valid")


@np.errstate(all="ignore")
def _rolling(series: np.ndarray, window: int, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the lag-1 autocorrelation of `series` [..., rows] in the windows before the rows `ends`."""
    terms = series, series**2, series[..., 1:] * series[..., :-1]
    sums, squares, products = (np.insert(term.cumsum(-1), 0, 0, axis=-1) for term in terms)

    def centred(first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The sum, and the sum of squares about the mean, without `first` and `last` rows of each window."""
        total, square = (part[..., ends - last] - part[..., ends - window + first] for part in (sums, squares))
        return total, square - total**2 / (window - first - last)

    (before, before_squares), (after, after_squares) = centred(0, 1), centred(1, 0)
    covariance = products[..., ends - 1] - products[..., ends - window] - before * after / (window - 1)
    return centred(0, 0)[1] / (window - 1), covariance / np.sqrt(before_squares * after_squares)
