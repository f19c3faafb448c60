"""Adding replicas until the intervals are narrow enough (Chow and Robbins, 1965)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from petrijax.results import Quantities
from petrijax.sim.results import Estimate, quantile

NEGLIGIBLE = 1e-3  # as a share of the largest place, throughput or measure


class Goal(NamedTuple):
    precision: Float[Array, ""]
    budget: Float[ArrayLike, ""]  # events, of all the replicas together


def precision_reached(estimate: Estimate, goal: Goal) -> Float[Array, ""]:
    """The widest 95% half-width as a share of its value.

    A quantity near 0 counts only if the budget could bring it within the goal.
    """
    assert estimate.stderr is not None
    values = [jnp.where(jnp.isfinite(each), abs(each), 0) for each in _groups(estimate)]
    small = jnp.concatenate([each <= NEGLIGIBLE * each.max(initial=0) for each in values])
    value = jnp.concatenate(values)
    half_width = quantile(0.95, estimate.freedom) * jnp.concatenate(_groups(estimate.stderr))
    share = jnp.where(half_width > 0, half_width / value, 0)
    is_hopeless = estimate.events * (share / goal.precision) ** 2 > goal.budget
    return jnp.where((small | (share > 0.5)) & is_hopeless, 0, share).max(initial=0)


def replicas_wanted(estimate: Estimate, goal: Goal, most: int) -> Array:
    """The replicas to have in all: no more than now if the goal is met or the budget spent."""
    needed = (precision_reached(estimate, goal) / goal.precision) ** 2
    affordable = goal.budget / jnp.maximum(estimate.events, 1)
    # A little more than seems needed saves a further round, and a limit lets the guess improve.
    growth = jnp.minimum(jnp.minimum(1.1 * needed, affordable), 16)
    growth = jnp.where((needed > 1) & (affordable > 1.02), growth, 0)
    return jnp.minimum(estimate.replicas * growth + 1, most).astype(jnp.int32)


def _groups(quantities: Quantities) -> list[Array]:
    groups = quantities.marking, quantities.throughput, quantities.measures, quantities.levels
    return [group for group in groups if group is not None]
