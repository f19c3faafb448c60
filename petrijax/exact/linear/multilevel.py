"""Approximate solution by Gauss-Seidel sweeps and aggregation.

Sweeps settle the error between neighbouring states. What they leave is smooth along the fast
transitions, so states joined by those are merged into a smaller chain, and so on down to one that
is solved directly. It is the multilevel method of Horton and Leutenegger (1994).

The work is done on the jump chain, whose unknowns are visits, free of any time unit.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import chain

import numpy as np
from jaxtyping import Int
from scipy.sparse import _sparsetools, csgraph, csr_array

from petrijax.exact.linear.gth import GTH
from petrijax.exact.linear.system import (
    Vector,
    keep_entries,
    outflow,
    row_blocks,
    sources,
    without_loops,
)

COARSEST = 400  # states, whose dense elimination costs less than further levels would
SWEEPS = 3  # before and after each coarse correction, as a sweep is much the cheaper of the two


class AggregationLevel:
    """One level of the hierarchy, which owns those below it once it is `fitted`.

    `ahead` and `behind` hold the chances of the jumps to later and to earlier states. The states
    are in breadth-first order, so most go ahead, and one sweep carries mass all along them.
    """

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        self.stay = 1 / (outflow(rates) + exits)
        self.exits, self.edges = exits * self.stay, rates.nnz
        self.group = _aggregate(rates)
        is_ahead = rates.indices > sources(rates)
        self.ahead, self.behind = keep_entries(rates, is_ahead), keep_entries(rates, ~is_ahead)
        for jumps in self.ahead, self.behind:
            jumps.data *= np.repeat(self.stay, np.diff(jumps.indptr))
        self.behind_t = self.behind.T

    def fitted(self, b: Vector, visits: Vector) -> Vector:
        """Fit the levels below to positive `visits`, and improve these without subtraction."""
        totals = np.bincount(self.group, visits)
        self.share = visits / totals[self.group]
        self.coarse: GTH | AggregationLevel
        merged_b = np.bincount(self.group, b)
        if len(totals) <= COARSEST:
            self.coarse = GTH(*self._merged())
            totals = self.coarse.solve(merged_b)
        else:
            self.coarse = coarse = AggregationLevel(*self._merged())
            smooth = coarse.sweep(merged_b, totals / coarse.stay, times=3 * SWEEPS)
            totals = coarse.fitted(merged_b, smooth) * coarse.stay
        return self.sweep(b, self.share * totals[self.group], times=SWEEPS)

    def cycle(self, b: Vector, transpose: bool) -> Vector:
        """An approximate solution that is linear in `b`."""
        before = self.sweep(b, self._substitute(b.copy(), transpose), transpose, SWEEPS - 2)
        y = self.sweep(b, before, transpose)
        residual = (self.behind if transpose else self.behind_t) @ (y - before)
        if transpose:
            y += self._correction(np.bincount(self.group, self.share * residual), True)[self.group]
        else:
            y += self.share * self._correction(np.bincount(self.group, residual), False)[self.group]
        return self.sweep(b, y, transpose, SWEEPS)

    def sweep(self, b: Vector, y: Vector, transpose: bool = False, times: int = 1) -> Vector:
        for _ in range(times):
            inflow = (self.behind if transpose else self.behind_t) @ y
            inflow += b
            y = self._substitute(inflow, transpose)
        return y

    def apply(self, y: Vector, transpose: bool) -> Vector:
        """The right-hand side that `y` solves."""
        if transpose:
            return y - self.ahead @ y - self.behind @ y
        return y - y @ self.ahead - self.behind_t @ y

    def residual(self, b: Vector, y: Vector, transpose: bool) -> Vector:
        """`b - self.apply(y)`, without the rounding errors that slow modes would magnify."""
        big, change, small_change = 1024 * np.abs(y).max(), np.zeros(len(y)), np.zeros(len(y))
        for rows, block in chain(row_blocks(self.ahead), row_blocks(self.behind)):
            own = np.repeat(y[rows], np.diff(block.indptr))
            if transpose:
                block.data *= y.take(block.indices) - own
                change[rows] += outflow(block)
                continue
            # Rounded to one coarse grid, the flows add up exactly; what is left of them is tiny.
            flows = block.data * own
            rounded = (flows + big) - big
            for total, block.data in (change, rounded), (small_change, flows - rounded):
                total += np.ones(block.shape[0]) @ block
                total[rows] -= outflow(block)
        return (change + small_change) + (b - self.exits * y)

    def _merged(self) -> tuple[csr_array, Vector]:
        """The rates and exits of the groups, each state weighted by its share."""
        size, groups = len(self.group), self.group.max() + 1
        members = self.group, np.arange(size, dtype=np.int32)
        average = csr_array((self.share, members), shape=(groups, size))
        ahead, behind = (
            average @ csr_array((each.data, self.group[each.indices], each.indptr), (size, groups))
            for each in (self.ahead, self.behind)
        )
        return without_loops(ahead + behind), average @ self.exits

    def _correction(self, b: Vector, transpose: bool) -> Vector:
        """An approximate solution of the level below."""
        coarse = self.coarse
        if isinstance(coarse, GTH):
            return coarse.solve(b, transpose)
        b = b * coarse.stay if transpose else b
        y = coarse.cycle(b, transpose)
        if 4 * coarse.edges < self.edges:
            # A second cycle, where it is cheap, keeps long thin chains converging.
            y += coarse.cycle(b - coarse.apply(y, transpose), transpose)
        return y if transpose else y * coarse.stay

    def _substitute(self, y: Vector, transpose: bool) -> Vector:
        """Carry `y` along all the jumps ahead, or against them. It may be overwritten."""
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

    SciPy's kernels for y += M x run through the states in order, so with y as x they substitute.
    Its public triangular solvers take three to nine times as long.
    """
    product(*matrix.shape, matrix.indptr, matrix.indices, matrix.data, y, y)
    return y


def _aggregate(rates: csr_array) -> Int[np.ndarray, " states"]:
    """Group each state with the target of its fastest jump, or of one nearly as fast.

    The rates are jittered by up to half, so that equal ones do not all point one way.
    """
    size, random = rates.shape[0], np.random.default_rng(0)
    # States with no jump are solved by any sweep, and may all share a group.
    leader = np.full(size, np.diff(rates.indptr).argmin(), np.int32)
    for rows, block in row_blocks(rates):
        strength = block.data * (2 + random.random(block.nnz, np.float32))
        source, best = sources(block), np.zeros(block.shape[0])
        np.maximum.at(best, source, strength)
        chosen = np.flatnonzero(strength == best[source])
        leader[rows][source[chosen]] = block.indices[chosen]
    # Cutting the trees at random keeps each group small.
    cut = (np.bincount(leader, minlength=size) > 0) & (random.random(size) < 0.15)
    leader[cut] = np.flatnonzero(cut)
    links = np.ones(size), leader, np.arange(size + 1, dtype=np.int32)
    return csgraph.connected_components(csr_array(links, (size, size)), False)[1]
