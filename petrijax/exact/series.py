"""exp(tQ) over a segment of time, as a polynomial in a stochastic matrix S, and its derivatives.

Where few jumps fit into the segment, S is I + Q/rate with Poisson weights: uniformisation (Jensen,
1953). Otherwise it is a Chebyshev series in S = (I − hQ)⁻¹, whose cost does not grow with rate ×
time: the shift-and-invert approximation of van den Eshof and Hochbruck (2006). Vanishing markings
are passed through within each step.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.fft import dct
from scipy.sparse import csr_array
from scipy.special import gammaln, xlogy

from petrijax.exact.linear import Solver, Vector

Times = Float[np.ndarray, " times"]
Path = Float[np.ndarray, "times states"]
EdgeValues = Float[np.ndarray, " edges"]
Edges = Int[np.ndarray, " edges"]
Weights = Float[np.ndarray, "outputs terms"]

# With 44 terms the series is good to 1e-12 from 6.4 h to 64 h.
TERMS, SHORTEST, LONGEST = 44, 6.4, 64.0


class Step:
    """A stochastic matrix S, as a sparse product and then a linear solve; either may be absent.

    A change dQ of the generator changes p S through the time spent in each state, which is
    `time_before` times p, and `time_after` times the result of the solve.
    """

    def __init__(
        self,
        timed: Bool[np.ndarray, " states"],
        move: csr_array | None,
        solver: Solver | None,
        time_before: float,
        time_after: float | Vector,
    ) -> None:
        self.timed, self.move, self.solver = timed, move, solver
        self.move_t = None if move is None else move.T
        self.time_before, self.time_after = time_before, time_after

    def push(self, p: Vector, source: Vector | None = None) -> tuple[Vector, Vector]:
        """p S, with `source` added on the way, and that before vanishing states are emptied.

        `p` may have a column for each of several distributions.
        """
        moved = p if self.move_t is None else self.move_t @ p
        if source is not None:
            moved = moved + source
        if self.solver is None:
            return moved, moved
        moved = self.solver.solve(moved)
        return (moved.T * self.timed).T, moved

    def spent(self, p: Vector, moved: Vector) -> Vector:
        """The time for which the step exposes each state to its rates."""
        return self.time_before * p + self.time_after * moved

    def pull(self, value: Vector) -> tuple[Vector, Vector]:
        """The transpose of `push`: the values of p and of the source."""
        if self.solver is not None:
            value = self.solver.solve(value * self.timed, True)
        return (value if self.move is None else self.move @ value), value


class Series(NamedTuple):
    """An expansion that holds up to the time `span`: at a `rate` of jumps, or else Chebyshev's."""

    step: Step
    span: float
    rate: float | None = None

    def weights(self, offsets: Times, order: int = 0) -> Weights:
        """Of the terms in exp(tQ) at each time, its derivative (`order` 1) or integral (−1)."""
        if self.rate == 0:
            return offsets[:, None] if order < 0 else np.full((len(offsets), 1), 1.0 - order)
        if self.rate is None:
            return self._chebyshev(offsets[:, None], order)
        mean = self.rate * np.append(offsets, self.span)[:, None]
        # The tail left out is under 1e-30, so that rare events keep their digits.
        jumps = np.arange(int(mean[-1, 0] + 12 * np.sqrt(mean[-1, 0]) + 40))
        chances = np.exp(xlogy(jumps, mean) - mean - gammaln(jumps + 1))
        count = np.flatnonzero(chances[-1] > 1e-32)[-1] + 2
        chances = chances[:-1] / chances[:-1].sum(1, keepdims=True)
        if order < 0:
            chances = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1] / self.rate
        elif order > 0:
            chances = -self.rate * np.diff(chances, prepend=0)
        return chances[:, :count]

    def _chebyshev(self, offsets: Float[np.ndarray, "times 1"], order: int) -> Weights:
        """With z = 1/(1 − hλ), exp(tλ) = exp((1 − 1/z) t/h), which is expanded on 0 < z ≤ 1."""
        nodes = 4 * TERMS
        z = (1 + np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)) / 2
        exponent = (1 - 1 / z) * LONGEST / self.span
        values = (np.expm1 if order < 0 else np.exp)(offsets * exponent) * exponent**order
        weights = dct(values)[:, :TERMS] / nodes
        # At z = 1 every term is 1: this makes the series keep mass exactly.
        weights[:, 0] = (offsets[:, 0] if order < 0 else 1 - order) - weights[:, 1:].sum(axis=1)
        return weights


