"""Ways to move a block of replicas on by one step, and the one loop that repeats them."""

from functools import lru_cache

from petrijax.model import Wiring, check_kinds
from petrijax.sim.kernels.direct import DirectMethod
from petrijax.sim.kernels.fluid.kernel import FluidPlaces
from petrijax.sim.kernels.interface import Kernel


@lru_cache(maxsize=64)
def choose_kernel(wiring: Wiring, *, averages_measures: bool = False) -> Kernel:
    """The kernel for a net. `averages_measures` says that they will be integrated over time."""
    kernel = FluidPlaces.of(wiring, averages_measures) if wiring.names.levels else DirectMethod()
    check_kinds(wiring, kernel.kinds, "the simulator")
    return kernel
