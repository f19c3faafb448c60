"""The mean of one ramp, clip(x, 0, 1), where x is a normal quantity."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax.moments.normal import Covariance, Normal, least_spread, positive_part


class Weighted(NamedTuple):
    """The mean of a gate, with its gradient and Hessian by the means of the free places."""

    mean: Float[Array, "*batch"]
    slope: Float[Array, "*batch free"]
    curvature: Float[Array, "*batch free free"]


class Ramp(NamedTuple):
    """clip(argument, 0, 1), where the argument never leaves the range from `low` to `high`."""

    argument: Normal
    low: Float[Array, ""]
    high: Float[Array, ""]


def constant(value: Any, covariance: Covariance) -> Weighted:
    zero = jnp.zeros_like(covariance)
    return Weighted(jnp.asarray(value, float), jnp.zeros(len(zero)), zero)


def clipped(ramp: Ramp, covariance: Covariance) -> Weighted:
    """The mean of clip(x, 0, 1), which is x + max(-x, 0) - max(x - 1, 0).

    If x is never negative, the first correction stems only from the normal distribution's tail, and
    would keep a flow going out of an empty place. So it is faded out near 0, and the second one
    likewise. A place of one token needs neither, and its gate is exact.
    """
    x, low, high = ramp
    spread = x.spread(covariance)
    # Above a half the ramp is mirrored, so that a gate near 1 keeps the digits of its complement.
    is_upper = x.mean > 0.5
    near = jnp.where(is_upper, 1 - x.mean, x.mean)
    is_floored = jnp.where(is_upper, high <= 1, low >= 0)
    is_capped = jnp.where(is_upper, low >= 0, high <= 1)
    lifted = jnp.where(is_floored, jnp.array([near, 1, 0]), positive_part(near, spread))
    cut = jnp.where(is_capped, jnp.where(is_floored, 0, _fade_in(1 - near)), 1)
    small, slope, bend = lifted - cut * positive_part(near - 1, spread)
    passes, stops = jnp.where(is_upper, 1 - small, small), jnp.where(is_upper, small, 1 - small)
    # Without its correction a wide tail could outweigh the rest.
    raised = jnp.where(low >= 0, jnp.maximum(_least_share(x.mean) - passes, 0), 0)
    raised -= jnp.where(high <= 1, jnp.maximum(_least_share(1 - x.mean) - stops, 0), 0)
    passes, stops = passes + raised, stops - raised

    def least_bend(share: Array) -> Array:
        """Any less, and the variance of x in that share of the markings would be negative."""
        return slope**2 / (jnp.abs(share) + least_spread()) - share / spread**2

    bend = jnp.where(is_upper, -bend, bend)
    bend += jnp.maximum(least_bend(passes) - bend, 0) - jnp.maximum(least_bend(stops) + bend, 0)
    gate = Weighted(passes, slope * x.slope, bend * jnp.outer(x.slope, x.slope))
    fixed = constant(jnp.where(low >= 1, 1.0, 0.0), covariance)
    return jax.tree.map(partial(jnp.where, (low >= 1) | (high <= 0)), fixed, gate)


def _fade_in(mean: Array) -> Array:
    """From 0 at half a token to 1 at two, which suits Poisson and geometric numbers of tokens."""
    way = jnp.clip((mean - 0.5) / 1.5, 0, 1)
    return way**2 * (3 - 2 * way)


def _least_share(mean: Array) -> Array:
    """Half the chance that a geometric number with this mean is not zero."""
    return mean / (1 + jnp.abs(mean)) / 2
