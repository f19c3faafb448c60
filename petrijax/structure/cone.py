"""The cone of vectors y ≥ 0 with y @ matrix = 0, in Python's integers, which cannot overflow."""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye_array, hstack

from petrijax.errors import AnalysisError

Rows = Shaped[np.ndarray, "rows entries"]  # of Python's integers

QUICK_LIMIT = 2000  # so many rays are found, or given up, in about a second

_BLOCK = 2**22  # comparisons held in memory at once


class Cone:
    """The solutions of y @ matrix = 0 that have no negative entry."""

    def __init__(self, matrix: Int[np.ndarray, "entries equations"]) -> None:
        self.matrix = matrix
        self.kernel, self._free = _kernel(matrix)

    def rays(self, limit: int) -> Rows | None:
        """The solutions of minimal support, or `None` if finding them takes over `limit` vectors.

        This is the double description method (Motzkin et al., 1953). It starts from the kernel's
        basis, whose free entries are not negative, and cuts with the sign of one more at a time.
        """
        rays, signs = self.kernel, np.sign(self.kernel).astype(np.int8)
        is_cut, comparisons = self._free.copy(), 8 * max(limit, QUICK_LIMIT) ** 2
        while (signs < 0).any():
            below = (signs < 0).sum(axis=0)
            is_cut |= below == 0
            growth = (signs > 0).sum(axis=0) * below - below
            entry = np.argmin(np.where(is_cut, np.inf, growth))
            pairs, comparisons = _neighbours(
                signs[:, is_cut] == 0, signs[:, entry], len(self.kernel), comparisons
            )
            kept = signs[:, entry] >= 0
            if comparisons < 0 or kept.sum() + len(pairs) > limit:
                return None
            first, second = rays[pairs[:, 0]], rays[pairs[:, 1]]
            new = _lowest_terms(second * first[:, [entry]] - first * second[:, [entry]])
            rays = np.vstack([rays[kept], new])
            signs = np.vstack([signs[kept], np.sign(new).astype(np.int8)])
        return rays if len(rays) <= limit else None

    @cached_property
    def few_rays(self) -> Rows | None:
        """The rays, if they can be found quickly."""
        return self.rays(max(QUICK_LIMIT, len(self.kernel)))

    @cached_property
    def support(self) -> Bool[np.ndarray, " entries"]:
        """Where a solution is positive: exactly if the rays are few, else by a linear program."""
        if self.few_rays is not None:
            return (self.few_rays != 0).any(axis=0)
        count, entries = self.kernel.shape
        # Raise each z towards 1, under 0 ≤ z ≤ weights @ kernel.
        solution = linprog(
            np.r_[np.zeros(count), -np.ones(entries)],
            A_ub=hstack([csr_array(-_balanced(self.kernel).T), eye_array(entries)]),
            b_ub=np.zeros(entries),
            bounds=[(0, None)] * count + [(0, 1)] * entries,
        )
        if not solution.success:
            raise AnalysisError(f"the linear program for the semiflows failed: {solution.message}")
        return solution.x[count:] > 0.5

    @cached_property
    def span(self) -> Rows:
        """A basis of the space that the solutions span."""
        if self.support.all():
            return self.kernel
        inner, _ = _kernel(self.matrix[self.support])
        basis = np.zeros((len(inner), len(self.matrix)), object)
        basis[:, self.support] = inner
        return basis


def _kernel(matrix: Int[np.ndarray, "entries equations"]) -> tuple[Rows, Bool[np.ndarray, " n"]]:
    """A basis of y @ matrix = 0, and the free entries: each is positive in one row, else zero."""
    entries, equations = matrix.shape
    table = np.hstack([matrix, np.eye(entries, dtype=np.int64)])
    is_filled, table = table != 0, table.astype(object)
    is_free = np.ones(entries, bool)
    heights = is_filled[:, :equations].sum(axis=0)
    while heights.any():
        # The sparsest equation and row keep the table sparse and its numbers small.
        equation = np.argmin(np.where(heights > 0, heights, np.inf))
        rows = np.flatnonzero(is_filled[:, equation])
        pivot = rows[np.argmin(is_filled[rows].sum(axis=1))]
        others, columns = rows[rows != pivot], is_filled[rows].any(axis=0)
        row = table[pivot, columns] * (1 if table[pivot, equation] > 0 else -1)
        block = np.ix_(others, columns)
        scaled = table[block] * abs(table[pivot, equation])
        table[block] = _lowest_terms(scaled - np.outer(table[others, equation], row))
        heights -= is_filled[rows, :equations].sum(axis=0)
        is_filled[block] = table[block] != 0
        is_filled[pivot] = is_free[pivot] = False
        heights += is_filled[rows, :equations].sum(axis=0)
    return table[is_free, equations:], is_free


def _lowest_terms(rows: Rows) -> Rows:
    return rows // np.array([math.gcd(*row) for row in rows], object)[:, None]


def _neighbours(
    is_zero: Bool[np.ndarray, "rays cuts"],
    side: Int[np.ndarray, " rays"],
    dimension: int,
    comparisons: int,
) -> tuple[Int[np.ndarray, "pairs 2"], int]:
    """The adjacent rays on opposite sides of a cut, and how many `comparisons` are left.

    Two rays are adjacent when no third is zero wherever both are.
    """
    zeros, nonzeros = is_zero.astype(np.float32), (~is_zero).astype(np.float32).T
    above, below = np.flatnonzero(side > 0), np.flatnonzero(side < 0)
    step, found = max(_BLOCK // len(side), 1), [np.zeros((0, 2), int)]
    for start in range(0, len(above), step):
        some = above[start : start + step]
        # An edge lies on at least this many facets, which rules out most pairs cheaply.
        first, second = np.nonzero(zeros[some] @ zeros[below].T >= dimension - 2)
        comparisons -= len(some) * len(below) + len(first) * len(side)
        if comparisons < 0:
            break
        candidates = np.column_stack([some[first], below[second]])
        for pairs in np.split(candidates, range(step, len(candidates), step)):
            shared = zeros[pairs[:, 0]] * zeros[pairs[:, 1]]
            found.append(pairs[np.count_nonzero(shared @ nonzeros == 0, axis=1) == 2])
    return np.vstack(found), comparisons


def _balanced(rows: Rows) -> Float[np.ndarray, "rows entries"]:
    """Floats as near to ±1 as scaling rows and columns makes them. Signs of sums are unchanged."""
    is_filled = rows != 0
    logs = np.zeros(rows.shape)
    logs[is_filled] = [math.log(abs(value)) for value in rows[is_filled]]
    for axis in (0, 1) * 20:
        counts = np.maximum(is_filled.sum(axis=axis, keepdims=True), 1)
        logs -= is_filled * logs.sum(axis=axis, keepdims=True) / counts
    return np.sign(rows).astype(float) * np.exp(logs)
