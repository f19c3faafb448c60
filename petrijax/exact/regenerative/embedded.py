"""The chain embedded at the starts of clocks, and its stationary solution, on the host.

Its unknowns, the *starts*, are how often a clock starts in a marking, or the stay in one that has
no clock. Each clock's subordinated chain lifts them to stays and firings in every marking.
"""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array

from petrijax.errors import AnalysisError
from petrijax.exact.ctmc import CTMC
from petrijax.exact.linear import Vector, factor, outflow, restrict, without_loops
from petrijax.exact.regenerative.graph import ClockedGraph
from petrijax.exact.regenerative.iteration import Iteration, NoConvergence
from petrijax.exact.regenerative.unfolding import Outcome, Unfolding
from petrijax.exact.series import EdgeValues

Arguments = Float[np.ndarray, "clocks 3"]

# The entries of the dense matrices, up to which forming them is as quick as iterating, and up to
# which they are formed if the iteration fails.
DENSE_ENTRIES, MOST_DENSE_ENTRIES = 200_000, 10_000_000


class Elimination:
    """The embedded chain as a matrix, which keeps the digits of rare markings."""

    def __init__(self, unfolding: Unfolding) -> None:
        self.kept, size = unfolding.is_start, len(unfolding.is_start)
        matrix = diags_array(1.0 * unfolding.is_free) @ unfolding.restarts
        for members, _, clock in unfolding.clocks:
            stays, firings = (csr_array(each.T) for each in clock.matrix)  # type: ignore[union-attr]
            rows = stays @ unfolding.restarts[members] + firings @ unfolding.firings[members]
            entries = members[clock.entries], np.arange(len(clock.entries))
            matrix += csr_array((np.ones(len(entries[0])), entries), (size, rows.shape[0])) @ rows
        matrix.eliminate_zeros()
        self.matrix = without_loops(restrict(csr_array(matrix), self.kept))
        relative, reference, closed = CTMC(self.matrix, self.kept[self.kept]).stationary()
        self.is_reference = closed & (reference == np.arange(len(reference)))
        self.leaving = np.where(unfolding.is_free[self.kept], outflow(self.matrix), 0)
        self.starts = self._spread(relative)
        self.references = np.flatnonzero(self.kept)[self.is_reference]

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        """The change of the starts that offsets an imbalance `b` of their flows."""
        return self._spread(self._solver.solve(b[self.kept], transpose))

    @cached_property
    def _solver(self) -> Any:
        return factor(self.matrix, self.is_reference * np.where(self.leaving > 0, self.leaving, 1))

    def _spread(self, values: Vector) -> Vector:
        spread = np.zeros(len(self.kept))
        spread[self.kept] = values
        return spread


class EmbeddedChain:
    """The stationary stays and firings of a process, in any scale within each closed class."""

    def __init__(self, process: ClockedGraph) -> None:
        self.process, self.unfolding = process, Unfolding(process)
        self.reference, self.closed = process.ctmc.destinations()
        self.solver: Elimination | Iteration
        self._solve(self.unfolding.dense_entries <= DENSE_ENTRIES)

    def stationary(self) -> tuple[Outcome, Any, Any]:
        return self.unfolding.folded(self.outcome), self.reference, self.closed

    def tangent(self, rates: EdgeValues, arguments: Arguments) -> Outcome:
        """The change of the stationary solution with those of the rates and the delays."""
        unfolding, (opened, lengthened) = self.unfolding, self.process.thresholds()
        if rates[opened].any() or arguments[lengthened].any():
            return np.full((2, unfolding.size), np.nan)
        rates, change = rates[unfolding.edge] * ~unfolding.fires, np.zeros_like(self.outcome)
        for index, (members, edges, clock) in zip(unfolding.used, unfolding.clocks, strict=True):
            starts = self.starts[members[clock.entries]]
            change[:, members] = clock.tangent(starts, rates[edges], arguments[index])
        flows, size = self.outcome[0, unfolding.source] * rates, len(self.starts)
        imbalance = unfolding.arrivals(change)
        imbalance += np.bincount(unfolding.target, flows * ~unfolding.keeps, size)
        imbalance -= np.bincount(unfolding.source, flows, size) * unfolding.is_free
        return unfolding.folded(change + unfolding.lift(self._offset(imbalance, False)))

    def adjoint(self, values: Outcome) -> tuple[EdgeValues, Arguments]:
        """The gradient of sum(values * solution) in the rates and the delays' arguments."""
        unfolding, values = self.unfolding, values[:, self.unfolding.marking]
        worth = self._offset(unfolding.pull(values), True)
        values = values + unfolding.worth_of_arrivals(worth)
        gains = worth[unfolding.target] * ~unfolding.keeps
        gains -= (worth * unfolding.is_free)[unfolding.source]
        by_edge = self.outcome[0, unfolding.source] * gains * ~unfolding.fires
        by_argument = np.zeros(self.process.arguments.shape)
        for index, (members, edges, clock) in zip(unfolding.used, unfolding.clocks, strict=True):
            starts = self.starts[members[clock.entries]]
            own, by_argument[index] = clock.adjoint(starts, values[:, members])
            by_edge[edges] += own
        by_edge = np.bincount(unfolding.edge, by_edge, len(self.process.rates)).astype(float)
        opened, lengthened = self.process.thresholds()
        by_edge[opened] = by_argument[lengthened] = np.nan
        return by_edge, by_argument

    def _solve(self, is_dense: bool) -> None:
        self.unfolding.integrate(is_dense)
        try:
            self.solver = (Elimination if is_dense else Iteration)(self.unfolding)
        except NoConvergence:
            self._check_room()
            self._solve(True)
            return
        # A chance that underflows may split a closed class, or close one that is left in the end.
        references = self.unfolding.marking[self.solver.references]
        classes = self.reference[references[self.closed[references]]]
        if len(np.unique(classes)) < len(classes):
            raise AnalysisError(
                "parts of the net exchange probability only when a delay runs out against odds "
                "beyond the range of floating-point numbers; solve each part on its own"
            )
        self.starts = self.solver.starts * self.closed[self.unfolding.marking]
        self.outcome = np.maximum(self.unfolding.lift(self.starts), 0)

    def _offset(self, b: Vector, transpose: bool) -> Vector:
        if not np.isfinite(b).all():
            return np.full(len(b), np.nan)
        try:
            return self.solver.solve(b, transpose)
        except NoConvergence:
            self._check_room()
            self.unfolding.integrate(True)
            self.solver = Elimination(self.unfolding)
            return self.solver.solve(b, transpose)

    def _check_room(self) -> None:
        if self.unfolding.dense_entries > MOST_DENSE_ENTRIES:
            raise AnalysisError(
                "the iteration on this large net with delays did not converge; solve a smaller "
                "one, or use simulation (pj.sim, --engine sim)"
            ) from None
