"""The one seam for parallel work: joblib, on local processes or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config

from datamodules.errors import UserError, check_number

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """Where tasks run. A task gets all that it needs as its argument and returns all that it made: it may run
    on a machine with another disk, and twice if a worker dies.

    Attributes:
        jobs: Local processes, which share the cores between them; −1 for one a core.
        cluster: The address of a Dask scheduler, to use instead.
    """

    jobs: int = 1
    cluster: str | None = None

    def __post_init__(self) -> None:
        if self.jobs != -1:
            check_number("jobs", self.jobs, 1, 1024, whole=True)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results in the order of the items, each as soon as it is ready. Items are drawn as needed."""
        if self.jobs == 1 and self.cluster is None:
            yield from map(function, items)
            return
        with ExitStack() as stack:
            if self.cluster is None:
                jobs = cpu_count() if self.jobs == -1 else self.jobs
                threads = max(1, cpu_count() // jobs)
                stack.enter_context(parallel_config("loky", n_jobs=jobs, inner_max_num_threads=threads))
            else:
                stack.enter_context(_connect(self.cluster))
                stack.enter_context(parallel_config("dask", n_jobs=-1))
            yield from Parallel(return_as="generator", batch_size=1)(map(delayed(function), items))


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UserError('cluster= needs Dask. Install the extra: pip install ".[dask]"') from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
