"""The exact engine's questions: steady state, transient and reliability."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced, located
from petrijax.exact import counters, dependability, reachability
from petrijax.exact.faults import UNDEFINED_MEASURE, fault, refuse
from petrijax.exact.means import ExactResult, means, means_with_counters
from petrijax.exact.solving import finish, solve, without_measures
from petrijax.model import CompiledNet, Net, Wiring, check_stationary, check_times
from petrijax.model.boundedness import measures_reading, open_counters
from petrijax.model.expressions import reads_time
from petrijax.model.firing import without_deadlock
from petrijax.model.gradients import with_finite_gradients
from petrijax.results import LONG_RUN_FIGURES, Reliability, with_gap


@with_finite_gradients
def steady(net: Net, *, max_states: int | None = None, throw: bool = True) -> ExactResult:
    """The long-run means from the initial marking, also with deadlocks or several closed classes.

    A place that only counts needs no bound. If it grows for ever, its mean is infinite. Delays
    are solved where one general clock runs at a time, with first derivatives.

    Args:
        net: a net with no fluid places, and a bound on each place that a transition reads.
        max_states: the most markings to explore: 8 million, or fewer for a net of many places
            and transitions.
        throw: if false, an answer that fails is NaN instead of an error.

    Returns:
        The mean of each place, transition and measure by name, and each marking's probability.

    Example:
        >>> result = pj.exact.steady(pj.example("workshop", k=2))
        >>> round(float(result["T5"]), 4), result.states
        (0.6101, 216)
    """
    check_stationary(net.wiring)
    return _means(net.compile(throw=throw), None, max_states, throw)


@with_finite_gradients
def transient(
    net: Net,
    times: Float[ArrayLike, " times"],
    *,
    max_states: int | None = None,
    throw: bool = True,
) -> ExactResult:
    """The means at given times, from the initial marking. It has first derivatives only.

    A place that only counts needs no bound. It then has a mean, but no `std`. Hazards, weights,
    measures and the guards of timed transitions may read the time.

    Args:
        net: a net with no fluid places, and a bound on each place that a transition reads.
        times: the times, in any order.
        max_states: the most markings to explore, as in `steady`.
        throw: if false, an answer that fails is NaN instead of an error.

    Returns:
        What `steady` does, with time as the first axis.

    Example:
        >>> part = pj.example("redundancy", n=1, failure=1, repair=0)
        >>> print(pj.exact.transient(part, [0, 1, 2])["up"].round(4))
        [1.     0.3679 0.1353]
    """
    times = check_times(times)
    if reason := _without_transient(net.wiring):
        raise AnalysisError(reason)
    return _means(_until(net.compile(throw=throw), times), times, max_states, throw)


@with_finite_gradients
def reliability(
    net: Net,
    up: str,
    times: Float[ArrayLike, " times"] | None = None,
    *,
    max_states: int | None = None,
    throw: bool = True,
) -> Reliability:
    """Availability, mean times and reliability of a condition.

    The MTTF and R(t) need only the markings before the first failure. If just those can be
    listed, the other figures are NaN, and the result's `missing` says why. A net with delays has
    no R(t) or A(t) here, and one that reads the time has only those.

    Args:
        net: a net with no fluid places.
        up: an expression or a measure's name, read in the tangible markings.
        times: times at which R(t) and the point availability A(t) are wanted too.
        max_states: the most markings to explore, as in `steady`.
        throw: if false, an answer that fails is NaN instead of an error.

    Returns:
        The figures `availability`, `unavailability`, `downtime`, `mttf`, `mut`, `mdt` and `mtbf`;
        with `times`, also `reliability` and `point_availability`.

    Example:
        >>> pair = pj.example("redundancy", n=2, failure=1, repair=9)
        >>> figures = pj.exact.reliability(pair, "up >= 1")
        >>> round(float(figures.availability), 4), round(float(figures.mttf), 4)
        (0.99, 6.0)
    """
    with located("up"):
        condition = without_deadlock(net.wiring.expression(up), net.wiring)
    times = None if times is None else check_times(times)
    is_idle = open_counters(net.wiring)
    is_idle[list(net.wiring.places_in(condition))] = False
    if reads_time(condition):
        raise AnalysisError(
            f"up: {up!r} reads the time, which exact reliability does not cover; make it a measure "
            "and ask for its transient"
        )
    whole = counters.without(_until(without_measures(net.compile(throw=throw)), times), is_idle)
    if times is None or net.wiring.delayed:
        check_stationary(whole.wiring)
    limit = reachability.limit_for(whole, max_states)

    def figures(net: CompiledNet, throw: bool) -> Reliability:
        answer, undefined = solve(dependability.figures, net, (condition, times), max_states, throw)
        message = f"up: {up!r} is not a number in some reachable marking"
        answer = finish(fail_if(answer, undefined, message, throw=throw, error=ModelError), throw)
        if times is not None and (reason := _without_transient(net.wiring)):
            return with_gap(answer, dependability.CURVES, np.ones(1, bool), [reason])
        for owner in net.wiring.readers_of_time:
            reason = f"{owner} reads the time, so the exact engine gives only R(t) and A(t)"
            return with_gap(answer, dependability.SCALARS, np.ones(1, bool), [reason])
        return answer

    stopped = dependability.stopped_at_failure(whole, condition)
    after_failure = [*LONG_RUN_FIGURES, *([] if times is None else ["point_availability"])]
    try:
        graph = reachability.static_graph(whole, limit, is_traced((whole, times)))
        if graph is not None and net.wiring.delayed:
            return figures(whole, throw)  # Clocks may overlap only after the first failure.
    except AnalysisError as refusal:
        try:
            return with_gap(
                figures(stopped, throw), after_failure, np.ones(1, bool), [str(refusal)]
            )
        except AnalysisError:
            raise refusal from None
    if graph is not None or reachability.static_graph(stopped, limit) is None:
        return figures(whole, throw)
    # Only when the traced values are known will it show whether the whole chain can be listed.
    first, rest = figures(stopped, throw), figures(whole, False)
    answer = replace(first, **{name: getattr(rest, name) for name in after_failure})
    reason = "the net is unbounded, or has more markings than max_states sets room aside for"
    sample: Any = rest.point_availability if whole.wiring.readers_of_time else rest.availability
    return with_gap(answer, after_failure, jnp.isnan(sample).any()[None], [reason])


def _until(net: CompiledNet, times: Any) -> CompiledNet:
    """The net with its clock at the last of the times, which limits the markings to explore."""
    return (
        replace(net, time=times.max()) if times is not None and net.wiring.readers_of_time else net
    )


def _without_transient(wiring: Wiring) -> str | None:
    for index in wiring.delayed:
        return (
            f"transition {wiring.names.transitions[index]!r} has a delay, for which the exact "
            "engine knows only the long run; use simulation (pj.sim, --engine sim)"
        )
    return None


def _means(net: CompiledNet, times: Any, max_states: int | None, throw: bool) -> ExactResult:
    limit = reachability.limit_for(net, max_states)
    try:
        dropped = counters.unbounded_counters(net, limit)
    except AnalysisError:
        if throw:
            raise
        dropped = open_counters(net.wiring)
    if dropped.any():
        part, args = counters.without(net, dropped), (times, net.wiring)
        result, undefined = solve(means_with_counters, part, args, max_states, throw)
    else:
        result, undefined = solve(means, net, (times,), max_states, throw)
    result = refuse(result, [fault(undefined, net.names.measures, UNDEFINED_MEASURE)], throw)
    if not dropped.any():
        return finish(result, throw)
    # What is not known of a counter is NaN, and no failure.
    known = result.measures[..., ~measures_reading(net.wiring, dropped)]
    return finish(result, throw, replace(result, measures=known, std=None))
