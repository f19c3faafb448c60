"""The marking's mean and covariance given noisy observations of a run, one time after another.

This is Kalman's filter with the moment equations for its predictions, restarted at each
observation as in Fearnhead, Giagos and Sherlock (2014).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import AnalysisError, ModelError, is_traced
from petrijax.model import CompiledNet, Wiring
from petrijax.model.expressions import Expression, Name
from petrijax.moments import explicit, failures
from petrijax.moments.coordinates import coordinates
from petrijax.moments.equation import MomentEquation, State
from petrijax.moments.expectation import Expectation
from petrijax.moments.normal import Covariance, Normal, least_spread, stack
from petrijax.moments.questions import equation_of, is_stiff_for, result_at
from petrijax.moments.result import MomentsResult
from petrijax.moments.shapes import jumps
from petrijax.support.arithmetic import in_full_precision
from petrijax.support.compiling import jit_with_options

# A normal density of this variance peaks at 1. It stands for the chance of a count, which cannot
# be higher.
_LEAST_VARIANCE = 1 / math.tau
# The share of its spread that an unobserved place keeps above zero, from where it can grow again.
_FOOTHOLD = 0.1
# Firings of one server between two observations, beyond which implicit steps are the quicker.
_STIFF = 2000


class Runs(NamedTuple):
    """Each run's times are in order. A gap is NaN, and an exact value has an error of 0."""

    times: Float[Array, "runs times"]
    values: Float[Array, "runs times names"]
    errors: Float[Array, "runs times names"]


class Filtered(NamedTuple):
    """Each observation's distance from its prediction by all before it, and the variance of that.

    At a gap they are 0 and `_LEAST_VARIANCE`, which add nothing to the log-likelihood.
    """

    innovations: Float[Array, "runs times names"]
    variances: Float[Array, "runs times names"]
    is_certain: Bool[Array, "runs times names"]  # the net allows only the predicted value
    states: Float[Array, "runs times state"]  # given the observations up to and at each time
    failed: Bool[Array, " failures"]
    is_too_spread: Bool[Array, " places"]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        xp: Any = jnp if is_traced(self) else np
        terms = self.innovations**2 / self.variances + xp.log(math.tau * self.variances)
        return -terms.sum() / 2


def check_observable(wiring: Wiring, name: str) -> None:
    kind, index = wiring.slots[name]
    if kind == "transition":
        raise ModelError(
            f"{name!r} is a transition, which has no value in a single run; let it fill a place "
            "that counts its firings and observe that, or fit a log of them with pj.fit.events"
        )
    if kind == "measure" and jumps(wiring, wiring.measures[index]):
        raise ModelError(
            f"measure {name!r} has a condition or a rounding of the marking, which a normal "
            "distribution cannot be conditioned on; observe places or smooth measures"
        )


def takes_implicit_steps(net: CompiledNet, times: Any, asked: bool | None) -> bool:
    """Explicit ones are far quicker, unless the net is seen to be stiff or reads the time."""
    free = coordinates(net.wiring).free
    for owner in net.wiring.readers_of_time:
        if asked is False:
            raise AnalysisError(f"{owner} reads the time, which needs stiff=True")
        return is_stiff_for(free, True)
    if asked is None and free and not is_traced((net, times)):
        with jax.ensure_compile_time_eval():
            is_fast = _fastest_pace(net) * np.max(times) / np.shape(times)[-1] > _STIFF
            return bool(is_fast) and is_stiff_for(free, None)
    return is_stiff_for(free, bool(asked))


@jax.jit
def _fastest_pace(net: CompiledNet) -> Float[Array, ""]:
    equation = equation_of(net, False)
    return equation.paces(equation.start)[1]


@in_full_precision
def filter_runs(net: CompiledNet, names: tuple[str, ...], is_stiff: bool, runs: Runs) -> Filtered:
    """Every run starts from the net's marking at time 0. Derivatives are for forward mode."""
    equation, wiring = equation_of(net, is_stiff), net.wiring
    measures = dict(zip(wiring.names.measures, wiring.measures, strict=True))
    observed = [measures.get(name, Name(name)) for name in names]
    never = jnp.zeros(len(net.marking), bool)

    def step(now: ode.Outcome, row: Runs) -> tuple[ode.Outcome, Any]:
        is_sound = now.status == ode.Status.SOLVED
        end = _advance(equation, now, jnp.where(is_sound, row.times - now.time, 0))
        y, terms = _update(ode.at_time(equation, row.times), end.state, observed, row)
        # A spread that noisy observations have left is doubt about the marking, not its law.
        is_spread = never if end.doubts is None else end.doubts
        after = now._replace(
            state=jnp.where(end.status == ode.Status.SOLVED, y, end.state),
            status=end.status,
            time=row.times,
            culprit=end.culprit,
            doubts=now.doubts | (is_spread & ~equation.doubts(now.state)),  # type: ignore[operator]
        )
        after = jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), after, now)
        return after, (*terms, y)

    def follow(run: Runs) -> Filtered:
        end, rows = jax.lax.scan(step, ode.Outcome.at(equation.start)._replace(doubts=never), run)
        is_lost = ~jnp.isfinite(rows[0]).all(axis=0)
        is_undefined = is_lost @ (np.array(names)[:, None] == np.array([*measures], str))
        return Filtered._make((*rows, failures.flags(equation, end, is_undefined), end.doubts))

    each = jax.vmap(follow)(runs)
    return each._replace(failed=each.failed.any(axis=0), is_too_spread=each.is_too_spread.any(0))


