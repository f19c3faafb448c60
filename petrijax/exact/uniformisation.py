"""The chain's distribution through time, and its derivatives, on the host.

Time is cut into segments, each covered by uniformisation or by a Chebyshev series, as is cheaper.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array, diags_array

from petrijax.errors import AnalysisError
from petrijax.exact import linear, series
from petrijax.exact.linear import Solver, Vector, outflow
from petrijax.exact.series import (
    LONGEST,
    SHORTEST,
    Edges,
    EdgeValues,
    Path,
    Segment,
    Series,
    Step,
    Times,
)

TOLERANCE = 1e-10  # of a series' last terms, which leaves the whole path good to about 1e-9
MOST_JUMPS = 1_000  # in a segment of uniformisation; the Poisson tail then adds only 40% more terms
MOST_SEGMENTS = 20_000  # so that a chain which defeats both methods is refused, not run for ever
TAPE = 2**26  # numbers, half a gigabyte: what the adjoint may keep of a segment's terms
# Segments grow gradually: an oscillation far faster than its segment would be damped with no sign
# in the error.
GROWTH = 30


class Evolution:
    """A chain whose `timed` states hold mass and whose others pass it on at once.

    If it `accumulates`, a path has as many rows again: the time spent in each state so far.
    """

    def __init__(
        self,
        rates: csr_array,
        timed: Bool[np.ndarray, " states"],
        accumulates: bool = False,
        factor: Callable[[csr_array, Vector], Solver] = linear.factor,
    ) -> None:
        self.rates, self.timed, self.accumulates, self.factor = rates, timed, accumulates, factor
        self.outflow = outflow(rates)
        # Even where nothing moves, integrals and derivatives need a chance of one jump.
        self.fastest = self.outflow[timed].max(initial=1e-100)
        # An implicit segment costs about as much as this many explicit jumps.
        self.break_even = np.clip(2 * len(timed), 300, 20_000)
        # A segment whose terms the adjoint keeps is no longer than this.
        self.most_jumps = np.clip(TAPE / len(timed) / 4, 8, MOST_JUMPS)

    def path(self, p: Vector, times: Times) -> Path:
        """The distribution at each time."""
        path = np.zeros(((1 + self.accumulates) * len(times), len(p)))
        for segment, _, outputs in self._segments(p, times, MOST_JUMPS):
            path[segment.rows] += outputs[:-1]
        return np.maximum(path, 0, out=path)

    def tangent(self, p: Vector, times: Times, dq: csr_array, dp: Vector, dtimes: Times) -> Path:
        """The path's change with its generator, start and times."""
        dpath, dq_t = np.zeros(((1 + self.accumulates) * len(times), len(p))), dq.T
        for segment, start, outputs in self._segments(p, times, MOST_JUMPS):
            changes, _ = segment.run(dp, (dq_t @ spent for spent in segment.exposures(start)))
            dpath[segment.rows] += changes[:-1]
            dp = changes[-1]
            for row, velocity in self._velocities(segment, outputs, len(times)):
                dpath[row] += dtimes[row % len(times)] * velocity
        return dpath

    def adjoint(
        self, p: Vector, times: Times, source: Edges, target: Edges, values: Path
    ) -> tuple[EdgeValues, Vector, Times]:
        """The gradient of sum(values * path) in each edge's rate, the start and times."""
        tape, by_time = [], np.zeros(len(times))
        for segment, start, outputs in self._segments(p, times, self.most_jumps):
            tape.append((segment, start))
            for row, velocity in self._velocities(segment, outputs, len(times)):
                by_time[row % len(times)] += values[row] @ velocity
        return *series.adjoint(tape, source, target, values), by_time

    @cached_property
    def passage(self) -> Solver:
        """The system that passes mass on through the vanishing states."""
        immediate = csr_array(diags_array(1.0 - self.timed) @ self.rates)
        return self.factor(immediate, self.timed.astype(float))

    def explicit(self, span: float) -> Series:
        return Series(self._jump, span, self.fastest)

    def implicit(self, span: float) -> Series:
        h = span / LONGEST
        solver = self.factor(self.rates * h, self.timed.astype(float))
        return Series(Step(self.timed, None, solver, 0.0, h), span)

    def _segments(
        self, p: Vector, times: Times, most_jumps: float
    ) -> Iterator[tuple[Segment, Vector, Path]]:
        """Each segment, its starting distribution and its outputs."""
        rows = np.argsort(times)
        now, trusted = 0.0, np.inf
        for _ in range(MOST_SEGMENTS):
            if not len(rows):
                return
            ahead = times[rows] - now
            span = min(trusted, GROWTH * now, ahead[0] * LONGEST / SHORTEST, ahead[-1])
            implicit = span * self.fastest > self.break_even
            if not implicit:
                span = min(ahead[-1], most_jumps / self.fastest)
            count = int(np.searchsorted(ahead, span, side="right"))
            span = ahead[count - 1] if count else span
            expansion = (self.implicit if implicit else self.explicit)(span)
            segment = self._segment(expansion, ahead, rows, count, len(times))
            outputs, errors = segment.run(p)
            if implicit and not np.all(errors < TOLERANCE * segment.weights.sum(axis=1)):
                trusted = span / 4
                continue
            yield segment, p, outputs
            now = times[rows[count - 1]] if count else now + span
            p, rows, trusted = outputs[-1].copy(), rows[count:], trusted + span / 4
        raise AnalysisError(
            f"the transient solution had reached only time {now:.3g} after "
            f"{MOST_SEGMENTS:,} steps; ask for fewer or earlier times"
        )

    def _segment(
        self, expansion: Series, ahead: Times, rows: Int[np.ndarray, " rows"], count: int, size: int
    ) -> Segment:
        """The segment in which the first `count` of the times `ahead` fall, out of `size`."""
        offsets = np.append(ahead[:count], expansion.span)
        weights = expansion.weights(offsets)
        if not self.accumulates:
            return Segment(expansion, weights, rows[:count])
        spent = expansion.weights(offsets, -1)[np.minimum(np.arange(len(rows)), count)]
        weights = np.vstack([weights[:-1], spent, weights[-1:]])
        return Segment(expansion, weights, np.append(rows[:count], size + rows))

    def _velocities(
        self, segment: Segment, outputs: Path, size: int
    ) -> Iterator[tuple[int, Vector]]:
        """The rows of the path whose times fall in a segment, and their derivatives by time."""
        for row, p in zip(segment.rows[segment.rows < size], outputs, strict=False):
            yield row, (self._jump.push(p)[0] - p) * self.fastest
            if self.accumulates:
                yield size + row, p

    @cached_property
    def _jump(self) -> Step:
        """The step of uniformisation."""
        timed, rate = self.timed, self.fastest
        stay = diags_array(timed * (1 - self.outflow / rate))
        move = csr_array(diags_array(timed / rate) @ self.rates + stay)
        if timed.all():
            return Step(timed, move, None, 1 / rate, 0.0)
        return Step(timed, move, self.passage, 1 / rate, 1.0 - timed)
