"""The choice between elimination and iteration."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from petrijax.errors import AnalysisError
from petrijax.exact.linear.gth import GTH, SchurComplement, fill_in, independent_set
from petrijax.exact.linear.iteration import Iteration, NoConvergence
from petrijax.exact.linear.system import Solver, Vector

DIRECT_STATES = 5_000  # even dense, that is 200 MB and seconds, and elimination never fails
# Where iteration fails, elimination may take most of a gigabyte, dense or sparse.
MOST_DENSE_STATES = 10_000
MOST_ENTRIES = 30_000_000


def factor(rates: csr_array, exits: Vector) -> Solver:
    """A solver for the system; an exit must be reachable from every state."""
    return _choose(rates, exits, DIRECT_STATES)


def factor_for_positive(rates: csr_array, exits: Vector) -> Solver:
    """`factor`, for one `solve_positive`. There iteration is as accurate, and from some hundreds
    of states it is quicker."""
    return _choose(rates, exits, 300)


def factor_for_many(rates: csr_array, exits: Vector) -> Solver:
    """`factor`, for hundreds of right-hand sides, which repay a longer elimination."""
    return eliminate(rates, exits) if len(exits) <= 12_000 else factor(rates, exits)


def _choose(rates: csr_array, exits: Vector, direct_states: int) -> Solver:
    if len(exits) <= direct_states:
        return eliminate(rates, exits)
    # Lines and trees of states, and most vanishing markings, are eliminated with no fill-in. That
    # repays a copy of the matrix if it removes a tenth of the states.
    if rates.nnz < 4 * len(exits):
        cost = fill_in(rates)
        if (cost <= 0).mean() > 0.1 and (gone := independent_set(rates, cost, 0)).mean() > 0.1:
            return SchurComplement(
                rates, exits, gone, partial(_choose, direct_states=direct_states)
            )
    return _WithFallback(rates, exits)


def eliminate(rates: csr_array, exits: Vector) -> Solver:
    """Eliminate sparsely while that is cheaper than a dense matrix.

    That ends once the matrix is small, a twentieth full, or a round would remove under 2% of it.
    The 30% of states with the most fill-in are left for later, as in a minimum-degree ordering.
    """
    size = len(exits)
    if size > 150 and rates.nnz < min(size**2 / 20, MOST_ENTRIES):
        cost = fill_in(rates)
        gone = independent_set(rates, cost, np.quantile(cost, 0.7))
        if gone.mean() > 0.02:
            return SchurComplement(rates, exits, gone, eliminate)
    if size > MOST_DENSE_STATES:
        raise AnalysisError(
            "the iteration on this large Markov chain did not converge, most likely because its "
            "parts exchange probability over 1e12 times as slowly as they mix; "
            "solve a smaller net, or each part on its own"
        )
    return GTH(rates, exits)


class _WithFallback:
    """Iteration, with elimination to fall back on."""

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        self.system = rates, exits
        self.solver: Solver = Iteration(rates, exits, has_rival=len(exits) <= DIRECT_STATES)

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        return self._attempt(lambda: self.solver.solve(b, transpose))

    def solve_positive(self, b: Vector, guess: Vector | None = None) -> Vector:
        return self._attempt(lambda: self.solver.solve_positive(b, guess))

    def _attempt(self, solve: Callable[[], Vector]) -> Vector:
        with contextlib.suppress(NoConvergence):
            return solve()
        self.solver = eliminate(*self.system)
        return solve()
