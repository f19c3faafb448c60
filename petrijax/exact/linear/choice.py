"""The choice between elimination and iteration."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from petrijax.errors import AnalysisError
from petrijax.exact.linear.elimination import Dense, Reduced, apart, fill
from petrijax.exact.linear.iteration import Iteration, NoConvergence
from petrijax.exact.linear.system import Solver, Vector

DIRECT_STATES = 5_000
# Where iteration fails, elimination may take this much memory.
MOST_DENSE_STATES = 10_000
MOST_ENTRIES = 30_000_000


def factor(rates: csr_array, exits: Vector) -> Solver:
    """A solver for the system; an exit must be reachable from every state."""
    if len(exits) <= DIRECT_STATES:
        return _direct(rates, exits)
    # Lines and trees of states, and most vanishing markings, go at no cost.
    if rates.nnz < 4 * len(exits):
        gone = apart(rates, fill(rates), 0)
        if gone.mean() > 0.1:
            return Reduced(rates, exits, gone, factor)
    return _WithFallback(rates, exits)


def _direct(rates: csr_array, exits: Vector) -> Solver:
    """Eliminate sparsely while that is cheaper than a dense matrix."""
    size = len(exits)
    if size > 150 and rates.nnz < min(size**2 / 20, MOST_ENTRIES):
        cost = fill(rates)
        gone = apart(rates, cost, np.quantile(cost, 0.7))
        if gone.mean() > 0.02:
            return Reduced(rates, exits, gone, _direct)
    if size > MOST_DENSE_STATES:
        raise AnalysisError(
            "the iteration on this large Markov chain did not converge, most likely because its "
            "parts exchange probability over 1e12 times as slowly as they mix; "
            "solve a smaller net, or each part on its own"
        )
    return Dense(rates, exits)


class _WithFallback:
    """Iteration, with elimination to fall back on."""

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        self.system = rates, exits
        self.solver: Solver = Iteration(rates, exits)

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        return self._attempt(lambda: self.solver.solve(b, transpose))

    def solve_positive(self, b: Vector, rough: bool = False) -> Vector:
        return self._attempt(lambda: self.solver.solve_positive(b, rough))

    def _attempt(self, solve: Callable[[], Vector]) -> Vector:
        with contextlib.suppress(NoConvergence):
            return solve()
        self.solver = _direct(*self.system)
        return solve()
