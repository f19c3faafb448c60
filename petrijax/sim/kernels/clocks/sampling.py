"""Drawing from each family of delays, with one set of random bits."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from petrijax.model import CompiledNet
from petrijax.model.distributions import FAMILIES, Distribution
from petrijax.sim.kernels.interface import Flags, Indices, PerReplica
from petrijax.sim.runtime.philox import Bits, exponential, normal_quantile, uniform
from petrijax.support.compiling import barrier


class Variates(NamedTuple):
    """What the families draw from. The first two are all but independent of the last two.

    They are quicker to make for a chunk of steps at once, and XLA drops those that a net ignores.
    """

    exponential: Array
    log_exponential: Array
    uniform: Array
    normal: Array

    @classmethod
    def of(cls, bits: Bits) -> "Variates":
        wait, chance = exponential(bits), uniform(bits)
        return cls(wait, jnp.log(wait), chance, normal_quantile(chance))


def by_family(net: CompiledNet, which: Indices) -> dict[str, tuple[Distribution, Flags]]:
    """For each family, every replica's delay number `which`, and whether it is of that family.

    Where it is not, one that is stands in. So a formula is run once a family, not once a delay.
    """
    families, found = [str(net.wiring.rules[index].family) for index in net.wiring.delayed], {}
    for family in dict.fromkeys(families):
        is_own = np.array([each == family for each in families])
        delays = [net.delays[i if own else is_own.argmax()] for i, own in enumerate(is_own)]
        tables = (jnp.stack([getattr(each, key) for each in delays]) for key in ("a", "b", "shift"))
        a, b, shift = (jnp.take(table, which, mode="clip") for table in tables)
        found[family] = FAMILIES[family](a, b, shift), jnp.take(is_own, which, mode="clip")
    return found


def sample(net: CompiledNet, which: Indices, unit: Variates) -> tuple[PerReplica, PerReplica]:
    """A draw for each replica's delay number `which`, and its shift. NaN asks for another try."""
    drawn = shift = jnp.zeros(which.shape)
    for family, (delay, is_own) in by_family(net, which).items():
        a, b = barrier((delay.a, delay.b))
        draw = SAMPLERS[family](a, b, unit)
        drawn, shift = jnp.where(is_own, draw, drawn), jnp.where(is_own, delay.shift, shift)
    return barrier((drawn, shift))


def _triangular(low: PerReplica, high: PerReplica, unit: Variates) -> PerReplica:
    chance = unit.uniform
    inwards = (high - low) * jnp.sqrt(jnp.minimum(chance, 1 - chance) / 2)
    return jnp.where(chance < 0.5, low + inwards, high - inwards)


def _normal(mu: PerReplica, sigma: PerReplica, unit: Variates) -> PerReplica:
    draw = mu + sigma * unit.normal
    return jnp.where(draw >= 0, draw, np.nan)


def _gamma(shape: PerReplica, rate: PerReplica, unit: Variates) -> PerReplica:
    """One trial of Marsaglia and Tsang's method (ACM TOMS 26, 2000); 19 in 20 or more succeed."""
    is_small, normal = shape < 1, unit.normal.astype(shape.dtype)
    mode = shape + is_small - 1 / 3
    step = normal / jnp.sqrt(9 * mode)
    # Their test, with the terms that would cancel for a large shape taken out.
    hurdle = 3 * mode * (step - step**2 / 2 + step**3 / 3 - jnp.log1p(step))
    margin = barrier(unit.exponential - hurdle)
    # Given success, the margin is a fresh exponential, which takes a shape from a + 1 down to a.
    draw = mode * (1 + step) ** 3 * jnp.exp(jnp.where(is_small, -margin / shape, 0)) / rate
    return jnp.where(margin > 0, draw, np.nan)


# Each takes the arguments `a` and `b` of its family.
SAMPLERS: dict[str, Callable[[PerReplica, PerReplica, Variates], PerReplica]] = {
    "det": lambda d, _, unit: d,
    "uniform": lambda low, high, unit: low + (high - low) * unit.uniform,
    "triangular": _triangular,
    "exponential": lambda rate, _, unit: unit.exponential / rate,
    "truncated_exponential": lambda rate, limit, unit: jnp.minimum(unit.exponential / rate, limit),
    "erlang": _gamma,
    "gamma": _gamma,
    "weibull": lambda shape, scale, unit: scale * jnp.exp(unit.log_exponential / shape),
    "lognormal": lambda mu, sigma, unit: jnp.exp(mu + sigma * unit.normal),
    "normal": _normal,
    "pareto": lambda scale, shape, unit: scale * jnp.exp(unit.exponential / shape),
}
