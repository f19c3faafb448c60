"""The question of reliability, put to the simulator."""

from functools import partial
from typing import Any

import numpy as np

from petrijax.errors import ModelError, is_traced, located, warn
from petrijax.model import Net, check_kinds, check_times
from petrijax.model.arguments import check_amount, check_count
from petrijax.model.cone_of_influence import system_of
from petrijax.model.expressions import Call
from petrijax.results import UNSEEN_FAILURES
from petrijax.sim.accumulation import is_ever_met
from petrijax.sim.dependability import monte_carlo
from petrijax.sim.kernels import KINDS
from petrijax.sim.rare import estimator as steered
from petrijax.sim.results import ReliabilityEstimate
from petrijax.sim.runtime.philox import as_key


def reliability(
    net: Net,
    up: str,
    times: Any = None,
    *,
    key: Any,
    replicas: int | None = None,
    horizon: float | None = None,
    warmup: float | None = None,
    rare: bool = False,
    max_events: int = 2_000_000,
    throw: bool = True,
) -> ReliabilityEstimate:
    """Availability and mean times of the condition `up`; with `times`, also R(t) and A(t).

    Args:
        net: Any net. One that reads the time has no long-run figures. With `rare`, one of rates and
            fixed arcs, in which `up` depends on no fluid place.
        up: An expression or a measure's name, read in the tangible markings. If it is seen to
            fail in vanishing ones only, that is a warning; `passage` counts those.
        times: Where to give `reliability` and `point_availability`, if anywhere.
        key: A JAX key or an integer. The same key gives the same answer.
        replicas: 2,048 by default. With `rare` it is the least number of cycles of each kind.
        horizon, warmup: Each replica's measured time for the long-run figures, and the time before
            that; chosen as in `steady` if left out. A horizon too short to show failures is
            lengthened, and neither limits the runs that give the MTTF.
        rare: Steer the simulation towards failure, and correct for it. It is for repairable
            systems that fail too seldom to be watched, and has no use for a horizon or warm-up.
        max_events: The most firings of one replica in one stretch of time, or in one cycle.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        The figures, with their `stderr`. One that has no answer is NaN, and `missing` says why.

    Example:
        >>> net = pj.example("redundancy", failure=1e-4, repair=1)
        >>> print(f"{pj.sim.reliability(net, 'up >= 1', key=0, rare=True).unavailability:.0e}")
        1e-12
    """
    if rare:
        check_kinds(net.wiring, steered.KINDS, "rare=True")
    with located("up"):
        condition = net.wiring.expression(up)
    if not isinstance(rare, bool):
        raise ModelError(f"rare must be True or False, got {rare!r:.60}")
    times = None if times is None else check_times(times)
    options = monte_carlo.Options(
        replicas=check_count(2048 if replicas is None else replicas, "replicas", least=4),
        warmup=check_amount(warmup, "warmup", throw, may_be_zero=True),
        horizon=check_amount(horizon, "horizon", throw),
        max_events=check_count(max_events, "max_events"),
        throw=throw,
    )
    check_kinds(net.wiring, (*KINDS, "time"), "the simulator")
    system = system_of(net, condition, throw=throw, keep_loops=not rare)
    warn_if_unseen = partial(_warn_if_unseen, system, up, key)
    if not rare:
        return monte_carlo.estimate(system, times, as_key(key), options, warn_if_unseen)
    check_kinds(system.wiring, steered.KINDS, "rare=True")  # `up` may read the time
    cycles = 1 if replicas is None else options.replicas
    found = steered.estimate(system, times, as_key(key), cycles, options.max_events, throw)
    warn_if_unseen((found.mttf == np.inf) & (found.failures == 0))
    return found


def _warn_if_unseen(system: Net, up: str, key: Any, has_no_failure: Any) -> None:
    """Where no tangible marking was seen to fail, a short run looks at the vanishing ones."""
    if not system.wiring.immediate or is_traced((system, has_no_failure)) or not has_no_failure:
        return
    is_down = Call("not", system.wiring.measures)
    if is_ever_met(system, is_down, key):
        warn(UNSEEN_FAILURES.format(up=up))
