"""The questions `accumulated` and `passage`, put to the exact engine."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced, located
from petrijax.exact import absorption, counters, reachability, totals
from petrijax.exact.faults import UNDEFINED_MEASURE, fault, refuse
from petrijax.exact.questions import until_last, without_transient
from petrijax.exact.results import ExactPassage, ExactTotals
from petrijax.exact.solving import finish, solve
from petrijax.exact.truncation.leaks import Span
from petrijax.model import Net, check_times
from petrijax.model.arguments import check_horizons
from petrijax.model.boundedness import open_counters
from petrijax.model.expressions import Expression, Number, reads_time
from petrijax.model.firing import without_deadlock
from petrijax.model.gradients import with_finite_gradients
from petrijax.results import PASSAGE_FIGURES, with_gap

_SIMULATE = "use simulation (pj.sim, --engine sim)"


@with_finite_gradients
def accumulated(
    net: Net,
    times: Float[ArrayLike, " times"],
    until: str | None = None,
    *,
    max_states: int | None = None,
    throw: bool = True,
) -> ExactTotals:
    """The mean totals from time 0 to each of `times`.

    A net with delays has them here only for an infinite time, and one that reads the time only for
    finite ones.

    Args:
        net: a net with no fluid places.
        times: the times, in any order. With `until` they may be infinite.
        until: a condition that stops the count when it first holds, in a vanishing marking too.
        max_states: the most markings to explore, as in `steady`.
        throw: if false, an answer that fails is NaN instead of an error.

    Returns:
        The integral of each place and measure, and each transition's number of firings, with time
        as the first axis. A total that may go on growing for ever is infinite.

    Example:
        >>> pair = pj.example("redundancy", n=2, failure=1, repair=9)
        >>> print(pj.exact.accumulated(pair, [1, np.inf], until="up == 0")["mend"].round(3))
        [1.29 9.  ]
    """
    times = check_horizons(times, until)
    stop = Number(0.0) if until is None else _condition(net, until, "until")
    is_finite, wiring = times < np.inf, net.wiring
    may_be_infinite = until is not None and not wiring.readers_of_time
    kinds = not wiring.delayed or not may_be_infinite, may_be_infinite
    if not is_traced(is_finite):
        kinds = bool(is_finite.any()), not is_finite.all()
    if reason := without_transient(wiring):
        if until is None or wiring.readers_of_time:
            raise AnalysisError(reason)
        times = fail_if(times, is_finite.any(), reason)
    for owner in wiring.readers_of_time[:1]:
        reason = f"{owner} reads the time, so the exact engine needs finite times; {_SIMULATE}"
        times = fail_if(times, ~is_finite.all(), reason)

    measures = tuple(without_deadlock(measure, wiring) for measure in wiring.measures)
    whole = until_last(net.compile(throw=throw), times)
    chain = whole = replace(whole, wiring=replace(wiring, measures=measures))
    limit = reachability.limit_for(whole, max_states)
    if wiring.readers_of_time:
        chain = totals.metered(whole)
    if until is not None:
        chain = absorption.stopped_at(chain, stop)
    if not (wiring.readers_of_time or wiring.delayed):
        dropped = counters.unbounded_counters(chain, limit, throw)
        chain = counters.without(chain, counters.only_scaled(chain.wiring, dropped))
    question = totals.metered_totals if wiring.readers_of_time else totals.totals
    args = stop, times, kinds, whole.wiring
    result, (is_undefined, undefined) = solve(question, chain, args, Span(times), max_states, throw)
    result = _defined(result, is_undefined, {"until": until}, throw)
    result = refuse(result, [fault(undefined, net.names.measures, UNDEFINED_MEASURE)], throw)
    return finish(result, throw)


@with_finite_gradients
def passage(
    net: Net,
    target: str,
    times: Float[ArrayLike, " times"] | None = None,
    avoid: str | None = None,
    *,
    max_states: int | None = None,
    throw: bool = True,
) -> ExactPassage:
    """The chance of reaching `target` before `avoid`, and the time that it takes.

    A net with delays has no `cdf` here, and one that reads the time has only that.

    Args:
        net: a net with no fluid places.
        target: an expression or a measure's name. It is read in vanishing markings too.
        times: where to give the `cdf`, if anywhere.
        avoid: a condition that ends a run in vain, unless `target` holds with it.
        max_states: the most markings to explore, as in `steady`.
        throw: if false, an answer that fails is NaN instead of an error.

    Returns:
        The `probability`, the `mean` time, which is infinite unless that is 1, and the
        `conditional_mean` of the runs that arrive; with `times`, also the `cdf`.

    Example:
        >>> pair = pj.example("redundancy", n=2, failure=1, repair=9)
        >>> round(float(pj.exact.passage(pair, "up == 0").mean), 4)
        6.0
    """
    texts = {"target": target} | ({} if avoid is None else {"avoid": avoid})
    conditions = tuple(_condition(net, text, argument) for argument, text in texts.items())
    times = None if times is None else check_times(times)
    chain = replace(net.compile(throw=throw), wiring=replace(net.wiring, measures=()))
    chain = absorption.stopped_at(until_last(chain, times), *conditions)
    wiring, span = chain.wiring, Span(np.array([np.inf]), conditions[0], is_passage=True)
    no_curve, no_end = without_transient(wiring), None
    for owner in wiring.readers_of_time[:1]:
        no_end = f"{owner} reads the time, so the exact engine gives only the cdf; {_SIMULATE}"
        if times is None or no_curve:
            raise AnalysisError(no_curve or no_end)
        span = Span(times, conditions[0])
    is_idle = open_counters(wiring)
    is_idle[list(wiring.places_in(*conditions))] = False
    chain, args = counters.without(chain, is_idle), (conditions, times)
    result, undefined = solve(absorption.first_passage, chain, args, span, max_states, throw)
    result, always = finish(_defined(result, undefined, texts, throw), throw), np.ones(1, bool)
    if no_end:
        return with_gap(result, PASSAGE_FIGURES, always, [no_end])
    if no_curve:
        is_unknown = (result.mean == np.inf) & (result.probability > 0)
        reason = f"the exact engine does not give it for a net with delays; {_SIMULATE}"
        result = with_gap(result, ["conditional_mean"], is_unknown[None], [reason])
    return (
        with_gap(result, ["cdf"], always, [no_curve]) if no_curve and times is not None else result
    )


def _condition(net: Net, text: str, argument: str) -> Expression:
    with located(argument):
        condition = without_deadlock(net.wiring.expression(text), net.wiring)
    if reads_time(condition):
        raise AnalysisError(
            f"{argument}: {text!r} reads the time, which the exact engine does not cover; give "
            f"the time in times, or {_SIMULATE}"
        )
    return condition


def _defined(result: Any, flags: Any, texts: dict[str, Any], throw: bool) -> Any:
    messages = [f"{k}: {v!r} is not a number in some reachable marking" for k, v in texts.items()]
    return fail_if(result, flags, messages, throw=throw, error=ModelError)
