"""Poisson draws at a fixed cost, by inversion (Giles, ACM TOMS 42, 2016).

`jax.random.poisson` rejects and tries again, so a block would wait for its unluckiest replica.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax.sim.runtime.philox import normal_quantile
from petrijax.support.compiling import barrier

_LARGE = 6  # from this mean on, the expansion's cumulative probabilities are right to 2e-4
_TERMS = 24  # below it, a greater count has a chance under 1e-8


def poisson(mean: Float[Array, "..."], chance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The least count whose cumulative probability reaches `chance`."""
    term = below = barrier(jnp.exp(-mean))
    count = jnp.zeros_like(mean)
    for number in range(1, _TERMS + 1):
        # A sum that has stopped growing is 1 but for rounding.
        count += (below < chance) & (term > jnp.finfo(mean.dtype).eps / 16)
        term *= mean / number
        below += term

    w, root = barrier((normal_quantile(chance).astype(mean.dtype), jnp.sqrt(jnp.maximum(mean, 1))))
    skew = 1 / 3 + w**2 / 6 - (w / 36 + w**3 / 72) / root
    skew += (-8 / 405 + 7 / 810 * w**2 + w**4 / 270) / root**2
    return jnp.where(mean < _LARGE, count, jnp.maximum(jnp.floor(mean + root * w + skew), 0))
