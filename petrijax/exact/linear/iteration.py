"""Iterative solution to a stated accuracy: BiCGSTAB on multilevel cycles.

A small step or residual proves nothing on a nearly decomposable chain. A multilevel cycle sees the
slow modes too, so its correction is a fair measure of the error, and that ends the iteration.
"""

import contextlib
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from petrijax.exact.linear.multilevel import Level
from petrijax.exact.linear.system import Vector

TOLERANCE = 1e-10
# Rounding may stop a nearly decomposable chain short of the tolerance.
ACCEPTABLE = 1e-8
# Entries smaller than this share of the largest are not resolved.
NEGLIGIBLE = 1e-100


class NoConvergence(Exception):
    """The iteration found no evidence that its answer is accurate."""


class Iteration:
    """A solver for systems too large to eliminate."""

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        self.level = Level(rates, exits)
        # The latest right-hand sides and solutions, without and with `transpose`.
        self.solved: list[deque[tuple[Vector, Vector]]] = [deque(maxlen=4), deque(maxlen=4)]

    def estimate(self, b: Vector) -> Vector:
        fits = enumerate(self._fits(b), 1)
        good = (y for k, (x, y) in fits if k == 20 or np.abs(y - x).sum() < 0.3 * y.sum())
        return next(good) * self.level.stay

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        if not b.any():
            return np.zeros_like(b)
        if transpose:
            return self._refine(b * self.level.stay, True)
        if b.min() < 0:
            return self._refine(b, False) * self.level.stay
        with contextlib.suppress(NoConvergence):
            return np.maximum(self._refine(b, False), 0) * self.level.stay
        return self._persist(b) * self.level.stay

    @cached_property
    def _weights(self) -> Vector:
        """Visits in the shape of the slow modes, to which the hierarchy is fitted."""
        fits = enumerate(self._fits(self.level.exits / self.level.stay), 1)
        return next(y for k, (x, y) in fits if k == 4 or np.ptp(np.log(y / x)) < 5)

    def _fits(self, b: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Ever better visits for a positive `b`, before and after each fit."""
        b = b + NEGLIGIBLE * b.max() / len(b)
        visits = np.full(len(b), b.sum() / self.level.exits.sum())
        while True:
            before = self.level.sweep(b, visits, times=12)
            visits = self.level.fitted(b, before)
            yield before, visits

    def _persist(self, b: Vector) -> Vector:
        """Fit again and again. That is slow, but nothing cancels, so no stiffness can spoil it."""
        changes: deque[float] = deque(maxlen=6)
        for before, visits in islice(self._fits(b), 300):
            changes.append(change := np.ptp(np.log(visits / before)))
            # While five fits halve the change, all those to come add up to under eight times it.
            if change < max(changes[0] / 2, 1e-13) and 8 * change < TOLERANCE:
                return visits
        raise NoConvergence

    def _refine(self, b: Vector, transpose: bool) -> Vector:
        """Correct a guess until each entry's error is small beside its neighbourhood."""
        level, weights = self.level, self._weights
        y = self._guess(b, transpose)
        best, stalls, gain = np.inf, 0, 1.0
        while stalls < 3:
            scale = level.sweep(np.abs(b), np.abs(y), transpose)
            if transpose:
                scale += 1e-30 * scale.max()
            else:
                scale += 1e-3 * scale.sum() / weights.sum() * weights
            step = level.cycle(level.residual(b, y, transpose), transpose) / scale
            seen = np.abs(step).max()
            stalled = not seen < best / 10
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
        """A start. Late in a transient, each `b` is a mixture of the last few, and so is this."""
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
        """The relative error of which one cycle sees `step`."""

        def seen(error: Vector) -> Vector:
            return self.level.cycle(self.level.apply(error * scale, transpose), transpose) / scale

        operator = LinearOperator((len(step),) * 2, seen, dtype=float)
        return bicgstab(operator, step, rtol=reduction, maxiter=150)[0]
