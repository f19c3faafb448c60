"""Direct solution by elimination without subtraction (Grassmann, Taksar and Heyman, 1985).

Each pivot is summed afresh from the rates that leave its state. Only numbers of one
sign are ever added, so every entry of a solution keeps its relative accuracy, however
small it is and however stiff the rates are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array, diags_array

from petrijax.exact.linear.system import (
    Solver,
    Vector,
    outflow,
    sources,
    without_loops,
)
from petrijax.support.cores import on_two_cores


class GTH:
    """The LU factors of a whole system, as a dense matrix."""

    def __init__(self, rates: csr_array | Float[np.ndarray, "n n"], exits: Vector) -> None:
        dense = rates if isinstance(rates, np.ndarray) else rates.toarray(order="F")
        self.factors = np.negative(dense, order="F")
        _factor_in_place(self.factors, exits)
        self.rows = np.arange(len(exits), dtype=np.int32)

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        return lapack.dgetrs(self.factors, self.rows, b, trans=int(not transpose))[0]

    def solve_positive(self, b: Vector, guess: Vector | None = None) -> Vector:
        return self.solve(b)


def _factor_in_place(matrix: Float[np.ndarray, "n n"], exits: Vector) -> None:
    """Recursive LU, which leaves nearly all its work to matrix products."""
    size = len(matrix)
    if size <= 32:  # too small for matrix products to repay their calls
        whole = np.column_stack([matrix, -exits])
        for k in range(size):
            row, column = whole[k, k + 1 :], whole[k + 1 :, k, None]
            whole[k, k] = pivot = -np.add.reduce(row)
            column /= pivot
            whole[k + 1 :, k + 1 :] -= column * row
        matrix[:] = whole[:, :-1]
        return
    head, tail = slice(size // 2), slice(size // 2, size)
    corner, right, below = matrix[head, head], matrix[head, tail], matrix[tail, head]
    _factor_in_place(corner, exits[head] - right.sum(axis=1))
    onward = blas.dtrsm(1, corner, np.column_stack([right, exits[head]]), lower=True, diag=True)
    right[:] = onward[:, :-1]
    below[:] = blas.dtrsm(1, corner, below, side=True)
    rest = matrix[tail, tail]

    def update(columns: slice) -> None:
        rest[:, columns] -= (right[:, columns].T @ below.T).T

    # Blocks of 256 columns keep BLAS at full speed, and the products' memory small.
    on_two_cores(update, [slice(start, start + 256) for start in range(0, len(rest), 256)])
    _factor_in_place(rest, exits[tail] - below @ onward[:, -1])


class SchurComplement:
    """A system with the states `gone` eliminated, and a solver for the rest.

    They are an independent set, so their block of the matrix is diagonal, and all go at once.
    """

    def __init__(
        self,
        rates: csr_array,
        exits: Vector,
        gone: Bool[np.ndarray, " states"],
        factor: Callable[[csr_array, Vector], Solver],
    ) -> None:
        self.gone, self.kept = np.flatnonzero(gone), np.flatnonzero(~gone)
        rest, self.inward, self.onward, self.stay = _bypass(rates, exits, gone)
        self.inward_t, self.onward_t = self.inward.T, self.onward.T
        self.rest = factor(rest, exits[self.kept] + self.inward @ (self.stay * exits[self.gone]))

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        if not transpose:
            return self._occupancy(b, self.rest.solve)
        y, own = np.empty_like(b), self.stay * b[self.gone]
        y[self.kept] = rest = self.rest.solve(b[self.kept] + self.inward @ own, True)
        y[self.gone] = own + self.onward @ rest
        return y

    def solve_positive(self, b: Vector, guess: Vector | None = None) -> Vector:
        guess = None if guess is None else guess[self.kept]
        return self._occupancy(b, partial(self.rest.solve_positive, guess=guess))

    def _occupancy(self, b: Vector, solve: Callable[[Vector], Vector]) -> Vector:
        y, own = np.empty_like(b), b[self.gone]
        y[self.kept] = rest = solve(b[self.kept] + self.onward_t @ own)
        y[self.gone] = (self.stay * (own + self.inward_t @ rest).T).T
        return y


def fill_in(rates: csr_array) -> Vector:
    """The most entries that the matrix gains if each state alone goes: Markowitz's count."""
    entering = np.bincount(rates.indices, minlength=rates.shape[0])
    return (entering - 1.0) * (np.diff(rates.indptr) - 1.0) - 1


def independent_set(rates: csr_array, cost: Vector, limit: float) -> Bool[np.ndarray, " states"]:
    """Many states of low cost, none above `limit`, no two of them adjacent.

    It takes three rounds of Luby's (1986) algorithm; the set need not be maximal.
    """
    # Ties are broken at random, or a line of equals would yield one state a round.
    rank = cost + np.random.default_rng(0).random(len(cost))
    chosen, open_ = np.zeros(len(cost), bool), cost <= limit
    source, target = sources(rates), rates.indices
    for _ in range(3):
        rivals = open_[source] & open_[target]
        source, target = source[rivals], target[rivals]
        best = open_.copy()
        best[np.where(rank[source] > rank[target], source, target)] = False
        chosen |= best
        open_ &= ~best
        open_[source[best[target]]] = open_[target[best[source]]] = False
    # One state stays, so that the rest is never an empty system.
    chosen[0] &= not chosen.all()
    return chosen


def censor(rates: csr_array, keep: Bool[np.ndarray, " states"]) -> csr_array:
    """The censored chain: the rates among the `keep` states, if the others take no time."""
    while not keep.all():
        gone = independent_set(rates, np.where(keep, np.inf, fill_in(rates)), np.finfo(float).max)
        rates, keep = _bypass(rates, np.zeros(len(keep)), gone)[0], keep[~gone]
    return rates


def _bypass(
    rates: csr_array, exits: Vector, gone: Bool[np.ndarray, " states"]
) -> tuple[csr_array, csr_array, csr_array, Vector]:
    """The rates that remain, those into `gone`, the chances of where next, and the stay there."""
    leaving, staying = rates[gone][:, ~gone], rates[~gone]
    stay = 1 / (outflow(leaving) + exits[gone])
    inward, onward = staying[:, gone], csr_array(diags_array(stay) @ leaving)
    return without_loops(staying[:, ~gone] + inward @ onward), inward, onward, stay
