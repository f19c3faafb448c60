"""Iterative solution: Gauss-Seidel sweeps, aggregation and BiCGSTAB.

Sweeps settle the error between neighbouring states. What they leave is smooth along
the fast transitions, so states joined by those are merged into a smaller chain, and so
on down to one that is solved directly. The slow modes, which a sweep cannot see, thus
show in a cycle's correction: it is a fair measure of the error, and ends the iteration.

The work is done on the jump chain, whose unknowns are visits, free of any time unit.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import Int
from scipy.sparse import _sparsetools, csgraph, csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from petrijax.exact.linear.elimination import Dense
from petrijax.exact.linear.system import (
    Vector,
    outflow,
    select,
    sources,
    without_loops,
)

TOLERANCE = 1e-11
# Rounding may stop a nearly decomposable chain short of the tolerance.
ACCEPTABLE = 1e-8
# Entries smaller than this share of the largest are not resolved.
NEGLIGIBLE = 1e-100
COARSEST = 400
SWEEPS = 3
EDGES_AT_ONCE = 2**21


class NoConvergence(Exception):
    """The iteration found no evidence that its answer is accurate."""


class Multilevel:
    """One level of the hierarchy, which owns those below it."""

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        self.stay = 1 / (outflow(rates) + exits)
        self.exits = exits * self.stay
        source = sources(rates)
        jumps = rates.data * self.stay[source], rates.indices, rates.indptr
        ahead = rates.indices > source
        del source
        self.jumps = csr_array(jumps, shape=rates.shape)
        self.group = _aggregate(self.jumps)
        self.ahead, self.behind = select(self.jumps, ahead), select(self.jumps, ~ahead)
        self.behind_t = self.behind.T

    def estimate(self, b: Vector) -> Vector:
        b = b + NEGLIGIBLE * b.max() / len(b)
        visits = np.full(len(b), b.sum() / self.exits.sum())
        for _ in range(30):
            before, visits = visits, self._rebuild(b, visits)
            if np.all((visits < 4 * before) & (before < 4 * visits)):
                break
        return visits * self.stay

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        if not b.any():
            return np.zeros_like(b)
        weights = self._weights
        if transpose:
            b = b * self.stay
            return self._refine(b, self._cycle(b, True), np.ones_like(b), True)
        guess = weights * (b.sum() / (weights @ self.exits))
        return self._refine(b, guess, weights, False) * self.stay

    @cached_property
    def _weights(self) -> Vector:
        """Visits in the shape of the slow modes, to which the hierarchy is fitted."""
        return self.estimate(self.exits / self.stay) / self.stay

    def _rebuild(self, b: Vector, visits: Vector) -> Vector:
        """Fit the levels below to `visits`, and improve these, without subtraction."""
        for _ in range(3 * SWEEPS):
            visits = self._sweep(b, visits)
        totals = np.bincount(self.group, visits)
        self.share = visits / totals[self.group]
        rates, exits = self._merged()
        merged_b = np.bincount(self.group, b)
        self.coarse: Dense | Multilevel
        if len(totals) <= COARSEST:
            self.coarse = Dense(rates, exits)
            totals = self.coarse.solve(merged_b)
        else:
            self.coarse = coarse = Multilevel(rates, exits)
            totals = coarse._rebuild(merged_b, totals / coarse.stay) * coarse.stay
        visits = self.share * totals[self.group]
        for _ in range(3 * SWEEPS):
            visits = self._sweep(b, visits)
        return visits

    def _merged(self) -> tuple[csr_array, Vector]:
        """The rates and exits of the groups, each state weighted by its share."""
        jumps, size, groups = self.jumps, len(self.group), self.group.max() + 1
        members = self.group, np.arange(size, dtype=np.int32)
        average = csr_array((self.share, members), shape=(groups, size))
        to_groups = jumps.data, self.group[jumps.indices], jumps.indptr
        rates = average @ csr_array(to_groups, shape=(size, groups))
        return without_loops(rates), average @ self.exits

    def _refine(self, b: Vector, y: Vector, weights: Vector, transpose: bool) -> Vector:
        """Correct `y` until each entry's error is small beside its neighbourhood."""
        best, stalls = np.inf, 0
        while stalls < 3:
            scale = self._sweep(np.abs(b), np.abs(y), transpose)
            floor = 1e-30 if transpose else 1e-3
            scale += weights * (floor * scale.sum() / weights.sum())
            step = self._cycle(self._residual(b, y, transpose), transpose) / scale
            error = np.abs(step).max()
            stalled = not error < best / 10
            if error < (ACCEPTABLE if stalled else TOLERANCE):
                return y
            best, stalls = min(best, error), stalls + stalled
            reduction = max(1e-7, 0.1 * TOLERANCE / error)
            y = y + error * scale * self._krylov(step / error, scale, reduction, transpose)
        raise NoConvergence

    def _krylov(self, step: Vector, scale: Vector, reduction: float, transpose: bool) -> Vector:
        """The relative error of which one cycle sees `step`."""

        def seen(error: Vector) -> Vector:
            return self._cycle(self._apply(error * scale, transpose), transpose) / scale

        operator = LinearOperator((len(step),) * 2, seen, dtype=float)
        return bicgstab(operator, step, rtol=reduction, maxiter=150)[0]

    def _cycle(self, b: Vector, transpose: bool) -> Vector:
        """An approximate solution that is linear in `b`."""
        y = self._substitute(b.copy(), transpose)
        for _ in range(SWEEPS - 1):
            before, y = y, self._sweep(b, y, transpose)
        residual = (self.behind if transpose else self.behind_t) @ (y - before)
        if transpose:
            merged = np.bincount(self.group, self.share * residual)
            y += self._correction(merged, True)[self.group]
        else:
            merged = np.bincount(self.group, residual)
            y += self.share * self._correction(merged, False)[self.group]
        for _ in range(SWEEPS):
            y = self._sweep(b, y, transpose)
        return y

    def _correction(self, b: Vector, transpose: bool) -> Vector:
        """An approximate solution of the level below."""
        coarse = self.coarse
        if isinstance(coarse, Dense):
            return coarse.solve(b, transpose)
        b = b * coarse.stay if transpose else b
        y = coarse._cycle(b, transpose)
        if 4 * coarse.jumps.nnz < self.jumps.nnz:
            # A second cycle, where it is cheap, keeps long thin chains converging.
            y += coarse._cycle(b - coarse._apply(y, transpose), transpose)
        return y if transpose else y * coarse.stay

    def _apply(self, y: Vector, transpose: bool) -> Vector:
        return y - (self.jumps if transpose else self.jumps.T) @ y

    def _residual(self, b: Vector, y: Vector, transpose: bool) -> Vector:
        """In extended precision, since slow modes magnify its rounding errors."""
        precise = y.astype(np.longdouble)
        residual = b - self.exits * precise
        size = len(y)
        height = max(1, EDGES_AT_ONCE * size // max(self.jumps.nnz, 1))
        for start in range(0, size, height):
            rows = slice(start, start + height)
            jumps = self.jumps[rows].astype(np.longdouble)
            residual[rows] -= outflow(jumps) * precise[rows]
            if transpose:
                residual[rows] += jumps @ precise
            else:
                residual += jumps.T @ precise[rows]
        return residual.astype(float)

    def _sweep(self, b: Vector, y: Vector, transpose: bool = False) -> Vector:
        inflow = (self.behind if transpose else self.behind_t) @ y
        inflow += b
        return self._substitute(inflow, transpose)

    def _substitute(self, y: Vector, transpose: bool) -> Vector:
        """Carry `y` along all the jumps to later states, or against them; in place."""
        if transpose:
            return _substitute(_sparsetools.csr_matvec, self._flipped, y[::-1].copy())[::-1]
        return _substitute(_sparsetools.csc_matvec, self.ahead, y)

    @cached_property
    def _flipped(self) -> csr_array:
        """The jumps ahead with the states in reverse order, for backward sweeps."""
        ahead, last = self.ahead, self.ahead.shape[0] - 1
        indices, indptr = last - ahead.indices[::-1], ahead.nnz - ahead.indptr[::-1]
        return csr_array((ahead.data[::-1].copy(), indices, indptr), shape=ahead.shape)


def _substitute(product: Callable[..., None], matrix: csr_array, y: Vector) -> Vector:
    """Forward substitution with a strictly triangular matrix.

    SciPy's kernels for y += M x run through the states in order, so with y as x they
    substitute. Its public triangular solvers take four to nine times as long.
    """
    product(*matrix.shape, matrix.indptr, matrix.indices, matrix.data, y, y)
    return y


def _aggregate(jumps: csr_array) -> Int[np.ndarray, " states"]:
    """Group each state with the target of its likeliest jump, or nearly likeliest."""
    size, random = jumps.shape[0], np.random.default_rng(0)
    strength = random.random(jumps.nnz, np.float32)
    strength += 2
    strength *= jumps.data
    source, best = sources(jumps), np.zeros(size, np.float32)
    np.maximum.at(best, source, strength)
    chosen = np.flatnonzero(strength == best[source])
    # States with no jump are solved by any sweep, and may all share a group.
    leader = np.full(size, np.argmin(best), np.int32)
    leader[source[chosen]] = jumps.indices[chosen]
    # Cutting the trees at random keeps each group small.
    cut = (np.bincount(leader, minlength=size) > 0) & (random.random(size) < 0.15)
    leader[cut] = np.flatnonzero(cut)
    links = np.ones(size), leader, np.arange(size + 1, dtype=np.int32)
    return csgraph.connected_components(csr_array(links, (size, size)), False)[1]
