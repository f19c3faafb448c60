"""The distributions that a delay may have: their arguments, means, survivals and densities."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from petrijax.errors import is_traced

Values = Float[Array, "..."]
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Distribution(eqx.Module):
    """A delay of `shift` plus a draw from a family with the arguments `a` and `b`.

    A family states its formulas for the draw alone, and only within its `_support`. They run in
    NumPy, in 64 bits, unless a value is traced.
    """

    a: Values
    b: Values
    shift: Values

    arguments: ClassVar[tuple[str, ...]]
    demand: ClassVar[str]  # `_is_valid` in words

    @property
    def is_valid(self) -> Bool[Array, "..."]:
        is_finite = abs(self.a) + abs(self.b) + self.shift < np.inf
        return self._is_valid() & (self.shift >= 0) & is_finite

    @property
    def mean(self) -> Values:
        with np.errstate(all="ignore"):
            return self.shift + self._mean(*self._modules())

    @property
    def support(self) -> tuple[Values, Values]:
        """The shortest and the longest delay."""
        low, high = self._support()
        return self.shift + low, self.shift + high

    def log_survival(self, time: Values) -> Values:
        """The logarithm of the chance that the delay is longer than `time`."""
        return self._within(self._log_survival, time, before=0.0)

    def log_density(self, time: Values) -> Values:
        """Of the continuous part. Any atom lies at the longest delay."""
        return self._within(self._log_density, time, before=-np.inf)

    def scaled(self, factor: Values) -> "Distribution":
        """The delay `factor` times as long."""
        xp, _ = self._modules(factor)
        return type(self)(*self._scaled(xp, factor), self.shift * factor)

    def _within(self, formula: Any, time: Values, before: float) -> Values:
        xp, special = self._modules(time)
        (low, high), draw = self._support(), time - self.shift
        is_inside = (low < draw) & (draw < high)
        # Outside, the formula is taken at a harmless point, so that no NaN reaches a gradient.
        inside = xp.where(is_inside, draw, xp.minimum(low + 1, (low + high) / 2))
        with np.errstate(all="ignore"):
            value = formula(xp, special, inside)
        return xp.where(is_inside, value, xp.where(draw < high, before, -np.inf))

    def _modules(self, *others: Any) -> tuple[Any, Any]:
        return (jnp, jax.scipy.special) if is_traced((self, others)) else (np, scipy.special)

    def _is_valid(self) -> Any:
        return (self.a > 0) & (self.b > 0)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _scaled(self, xp: Any, factor: Values) -> tuple[Values, Values]:
        return self.a * factor, self.b * factor

    @abstractmethod
    def _mean(self, xp: Any, special: Any) -> Values: ...

    @abstractmethod
    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values: ...

    @abstractmethod
    def _log_density(self, xp: Any, special: Any, x: Values) -> Values: ...


class Deterministic(Distribution):
    arguments, demand = ("d",), "d >= 0"

    def _is_valid(self) -> Any:
        return self.a >= 0

    def _support(self) -> tuple[Any, Any]:
        return self.a, self.a

    def _mean(self, xp: Any, special: Any) -> Values:
        return self.a

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.zeros_like(x)

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.full_like(x, -np.inf)


class Uniform(Distribution):
    arguments, demand = ("low", "high"), "0 <= low <= high"

    def _is_valid(self) -> Any:
        return (self.a >= 0) & (self.a <= self.b)

    def _support(self) -> tuple[Any, Any]:
        return self.a, self.b

    def _mean(self, xp: Any, special: Any) -> Values:
        return (self.a + self.b) / 2

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.log((self.b - x) / (self.b - self.a))

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return -xp.log(self.b - self.a)


class Triangular(Uniform):
    """Symmetric, as GreatSPN's is."""

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        tail = 2 * self._to_edge(xp, x) ** 2
        return xp.where(2 * x < self.a + self.b, xp.log1p(-tail), xp.log(tail))

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.log(4 * self._to_edge(xp, x) / (self.b - self.a))

    def _to_edge(self, xp: Any, x: Values) -> Values:
        return xp.minimum(x - self.a, self.b - x) / (self.b - self.a)


class Exponential(Distribution):
    """Only a shifted one needs a clock. Any other is read as a rate."""

    arguments: ClassVar[tuple[str, ...]] = ("rate",)
    demand = "rate > 0"

    def _is_valid(self) -> Any:
        return self.a > 0

    def _scaled(self, xp: Any, factor: Values) -> tuple[Values, Values]:
        return self.a / factor, self.b * factor

    def _mean(self, xp: Any, special: Any) -> Values:
        return 1 / self.a

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return -self.a * x

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.log(self.a) - self.a * x


