"""Approximate solution by Gauss-Seidel sweeps and aggregation.

Sweeps settle the error between neighbouring states. What they leave is smooth along the fast
transitions, so states joined by those are merged into a smaller chain, and so on down to one that
is solved directly. It is the multilevel method of Horton and Leutenegger (1994).

The work is done on the jump chain, whose unknowns are visits, free of any time unit.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from petrijax.exact.linear.aggregation import groups_of, has_barrier, leaders, merge
from petrijax.exact.linear.gth import GTH
from petrijax.exact.linear.sweeps import GaussSeidel
from petrijax.exact.linear.system import Vector
from petrijax.support.cores import on_two_cores

# Before and after each coarse correction. A fit's other work costs some ten sweeps of the finest
# level, and more sweeps than these on the coarse levels save no fits.
SWEEPS, FINEST_SWEEPS = 3, 7


class Level:
    """A jump chain, which owns the coarser ones below it once it has been `fitted`.

    `jumps` has a row for each state, with the chances of the jumps into it. The states are in
    breadth-first order, so most jumps go ahead, and one sweep carries mass all along them.
    """

    def __init__(self, jumps: GaussSeidel, coarsest: int, sweeps: int = SWEEPS) -> None:
        self.jumps, self.coarsest, self.sweeps = jumps, coarsest, sweeps
        self.coarse: Level | None = None

    @classmethod
    def finest(cls, rates: csr_array) -> "Level":
        into = rates.tocsc()
        starts, sources = (
            each.astype(np.int32, copy=False) for each in (into.indptr, into.indices)
        )
        # Each fit eliminates the coarsest level, which should cost little beside the sweeps.
        coarsest = int(np.clip(rates.nnz // 20_000, 32, 400))
        return cls(GaussSeidel(starts, sources, into.data), coarsest, FINEST_SWEEPS)

    def to_chances(self, exits: Vector) -> Vector:
        """Turn the rates or flows in `jumps` and `exits` into chances. Returns their totals."""
        vars(self).pop("_backward", None)
        totals = self.jumps.normalise(exits)
        self.exits = exits / totals
        return totals

    def regroup(self, finest: bool) -> None:
        """Let the next fit group the states afresh, on the coarse levels or on this one too."""
        if finest:
            self.coarse = None
        elif self.coarse:
            self.coarse.coarse = None

    def has_barrier(self) -> bool:
        """Whether a group of any level holds states that only far rarer ones join."""
        if not self.coarse:
            return False
        return has_barrier(self.leader, self.share) or self.coarse.has_barrier()

    def fitted(self, b: Vector, visits: Vector) -> Vector:
        """Fit the levels below to positive `visits`, and improve these without subtraction."""
        jumps = self.jumps
        if jumps.size <= self.coarsest:
            matrix = np.zeros((jumps.size,) * 2)
            for some, target, source in jumps.blocks(slice(0, jumps.size)):
                matrix[source, target] = jumps.values[some]
            self.direct = GTH(matrix, self.exits)
            return self.direct.solve(b)
        visits = jumps.sweep(b, visits, self.sweeps)
        if not self.coarse:
            self.leader = leaders(jumps, visits)
            self.group = groups_of(self.leader)
            starts, sources, self.bins = merge(jumps, self.group)
            # Two cores need a row each, which the largest chains have no memory for.
            rows = len(jumps.halves) if len(sources) < 2**24 else 1
            self.flows = np.empty((rows, 1 + len(sources)))
            self.coarse = Level(GaussSeidel(starts, sources, self.flows[0, 1:]), self.coarsest)
        coarse, group = self.coarse, self.group
        jumps.sum_terms(visits, self.bins, self.flows)
        totals = coarse.to_chances(np.bincount(group, visits * self.exits))
        self.share, merged_b = np.divide(visits, totals[group], out=visits), np.bincount(group, b)
        for _ in range(self._repeats):
            totals = coarse.fitted(merged_b, totals)
        return jumps.sweep(b, self.share * totals[group], self.sweeps)

    def cycle(self, b: Vector, transpose: bool) -> Vector:
        """An approximate solution that is linear in `b`."""
        if not self.coarse:
            return self.direct.solve(b, transpose)
        zero = np.zeros(len(b))
        before = self.sweep(b, zero, transpose, SWEEPS - 1)
        y = self.sweep(b, before, transpose)
        residual = self._product(zero, y - before, transpose)
        if transpose:
            y += self._correction(np.bincount(self.group, self.share * residual), True)[self.group]
        else:
            y += self.share * self._correction(np.bincount(self.group, residual), False)[self.group]
        return self.sweep(b, y, transpose, SWEEPS)

    def sweep(self, b: Vector, y: Vector, transpose: bool = False, times: int = 1) -> Vector:
        if transpose:
            return self._backward.sweep(b[::-1], y[::-1], times)[::-1]
        return self.jumps.sweep(b, y, times)

    def apply(self, y: Vector, transpose: bool) -> Vector:
        """The right-hand side that `y` solves."""
        return y - self._product(y, y, transpose)

    def residual(self, b: Vector, y: Vector, transpose: bool) -> Vector:
        """`b - self.apply(y)`, without the rounding errors that slow modes would magnify."""
        jumps, big = self.jumps, 1024 * np.abs(y).max()

        def changes(rows: slice) -> Vector:
            change, small_change = both = np.zeros((2, len(y)))
            for some, target, source in jumps.blocks(rows):
                if transpose:
                    np.add.at(change, source, jumps.values[some] * (y[target] - y[source]))
                    continue
                # Rounded to one coarse grid, the flows add up exactly; what is left is tiny.
                flows = jumps.values[some] * y[source]
                rounded = (flows + big) - big
                for total, part in (change, rounded), (small_change, flows - rounded):
                    np.add.at(total, target, part)
                    np.subtract.at(total, source, part)
            return both

        change, small_change = np.sum(on_two_cores(changes, jumps.halves), axis=0)
        return (change + small_change) + (b - self.exits * y)

    @property
    def _repeats(self) -> int:
        """A second turn on the level below, if it is cheap, keeps long thin chains converging."""
        assert self.coarse
        below = self.coarse.jumps
        return 1 + (below.size > self.coarsest and 4 * len(below.values) < len(self.jumps.values))

    def _correction(self, b: Vector, transpose: bool) -> Vector:
        """An approximate solution of the level below."""
        assert self.coarse
        y = self.coarse.cycle(b, transpose)
        if self._repeats > 1:
            y += self.coarse.cycle(b - self.coarse.apply(y, transpose), transpose)
        return y

    def _product(self, new: Vector, old: Vector, transpose: bool) -> Vector:
        if transpose:
            return self._backward.product(new[::-1], old[::-1])[::-1]
        return self.jumps.product(new, old)

    @cached_property
    def _backward(self) -> GaussSeidel:
        """The jumps out of each state, with the states in reverse order."""
        jumps, size = self.jumps, self.jumps.size
        entries = jumps.values[::-1], size - 1 - jumps.true_columns()[::-1]
        into = csr_array((*entries, jumps.starts[-1] - jumps.starts[::-1]), (size, size))
        out = into.tocsc()
        return GaussSeidel(out.indptr, out.indices, out.data)
