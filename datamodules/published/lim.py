"""The runs of Lim, Giorgini, Moon and Wettlaufer, "Predicting rare events in multiscale dynamical systems using
machine learning". Their equations are in `datamodules.systems.slow_fast`."""

import numpy as np

from datamodules.dataset import Dataset
from datamodules.download import PublicFile
from datamodules.sources import source
from datamodules.systems.slow_fast import slow_series

_TREE = "shoelim/predicting_rare_events_multiscale_systems/28b9c6c0659d3d9b41161d972fd837af034f8d59"


def _run(name: str, example: int, sha256: str) -> Dataset:
    file = PublicFile.on_github(_TREE, f"data_generation/xdata_eg{example}.csv", sha256)
    return slow_series(name, np.loadtxt(file.fetch(), delimiter=",", usecols=1))


@source
def bistable_published() -> Dataset:
    """The authors' run of the double well: x crosses 0 at row 3852 (download)."""
    return _run("bistable", 1, "ca492d21836dd5441ef8f6ad64e19cb643ad10f63295421e1fcdab2f1c28f400")


@source
def tristable_published() -> Dataset:
    """The authors' run of the triple well under Lorenz-63: x crosses 1 at row 9616 (download)."""
    return _run("tristable", 2, "3b672a0f06a7f51df531362d6322d96c9872edcb96389e2fdb5d4120d50cc5b3")


@source
def tristable96_published() -> Dataset:
    """The authors' run of the triple well under Lorenz-96: x crosses 1 at row 8239 (download)."""
    return _run("tristable96", 3, "1116467621397b57317021bb3ecdd3c3a28e94ce5290f700fb501eb5be103224")
