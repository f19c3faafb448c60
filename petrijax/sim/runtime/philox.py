"""Random numbers that depend only on the key, the replica's number and the step's.

So an estimate does not change with the way replicas are split over blocks, cores and devices, and
two nets simulated with one key share their random numbers.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Float32, Int, UInt32, UInt64

from petrijax.errors import ModelError
from petrijax.support.compiling import barrier, jit_with_options

Seed = UInt32[Array, " 2"]
# One array where JAX has 64 bits, because XLA would run the generator for each of two.
Bits = UInt64[Array, "..."] | tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_MULTIPLIER, _LOW_HALF = np.uint32(0xD256D193), np.uint32(2**32 - 1)
_KEY_STEPS = np.arange(10, dtype=np.uint32) * np.uint32(0x9E3779B9)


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
    return _seed(as_key(key))


@partial(jit_with_options, light_below=8)  # as one program, where JAX would compile six
def _seed(key: Array) -> Seed:
    return jax.random.bits(key, (2,), np.uint32)


def philox(seed: Seed | tuple[Any, Any], x: Any, y: Any) -> Bits:
    """Philox-2x32-10 (Salmon, Moraes, Dror and Shaw, SC11, 2011). `seed[1]` shifts `x`.

    JAX has it too, but gives a replica its own stream only by deriving a key, and multiplies in
    32 bits. A simulation then takes 1.3 to 1.6 times as long, as docs/performance.md shows.
    """
    word = jax.dtypes.canonicalize_dtype(np.uint64)
    x, y = (
        (jnp.asarray(x, np.uint32) + seed[1]).astype(word),
        jnp.asarray(y, np.uint32).astype(word),
    )
    for step in _KEY_STEPS:
        key = jnp.add(seed[0], step).astype(word)
        low = (x & _LOW_HALF) * _MULTIPLIER
        high = low >> 32 if word == np.uint64 else jax.lax.mulhi(x, _MULTIPLIER)
        x, y = high ^ (y ^ key), low
    return x << 32 | y & _LOW_HALF if word == np.uint64 else (x, y)


def _halves(bits: Bits) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    if isinstance(bits, tuple):
        return bits
    return (bits >> 32).astype(np.uint32), bits.astype(np.uint32)


@partial(jit_with_options, light_below=8)
def fork(seed: Seed, label: Any) -> Seed:
    """An independent seed for each label. No replica has the number that this uses."""
    return jnp.stack(_halves(philox(seed, np.uint32(2**32 - 1), label)))


class Block(NamedTuple):
    """The replicas that are simulated together. The last block is padded with unreal ones."""

    seed: Seed
    numbers: Int[Array, " replicas"]
    is_real: Bool[Array, " replicas"]

    def fork(self, label: Any) -> "Block":
        return self._replace(seed=fork(self.seed, label))

    def draw(self, steps: Int[Array | np.ndarray, " steps"]) -> Bits:
        """64 random bits for each replica, in a row for each of the steps."""
        return philox(self.seed, self.numbers[None], steps[:, None])


def exponential(bits: Bits) -> Float32[Array, "..."]:
    """A unit exponential, by the 32-bit logarithm, which alone vectorises.

    It has 23 bits of its own, then 8 that barely move `uniform`. So a firing whose chance in a
    short time is 1e-9 still has that chance.
    """
    _, low = _halves(bits)
    # Apart from the 64-bit words, twice as many logarithms fit in a vector.
    count = barrier(((low << 9 | low >> 23) >> 1).astype(np.int32))
    # The leading 24 bits are subtracted exactly, and the rest to first order: `log1p` is slower.
    chance = (2**24 - (count >> 7)).astype(np.float32) * 2.0**-24
    return _midpoint(count & 127, 31) / chance - jnp.log(chance)


def uniform(bits: Bits) -> Float[Array, "..."]:
    """A number strictly between 0 and 1 from 41 bits, or 23 in single precision."""
    if isinstance(bits, tuple):
        return _midpoint((bits[0] >> 9).astype(np.int32), 23)
    # The bits become the fraction of a number from 1 to 2: AVX2 cannot convert 64-bit integers.
    fraction = (bits >> 23 << 11) | np.uint64(1 << 10) | np.float64(1).view(np.uint64)
    return jax.lax.bitcast_convert_type(fraction, np.float64) - 1


def spare_uniform(bits: Bits) -> Float32[Array, "..."]:
    """A second number between 0 and 1, from the 23 bits that `uniform` leaves."""
    return _midpoint((_halves(bits)[1] & (2**23 - 1)).astype(np.int32), 23)


def normal_quantile(chance: Float[Array, "..."]) -> Float32[Array, "..."]:
    # The nearer tail keeps its digits in 32 bits, in which alone the logarithm vectorises.
    tail = ndtri(jnp.minimum(chance, 1 - chance).astype(np.float32))
    return jnp.where(chance < 0.5, tail, -tail)


def _midpoint(count: Int[Array, "..."], bits: int) -> Float[Array, "..."]:
    return (count.astype(np.float32) + 0.5) * 2.0**-bits
