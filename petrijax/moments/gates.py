"""The mean of the ramps that inhibitors and guards put on a flow, in a normal marking.

A gate also tells which markings the flow comes from. So the marking is weighted by each ramp in
turn, and replaced by the normal one with the same moments (Mendell and Elston, 1974).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import Rule
from petrijax.moments.bounds import capacities
from petrijax.moments.expectation import Expectation
from petrijax.moments.guards import Factor, expand
from petrijax.moments.normal import Covariance, Normal, least_spread, stack
from petrijax.moments.ramps import Ramp, Weighted, clipped, constant


class Passed(NamedTuple):
    """The share of a flow that a gate lets through, and the marking as weighted by the gate."""

    share: Float[Array, "*batch"]
    shift: Float[Array, "*batch free"]
    covariance: Float[Array, "*batch free free"]


def passed(expectation: Expectation, rules: Sequence[Rule]) -> Passed:
    """What the gate of each rule lets through."""
    return jax.vmap(_normalised, (0, None))(means(expectation, rules), expectation.covariance)


def means(expectation: Expectation, rules: Sequence[Rule]) -> Weighted:
    """The mean of each rule's gate. All are padded to one shape, so that the code stays small."""
    covariance, most = expectation.covariance, capacities(expectation.net)
    gates = [expand(expectation, rule, most) for rule in rules]
    terms = [term for gate in gates for term in gate]
    length = max(map(len, terms))
    width = max(1, *(len(factor.ramps) for term in terms for factor in term))
    zero = jnp.zeros(())
    shut = Ramp(Normal(zero, jnp.zeros(len(covariance)), zero), zero, zero)

    def padded(factor: Factor) -> tuple[Array, Array, Ramp]:
        missing = width - len(factor.ramps)
        heights = jnp.array([*factor.heights, *[0.0] * missing], float)
        return jnp.asarray(factor.level, float), heights, stack([*factor.ramps, *[shut] * missing])

    def include(so_far: Weighted, factor: tuple[Array, Array, Ramp]) -> tuple[Weighted, None]:
        (level, heights, ramps), given = factor, _normalised(so_far, covariance)
        x = ramps.argument
        ramps = ramps._replace(argument=x._replace(mean=x.mean + x.slope @ given.shift))
        each = jax.vmap(clipped, (0, None))(ramps, given.covariance)
        total = jax.tree.map(lambda part: jnp.tensordot(heights, part, 1), each)
        return _product(so_far, total._replace(mean=total.mean + level), covariance), None

    one = Factor(1.0, [], [])
    table = stack([stack([*map(padded, term + [one] * (length - len(term)))]) for term in terms])
    products = jax.vmap(lambda row: jax.lax.scan(include, constant(1, covariance), row)[0])(table)
    owners = jnp.asarray(np.repeat(np.eye(len(gates)), list(map(len, gates)), axis=1), float)
    return jax.tree.map(lambda part: jnp.tensordot(owners, part, 1), products)


def _product(head: Weighted, rest: Weighted, covariance: Covariance) -> Weighted:
    """The chain rule for head(m) rest(m + shift(m)): `rest` saw the marking weighted by `head`."""
    inner = jnp.eye(len(covariance)) + _logarithmic(head)[1] @ covariance
    moved = inner @ rest.slope
    cross = jnp.outer(head.slope, moved)
    return Weighted(
        head.mean * rest.mean,
        head.slope * rest.mean + head.mean * moved,
        head.curvature * rest.mean + cross + cross.T + head.mean * inner @ rest.curvature @ inner.T,
    )


def _normalised(gate: Weighted, covariance: Covariance) -> Passed:
    """Stein's identity gives the weighted marking's moments from the derivatives of log(mean)."""
    slope, bend = _logarithmic(gate)
    share = jnp.maximum(gate.mean, 0)
    return Passed(share, covariance @ slope, covariance + covariance @ bend @ covariance)


def _logarithmic(gate: Weighted) -> tuple[Array, Array]:
    # A gate that is all but shut may be only rounding error, and must not move the marking far.
    mean = jnp.abs(gate.mean) + least_spread()
    slope = gate.slope / mean
    return slope, gate.curvature / mean - jnp.outer(slope, slope)
