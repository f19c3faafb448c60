"""A delay as a mixture of fixed ones: Gauss-Legendre panels, and any atoms.

The panels double in length from the shortest delay, which follows a density that is infinite there
and a heavy tail. They are also cut at quantiles, which follows a narrow peak.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from petrijax.model import distributions as families
from petrijax.model.distributions import Distribution

Draws = Float[np.ndarray, " nodes"]

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)  # exact to 1e-15 on a panel that doubles
_LOG_ODDS = np.arange(-30.0, 70.0, 2.0)  # of the quantiles that cut the panels
_LONGEST = 1e280  # near the end of the floats, with room for a product
_NEGLIGIBLE = 1e-13  # of the quickest time scale: shorter delays are lumped together
_NARROW = 1e-9  # a relative width under which a delay counts as fixed


class Nodes(NamedTuple):
    draws: Draws
    chances: Float[np.ndarray, " nodes"]


class Quadrature:
    """The draw that a delay adds to its shift, beside a chain whose fastest rate is `rate`."""

    def __init__(self, delay: Distribution, rate: float) -> None:
        self.draw = cast(Any, replace(delay, shift=0 * delay.shift))
        self.low, self.high = map(float, self.draw.support)
        mean = float(self.draw.mean)
        if self.low >= (1 - _NARROW) * self.high:
            self.low = self.high = mean
            self._knots, self._atoms = np.array([mean]), Nodes(np.array([mean]), np.ones(1))
            return
        least = _NEGLIGIBLE * min(1 / rate, mean)
        doublings = np.exp2(np.arange(np.log2(least), np.log2(_LONGEST)))
        quantiles = self._quantiles(-np.logaddexp(0, _LOG_ODDS))
        first, last = self.low + least, min(self.high, _LONGEST)
        knots = np.concatenate([self.low + doublings, quantiles, self.breaks(last)])
        self._knots = np.unique(np.clip(knots, first, last))
        shortest = -np.expm1(self.draw.log_survival(first))
        longest = self.survival(np.nextafter(last, 0)) if last == self.high else 0.0
        self._atoms = Nodes(np.array([first, last]), np.array([shortest, longest]))

    def horizon(self, tail: float) -> float:
        """A draw that is exceeded with a chance of at most `tail`."""
        if self.low == self.high:
            return self.high
        quantile = float(self._quantiles(np.log([tail]))[0])
        return self.high if self.high < 2 * quantile else quantile

    def breaks(self, horizon: float) -> list[float]:
        """The draws up to the `horizon` at which the density may not be smooth, and that."""
        has_peak = isinstance(self.draw, families.Triangular)
        draws = self.low, *[(self.low + self.high) / 2] * has_peak
        return [*(draw for draw in draws if draw < horizon), horizon]

    def survival(self, draw: float) -> float:
        if not self.low < draw < self.high:
            return float(draw < self.high)
        return float(np.exp(self.draw.log_survival(draw)))

    def nodes(self, after: float, until: float, cuts: Any = ()) -> Nodes:
        """Those of the draws in this range, from panels that are also cut at `cuts`."""
        knots = np.clip(np.concatenate([self._knots, cuts]), after, until)
        edges = np.unique(np.clip(knots, self._knots[0], self._knots[-1]))
        halves = np.diff(edges)[:, None] / 2
        draws = edges[:-1, None] + halves * (1 + _POINTS)
        chances = np.exp(self.draw.log_density(draws) + np.log(halves * _WEIGHTS))
        atoms = self._atoms
        is_inside = (after < atoms.draws) & (atoms.draws <= until)
        draws = np.append(draws, atoms.draws)
        chances = np.append(chances, atoms.chances * is_inside)
        return Nodes(draws[chances > 0], chances[chances > 0])

    @np.errstate(all="ignore")
    def slopes(self, x: Draws) -> Float[np.ndarray, "3 nodes"]:
        """How the delays of the same quantiles move with the arguments and the shift."""
        draw, a, b = self.draw, self.draw.a, self.draw.b
        log_survival, log_density = draw.log_survival, draw.log_density
        slopes: tuple[Any, Any]
        match draw:
            case families.Deterministic():
                slopes = 1, 0
            case families.Uniform():
                share = (x - a) / (b - a) if self.low < self.high else 0.5
                slopes = 1 - share, share
            case families.TruncatedExponential():
                slopes = -x / a * (x < b), x >= b
            case families.Exponential():
                slopes = -x / a, 0
            case families.Gamma():
                # The incomplete gamma function has no derivative by its shape in closed form.
                step = 1e-5 * min(a, np.sqrt(a))
                up, down = (replace(self.draw, a=a + s).log_survival(x) for s in (step, -step))
                hazard = np.exp(log_density(x) - log_survival(x))
                slopes = (
                    np.nan_to_num((up - down) / (2 * step) / hazard, posinf=0, neginf=0),
                    -x / b,
                )
            case families.Weibull():
                slopes = -x * np.log(x / b) / a, x / b
            case families.Lognormal():
                slopes = x, x * (np.log(x) - a) / b
            case families.Normal():
                cut = np.exp(log_survival(x) + x * (x - 2 * a) / (2 * b**2))
                slopes = 1 - cut, (x - a + a * cut) / b
            case families.Pareto():
                slopes = x / a, -x * np.log(x / a) / b
            case _:
                raise NotImplementedError(type(draw).__name__)
        return np.array(np.broadcast_arrays(*slopes, np.ones_like(x)), float)

    def _quantiles(self, log_survivals: Draws) -> Draws:
        """By bisection on the logarithm of what they add to the shortest draw."""
        below = np.full_like(log_survivals, -np.log(_LONGEST))
        width = np.log(min(self.high - self.low, _LONGEST)) - below
        for _ in range(60):
            width = width / 2
            is_short = self.draw.log_survival(self.low + np.exp(below + width)) > log_survivals
            below = below + width * is_short
        return self.low + np.exp(below)
