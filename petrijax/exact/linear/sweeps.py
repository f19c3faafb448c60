"""Gauss-Seidel sweeps, on two cores."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import _sparsetools

from petrijax.exact.linear.system import Vector
from petrijax.support.cores import on_two_cores

Indices = Int[np.ndarray, " entries"]
Entries = Float[np.ndarray, " entries"]

SHARED = 200_000  # entries, from which half a sweep takes longer than waking a thread
BLOCK = 2**16  # entries, whose temporary arrays stay in the cache


class GaussSeidel:
    """Sweeps for y = b + M y, where M has the rows `starts`, `columns` and `values`, as in CSR.

    SciPy's kernel for y += M x runs through the rows in order. Its x here is the new y followed by
    the old one, and a column that a sweep has not reached yet points into the second. Its public
    triangular solvers take three to nine times as long.

    A large matrix is swept in two `halves` at once, each with the old values of the other. They do
    not depend on the cores, so neither do the answers.
    """

    def __init__(self, starts: Indices, columns: Indices, values: Entries) -> None:
        """It takes the arrays over. The `values` may be changed in place between sweeps."""
        self.starts, self.columns, self.values = starts, columns, values
        self.size = len(starts) - 1
        self.halves = list(runs(starts, max(SHARED, len(columns) // 2 + 1)))
        self._spare: list[Vector] = []  # for sweeps, as fresh memory costs half as much as one
        on_two_cores(self._point_at_old_values, self.halves)

    def sweep(self, b: Vector, y: Vector, times: int = 1) -> Vector:
        size = self.size
        try:
            now, later = work = self._spare.pop()
        except IndexError:  # It is the first call, or another thread has the memory.
            now, later = work = np.empty((2, 2 * size))
        now[size:] = y

        def sweep_half(rows: slice) -> None:
            now[rows] = b[rows]
            self._add_product(rows, now, now)
            later[size:][rows] = now[rows]

        for _ in range(times):
            on_two_cores(sweep_half, self.halves)
            now, later = later, now
        y = now[size:].copy()
        if size < 2**22:  # The largest chains are short of memory.
            self._spare.append(work)
        return y

    def product(self, new: Vector, old: Vector) -> Vector:
        """M y, with one y where a sweep would read new values, and another for the rest."""
        both, result = np.concatenate([new, old]), np.zeros(self.size)
        on_two_cores(lambda rows: self._add_product(rows, both, result), self.halves)
        return result

    def sum_terms(self, y: Vector, bins: Indices, totals: Float[np.ndarray, "cores bins"]) -> None:
        """Sum the terms of M y in each one's bin, instead of its row, into the first `totals`."""
        both, share = np.concatenate([y, y]), len(bins) // len(totals) + 1

        def sum_share(core: int) -> None:
            some = slice(core * share, (core + 1) * share)
            terms = bins[some], self.columns[some], self.values[some]
            totals[core] = 0
            _sparsetools.coo_matvec(len(terms[0]), *terms, both, totals[core])

        on_two_cores(sum_share, range(len(totals)))
        for other in totals[1:]:
            totals[0] += other

    def normalise(self, rest: Vector) -> Vector:
        """Divide each column by its sum with `rest`. Returns those sums."""
        size, both = self.size, np.zeros(2 * self.size)
        matrix = self.starts, self.columns, self.values
        _sparsetools.csc_matvec(2 * size, size, *matrix, np.ones(size), both)
        both[:size] = both[size:] = both[:size] + both[size:] + rest

        def divide(rows: slice) -> None:
            entries = self.entries(rows)
            for start in range(entries.start, entries.stop, BLOCK):
                some = slice(start, min(start + BLOCK, entries.stop))
                self.values[some] /= both.take(self.columns[some])

        on_two_cores(divide, self.halves)
        return both[:size].copy()

    def entries(self, rows: slice) -> slice:
        return slice(self.starts[rows.start], self.starts[rows.stop])

    def blocks(self, rows: slice) -> Iterator[tuple[slice, Indices, Indices]]:
        """A few of these rows at a time: where their entries lie, and each one's row and column."""
        for block in runs(self.starts[rows.start : rows.stop + 1], BLOCK):
            first, last = rows.start + block.start, rows.start + block.stop
            counts, some = np.diff(self.starts[first : last + 1]), self.entries(slice(first, last))
            row = np.repeat(np.arange(first, last, dtype=np.int32), counts)
            yield some, row, self.true_columns(some)

    def true_columns(self, entries: slice = slice(None)) -> Indices:
        columns = self.columns[entries]
        return columns - np.int32(self.size) * (columns >= self.size)

    def _point_at_old_values(self, rows: slice) -> None:
        for some, row, column in self.blocks(rows):
            self.columns[some] += np.int32(self.size) * ((column >= row) | (column < rows.start))

    def _add_product(self, rows: slice, x: Vector, y: Vector) -> None:
        starts = self.starts[rows.start : rows.stop + 1]
        _sparsetools.csr_matvec(
            len(starts) - 1, len(x), starts, self.columns, self.values, x, y[rows]
        )


def runs(starts: Indices, length: int) -> Iterator[slice]:
    """Consecutive rows with about `length` entries in all, given where each row starts."""
    if starts[-1] - starts[0] <= length:
        return iter([slice(0, len(starts) - 1)])
    cuts = np.searchsorted(
        starts, np.arange(starts[0] + length, starts[-1], length, dtype=np.int32)
    )
    edges = sorted({0, *cuts.tolist(), len(starts) - 1})
    return (slice(first, last) for first, last in pairwise(edges))
