"""Random numbers that depend only on the key, the replica's number and the step's.

So an estimate does not change with the way replicas are split over blocks, cores and devices, and
two nets simulated with one key share their random numbers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32, UInt64

from petrijax.errors import ModelError

Seed = UInt32[Array, " 2"]
# One array where JAX has 64 bits, because XLA would run the generator for each of two.
Bits = UInt64[Array, "..."] | tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def as_key(key: Any) -> Array:
    """A typed JAX key, from one of either kind or from an integer."""
    try:
        if not isinstance(key, bool | str):
            if jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
                return key.reshape(())
            return (
                jax.random.wrap_key_data(key).reshape(()) if np.ndim(key) else jax.random.key(key)
            )
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"key must be an integer or one JAX key, got {key!r:.60}")


def seed_from(key: Any) -> Seed:
    return jax.random.bits(as_key(key), (2,), np.uint32)


def threefry(seed: Seed, x: Any, y: Any) -> tuple[Array, Array]:
    """Threefry-2x32, JAX's own generator.

    It is written out because `jax.random` compiles its rounds to a loop on the CPU, which takes
    longer than all the rest of a firing.
    """
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    x, y = jnp.asarray(x, np.uint32) + keys[0], jnp.asarray(y, np.uint32) + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << bits | y >> (32 - bits))
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return x, y


@jax.jit
def fork(seed: Seed, label: Any) -> Seed:
    """An independent seed for each label. No replica has the number that this uses."""
    return jnp.stack(threefry(seed, np.uint32(2**32 - 1), label))


class Block(NamedTuple):
    """The replicas that are simulated together. The last block is padded with unreal ones."""

    seed: Seed
    numbers: Int[Array, " replicas"]
    is_real: Bool[Array, " replicas"]

    def fork(self, label: Any) -> "Block":
        return self._replace(seed=fork(self.seed, label))

    def draw(self, steps: Int[Array | np.ndarray, " steps"]) -> Bits:
        """64 random bits for each replica, in a row for each of the steps."""
        high, low = threefry(self.seed, self.numbers[None], steps[:, None])
        if not jax.config.read("jax_enable_x64"):
            return high, low
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def exponential(bits: Bits) -> Float[Array, "..."]:
    """A unit exponential, by the 32-bit logarithm, which alone vectorises.

    It has 23 bits of its own, then 8 that barely move `uniform`. So a firing whose chance in a
    short time is 1e-9 still has that chance.
    """
    low = bits[1] if isinstance(bits, tuple) else bits.astype(np.uint32)
    draw = _midpoint(((low << 9 | low >> 23) >> 1).astype(np.int32), 31, np.float32)
    return -jnp.log1p(-draw * (1 - 2.0**-24)).astype(float)


def uniform(bits: Bits) -> Float[Array, "..."]:
    """A number strictly between 0 and 1 from 41 bits, or 23 in single precision."""
    if isinstance(bits, tuple):
        return _midpoint((bits[0] >> 9).astype(np.int32), 23, np.float32)
    return _midpoint((bits >> 23).astype(np.int64), 41, np.float64)


def _midpoint(count: Int[Array, "..."], bits: int, dtype: Any) -> Float[Array, "..."]:
    return (count.astype(dtype) + 0.5) * 2.0**-bits
