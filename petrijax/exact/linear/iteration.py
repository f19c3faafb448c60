"""Iterative solution by multilevel aggregation, for chains that are too large to eliminate.

A small step or residual proves nothing on a nearly decomposable chain. A multilevel cycle sees the
slow modes too, so its correction is a fair measure of the error, and that ends the iteration.

The unknowns are the visits to each state. Where they are positive they are found by *fits*:
nonlinear cycles, which weight the coarse levels by a guess and give a better one. For other
right-hand sides the *weights* stay fixed, and the cycle preconditions BiCGSTAB (van der Vorst,
1992).
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from petrijax.exact.linear.anderson import SETTLED, fits
from petrijax.exact.linear.multilevel import Level
from petrijax.exact.linear.system import Vector

TOLERANCE = 1e-10  # of each entry, relative to itself and its neighbours
# Rounding may stop a nearly decomposable chain short of the tolerance.
ACCEPTABLE = 1e-8
# In a transposed solution, entries smaller than this share of the mean over the visits may not
# be resolved.
RAREST = 1e-30
# This share of a right-hand side, given to every state, keeps all the visits positive.
TRACE = 1e-250


class NoConvergence(Exception):
    """The iteration found no evidence that its answer is accurate."""


class Iteration:
    """A solver that gives up with `NoConvergence`.

    If it `has_rival` in elimination, positive solutions get the digits which that would give,
    and only as many fits as take about as long.
    """

    def __init__(self, rates: csr_array, exits: Vector, has_rival: bool = False) -> None:
        # The hardest chains that were tried took some 200 fits.
        self.tolerance, self.most_fits = TOLERANCE, 1_000
        if has_rival:
            self.tolerance, self.most_fits = 1e-12, 10 + len(exits) // 100
        self.level = Level.finest(rates)
        self.stay = 1 / self.level.to_chances(exits)
        # The latest right-hand sides and solutions, without and with `transpose`.
        self.solved: list[deque[tuple[Vector, Vector]]] = [deque(maxlen=4), deque(maxlen=4)]

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        if b.ndim > 1:
            return np.column_stack([self.solve(column) for column in b.T])
        if not b.any():
            return np.zeros_like(b)
        if transpose:
            return self._refine(b * self.stay, True)
        return self._refine(b, False) * self.stay

    @np.errstate(all="ignore")  # An overflow ends the fits.
    def solve_positive(self, b: Vector, guess: Vector | None = None) -> Vector:
        unit = b.max()
        start = None if guess is None else guess / (self.stay * unit) + TRACE
        for visits, error, is_rounding in self._fits(b, start):
            if error < (ACCEPTABLE if is_rounding else self.tolerance):
                self._weights = visits
                return self._without_trace(b / unit, visits) * (self.stay * unit)
        raise NoConvergence

    @cached_property
    @np.errstate(all="ignore")
    def _weights(self) -> Vector:
        """A preconditioner needs their orders of magnitude only."""
        for visits, error, _ in self._fits(self.level.exits / self.stay):
            if error < SETTLED:
                return visits
        raise NoConvergence

    def _fits(self, b: Vector, start: Vector | None = None) -> Iterator[tuple[Vector, float, bool]]:
        """The fits for `b`, scaled to a largest entry of 1."""
        b = np.maximum(b / b.max(), TRACE)
        if start is None:
            # Tails fill up far sooner than they drain, so all the mass starts in the first state.
            source = b + np.eye(1, len(b))[0] * (b.sum() / self.level.exits.max())
            start = self.level.sweep(source, np.zeros(len(b)), times=self.level.sweeps)
        return islice(fits(self.level, b, start), self.most_fits)

    def _without_trace(self, b: Vector, visits: Vector) -> Vector:
        """Zero for the visits that the trace decides, which must be too rare to matter."""
        if b.min() >= TRACE:
            return visits
        fitted = self.level.fitted(np.maximum(b, 1e-20 * TRACE), visits)
        is_resolved = (np.abs(fitted / visits - 1) < 10 * ACCEPTABLE) & (visits > 1e20 * TRACE)
        if visits[~is_resolved].sum() > TRACE**0.5 * visits.sum():
            raise NoConvergence
        return visits * is_resolved

    def _refine(self, b: Vector, transpose: bool) -> Vector:
        """Correct a guess until each entry's error is small beside its neighbourhood."""
        weights, level = self._weights, self.level
        y = self._guess(b, transpose)
        best, stalls, gain, typical = np.inf, 0, 1.0, np.inf
        while stalls < 3:
            scale = level.sweep(np.abs(b), np.abs(y), transpose)
            if transpose:
                # The busy states' entries may be tiny. Each round uncovers some decades of them.
                before, typical = typical, weights / weights.sum() @ scale
                stalls -= typical < 1e-3 * before < np.inf
                scale += RAREST * typical + TRACE * scale.max()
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
