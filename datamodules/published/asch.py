"""The simulations of Asch, Brady, Gallardo, Hood, Chu and Farazmand, "Model-assisted deep learning of rare
extreme events from partial observations"."""

import numpy as np
from scipy.io import loadmat

from datamodules.dataset import Dataset
from datamodules.download import PublicFile
from datamodules.sources import source
from datamodules.table import Table

_TREE = "mfarazmand/DeepLearningExtremeEvents/7178ce57d45f948d7c25f0b878996d794da2d631"
_ROSSLER = PublicFile.on_github(
    _TREE, "rossler_data.mat", "b83a9292440f719f68f16b7cf90c77fd160901e4935e3780fa80d15f9bdeaa7c"
)
_KOLMOGOROV = PublicFile.on_github(
    _TREE, "KF_fourier_data.mat", "def2d817331b1417872ef1db429da6b9310ffe8a7cf6d2c9ab2e9ec3a2ac4a4a"
)


def _columns(file: PublicFile) -> list[np.ndarray]:
    """The two observations and the quantity of interest. The files' other variables are MATLAB objects."""
    variables = loadmat(file.fetch(), variable_names=["X", "q"])
    return [*variables["X"], variables["q"].ravel()]


@source
def rossler_published() -> Dataset:
    """The authors' Rössler run: bursts of x3 from x1 and x2 (download)."""
    table = Table.from_array(np.column_stack(_columns(_ROSSLER)), ["x1", "x2", "x3"], step=0.05)
    return Dataset(table, ("x3",), inputs=("x1", "x2"), leads=(60,), test_size=0.25, threshold=10.0)


@source
def kolmogorov_published() -> Dataset:
    """The authors' Kolmogorov flow: bursts of dissipation from one Fourier mode (download)."""
    real, imag, dissipation = _columns(_KOLMOGOROV)
    # The flow is invariant to shifts along x, so the mode's phase says nothing about the dissipation.
    values = np.column_stack([real, imag, np.hypot(real, imag), dissipation])
    table = Table.from_array(values, ["real", "imag", "modulus", "dissipation"], step=0.2)
    return Dataset(table, ("dissipation",), inputs=("modulus",), leads=(5,), test_size=0.25, threshold=0.2)
