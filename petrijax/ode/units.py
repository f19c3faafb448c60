"""The sizes against which errors are measured, where a state does not count tokens.

Amounts in moles may be 1e-20 beside a voltage of 60. So each coordinate's unit is the largest value
that it has had, and no less than a guess. A solve starts again if a guess proves far too large.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Sizes = Float[Array, " state"]

FLOOR = 1e-3  # units; the ordinary tolerance measures a smaller state against this
# The absolute tolerance is 1e-11 units, so a peak of this share of one keeps six digits.
_LEAST_PEAK = 1e-5


class Units(NamedTuple):
    guess: Sizes
    peak: Sizes

    @staticmethod
    def at(y: Sizes) -> "Units":
        """What starts at 0 is guessed to be as small as the smallest that does not."""
        sizes = jnp.abs(jax.lax.stop_gradient(y))
        smallest = jnp.where(sizes.any(), jnp.where(sizes > 0, sizes, jnp.inf).min(), 1)
        return Units(jnp.where(sizes > 0, sizes, smallest), sizes)

    @property
    def sizes(self) -> Sizes:
        return jnp.maximum(self.guess, self.peak)

    def after(self, y: Sizes) -> "Units":
        return self._replace(peak=jnp.maximum(self.peak, jnp.abs(y)))

    def are_too_large(self) -> Bool[Array, ""]:
        return jnp.any(self._refined_guess() < _LEAST_PEAK * self.guess)

    def refined(self, y0: Sizes) -> "Units":
        """The units for another solve from `y0`."""
        return Units.at(y0)._replace(guess=self._refined_guess())

    def _refined_guess(self) -> Sizes:
        least = jnp.finfo(self.peak.dtype).tiny ** 0.5  # so that ratios of units cannot overflow
        guess = jnp.minimum(self.guess, jnp.maximum(self.peak, least))
        return jnp.where(self.peak > 0, guess, self.guess)