class Segment(NamedTuple):
    """A stretch of time whose outputs are `weights` @ terms.

    The last is the distribution at its end. The others add to these `rows` of an answer.
    """

    series: Series
    weights: Weights
    rows: Int[np.ndarray, " rows"]

    def recurrence(self, k: int) -> tuple[float, float, float]:
        """Term k + 1 as a sum of term k times S, term k and term k - 1."""
        if self.series.rate is not None:
            return 1, 0, 0
        return (4, -2, -1) if k else (2, -1, 0)

    def terms(
        self, p: Vector, sources: Iterator[Vector] | None = None
    ) -> Iterator[tuple[Vector, Vector]]:
        """Each term of the series, with the second result of the `push` that follows it."""
        before, step = p, self.series.step
        for k in range(self.weights.shape[1]):
            after, moved = step.push(p, next(sources) if sources else None)
            yield p, moved
            if self.series.rate is None:
                a, b, c = self.recurrence(k)
                after = a * after + b * p + c * before
            before, p = p, after

    def exposures(self, p: Vector) -> Iterator[Vector]:
        """For each term, the time that its step spends in each state."""
        return (self.series.step.spent(*term) for term in self.terms(p))

    def run(self, p: Vector, sources: Iterator[Vector] | None = None) -> tuple[Path, Vector]:
        """The outputs, and for each the size of its last terms, which bounds its error."""
        terms, count = self.terms(p, sources), self.weights.shape[1]
        outputs = np.zeros((len(self.weights), p.size))
        # Terms are summed by matrix products, in blocks of about 32 MB.
        width = int(np.clip(2**22 // p.size, 4, 256))
        for start in range(0, count, width):
            block = np.array([term for term, _ in islice(terms, width)])
            outputs += self.weights[:, start : start + width] @ block.reshape(len(block), -1)
        last = np.abs(self.weights[:, -4:]).max(axis=1) * np.abs(block[-4:]).sum(axis=1).max()
        return outputs.reshape(-1, *p.shape), last

    def pull(self, values: Path, visit: Callable[[Vector], None] | None = None) -> Vector:
        """The transpose of `run`. `visit` is given the value of each step's source, last first."""
        value, later = np.zeros((2, values.shape[1]))
        for k in reversed(range(self.weights.shape[1])):
            a, b, _ = self.recurrence(k)
            pulled, worth = self.series.step.pull(a * value)
            if visit:
                visit(worth)
            if self.series.rate is None:
                pulled = pulled + b * value + self.recurrence(k + 1)[2] * later
            value, later = self.weights[:, k] @ values + pulled, value
        return value


# Segments in the order of time, each with the distribution at its start.
Tape = Sequence[tuple[Segment, Vector]]


def adjoint(tape: Tape, source: Edges, target: Edges, values: Path) -> tuple[EdgeValues, Vector]:
    """The gradient of sum(values * answer) in each edge's rate, and in the first distribution."""
    by_edge, value = np.zeros(len(source)), np.zeros(values.shape[1])
    exposures: list[Vector] = []

    def visit(worth: Vector) -> None:
        by_edge[:] += exposures.pop()[source] * (worth[target] - worth[source])

    for segment, start in reversed(tape):
        exposures.extend(segment.exposures(start))
        value = segment.pull(np.vstack([values[segment.rows], value]), visit)
    return by_edge, value
