"""The exact engine's questions: steady state, transient and reliability."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced, located, warn_if
from petrijax.exact import counters, dependability, reachability
from petrijax.exact.faults import UNDEFINED_MEASURE, fault, refuse
from petrijax.exact.means import ExactResult, means, means_with_counters
from petrijax.exact.solving import finish, solve, without_measures
from petrijax.exact.truncation.leaks import Span
from petrijax.model import CompiledNet, Net, Wiring, check_stationary, check_times, float_array
from petrijax.model.boundedness import measures_reading, open_counters
from petrijax.model.expressions import reads_time
from petrijax.model.firing import without_deadlock
from petrijax.model.gradients import with_finite_gradients
from petrijax.results import LONG_RUN_FIGURES, UNSEEN_FAILURES, Reliability, with_gap


@with_finite_gradients
def steady(net: Net, *, max_states: int | None = None, throw: bool = True) -> ExactResult:
    """The long-run means from the initial marking, also with deadlocks or several closed classes.

    An open net is truncated where that no longer matters, and refused if it is unstable. A place
    that only counts may grow for ever, and then has an infinite mean. Delays are solved where one
    general clock runs at a time, with first derivatives.

    Args:
        net: a net with no fluid places.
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

    An open net is truncated, as in `steady`. A place that only counts has a mean, but no `std`.
    Hazards, weights, measures and the guards of timed transitions may read the time.

    Args:
        net: a net with no fluid places.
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
    if reason := without_transient(net.wiring):
        raise AnalysisError(reason)
    return _means(until_last(net.compile(throw=throw), times), times, max_states, throw)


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
    solved, the other figures are NaN, and the result's `missing` says why. A net with delays has
    no R(t) or A(t) here, and one that reads the time has only those.

    Args:
        net: a net with no fluid places.
        up: an expression or a measure's name, read in the tangible markings. If it fails in
            vanishing ones only, that is a warning; `passage` sees those.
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
    whole = counters.without(until_last(without_measures(net.compile(throw=throw)), times), is_idle)
    if times is None or net.wiring.delayed:
        check_stationary(whole.wiring)
    limit = reachability.limit_for(whole, max_states)

    asked: list[Any] = [] if times is None or net.wiring.delayed else [times.max()]
    asked += [] if whole.wiring.readers_of_time else [np.inf]
    span = Span(float_array(asked, "times"), condition)

    def figures(net: CompiledNet, throw: bool) -> Reliability:
        args = condition, times
        answer, (undefined, is_unseen) = solve(
            dependability.figures, net, args, span, max_states, throw
        )
        if net.wiring.immediate and (throw or not is_traced(is_unseen)):
            answer = warn_if(answer, is_unseen[None], [UNSEEN_FAILURES.format(up=up)])
        message = f"up: {up!r} is not a number in some reachable marking"
        answer = finish(fail_if(answer, undefined, message, throw=throw, error=ModelError), throw)
        if times is not None and (reason := without_transient(net.wiring)):
            return with_gap(answer, dependability.CURVES, np.ones(1, bool), [reason])
        for owner in net.wiring.readers_of_time:
            reason = f"{owner} reads the time, so the exact engine gives only R(t) and A(t)"
            return with_gap(answer, dependability.SCALARS, np.ones(1, bool), [reason])
        return answer

    stopped = dependability.stopped_at_failure(whole, condition)
    after_failure = [*LONG_RUN_FIGURES, *([] if times is None else ["point_availability"])]
    try:
        graph = reachability.static_graph(whole, limit, is_traced((whole, times)))
        is_known = not is_traced(reachability.concrete_values((whole, times)))
        # Clocks may overlap, or an open net be unstable, only after the first failure.
        if (net.wiring.delayed and graph is not None) or (is_known and graph is None and throw):
            return figures(whole, throw)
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
    reason = "the net is unstable, or has more markings than max_states sets room aside for"
    sample: Any = rest.point_availability if whole.wiring.readers_of_time else rest.availability
    return with_gap(answer, after_failure, jnp.isnan(sample).any()[None], [reason])


def until_last(net: CompiledNet, times: Any) -> CompiledNet:
    """The net with its clock at the last of the times, which limits the markings to explore."""
    return (
        replace(net, time=times.max()) if times is not None and net.wiring.readers_of_time else net
    )


def without_transient(wiring: Wiring) -> str | None:
    for index in wiring.delayed:
        return (
            f"transition {wiring.names.transitions[index]!r} has a delay, for which the exact "
            "engine knows only the long run; use simulation (pj.sim, --engine sim)"
        )
    return None


def _means(net: CompiledNet, times: Any, max_states: int | None, throw: bool) -> ExactResult:
    limit = reachability.limit_for(net, max_states)
    dropped = counters.unbounded_counters(net, limit, throw)
    span = Span(np.array([np.inf]) if times is None else times)
    if dropped.any():
        part, args = counters.without(net, dropped), (times, net.wiring)
        result, undefined = solve(means_with_counters, part, args, span, max_states, throw)
    else:
        result, undefined = solve(means, net, (times,), span, max_states, throw)
    result = refuse(result, [fault(undefined, net.names.measures, UNDEFINED_MEASURE)], throw)
    if not dropped.any():
        return finish(result, throw)
    # What is not known of a counter is NaN, and no failure.
    known = result.measures[..., ~measures_reading(net.wiring, dropped)]
    return finish(result, throw, replace(result, measures=known, std=None))
