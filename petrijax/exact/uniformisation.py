"""The chain's distribution through time, and its derivatives, on the host.

Time is cut into segments. Over each, exp(tQ) is a polynomial in a stochastic matrix S. Where few
jumps fit into the segment, S is I + Q/rate with Poisson weights: uniformisation (Jensen, 1953).
Otherwise it is a Chebyshev series in S = (I − hQ)⁻¹, whose cost does not grow with rate × time: the
shift-and-invert approximation of van den Eshof and Hochbruck (2006). Vanishing markings are passed
through within each step.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.fft import dct
from scipy.sparse import csr_array, diags_array
from scipy.special import gammaln, xlogy

from petrijax.errors import AnalysisError
from petrijax.exact.linear import Solver, Vector, factor, outflow

Times = Float[np.ndarray, " times"]
Path = Float[np.ndarray, "times states"]
EdgeValues = Float[np.ndarray, " edges"]

# With 44 terms the series is good to 1e-12 from 6.4 h to 64 h.
TERMS, SHORTEST, LONGEST = 44, 6.4, 64.0
TOLERANCE = 1e-10  # of a series' last terms, which leaves the whole path good to about 1e-9
MOST_JUMPS = 1_000  # in a segment of uniformisation; the Poisson tail then adds only 40% more terms
MOST_SEGMENTS = 20_000  # so that a chain which defeats both methods is refused, not run for ever
TAPE = 2**26  # numbers, half a gigabyte: what the adjoint may keep of a segment's terms


class _Step:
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
        """p S, with `source` added on the way, and that before vanishing states are emptied."""
        moved = p if self.move_t is None else self.move_t @ p
        if source is not None:
            moved = moved + source
        if self.solver is None:
            return moved, moved
        moved = self.solver.solve(moved)
        return moved * self.timed, moved

    def spent(self, p: Vector, moved: Vector) -> Vector:
        """The time for which the step exposes each state to its rates."""
        return self.time_before * p + self.time_after * moved

    def pull(self, value: Vector) -> tuple[Vector, Vector]:
        """The transpose of `push`: the values of p and of the source."""
        if self.solver is not None:
            value = self.solver.solve(value * self.timed, True)
        return (value if self.move is None else self.move @ value), value


class _Segment(NamedTuple):
    """A stretch of time whose outputs, its end last, are `weights` @ terms."""

    step: _Step
    chebyshev: bool
    weights: Float[np.ndarray, "outputs terms"]

    def recurrence(self, k: int) -> tuple[float, float, float]:
        """Term k + 1 as a sum of term k times S, term k and term k - 1."""
        if not self.chebyshev:
            return 1, 0, 0
        return (4, -2, -1) if k else (2, -1, 0)

    def terms(
        self, p: Vector, sources: Iterator[Vector] | None = None
    ) -> Iterator[tuple[Vector, Vector]]:
        """Each term of the series, with the second result of the `push` that follows it."""
        before = p
        for k in range(self.weights.shape[1]):
            after, moved = self.step.push(p, next(sources) if sources else None)
            yield p, moved
            if self.chebyshev:
                a, b, c = self.recurrence(k)
                after = a * after + b * p + c * before
            before, p = p, after

    def exposures(self, p: Vector) -> Iterator[Vector]:
        """For each term, the time that its step spends in each state."""
        return (self.step.spent(*term) for term in self.terms(p))

    def run(self, p: Vector, sources: Iterator[Vector] | None = None) -> tuple[Path, float]:
        """The outputs, and the size of the last terms, which bounds the error."""
        terms, count = self.terms(p, sources), self.weights.shape[1]
        outputs = np.zeros((len(self.weights), len(p)))
        # Terms are summed by matrix products, in blocks of about 32 MB.
        width = int(np.clip(2**22 // len(p), 4, 256))
        for start in range(0, count, width):
            block = np.array([term for term, _ in islice(terms, width)])
            outputs += self.weights[:, start : start + width] @ block
        last = np.abs(self.weights[:, -4:]).max() * np.abs(block[-4:]).sum(axis=1).max()
        return outputs, last


class Evolution:
    """A chain whose `timed` states hold mass and whose others pass it on at once."""

    def __init__(self, rates: csr_array, timed: Bool[np.ndarray, " states"]) -> None:
        self.rates, self.timed = rates, timed
        self.outflow = outflow(rates)
        self.fastest = self.outflow[timed].max(initial=0.0)

    def path(self, p: Vector, times: Times) -> Path:
        """The distribution at each time."""
        path = np.empty((len(times), len(p)))
        for _, _, rows, outputs in self._segments(p, times, MOST_JUMPS):
            path[rows] = outputs[:-1]
        return np.maximum(path, 0, out=path)

    def tangent(self, p: Vector, times: Times, dq: csr_array, dp: Vector, dtimes: Times) -> Path:
        """The path's change with its generator, start and times."""
        dpath, dq_t = np.empty((len(times), len(p))), dq.T
        for segment, start, rows, outputs in self._segments(p, times, MOST_JUMPS):
            sources = (dq_t @ spent for spent in segment.exposures(start))
            changes, _ = segment.run(dp, sources)
            dp = changes[-1]
            for row, output, change in zip(rows, outputs, changes, strict=False):
                dpath[row] = change + dtimes[row] * self._velocity(output)
        return dpath

    def adjoint(
        self,
        p: Vector,
        times: Times,
        source: Int[np.ndarray, " edges"],
        target: Int[np.ndarray, " edges"],
        values: Path,
    ) -> tuple[EdgeValues, Vector, Times]:
        """The gradient of sum(values * path) in each edge's rate, the start and times."""
        by_edge, by_time = np.zeros(len(source)), np.zeros(len(times))
        tape, most_jumps = [], np.clip(TAPE / len(p) / 4, 8, MOST_JUMPS)
        for segment, start, rows, outputs in self._segments(p, times, most_jumps):
            tape.append((segment, start, rows))
            for row, output in zip(rows, outputs, strict=False):
                by_time[row] = values[row] @ self._velocity(output)
        value = np.zeros(len(p))
        for segment, start, rows in reversed(tape):
            exposures = list(segment.exposures(start))
            ends = np.vstack([values[rows], value])
            value, later = np.zeros(len(p)), np.zeros(len(p))
            for k in reversed(range(len(exposures))):
                a, b, _ = segment.recurrence(k)
                pulled, worth = segment.step.pull(a * value)
                by_edge += exposures.pop()[source] * (worth[target] - worth[source])
                pulled = pulled + b * value + segment.recurrence(k + 1)[2] * later
                value, later = segment.weights[:, k] @ ends + pulled, value
        return by_edge, value, by_time

    def _segments(
        self, p: Vector, times: Times, most_jumps: float
    ) -> Iterator[tuple[_Segment, Vector, Int[np.ndarray, " rows"], Path]]:
        """Each segment, its starting distribution, the times in it and its outputs."""
        rows = np.argsort(times)
        # An implicit segment costs about as much as this many explicit jumps.
        break_even = np.clip(2 * len(p), 300, 20_000)
        now, trusted = 0.0, np.inf
        for _ in range(MOST_SEGMENTS):
            if not len(rows):
                return
            ahead = times[rows] - now
            # Segments grow gradually: an oscillation far faster than its segment
            # would be damped with no sign in the error.
            span = min(trusted, 30 * now, ahead[0] * LONGEST / SHORTEST, ahead[-1])
            implicit = span * self.fastest > break_even
            if not implicit:
                span = min(ahead[-1], most_jumps / (self.fastest or 1e-300))
            count = int(np.searchsorted(ahead, span, side="right"))
            span = ahead[count - 1] if count else span
            plan = self._implicit if implicit else self._explicit
            segment = plan(np.append(ahead[:count], span))
            outputs, error = segment.run(p)
            if implicit and not error < TOLERANCE:
                trusted = span / 4
                continue
            yield segment, p, rows[:count], outputs
            now = times[rows[count - 1]] if count else now + span
            p, rows, trusted = outputs[-1].copy(), rows[count:], trusted + span / 4
        raise AnalysisError(
            f"the transient solution had reached only time {now:.3g} after "
            f"{MOST_SEGMENTS:,} steps; ask for fewer or earlier times"
        )

    def _explicit(self, offsets: Times) -> _Segment:
        """Uniformisation, to these times from the segment's start."""
        mean = self.fastest * offsets[:, None]
        # The tail left out is under 1e-30, so that rare events keep their digits.
        jumps = np.arange(int(mean.max() + 12 * np.sqrt(mean.max()) + 40))
        weights = np.exp(xlogy(jumps, mean) - mean - gammaln(jumps + 1))
        weights = weights[:, : np.flatnonzero(weights[-1] > 1e-32)[-1] + 2]
        return _Segment(self._jump, False, weights / weights.sum(1, keepdims=True))

    def _implicit(self, offsets: Times) -> _Segment:
        """With z = 1/(1 − hλ), exp(tλ) = exp((1 − 1/z) t/h), which is expanded on 0 < z ≤ 1."""
        h = offsets[-1] / LONGEST
        solver = factor(self.rates * h, self.timed.astype(float))
        nodes = 4 * TERMS
        z = (1 + np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)) / 2
        weights = dct(np.exp(offsets[:, None] / h * (1 - 1 / z)))[:, :TERMS] / nodes
        # At z = 1 every term is 1: this makes the series keep mass exactly.
        weights[:, 0] = 1 - weights[:, 1:].sum(axis=1)
        return _Segment(_Step(self.timed, None, solver, 0.0, h), True, weights)

    @cached_property
    def _jump(self) -> _Step:
        """The step of uniformisation."""
        timed, rate = self.timed, self.fastest or 1.0
        stay = diags_array(timed * (1 - self.outflow / rate))
        move = csr_array(diags_array(timed / rate) @ self.rates + stay)
        if timed.all():
            return _Step(timed, move, None, 1 / rate, 0.0)
        immediate = csr_array(diags_array(1.0 - timed) @ self.rates)
        solver = factor(immediate, timed.astype(float))
        return _Step(timed, move, solver, 1 / rate, 1.0 - timed)

    def _velocity(self, p: Vector) -> Vector:
        """p Q, with the vanishing states passed through."""
        return (self._jump.push(p)[0] - p) * self.fastest
