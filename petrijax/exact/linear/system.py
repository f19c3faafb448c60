"""The one kind of linear system that every exact question comes down to.

Mass moves between states at `rates` (sparse, a row a source, no diagonal) and leaves
the system at `exits`. Its matrix is A = diag(rates.sum(1) + exits) - rates, and
y A = b gives the time y that a mass b spends in each state before it leaves. The
diagonal is never stored, since a tiny exit would vanish in its rounding.
"""

from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array

Vector = Float[np.ndarray, " states"]


class Solver(Protocol):
    """A system made ready for any number of right-hand sides."""

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        """The y with y A = b, or with A y = b if `transpose`.

        Without `transpose`, `b` may have a column for each of several masses.
        """

    def solve_positive(self, b: Vector, guess: Vector | None = None) -> Vector:
        """`solve` for a b with no negative entry, accurate however rare the exits are.

        A `guess` at the solution saves an iteration time.
        """


def outflow(rates: csr_array) -> Vector:
    """Each row's sum."""
    return rates @ np.ones(rates.shape[1])


def sources(rates: csr_array) -> Int[np.ndarray, " edges"]:
    """The row of each stored entry."""
    rows = np.arange(rates.shape[0], dtype=np.int32)
    return np.repeat(rows, np.diff(rates.indptr))


def keep_entries(rates: csr_array, keep: Bool[np.ndarray, " edges"]) -> csr_array:
    """The matrix with only the stored entries that `keep` marks."""
    kept = np.flatnonzero(keep)
    indptr = np.searchsorted(kept, rates.indptr).astype(np.int32)
    entries = rates.data.take(kept), rates.indices.take(kept), indptr
    return csr_array(entries, shape=rates.shape)


def without_loops(rates: csr_array) -> csr_array:
    """The matrix without its diagonal: a jump that goes nowhere changes nothing."""
    return keep_entries(rates, rates.indices != sources(rates))


def restrict(rates: csr_array, keep: Bool[np.ndarray, " states"]) -> csr_array:
    """The rates among the states that `keep` marks."""
    return rates if keep.all() else rates[keep][:, keep]


def reachable(rates: csr_array, starts: Bool[np.ndarray, " states"]) -> Bool[np.ndarray, " states"]:
    """The states that some path leads to from `starts`, these included."""
    size = len(starts)
    first = np.flatnonzero(starts).astype(np.int32)
    if len(first) > 1:
        # One search serves all the starts, from an extra state that leads to each.
        indices = np.concatenate([rates.indices, first])
        indptr = np.append(rates.indptr, np.int32(len(indices)))
        rates = csr_array((np.ones(len(indices)), indices, indptr), (size + 1,) * 2)
        first = np.array([size])
    reached = np.zeros(size + 1, bool)
    for start in first:
        reached[csgraph.breadth_first_order(rates, start, True, False)] = True
    return reached[:size]
