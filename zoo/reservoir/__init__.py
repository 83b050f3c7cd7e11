"""Echo state reservoirs: sparse weights, compiled kernels and the ridge readout. Tensors in, tensors out."""

from zoo.reservoir.capacity import memory_capacity
from zoo.reservoir.loop import Diverged
from zoo.reservoir.reservoir import Reservoir
from zoo.reservoir.ridge import Ridge
from zoo.reservoir.sums import Sums

__all__ = ["Diverged", "Reservoir", "Ridge", "Sums", "memory_capacity"]
