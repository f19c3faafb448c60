"""The embedded chain of a large net, solved without forming its dense matrix (German, 2001).

Let each clock run out at a constant *hazard* in each marking: its firings there over the stay. That
Markov chain is sparse, and with the right hazards it has the same long run. So it preconditions
GMRES, and gives each round's first guess, in which nothing is subtracted. The iteration ends when a
round no longer changes the hazards, which slow modes and rounding do not disturb.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from petrijax.exact.ctmc import CTMC
from petrijax.exact.linear import Vector, factor_for_many, outflow, without_loops
from petrijax.exact.regenerative.unfolding import Outcome, Unfolding

TOLERANCE = 1e-9  # of each state's firings, relative to themselves
ACCEPTABLE = 1e-8  # of all the firings, if rounding keeps the rare states from the tolerance
RAREST = 1e-20  # of the busiest state: rarer ones are not resolved
_ROUNDS, _KRYLOV = 20, 80  # about twice what the hardest nets that were tried took
# Within a round, a long tail is cut off at this chance. Each round's residual has all of it.
_ROUGH_TAIL = 1e-5


class NoConvergence(Exception):
    """The iteration found no evidence that its answer is accurate."""


class Iteration:
    """`starts` is the stationary solution, and `references` has a busy state of each class."""

    @np.errstate(all="ignore")  # An overflow fails the test of convergence.
    def __init__(self, unfolding: Unfolding) -> None:
        self.unfolding, self.leaving = unfolding, unfolding.leaving()
        self.rough = unfolding.shortened(_ROUGH_TAIL)
        self.reduction = 1e-6 if self.rough is unfolding else 1e-4
        means = np.append(unfolding.process.means, 1)[unfolding.owner]
        self.is_instant = (means == 0) & (np.arange(len(means)) < unfolding.size)
        self.pace = 1 / np.where(means > 0, means, 1)
        even = np.maximum(self.rough.lift(1.0 * unfolding.is_start), 0)
        hazards, best = self._hazards(even), np.inf
        for _ in range(_ROUNDS):
            self._approximate(hazards)
            starts, scale = self.starts, self._scale(self.starts, RAREST)
            outcome = unfolding.lift(starts)
            imbalance = unfolding.arrivals(outcome) - starts * self.leaving
            change, size, left = self._correct(imbalance, scale, False)
            # A guess that is decades too high is corrected a few of them at a time.
            change = np.maximum(change, (self.reduction - 1) * starts)
            # Under the noise of the correction the hazards would be wild. Even starts hide it.
            noise = 100 * self.reduction * np.clip(size, TOLERANCE, 1) * RAREST
            outcome += self.rough.lift(change) + noise * (starts * self.leaving).max() * even
            stays, firings = outcome = np.maximum(outcome, 0)
            misses = np.abs(firings - hazards * stays) * (firings > 0) * ~self.is_instant
            worst = np.max(misses / (firings + RAREST * firings.max() + 1e-300))
            is_stalled = worst > best / 2 and misses.sum() <= ACCEPTABLE * firings.sum()
            if (left < 0.1 or size < TOLERANCE) and (worst < TOLERANCE or is_stalled):
                return
            hazards, best = self._hazards(outcome), min(best, worst)
        raise NoConvergence

    @np.errstate(all="ignore")
    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        """The change of the starts that offsets an imbalance `b` of their flows."""
        if transpose:
            # Only a value that the scale of a class leaves alone can be offset. That is so of
            # every answer, but for rounding.
            b, ours = b.copy(), self.references
            b[ours] -= np.bincount(self.label, b * self.starts, len(b))[ours] / self.starts[ours]
        guess, solution = np.abs(self._precondition(b, transpose)), np.zeros(len(b))
        if not guess.any():
            return solution
        scale, residual, best = np.full(len(b), guess.max()), b, np.inf
        if not transpose:
            flows = self.starts @ self.leaving
            scale = self._scale(guess + self.starts * (guess @ self.leaving / (flows or 1)), 1e-12)
        for _ in range(_ROUNDS):
            change, size, left = self._correct(residual, scale, transpose)
            solution += change
            # The error is then about what this round's correction leaves of its own size.
            if size * max(left, 10 * self.reduction) < TOLERANCE * 100:
                return solution
            if not size < best:
                break
            residual, best = b - self._apply(self.unfolding, solution, transpose), size
        raise NoConvergence

    def _hazards(self, outcome: Outcome) -> Vector:
        stays, firings = outcome
        hazards = np.divide(firings, stays, out=self.pace.copy(), where=stays > 0)
        return np.clip(hazards, 1e-60 * self.pace, 1e30 * self.pace)

    def _approximate(self, hazards: Vector) -> None:
        """Solve the Markov chain with these hazards."""
        unfolding = self.unfolding
        moves = unfolding.rates * ~self.is_instant[unfolding.source]
        rates = np.where(unfolding.fires, hazards[unfolding.source], moves)
        self.matrix = without_loops(unfolding.matrix(rates))
        self.fresh = unfolding.matrix(rates * ~unfolding.keeps)
        self.stays, self.label, closed = CTMC(self.matrix, unfolding.is_start).stationary()
        self.starts = np.where(unfolding.is_free, self.stays, self.stays @ self.fresh)
        is_reference = closed & (self.label == np.arange(len(closed)))
        leaving = outflow(self.matrix)
        self._exits, self._solver = is_reference * np.where(leaving > 0, leaving, 1), None
        # Each class's busiest start.
        order = np.argsort(-self.starts * self.leaving * closed - 1e-300 * (self.starts > 0))
        firsts = order[np.unique(self.label[order], return_index=True)[1]]
        self.references = firsts
        self.label = firsts[np.searchsorted(self.label[firsts], self.label)]

    def _scale(self, sizes: Vector, floor: float) -> Vector:
        """The sizes, raised to a share of the greatest flow."""
        leaving = np.where(self.leaving > 0, self.leaving, 1)
        return sizes + floor * (sizes * leaving).max() / leaving

    def _apply(self, unfolding: Unfolding, y: Vector, transpose: bool) -> Vector:
        """The imbalance that `y` offsets."""
        if transpose:
            return y * self.leaving - unfolding.pull(unfolding.worth_of_arrivals(y))
        return y * self.leaving - unfolding.arrivals(unfolding.lift(y))

    def _precondition(self, b: Vector, transpose: bool) -> Vector:
        """The inverse of `_apply` for the Markov chain."""
        solver: Any = self._solver or factor_for_many(self.matrix, self._exits)
        self._solver, is_free = solver, self.unfolding.is_free
        is_entry = self.unfolding.is_start & ~is_free
        if transpose:
            worth = solver.solve(b * is_free + self.fresh @ (b * is_entry), True)
            return (worth + b * is_entry) * self.unfolding.is_start
        stays = solver.solve(b)
        return stays * is_free + (b + stays @ self.fresh) * is_entry

    def _correct(self, b: Vector, scale: Vector, transpose: bool) -> tuple[Vector, float, float]:
        """What roughly offsets `b`, its size in units of `scale`, and the share that it leaves."""

        def seen(y: Vector) -> Vector:
            imbalance = self._apply(self.rough, y * scale, transpose)
            return self._precondition(imbalance, transpose) / scale

        step, shares = self._precondition(b, transpose), [0.0]
        scale = scale + np.abs(step)  # as a guess may be decades too low
        if not np.isfinite(step).all():
            raise NoConvergence
        y, _ = gmres(
            LinearOperator((len(b),) * 2, seen, dtype=float),
            step / scale,
            rtol=self.reduction,
            atol=TOLERANCE / 100,
            restart=_KRYLOV,
            maxiter=1,
            callback=shares.append,
            callback_type="pr_norm",
        )
        return y * scale, max(np.abs(y).max(), np.abs(step / scale).max()), shares[-1]
