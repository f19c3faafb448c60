"""The steady state and the transient of the marking's mean and covariance."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import AnalysisError, Tree, fail_if, is_traced, warn_if
from petrijax.model import (
    CompiledNet,
    Net,
    check_continuous,
    check_stationary,
    check_times,
    with_mean_rates,
)
from petrijax.model.gradients import with_finite_gradients
from petrijax.model.markovian import delayed_names
from petrijax.moments import counters, explicit, failures
from petrijax.moments.coordinates import coordinates
from petrijax.moments.equation import MomentEquation, State
from petrijax.moments.expectation import Expectation
from petrijax.moments.guards import check_guard
from petrijax.moments.result import MomentsResult
from petrijax.moments.routing import check_arrival, routing
from petrijax.moments.shapes import jumps, steep_at_zero
from petrijax.results import Quantities
from petrijax.support.arithmetic import in_full_precision
from petrijax.support.compiling import jit_with_options

# An implicit step's work grows as the sixth power of the number of free places.
_MOST_FREE_IF_STIFF, _MOST_FREE_EVER_STIFF = 20, 60
_MOST_NAMED = 3  # places, each in a warning of its own


class _Flags(NamedTuple):
    failed: Bool[Array, " failures"]
    is_too_spread: Bool[Array, " places"]
    has_leaked: Any = False


@with_finite_gradients
def steady(net: Net, *, stiff: bool | None = None, throw: bool = True) -> MomentsResult:
    """The long-run mean and covariance of the marking, taken to be normally distributed.

    They are exact where every firing rate is linear in the marking. A spread that a place cannot
    have gives a warning. A place that only counts, and is filled for ever, has an infinite mean.

    Args:
        net: A net without fluid places. Its immediate transitions must be in free choice.
        stiff: Whether to take implicit steps, which cope with any rates but are slow on a wide net.
            By default they are taken where the incidence matrix has a rank of 20 or less.
        throw: Whether moments that never settle raise `AnalysisError`, or else give NaN. Under
            `jit` or `vmap`, `False` also gives NaN in place of the warning.

    Returns:
        Mean markings, throughputs and measures, with the places' `std` and `covariance`.

    Example:
        >>> result = pj.moments.steady(pj.example("manufacturing", k=1))
        >>> print(f"{result['T5']:.3f}, {result.std['P1']:.1f}")
        0.499, 1.2
    """
    check_stationary(net.wiring)
    compiled = checked(net, throw)
    wiring = counters.drained_wiring(compiled.wiring)
    is_stiff = is_stiff_for(coordinates(wiring).free, stiff)

    def solve(net: CompiledNet) -> tuple[MomentsResult, _Flags]:
        return ode.value_first(_steady, equation_of(net, is_stiff))[:2]

    has_counters = counters.unbounded_counters(net.wiring)
    result, flags = counters.steady(compiled, solve) if has_counters else solve(compiled)
    result = replace(result, _delayed=delayed_names(net.wiring))
    return _reported(
        net, result, flags, failures.messages(wiring, is_steady=True, is_stiff=is_stiff), throw
    )


@with_finite_gradients
def transient(
    net: Net, times: Any, *, stiff: bool | None = None, throw: bool = True
) -> MomentsResult:
    """The mean and covariance of the marking at given times, taken to be normally distributed.

    Args:
        net: A net without fluid places. Its immediate transitions must be in free choice.
        times: Times that are not negative, in any order.
        stiff: Whether to take implicit steps; see `steady`.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN; see `steady`.

    Returns:
        What `steady` does, with time along the first axis.

    Example:
        >>> result = pj.moments.transient(pj.example("redundancy"), [0, 1000])
        >>> result.std["up"].round(1).tolist()
        [0.0, 0.2]
    """
    return over_time(net, times, stiff, throw)[0]


def over_time(
    net: Net, times: Any, stiff: bool | None, throw: bool, kind: Any = MomentEquation
) -> tuple[MomentsResult, Float[Array, "times state"]]:
    """The transient, and the states behind it of an equation of this `kind`."""
    compiled, times = checked(net, throw), jnp.asarray(check_times(times))
    if net.wiring.readers_of_time and stiff is not None and not stiff:
        raise AnalysisError(
            f"{net.wiring.readers_of_time[0]} reads the time, which needs stiff=True"
        )
    is_stiff = is_stiff_for(
        coordinates(compiled.wiring).free, bool(net.wiring.readers_of_time) or stiff
    )
    result, flags, states = _transient(equation_of(compiled, is_stiff, kind), times)
    messages = failures.messages(net.wiring, is_steady=False, is_stiff=is_stiff)
    result, states = _reported(net, (result, states), flags, messages, throw)
    return replace(result, times=times, _delayed=delayed_names(net.wiring)), states


def checked(net: Net, throw: bool) -> CompiledNet:
    """The compiled net, unless the moments do not cover it."""
    wiring = net.wiring
    check_continuous(wiring, in_time=True)
    for name, rule in zip(net.transitions, wiring.rules, strict=True):
        check_guard(wiring, rule)
        if rule.law and jumps(wiring, rule.law):
            raise AnalysisError(
                f"the {rule.kind} of transition {name!r} has a condition or a rounding of the "
                "marking, whose jump the moments cannot follow; write it as a guard or with min "
                "and max, or use pj.exact or pj.sim (--engine exact or sim)"
            )
    compiled = with_mean_rates(net.compile(throw=throw), throw=throw)
    if not is_traced(compiled.marking):
        check_arrival(wiring, routing(wiring), np.asarray(compiled.marking))
    return compiled


def is_stiff_for(free: int, asked: bool | None) -> bool:
    is_stiff = free <= _MOST_FREE_IF_STIFF if asked is None or not free else bool(asked)
    if is_stiff and free > _MOST_FREE_EVER_STIFF:
        raise AnalysisError(
            f"with {free} free places, implicit steps would need gigabytes and hours (the limit is "
            f"{_MOST_FREE_EVER_STIFF}); use pj.fluid or pj.sim (--engine fluid or sim)"
        )
    return is_stiff


def equation_of(net: CompiledNet, is_stiff: bool, kind: Any = MomentEquation) -> MomentEquation:
    places = list(routing(net.wiring).places)
    is_marked = bool(places) and (is_traced(net.marking) or np.asarray(net.marking)[places].any())
    equation = kind(net, is_stiff, may_start_vanishing=bool(is_marked))
    return ode.at_time(equation, np.zeros(()))


def _reported(net: Net, result: Tree, flags: _Flags, messages: list[str], throw: bool) -> Tree:
    result = fail_if(result, flags.failed, messages, throw=throw)
    doubts = jnp.append(flags.is_too_spread, flags.has_leaked & ~flags.failed.any())
    texts = [*failures.spread_messages(net.wiring), failures.leak_message(net.wiring)]
    return warn_if(result, doubts, texts, throw=throw)


@jit_with_options
def _steady(
    equation: MomentEquation, known: ode.Outcome | None
) -> tuple[MomentsResult, _Flags, ode.Outcome]:
    if equation.is_stiff:
        outcome = ode.limit(
            equation, equation.start, rough_first=not equation.has_hazards, known=known
        )
    else:
        outcome = explicit.limit(equation, known)
    # The explicit solver cannot tell whether a limit is isolated.
    remembers = outcome.on_continuum is not None and outcome.on_continuum | (not equation.is_stiff)
    results, flags = _read(equation, outcome.state[None], jnp.zeros(1), outcome, remembers)
    flags = flags._replace(has_leaked=failures.has_leaked(equation, outcome))
    return jax.tree.map(lambda each: each[0], results), flags, outcome


@jit_with_options
def _transient(
    equation: MomentEquation, times: Float[Array, " times"]
) -> tuple[MomentsResult, _Flags, Float[Array, "times state"]]:
    stops, wiring = times, equation.net.wiring
    if any(steep_at_zero(wiring, rule.law) for rule in wiring.rules if rule.law):
        # As an empty place fills, the derivatives of a power of it change on every scale of time,
        # which the error of the state does not show. These stops keep the first steps short.
        ladder = jax.lax.stop_gradient(times).max(initial=0) * 0.25 ** jnp.arange(1, 21)
        stops = jnp.concatenate([times, ladder])
    if equation.is_stiff:
        states, outcome = ode.trajectory_in_time(equation, equation.start, stops)
    else:
        states, outcome = explicit.trajectory(equation, stops)
    return *_read(equation, states[: len(times)], times, outcome), states[: len(times)]


@in_full_precision
def _read(
    equation: MomentEquation,
    states: Float[Array, "times state"],
    times: Float[Array, " times"],
    outcome: ode.Outcome,
    remembers: Any = True,
) -> tuple[MomentsResult, _Flags]:
    """`remembers` says whether the states depend on the path, so that its faults are theirs too."""
    results = jax.vmap(lambda y, time: result_at(ode.at_time(equation, time), y))(states, times)
    failed = failures.flags(equation, outcome, ~jnp.isfinite(results.measures).all(axis=0))
    is_spread = jax.vmap(equation.doubts)(states).any(axis=0)
    if outcome.doubts is not None:
        is_spread |= outcome.doubts & remembers
    is_named = is_spread & (jnp.cumsum(is_spread) <= _MOST_NAMED) & ~failed.any()
    return results, _Flags(failed, is_named)


def result_at(equation: MomentEquation, y: State) -> MomentsResult:
    net, (places, covariance) = equation.net, equation.unpack(y)
    # An overshoot below zero is within the solver's tolerance, and its derivative is still right.
    places = places._replace(mean=places.mean - jax.lax.stop_gradient(jnp.minimum(places.mean, 0)))
    expectation = Expectation(net, places, covariance, is_rate=False)
    variance = places.variance(covariance)
    # A square root has no derivative at zero.
    std = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return MomentsResult(
        net.names,
        places.mean,
        equation.firings(y.at[: len(places.mean)].set(places.mean)).mean,
        jnp.array([expectation.of(measure).mean for measure in net.wiring.measures], float),
        std=Quantities(net.names, std),
        covariance=places.slope @ covariance @ places.slope.T,
    )
