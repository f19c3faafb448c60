"""The steady state and the transient of the marking's mean and covariance."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import AnalysisError, fail_if
from petrijax.model import Net, check_continuous, check_times
from petrijax.moments import explicit, firing
from petrijax.moments.equation import MomentEquation, State, coordinates, failure_messages
from petrijax.moments.expectation import Expectation, jumps
from petrijax.results import Quantities, Result
from petrijax.support.compiling import jit_with_options

# An implicit step's work grows as the sixth power of the number of free places.
_MOST_FREE_IF_STIFF, _MOST_FREE_EVER_STIFF = 20, 60


class MomentsResult(Result):
    """Means, with the `std` and the `covariance` of the places."""

    engine: str = eqx.field(static=True, default="moments")
    covariance: Float[Array, "... places places"] = None  # type: ignore[assignment]

    def notes(self) -> list[str]:
        if not self.names.measures:
            return []
        return ["The moments' measures assume a normal marking: small probabilities are rough."]


def steady(net: Net, *, stiff: bool | None = None, throw: bool = True) -> MomentsResult:
    """The long-run mean and covariance of the marking, taken to be normally distributed.

    They are exact where every firing rate is linear in the marking. Moments that never settle
    raise `AnalysisError`, or give NaN with `throw=False`.

    `stiff` chooses implicit steps, which cope with any rates but are slow on a wide net. By default
    they are taken where the incidence matrix has a rank of 20 or less.
    """
    equation = _equation(net, stiff, throw)
    messages = failure_messages(net.wiring, is_steady=True, is_stiff=equation.is_stiff)
    result, failed, _ = ode.value_first(_steady, equation)
    return fail_if(result, failed, messages, throw=throw)


def transient(
    net: Net, times: Any, *, stiff: bool | None = None, throw: bool = True
) -> MomentsResult:
    """The mean and covariance at each of `times`. The rest is as in `steady`."""
    equation, times = _equation(net, stiff, throw), jnp.asarray(check_times(times))
    messages = failure_messages(net.wiring, is_steady=False, is_stiff=equation.is_stiff)
    return replace(fail_if(*_transient(equation, times), messages, throw=throw), times=times)


def _equation(net: Net, stiff: bool | None, throw: bool) -> MomentEquation:
    check_continuous(net.wiring)
    for name, rule in zip(net.transitions, net.wiring.rules, strict=True):
        features = {
            "is immediate": rule.kind == "weight",
            "has an inhibitor arc": rule.inhibitors,
            "has a guard or a capacity": rule.guard,
        }
        for feature in filter(features.get, features):
            raise AnalysisError(
                f"transition {name!r} {feature}, which "
                "pj.moments does not cover; use pj.exact or pj.sim (--engine exact or sim)"
            )
    for name, rule in zip(net.transitions, net.wiring.rules, strict=True):
        if rule.law and jumps(net.wiring, rule.law):
            raise AnalysisError(
                f"the hazard of transition {name!r} has a condition or a rounding of the marking, "
                "whose jump the moments cannot follow; write it with min and max, or use pj.exact "
                "or pj.sim (--engine exact or sim)"
            )
    free = len(coordinates(net.wiring).changes)
    is_stiff = free <= _MOST_FREE_IF_STIFF if stiff is None or not free else bool(stiff)
    if is_stiff and free > _MOST_FREE_EVER_STIFF:
        raise AnalysisError(
            f"with {free} free places, implicit steps would need gigabytes and hours (the limit is "
            f"{_MOST_FREE_EVER_STIFF}); use pj.fluid or pj.sim (--engine fluid or sim)"
        )
    return MomentEquation(net.compile(throw=throw), is_stiff)


@jit_with_options
def _steady(
    equation: MomentEquation, known: ode.Outcome | None
) -> tuple[MomentsResult, Bool[Array, " failures"], ode.Outcome]:
    if equation.is_stiff:
        outcome = ode.limit(
            equation, equation.start, rough_first=not equation.has_hazards, known=known
        )
    else:
        outcome = explicit.limit(equation, known)
    result = _result(equation, outcome.state)
    failed = jnp.concatenate([equation.failures(outcome), ~jnp.isfinite(result.measures)])
    return result, failed, outcome


@jit_with_options
def _transient(
    equation: MomentEquation, times: Float[Array, " times"]
) -> tuple[MomentsResult, Bool[Array, " failures"]]:
    if equation.is_stiff:
        states, outcome = ode.trajectory(equation, equation.start, times)
    else:
        states, outcome = explicit.trajectory(equation, times)
    result = jax.vmap(lambda y: _result(equation, y))(states)
    is_undefined = ~jnp.isfinite(result.measures).all(axis=0)
    return result, jnp.concatenate([equation.failures(outcome), is_undefined])


def _result(equation: MomentEquation, y: State) -> MomentsResult:
    net, (places, covariance) = equation.net, equation.unpack(y)
    # An overshoot below zero is within the solver's tolerance, and its derivative is still right.
    places = places._replace(mean=places.mean - jax.lax.stop_gradient(jnp.minimum(places.mean, 0)))
    expectation = Expectation(net, places, covariance, off_zero=False)
    variance = places.variance(covariance)
    # A square root has no derivative at zero.
    std = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return MomentsResult(
        net.names,
        places.mean,
        firing.flows(net, places, covariance).mean,
        jnp.array([expectation.of(measure).mean for measure in net.wiring.measures], float),
        std=Quantities(net.names, std),
        covariance=places.slope @ covariance @ places.slope.T,
    )
