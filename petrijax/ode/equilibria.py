"""Whether an equilibrium is one of a continuum, and whether a path can really end in it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax.ode.matrices import unbatched
from petrijax.ode.sparse import Matrix, dense
from petrijax.ode.system import Linearisation, State, System
from petrijax.support.arithmetic import rounding

Flags = Bool[Array, " state"]


def row_scales(here: Linearisation) -> Float[Array, " reduced"]:
    return jax.lax.stop_gradient(jnp.where(here.row_sizes > 0, here.row_sizes, 1))


def null_spaces(
    here: Linearisation,
) -> tuple[Float[Array, "reduced n"], Float[Array, "reduced n"], Bool[Array, " n"]]:
    """The left and right null vectors of the Jacobian with its rows scaled to one size.

    They are the columns that the mask marks; the others are zero. An isolated equilibrium has none.
    """
    scaled = jax.lax.stop_gradient(here.jacobian / row_scales(here)[:, None])
    left, values, right = unbatched(jnp.linalg.svd)(jnp.nan_to_num(scaled))
    is_null = values <= 16 * rounding()
    return jnp.where(is_null[None, :], left, 0), jnp.where(is_null[None, :], right.T, 0), is_null


def unstable_shares(
    system: System, slopes: Matrix, is_free: Flags, offset: State, noise: State, units: Any
) -> Float[Array, " state"]:
    """Each coordinate's part in the growing modes that an `offset` beyond its `noise` excites.

    Only the coordinates that are `is_free` may move. A mode that is not excited does not count: a
    path that starts on an unstable point, or on an axis of symmetry through it, does end there.
    """
    jacobian = system.matrix @ dense(slopes) * units / jnp.reshape(units, (-1, 1))
    offset, noise = offset / units, noise / units
    jacobian = jnp.where(is_free[:, None] & is_free[None, :], jnp.nan_to_num(jacobian), 0)
    jacobian /= jnp.abs(jacobian).max() + jnp.finfo(jacobian.dtype).tiny
    values, left, right = unbatched(jax.lax.linalg.eig)(jacobian)
    # An eigenvalue's error is the rounding times its condition number, up to that of a triple one.
    overlap = jnp.abs((left.conj() * right).sum(axis=0))
    is_growing = values.real > jnp.minimum(16 * rounding() / overlap, rounding() ** (1 / 3))
    is_excited = jnp.abs(offset.astype(left.dtype) @ left) > noise @ jnp.abs(left)
    return jnp.where((is_growing & is_excited)[None, :], jnp.abs(left * right), 0).sum(axis=1)
