"""The mean flow of each transition in a normally distributed marking."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import names_in
from petrijax.moments.expectation import Expectation
from petrijax.moments.normal import Covariance, Normal, kept_positive, minimum, select
from petrijax.support.arithmetic import rounding

# Where flows start to be kept off zero, as shares of their values with no variance. The first
# makes two tokens be taken from a nearly empty place about as often as Poisson's law has it.
_DEGREE_KNEE, _HAZARD_KNEE = 0.5, 0.1


class _Limits(NamedTuple):
    """What each transition's busy servers are the minimum of: input arcs, then perhaps a cap."""

    place: Int[np.ndarray, "limits transitions"]
    weight: Int[np.ndarray, "limits transitions"]  # 0 for a cap
    stride: Int[np.ndarray, "limits transitions"]  # divides the weight and every change of tokens
    is_used: Bool[np.ndarray, "limits transitions"]


def flows(net: CompiledNet, places: Normal, covariance: Covariance) -> Normal:
    """Each transition's firing rate."""
    busy = _busy_servers(net, places, covariance)
    mean, slope = busy.mean, busy.slope
    expectation = Expectation(net, places, covariance, off_zero=True)
    for rule in net.wiring.rules:
        if rule.law:
            law, plain = expectation.with_plain(rule.law)
            knee = jnp.where(plain > 0, _HAZARD_KNEE, 0)
            law = kept_positive(law, Normal(knee * plain, knee * law.slope, law.noise))
            enabled, change = busy.mean[rule.position], busy.slope[rule.position]
            mean = mean.at[rule.position].set(enabled * law.mean)
            slope = slope.at[rule.position].set(enabled * law.slope + law.mean * change)
    return Normal(net.rates * mean, net.rates[:, None] * slope, jnp.zeros_like(mean))


def _busy_servers(net: CompiledNet, places: Normal, covariance: Covariance) -> Normal:
    """The mean of min(enabling degree, servers). A hazard counts as one server."""
    limits = _limits(net.wiring)
    is_cap, scale = limits.weight == 0, np.where(limits.weight, 1 / np.maximum(limits.weight, 1), 0)
    has_servers = np.array([rule.has_servers for rule in net.wiring.rules], bool)
    # Rounding down loses what the stride always leaves over, and on average half of the rest.
    usable = places.mean[limits.place] - jnp.asarray(net.marking)[limits.place] % limits.stride
    whole = jnp.where(is_cap, jnp.where(has_servers, net.servers, 1), usable * scale)
    slope = places.slope[limits.place] * scale[..., None]
    ratios = Normal(whole - (limits.weight - limits.stride) * scale / 2, slope, 0 * whole)
    filled = select(whole >= 0, Normal(whole, slope, 0 * whole), Normal(*[jnp.zeros(())] * 3))

    def include(so_far: tuple[Normal, Normal], limit: tuple) -> tuple[tuple[Normal, Normal], None]:
        (least, soft), (ratio, tokens, is_used) = so_far, limit
        least = select(is_used, minimum(least, ratio, covariance), least)
        return (least, select(is_used, _in_series(soft, tokens), soft)), None

    first = jax.tree.map(lambda each: each[0], (ratios, filled))
    others = jax.tree.map(lambda each: each[1:], (ratios, filled, limits.is_used))
    (least, soft), _ = jax.lax.scan(include, first, others)
    busy = kept_positive(least, Normal(*(_DEGREE_KNEE * each for each in soft)))
    # A solver's step may overdraw a place. The flow then runs backwards, which mends the fault.
    is_overdrawn = limits.is_used & (whole < 0)
    return Normal(
        busy.mean + jnp.where(is_overdrawn, whole, 0).sum(axis=0),
        busy.slope + jnp.where(is_overdrawn[..., None], slope, 0).sum(axis=0),
        busy.noise,
    )


def _in_series(first: Normal, second: Normal) -> Normal:
    """1 / (1/first + 1/second): a smooth stand-in for the minimum, which vanishes with either."""
    total = first.mean + second.mean + rounding() ** 2
    by_first, by_second = second.mean / total, first.mean / total
    slope = by_first[:, None] ** 2 * first.slope + by_second[:, None] ** 2 * second.slope
    return Normal(first.mean * by_first, slope, first.noise)


def _limits(wiring: Wiring) -> _Limits:
    steps = np.gcd.reduce(wiring.incidence, axis=1)
    columns = []
    for rule in wiring.rules:
        arcs = [arc for arc in rule.inputs if not _hazard_heeds(wiring, rule, arc[0])]
        column = [(place, weight, np.gcd(weight, steps[place]), 1) for place, weight in arcs]
        is_capped = rule.has_servers or rule.law or not arcs
        columns.append([*column, (0, 0, 1, 1)] if is_capped else column)
    table = np.tile([0, 0, 1, 0], (max(map(len, columns), default=1), len(columns), 1))
    for transition, column in enumerate(columns):
        table[: len(column), transition] = column
    place, weight, stride, is_used = np.moveaxis(table, -1, 0)
    return _Limits(place, weight, stride, is_used > 0)


def _hazard_heeds(wiring: Wiring, rule: Rule, place: int) -> bool:
    """Whether a hazard vanishes by itself in an empty input place, as k*A*B does.

    It is tried there with the other names at scattered values.
    """
    if rule.law is None:
        return False
    rng = np.random.default_rng(0)
    values = {name: np.exp(rng.normal(0, 4, 64)) for name in names_in(rule.law)}
    values[wiring.names.places[place]] = np.zeros(64)
    tried = Evaluator(lambda name: values[name.name]).number(rule.law)  # type: ignore[union-attr]
    return bool(np.any(tried == 0) and not np.any(tried > 0))


def negative_hazards(net: CompiledNet, marking: Float[Array, " places"]) -> Bool[Array, " t"]:
    """Which hazards are below zero at the mean, by more than an error in it could explain."""

    def rates(marking: Array) -> Array:
        return net.at(marking, continuous=True).rates()

    margin = rounding() ** 0.5 * (1 + jnp.abs(marking))
    is_negative = rates(marking) < -jnp.abs(jax.jacfwd(rates)(marking)) @ margin
    return is_negative & (net.at(marking, continuous=True).degrees() >= 1)
