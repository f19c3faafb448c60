"""Ways to move a block of replicas on by one step, and the one loop that repeats them."""

from functools import lru_cache
from numbers import Real
from typing import Any

import jax

from petrijax.errors import AnalysisError, ModelError, suggest
from petrijax.model import Wiring, check_kinds
from petrijax.sim.kernels.clocks.kernel import NextEvent
from petrijax.sim.kernels.direct import DirectMethod
from petrijax.sim.kernels.fluid.kernel import FluidPlaces
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.kernels.leaping.kernel import TauLeaping
from petrijax.sim.kernels.states import MOST_UNROLLED
from petrijax.sim.kernels.wide.dependencies import rows_touched
from petrijax.sim.kernels.wide.kernel import LogarithmicMethod

# The time is not among them: the questions that take it first make a level of it.
KINDS = ("rate", "hazard", "weight", "delay", "variable arcs", "traced tokens")
_LEAPING_KINDS = ("rate", "hazard", "weight", "variable arcs", "time", "traced tokens")
_METHODS = ("direct", "leap")
_TOLERANCE = 0.01  # the bias in the means of a large epidemic is then 0.02%
# What the logarithmic method spends on an event, and on each row that it touches, if the direct
# method spends 1 on each node and arc. They are measured on rings and on random nets.
_SEARCH, _ROW = 260, 40


def check_method(method: Any, tolerance: Any) -> float | None:
    """The tolerance for leaping, or None for the exact methods."""
    if not isinstance(method, str) or method not in _METHODS:
        raise ModelError(f"unknown method {method!r:.60}; {suggest(method, _METHODS)}")
    if method == "direct":
        if tolerance is not None:
            raise ModelError('tolerance goes with method="leap"; the direct method is exact')
        return None
    if tolerance is None:
        return _TOLERANCE
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 < tolerance <= 0.1:  # type: ignore[operator]
        raise ModelError(f"tolerance must be a number above 0 and up to 0.1, got {tolerance!r:.60}")
    return float(tolerance)


@lru_cache(maxsize=64)
def choose_kernel(
    wiring: Wiring, *, averages_measures: bool = False, tolerance: float | None = None
) -> Kernel:
    """The kernel for a net, which leaps if there is a `tolerance`.

    `averages_measures` says that they will be integrated over time.
    """
    if tolerance is not None:
        for name in wiring.names.levels:
            raise AnalysisError(f'method="leap" does not cover fluid places such as {name!r}')
        check_kinds(wiring, _LEAPING_KINDS, 'method="leap"')
        return TauLeaping(tolerance) if wiring.rules and wiring.names.places else DirectMethod()
    check_kinds(wiring, KINDS, "the simulator")
    if wiring.names.levels:
        return FluidPlaces.of(wiring, averages_measures)
    if wiring.delayed:
        return NextEvent()
    is_wide = event_cost(wiring, averages_measures) < len(wiring.names.places) + len(wiring.rules)
    return LogarithmicMethod() if is_wide else DirectMethod()


@lru_cache(maxsize=64)
def event_cost(wiring: Wiring, averages_measures: bool = True) -> float:
    """What an event costs in the quickest kernel, if the direct method spends 1 on each node."""
    nodes = len(wiring.names.places) + len(wiring.rules)
    is_plain = not (wiring.names.levels or wiring.delayed or wiring.variable)
    # An accelerator works on all the transitions at once, and would idle on one replica at a time.
    if len(wiring.rules) <= MOST_UNROLLED or not is_plain or jax.default_backend() != "cpu":
        return nodes
    direct = nodes + sum(len(rule.inputs) + len(rule.outputs) for rule in wiring.rules)
    return nodes * min(1, (_SEARCH + _ROW * rows_touched(wiring, averages_measures)) / direct)