@jit_with_options
@in_full_precision
def estimates(
    net: CompiledNet, states: Float[Array, "runs times state"], times: Float[Array, "runs times"]
) -> MomentsResult:
    """The `Filtered.states` as a result."""
    equation = equation_of(net, False)
    read = jax.vmap(jax.vmap(lambda y, time: result_at(ode.at_time(equation, time), y)))
    return read(states, times)


def _advance(equation: MomentEquation, now: ode.Outcome, span: Float[Array, ""]) -> ode.Outcome:
    equation = ode.at_time(equation, now.time)
    if not equation.is_stiff:
        return explicit.advance(equation, now.state, span)
    states, end = ode.trajectory_in_time(equation, now.state, span[None])
    return end._replace(state=states[0])


def _update(
    equation: MomentEquation, y: State, observed: list[Expression], row: Runs
) -> tuple[State, tuple[Array, Array, Array]]:
    """Condition on one value after another, so that gaps and conservation laws need no inverse."""
    places, prior = equation.unpack(y)
    expectation = Expectation(equation.net, places, prior, is_rate=False)
    changes = jnp.asarray(coordinates(equation.net.wiring).changes, float)
    negligible = least_spread() * (1 + jnp.trace(jax.lax.stop_gradient(prior)))

    def condition(so_far: tuple[Array, Covariance], seen: tuple) -> tuple[Any, Any]:
        (shift, covariance), (quantity, value, error) = so_far, seen
        is_gap, unit = jnp.isnan(value), _least_change(quantity.slope @ changes)
        value, error = jnp.where(is_gap, 0, value), jnp.where(is_gap, 0, error)
        innovation = jnp.where(is_gap, 0, value - quantity.mean - quantity.slope @ shift)
        variance = jnp.maximum(quantity.variance(covariance), 0) + error**2
        is_certain = ~is_gap & (variance <= negligible * unit**2)
        joint = jnp.where(is_gap | is_certain, 0, quantity.covariance_with_free(covariance))
        gain = joint / jnp.where(is_gap | is_certain, 1, variance)
        variance = jnp.where(error > 0, variance, _at_least(variance, _LEAST_VARIANCE * unit**2))
        terms = innovation, jnp.where(is_gap, _LEAST_VARIANCE, variance), is_certain
        return (shift + gain * innovation, covariance - jnp.outer(gain, joint)), terms

    seen = stack([expectation.of(each) for each in observed]), row.values, row.errors
    (shift, covariance), terms = jax.lax.scan(condition, (jnp.zeros(len(prior)), prior), seen)
    mean = _not_negative(places, shift, covariance, negligible)
    return jnp.concatenate([mean, covariance[np.triu_indices(len(prior))]]), terms


def _at_least(variance: Array, floor: Array) -> Array:
    """The maximum with its corner rounded, since a search would come to rest on a corner."""
    width = floor / 4
    nearness = jnp.maximum(width - jnp.abs(variance - floor), 0)
    return jnp.maximum(variance, floor) + nearness**2 / (4 * width)


def _least_change(changes: Float[Array, " transitions"]) -> Float[Array, ""]:
    """The spacing of the values that a quantity takes, from what each firing adds to it."""
    sizes = jnp.abs(changes)
    least = jnp.where(sizes > least_spread() * sizes.max(), sizes, np.inf).min()
    return jnp.where(least < np.inf, least, 1)


def _not_negative(
    places: Normal, shift: Float[Array, " free"], covariance: Covariance, negligible: Array
) -> Float[Array, " places"]:
    """The shifted means, moved back along the covariance wherever a place would be overdrawn.

    This is estimate projection (Simon, 2010), which keeps conservation laws and exact values.
    """

    def lift(shift: Array, place: Normal) -> tuple[Array, None]:
        variance = jnp.maximum(place.variance(covariance), negligible)
        least = _FOOTHOLD * jnp.minimum(place.mean, variance / jnp.sqrt(1 + variance))
        lack = least - place.mean - place.slope @ shift
        gain = jnp.where((lack > 0) & (variance > negligible), lack / variance, 0)
        return shift + gain * place.covariance_with_free(covariance), None

    # Lifting one place may lower another, so each is visited twice.
    shift, _ = jax.lax.scan(lift, shift, jax.tree.map(lambda x: jnp.concatenate([x, x]), places))
    mean = places.mean + places.slope @ shift
    # An empty place must not keep a rounding error, which could multiply.
    dust = jax.lax.stop_gradient(jnp.where(mean < negligible, mean, 0))
    return jnp.where(mean < -negligible, 0, mean - dust)
