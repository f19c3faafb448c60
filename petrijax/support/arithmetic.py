"""The limits of JAX's floats, which depend on whether it has 64 bits."""

import jax.numpy as jnp


def rounding() -> float:
    """The relative size under which a difference is put down to rounding."""
    return 16 * float(jnp.finfo(jnp.result_type(float)).eps)


def largest() -> float:
    return float(jnp.finfo(jnp.result_type(float)).max)
