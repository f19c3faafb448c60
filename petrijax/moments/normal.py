"""Quantities that are jointly normal with the marking, and the minimum of two of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.support.arithmetic import rounding

Tree = TypeVar("Tree")
Covariance = Float[Array, "free free"]  # of the places that determine all the others

_FAR = 12  # standard deviations; the tail beyond holds 2e-33


class Normal(NamedTuple):
    """mean + slope · (the free places less their means) + an independent noise.

    Equal slopes cancel exactly, so places that move together differ by no variance at all.
    """

    mean: Float[Array, "*batch"]
    slope: Float[Array, "*batch free"]
    noise: Float[Array, "*batch"]  # a variance

    def covariance_with_free(self, covariance: Covariance) -> Float[Array, "*batch free"]:
        """`covariance` may be a batch too, with a matrix for each quantity."""
        if covariance.ndim == 2:
            return self.slope @ covariance
        return (self.slope[..., None] * covariance).sum(axis=-2)

    def variance(self, covariance: Covariance) -> Float[Array, "*batch"]:
        return (self.covariance_with_free(covariance) * self.slope).sum(axis=-1) + self.noise

    def spread(self, covariance: Covariance) -> Float[Array, "*batch"]:
        """The standard deviation, kept off zero so that it can be divided by and differentiated."""
        return jnp.sqrt(jnp.maximum(self.variance(covariance), 0) + least_spread() ** 2)

    def negated(self) -> "Normal":
        return Normal(-self.mean, -self.slope, self.noise)

    def minus(self, other: "Normal") -> "Normal":
        return Normal(self.mean - other.mean, self.slope - other.slope, self.noise + other.noise)


def least_spread() -> float:
    """So many tokens are too few to show in a result, and too many to be a rounding error."""
    return rounding() ** 0.75


def stack(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *each: jnp.stack(each), *trees)


def select(condition: Any, chosen: Normal, otherwise: Normal) -> Normal:
    conditions = Normal(condition, condition[..., None], condition)
    return jax.tree.map(jnp.where, conditions, chosen, otherwise)


def standard(score: Array) -> tuple[Array, Array]:
    """The standard normal distribution function and density."""
    return jax.lax.erfc(-score * 0.5**0.5) / 2, jnp.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5


def positive_part(mean: Array, spread: Array) -> Float[Array, "3"]:
    """The mean of max(x, 0) for a normal x, and its first two derivatives by x's mean."""
    score = jnp.clip(mean / spread, -_FAR, _FAR)
    chance, density = (jnp.where(score > -_FAR, each, 0) for each in standard(score))
    density = jnp.where(score < _FAR, density, 0)
    return jnp.stack([mean * chance + spread * density, chance, density / spread])


def minimum(first: Normal, second: Normal, covariance: Covariance) -> Normal:
    """The normal quantity with the moments of the minimum, by Clark's formulas (1961).

    They are written as a small correction to the one of lower mean, so that no digits cancel.
    """
    is_lower = first.mean <= second.mean
    low, high = select(is_lower, first, second), select(is_lower, second, first)
    gap = low.minus(high)
    spread = gap.spread(covariance)
    score = jnp.maximum(gap.mean / spread, -_FAR)
    chance, density = (jnp.where(score > -_FAR, each, 0) for each in standard(score))
    excess = score * chance + density  # the mean of max(gap, 0), in spreads
    curvature = score * excess + chance - excess**2 - chance**2
    return Normal(
        mean=low.mean - spread * excess,
        slope=low.slope - chance[..., None] * gap.slope,
        noise=(1 - chance) ** 2 * low.noise + chance**2 * high.noise + spread**2 * curvature,
    )


def kept_positive(value: Normal, knee: Normal) -> Normal:
    """`value` where it is above `knee`; below it, a smooth descent that never reaches zero.

    A normal distribution has weight on negative tokens, which could make a flow run backwards.
    """
    is_below = value.mean < knee.mean
    ratio = knee.mean / jnp.where(is_below, 2 * knee.mean - value.mean + rounding() ** 2, 1)
    by_knee, by_value = 2 * ratio * (1 - ratio), ratio**2
    slope = by_knee[..., None] * knee.slope + by_value[..., None] * value.slope
    return select(is_below, Normal(ratio * knee.mean, slope, value.noise), value)
