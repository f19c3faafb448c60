"""Ways to move a block of replicas on by one step, and the one loop that repeats them."""

from functools import lru_cache

from petrijax.model import Wiring, check_kinds
from petrijax.sim.kernels.clocks.kernel import NextEvent
from petrijax.sim.kernels.direct import DirectMethod
from petrijax.sim.kernels.fluid.kernel import FluidPlaces
from petrijax.sim.kernels.interface import Kernel

# The time is not among them: the questions that take it first make a level of it.
_KINDS = ("rate", "hazard", "weight", "delay", "variable arcs")


@lru_cache(maxsize=64)
def choose_kernel(wiring: Wiring, *, averages_measures: bool = False) -> Kernel:
    """The kernel for a net. `averages_measures` says that they will be integrated over time."""
    check_kinds(wiring, _KINDS, "the simulator")
    if wiring.names.levels:
        return FluidPlaces.of(wiring, averages_measures)
    return NextEvent() if wiring.delayed else DirectMethod()
