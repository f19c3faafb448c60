"""Iterative solution: BiCGSTAB (van der Vorst, 1992), preconditioned by multilevel aggregation.

A small step or residual proves nothing on a nearly decomposable chain. A multilevel cycle sees the
slow modes too, so its correction is a fair measure of the error, and that ends the iteration.

The unknowns are the visits to each state. The aggregation needs a guess at them, the *weights*. A
*fit* is one nonlinear cycle, which rebuilds the coarse levels from a guess and gives a better one.
"""

import contextlib
from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from petrijax.exact.linear.multilevel import AggregationLevel
from petrijax.exact.linear.system import Vector

TOLERANCE = 1e-10  # of each entry, relative to itself and its neighbours
# Rounding may stop a nearly decomposable chain short of the tolerance.
ACCEPTABLE = 1e-8
# Entries smaller than this share of the largest may not be resolved.
RAREST = 1e-30
# This share of a right-hand side, given to every state, keeps all the weights positive.
TRACE = 1e-100


class NoConvergence(Exception):
    """The iteration found no evidence that its answer is accurate."""


class BiCGSTAB:
    """A solver for systems too large to eliminate."""

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        self.level = AggregationLevel(rates, exits)
        # The latest right-hand sides and solutions, without and with `transpose`.
        self.solved: list[deque[tuple[Vector, Vector]]] = [deque(maxlen=4), deque(maxlen=4)]

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        if b.ndim > 1:
            return np.column_stack([self.solve(column) for column in b.T])
        if not b.any():
            return np.zeros_like(b)
        if transpose:
            return self._refine(b * self.level.stay, True)
        return self._refine(b, False) * self.level.stay

    def solve_positive(self, b: Vector, rough: bool = False) -> Vector:
        if rough:
            # Enough to tell the busy states: a fit that moves under 30% of the visits.
            fits = enumerate(self._fits(b), 1)
            visits = next(y for k, (x, y) in fits if k == 20 or np.abs(y - x).sum() < 0.3 * y.sum())
            return visits * self.level.stay
        with contextlib.suppress(NoConvergence):
            for _ in range(5):
                visits = np.maximum(self._refine(b, False), 0)
                # Weights that are too large in a tail leave it unresolved; each round shrinks them.
                weights = self._weights * (visits.sum() / self._weights.sum())
                resolved = np.all(weights < 1e4 * (visits + RAREST * visits.max()))
                self._weights = visits + 1e-10 * weights + 1e-6 * RAREST * visits.max()
                if self._survives_a_fit(b) and resolved:
                    return visits * self.level.stay
        self._weights = self._by_fits_alone(b)
        if self._survives_a_fit(b):
            return self._weights * self.level.stay
        raise NoConvergence

    @cached_property
    def _weights(self) -> Vector:
        """The first weights: a preconditioner needs their orders of magnitude only."""
        fits = enumerate(self._fits(self.level.exits / self.level.stay), 1)
        return next(y for k, (x, y) in fits if k == 4 or np.ptp(np.log(y / x)) < 5)

    def _fits(self, b: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Ever better visits for a positive `b`, before and after each fit."""
        b = b + TRACE * b.max() / len(b)
        visits = np.full(len(b), b.sum() / self.level.exits.sum())
        while True:
            before = self.level.sweep(b, visits, times=12)
            visits = self.level.fitted(b, before)
            yield before, visits

    def _survives_a_fit(self, b: Vector) -> bool:
        """Whether the hierarchy, fitted to the weights, gives them back.

        Two likely regions may be joined by states so rare that no residual shows how they share
        the probability. A fit compares the flows between them directly.
        """
        fitted = self.level.fitted(b + TRACE**1.5 * b.max(), self._weights)
        return np.abs(fitted - self._weights).sum() < ACCEPTABLE * fitted.sum()

    def _by_fits_alone(self, b: Vector) -> Vector:
        """Fit again and again, while 15 fits gain a digit.

        That is slow, but nothing is subtracted, so no stiffness can spoil it.
        """
        changes: list[float] = []
        for before, visits in self._fits(b):
            changes.append(np.ptp(np.log(visits / before)))
            if changes[-1] < TOLERANCE / 100:
                return visits
            if len(changes) > 15 and not changes[-1] < changes[-16] / 10:
                break
        raise NoConvergence

    def _refine(self, b: Vector, transpose: bool) -> Vector:
        """Correct a guess until each entry's error is small beside its neighbourhood."""
        level, weights = self.level, self._weights
        y = self._guess(b, transpose)
        best, stalls, gain = np.inf, 0, 1.0
        while stalls < 3:
            scale = level.sweep(np.abs(b), np.abs(y), transpose)
            if transpose:
                scale += RAREST * scale.max()
            else:
                scale += 1e-3 * scale.sum() / weights.sum() * weights
            # What one cycle would correct, relative to the size of each entry and its neighbours.
            step = level.cycle(level.residual(b, y, transpose), transpose) / scale
            seen = np.abs(step).max()
            if not np.isfinite(seen):
                break
            stalled = seen > best / 10
            if seen * gain < (ACCEPTABLE if stalled else TOLERANCE):
                if best < np.inf:
                    self.solved[transpose].append((b.copy(), y.copy()))
                return y
            best, stalls = min(best, seen), stalls + stalled
            reduction = np.clip(0.01 * TOLERANCE / (seen * gain), 1e-11, 0.01)
            error = self._krylov(step / seen, scale, reduction, transpose)
            # A cycle sees only part of the error; this is by how much it fell short.
            gain = max(1.0, np.abs(error).max())
            y = y + seen * scale * error
        raise NoConvergence

    def _guess(self, b: Vector, transpose: bool) -> Vector:
        """A first guess. Late in a transient, `b` is nearly a combination of the last few
        right-hand sides, and the solution is the same combination of theirs."""
        if solved := self.solved[transpose]:
            sides, solutions = (np.array(each).T for each in zip(*solved, strict=True))
            sample = slice(None, None, len(b) // 1_000 + 1)
            mixture = np.linalg.lstsq(sides[sample], b[sample], rcond=1e-14)[0]
            if np.abs(sides @ mixture - b).sum() < 1e-3 * np.abs(b).sum():
                return solutions @ mixture
        if transpose:
            return self.level.cycle(b, True)
        return self._weights * (b.sum() / (self._weights @ self.level.exits))

    def _krylov(self, step: Vector, scale: Vector, reduction: float, transpose: bool) -> Vector:
        """Solve the preconditioned system for the relative error, given one cycle's `step`."""

        def seen(error: Vector) -> Vector:
            return self.level.cycle(self.level.apply(error * scale, transpose), transpose) / scale

        operator = LinearOperator((len(step),) * 2, seen, dtype=float)
        return bicgstab(operator, step, rtol=reduction, maxiter=150)[0]
