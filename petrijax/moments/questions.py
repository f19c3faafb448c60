"""The steady state and the transient of the marking's mean and covariance."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.compiling import jit_with_options
from petrijax.errors import AnalysisError, fail_if
from petrijax.fluid.equation import check_continuous
from petrijax.model import Net, check_times
from petrijax.moments import firing
from petrijax.moments.equation import MomentEquation, State, failure_messages
from petrijax.moments.expectation import Expectation, jumps
from petrijax.results import Quantities, Result


class MomentsResult(Result):
    """Means, with the `std` and the `covariance` of the places."""

    engine: str = eqx.field(static=True, default="moments")
    covariance: Float[Array, "... places places"] = None  # type: ignore[assignment]

    def notes(self) -> list[str]:
        if not self.names.measures:
            return []
        return ["The moments' measures assume a normal marking: small probabilities are rough."]


def steady(net: Net, *, throw: bool = True) -> MomentsResult:
    """The long-run mean and covariance of the marking, taken to be normally distributed.

    They are exact where every firing rate is linear in the marking. Moments that never settle
    raise `AnalysisError`, or give NaN with `throw=False`.
    """
    result, failed = _steady(_equation(net, throw))
    return fail_if(result, failed, failure_messages(net.wiring, is_steady=True), throw=throw)


def transient(net: Net, times: Any, *, throw: bool = True) -> MomentsResult:
    """The mean and covariance at each of `times`. The rest is as in `steady`."""
    equation, times = _equation(net, throw), jnp.asarray(check_times(times))
    result, failed = _transient(equation, times)
    result = fail_if(result, failed, failure_messages(net.wiring, is_steady=False), throw=throw)
    return replace(result, times=times)


def _equation(net: Net, throw: bool) -> MomentEquation:
    check_continuous(net.wiring)
    for name, rule in zip(net.transitions, net.wiring.rules, strict=True):
        if rule.law and jumps(net.wiring, rule.law):
            raise AnalysisError(
                f"the hazard of transition {name!r} has a condition or a rounding of the marking, "
                "whose jump the moments cannot follow; write it with min and max, or use pj.exact "
                "or pj.sim (--engine exact or sim)"
            )
    return MomentEquation(net.compile(throw=throw))


@jit_with_options
def _steady(equation: MomentEquation) -> tuple[MomentsResult, Bool[Array, " failures"]]:
    outcome = ode.limit(equation, equation.start, rough_first=not equation.has_hazards)
    return _result(equation, outcome.state), equation.failures(outcome)


@jit_with_options
def _transient(
    equation: MomentEquation, times: Float[Array, " times"]
) -> tuple[MomentsResult, Bool[Array, " failures"]]:
    states, outcome = ode.trajectory(equation, equation.start, times)
    return jax.vmap(lambda y: _result(equation, y))(states), equation.failures(outcome)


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
