"""Dense linear algebra that is safe under `vmap` on a CPU.

jaxlib spreads a batch of LAPACK calls over its own threads and waits for them. Two such batches at
once, as on two devices, can leave no thread to do the work, and hang. So none is batched here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from petrijax.support.arithmetic import in_full_precision

Square = Float[Array, "n n"]

# Rows; beyond it LAPACK is used, a matrix at a time. Under `vmap` the two are level at 8 rows, and
# LAPACK is 1.8 times as quick at 16 and 3.6 times at 24. For one matrix they are about level.
_MOST_ELIMINATED = 12


def unbatched(function: Callable[[Square], Any]) -> Callable[[Square], Any]:
    """`function`, taking the matrices of a batch in turn. It must not be differentiated."""
    if jax.default_backend() != "cpu":
        return function
    # The lambda hides the function's optional arguments, which would be traced.
    return jax.custom_batching.sequential_vmap(lambda matrix: function(matrix))


@jax.custom_jvp
def invert(matrix: Square) -> Square:
    if len(matrix) > _MOST_ELIMINATED:
        return unbatched(jnp.linalg.inv)(matrix)
    rows = jnp.arange(len(matrix))

    def eliminate(carry: tuple[Array, Array], k: Any) -> tuple[Any, Int[Array, ""]]:
        """Gauss and Jordan's step, with the largest pivot left in column k."""
        work, is_used = carry
        column = work[:, k]
        pivot = jnp.argmax(jnp.where(is_used, -1, jnp.abs(column)))
        row, is_pivot = work[pivot] / column[pivot], rows == pivot
        work = jnp.where(is_pivot[:, None], row, work - column[:, None] * row)
        return (work, is_used | is_pivot), pivot

    start = jnp.hstack([matrix, jnp.eye(len(matrix))]), rows < 0
    (work, _), pivots = jax.lax.scan(eliminate, start, rows)
    return work[pivots, len(matrix) :]


@invert.defjvp
@in_full_precision
def _invert_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