class TruncatedExponential(Exponential):
    """The lesser of an exponential delay and a limit, so it has an atom there."""

    arguments, demand = ("rate", "limit"), "rate > 0 and limit >= 0"

    def _is_valid(self) -> Any:
        return (self.a > 0) & (self.b >= 0)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, self.b

    def _mean(self, xp: Any, special: Any) -> Values:
        return -xp.expm1(-self.a * self.b) / self.a


class Gamma(Distribution):
    arguments, demand = ("shape", "rate"), "shape > 0 and rate > 0"

    def _scaled(self, xp: Any, factor: Values) -> tuple[Values, Values]:
        return self.a, self.b / factor

    def _mean(self, xp: Any, special: Any) -> Values:
        return self.a / self.b

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.log(special.gammaincc(self.a, self.b * x))

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return self.a * xp.log(self.b * x) - xp.log(x) - self.b * x - special.gammaln(self.a)


class Erlang(Gamma):
    """The sum of `k` exponential stages, each at `rate`."""

    arguments, demand = ("k", "rate"), "a whole k >= 1 and rate > 0"

    def _is_valid(self) -> Any:
        return super()._is_valid() & (self.a % 1 == 0)


class Weibull(Distribution):
    arguments, demand = ("shape", "scale"), "shape > 0 and scale > 0"

    def _scaled(self, xp: Any, factor: Values) -> tuple[Values, Values]:
        return self.a, self.b * factor

    def _mean(self, xp: Any, special: Any) -> Values:
        return self.b * xp.exp(special.gammaln(1 + 1 / self.a))

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return -((x / self.b) ** self.a)

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.log(self.a / x) + self.a * xp.log(x / self.b) - (x / self.b) ** self.a


class Lognormal(Distribution):
    """Its logarithm is normal, with mean `mu` and deviation `sigma`."""

    arguments, demand = ("mu", "sigma"), "sigma > 0"

    def _is_valid(self) -> Any:
        return self.b > 0

    def _scaled(self, xp: Any, factor: Values) -> tuple[Values, Values]:
        return self.a + xp.log(factor), self.b

    def _mean(self, xp: Any, special: Any) -> Values:
        return xp.exp(self.a + self.b**2 / 2)

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return special.log_ndtr((self.a - xp.log(x)) / self.b)

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return -(((xp.log(x) - self.a) / self.b) ** 2) / 2 - xp.log(self.b * x) - _LOG_ROOT_TAU


class Normal(Distribution):
    """A normal draw, repeated until it is not negative. So its mean is a little above `mu`."""

    arguments, demand = ("mu", "sigma"), "mu >= 0 and sigma > 0"

    def _is_valid(self) -> Any:
        return (self.a >= 0) & (self.b > 0)

    def _mean(self, xp: Any, special: Any) -> Values:
        return self.a + self.b**2 * xp.exp(self._log_density(xp, special, xp.zeros(())))

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return special.log_ndtr((self.a - x) / self.b) - special.log_ndtr(self.a / self.b)

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        kept = special.log_ndtr(self.a / self.b)
        return -(((x - self.a) / self.b) ** 2) / 2 - xp.log(self.b) - _LOG_ROOT_TAU - kept


class Pareto(Distribution):
    arguments, demand = ("scale", "shape"), "scale > 0 and, for a finite mean, shape > 1"

    def _is_valid(self) -> Any:
        return (self.a > 0) & (self.b > 1)

    def _support(self) -> tuple[Any, Any]:
        return self.a, np.inf

    def _scaled(self, xp: Any, factor: Values) -> tuple[Values, Values]:
        return self.a * factor, self.b

    def _mean(self, xp: Any, special: Any) -> Values:
        return self.a * self.b / (self.b - 1)

    def _log_survival(self, xp: Any, special: Any, x: Values) -> Values:
        return self.b * xp.log(self.a / x)

    def _log_density(self, xp: Any, special: Any, x: Values) -> Values:
        return xp.log(self.b / x) + self.b * xp.log(self.a / x)


FAMILIES: dict[str, type[Distribution]] = {
    "det": Deterministic,
    "uniform": Uniform,
    "triangular": Triangular,
    "exponential": Exponential,
    "truncated_exponential": TruncatedExponential,
    "erlang": Erlang,
    "gamma": Gamma,
    "weibull": Weibull,
    "lognormal": Lognormal,
    "normal": Normal,
    "pareto": Pareto,
}


def signature(family: str) -> str:
    return f"{family}({', '.join(FAMILIES[family].arguments)})"
