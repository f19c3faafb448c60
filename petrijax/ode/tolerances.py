"""How large an error a step may make in each coordinate.

Most errors are measured against the coordinate's size plus a small part of its unit. That would let
an epidemic die in a trough of 1e-42, from which the true path returns. So a small amount is held to
a relative tolerance, wherever it changes exponentially.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax.ode.sparse import Matrix, diagonal_of_product
from petrijax.ode.system import Flows, State, System, flow_sizes
from petrijax.ode.units import FLOOR
from petrijax.support.arithmetic import rounding

# A small amount costs about four steps for each factor of e at this tolerance. After the 640 such
# factors down to underflow it is still right to 1e-5.
_SMALL_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-50  # for an amount that cannot multiply, so that a decay costs 500 steps at most


def underflow() -> float:
    """The least amount whose flows and their rounding errors are still normal numbers."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) / rounding() ** 2


class SmallAmounts(NamedTuple):
    """How the small amounts behave at the start of a step."""

    is_followed: Bool[Array, " state"]  # to a relative tolerance, as long as it is small
    is_rising: Bool[Array, " state"]
    is_falling: Bool[Array, " state"]
    filling: State  # the velocity, where it is more than multiplying could account for; else 0
    growth: Float[Array, ""]  # no trace multiplies at a higher rate
    floor: State | float  # under which an amount is small

    def allowance(self, y0: State, y1: State, step: Any, tolerance: Any) -> State:
        """The error allowed for their sake in a step from `y0` to `y1`; else infinite."""
        # A place that fills from nothing grows as a power of the time, and no step is short enough
        # for that. Its early errors fade, unless the step is long enough to multiply them.
        is_filling = (step * self.filling > 0.02 * y0) & (step * self.growth <= 0.1)
        applies = self.is_followed & (jnp.minimum(y0, y1) < self.floor) & ~is_filling
        relative = jnp.maximum(tolerance, _SMALL_TOLERANCE) * jnp.abs(y1)
        return jnp.where(applies, relative + rounding() * underflow(), jnp.inf)


def small_amounts(
    system: System, y: State, flows: Flows, slopes: Matrix, units: Any, *, only_seeds: bool
) -> SmallAmounts | None:
    """None if the system has no amounts to follow."""
    is_wanted = system.seeds if only_seeds else system.amounts
    if not is_wanted.any():
        return None
    directions = system.matrix
    velocity = directions @ flows
    noise = rounding() * (abs(directions) @ flow_sizes(y, flows, slopes))
    own_slope = jnp.abs(diagonal_of_product(directions, slopes))
    # What drains faster than in proportion to its amount, as by a root, is empty in a finite time.
    is_running_out = -velocity > 1.1 * own_slope * y + noise
    least = jnp.where(system.seeds, underflow(), jnp.maximum(_NEGLIGIBLE * units, underflow()))
    is_present = (y > least) | ((y == 0) & (velocity > 0) & system.seeds)
    counts = jnp.logical_not(system.emptied(slopes))
    is_followed = is_wanted & counts & is_present & ~is_running_out
    # The largest column sum of their Jacobian, whose other entries are not negative, bounds the
    # real parts of its eigenvalues.
    is_trace = system.seeds & counts & (jnp.abs(y) < FLOOR * units)
    column_sums = jnp.where(is_trace, 1 / units, 0.0) @ directions @ slopes * units
    growth = jnp.where(is_trace, column_sums, 0).max(initial=0)
    is_rising, is_falling = is_followed & (velocity > noise), is_followed & (velocity < -noise)
    filling = jnp.where(velocity > 2 * growth * y, velocity, 0)
    return SmallAmounts(is_followed, is_rising, is_falling, filling, growth, FLOOR * units)
