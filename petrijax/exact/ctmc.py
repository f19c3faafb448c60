"""A continuous-time Markov chain with concrete rates, and what is solved on it, in SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array

from petrijax.errors import AnalysisError
from petrijax.exact import linear
from petrijax.exact.linear import (
    Solver,
    Vector,
    keep_entries,
    outflow,
    reachable,
    restrict,
    sources,
)
from petrijax.exact.linear.copies import TwoCopies
from petrijax.exact.series import Path, Times
from petrijax.exact.uniformisation import Evolution
from petrijax.support.cores import one_blas_thread

Mask = Bool[np.ndarray, " states"]
Labels = Int[np.ndarray, " states"]

# Of each state's outflow: too little to matter, and its reciprocal leaves room within the floats.
_LEAK = 1e-250
# A reference state may be visited this many times less than another, which costs the derivatives
# as many digits. Beyond that the busiest state takes its place, for a few tries.
_REFERENCE_SLACK, _TRIES = 1e4, 3


def rate_matrix(
    source: Int[np.ndarray, " edges"],
    target: Int[np.ndarray, " edges"],
    rates: Float[np.ndarray, " edges"],
    rows: range,
    states: int,
) -> csr_array:
    """These rows of the matrix of rates between different states."""
    moves = (source != target) & (rates != 0)
    entries = rates[moves], (source[moves] - rows.start, target[moves])
    return csr_array(entries, shape=(len(rows), states))


@dataclass
class CTMC:
    """A chain that starts in its first state. Time passes only in the `timed` ones."""

    matrix: csr_array
    timed: Mask
    factor: Callable[[csr_array, Vector], Solver] = linear.factor
    is_doubled: bool = False  # whether it is as `TwoCopies` describes
    xp: ClassVar[Any] = np

    def total(self, values: Vector, states: Labels) -> Vector:
        """The sum of the values that belong to each state."""
        return np.bincount(states, values, len(self.timed))

    def inflow(self, masses: Path) -> Path:
        """The flow into each state from the others."""
        return masses @ self.matrix

    def only_from(self, states: Mask) -> "CTMC":
        """The chain with every other state made absorbing."""
        return replace(self, matrix=keep_entries(self.matrix, states[sources(self.matrix)]))

    def restarted(self, ends: Mask) -> "CTMC":
        """The chain that waits a time of 1 in any of `ends`, and then starts afresh."""
        last, states = np.flatnonzero(ends).astype(np.int32), range(len(ends))
        restarts = rate_matrix(last, 0 * last, np.ones(len(last)), states, len(states))
        return CTMC(self.only_from(~ends).matrix + restarts, self.timed | ends)

    def closed_classes(self) -> Labels:
        """A number shared by each set of states that is never left, and -1 outside them."""
        count, label = csgraph.connected_components(self.matrix, connection="strong")
        if count == 1:
            return label
        origin = label[sources(self.matrix)]
        is_left = np.zeros(count, bool)
        is_left[origin[origin != label[self.matrix.indices]]] = True
        return np.where(is_left[label], -1, label)

    def classify(self) -> tuple[Mask, Mask]:
        """The states that are reached, and those in a closed class where no time passes."""
        reached = reachable(self.matrix, np.arange(len(self.timed)) == 0)
        if self.timed.all():
            return reached, ~self.timed
        label = self.closed_classes()
        return reached, (label >= 0) & ~np.isin(label, label[self.timed])

    def destinations(self) -> tuple[Labels, Mask]:
        """For each state, one that stands for a closed class it leads to; and if it lies in it."""
        label = self.closed_classes()
        closed = label >= 0
        return _busiest(1.0 * closed, label[self._nearest(closed)], closed), closed

    @one_blas_thread()
    @np.errstate(all="ignore")  # An overflow fails the check of the reference states.
    def stationary(self) -> tuple[Vector, Labels, Mask]:
        """The stationary distribution of each closed class, scaled to 1 at a reference state.

        Also, for each state, the reference of a class that it leads to, and whether it lies in it.
        The reference is a busy state: relative to a rare one the probabilities could overflow, and
        their derivatives would cancel.
        """
        label, leaving = self.closed_classes(), outflow(self.matrix)
        closed, relative, is_settled = label >= 0, np.zeros(len(label)), True
        if (moving := closed & (leaving > 0)).any():
            inside = restrict(self.matrix, moving)
            relative[moving], is_settled = _filled(inside)
        label = label[self._nearest(closed)]
        for _ in range(_TRIES):
            reference = _busiest(relative * leaving, label, closed)
            is_reference = reference == np.arange(len(reference))
            relative = np.where(moving, relative / relative[reference], is_reference)
            if not is_settled:
                # An exit and an equal source at the reference give a solution of 1 there.
                exits = (is_reference * leaving)[moving]
                relative[moving] = self.factor(inside, exits).solve_positive(
                    exits, relative[moving]
                )
            if np.all(relative * leaving <= _REFERENCE_SLACK * leaving[reference]):
                return relative, reference, closed
            is_settled = not moving.any()
        raise AnalysisError("the chain's probabilities lie too many decades apart to be computed")

    def occupancy(
        self, exits: Vector, masses: Path, transpose: bool = False, *, keeps_rare: bool = False
    ) -> Path:
        """The time that each row's mass spends in each state, before it leaves by `exits`.

        With `keeps_rare`, even a large chain's tiny times keep their digits.
        """
        if not np.isfinite(masses).all():
            return np.full(masses.shape, np.nan)
        # Leaving out what no mass can reach saves work, and keeps its zeros exact.
        starts: Any = masses.any(axis=0)
        used = np.ones(len(exits), bool) if transpose else reachable(self.matrix, starts)
        times = np.zeros(masses.shape)
        if used.any():
            solver = self.factor(restrict(self.matrix, used), exits[used])
            for time, mass in zip(times, masses, strict=True):
                if keeps_rare and not transpose and mass.min() >= 0 < mass.max():
                    time[used] = solver.solve_positive(mass[used])
                else:
                    time[used] = solver.solve(mass[used], transpose)
        return times

    def evolution(self, accumulates: bool) -> Evolution:
        factor = TwoCopies if self.is_doubled else linear.factor
        return Evolution(self.matrix, self.timed, accumulates, factor)

    def path(self, start: Vector, times: Times, accumulates: bool = False) -> Path:
        """The distribution over the timed states at each time; then its integrals, if wanted."""
        return self.evolution(accumulates).path(start, times)

    def _nearest(self, closed: Mask) -> Labels:
        """For each state, the first `closed` one that it can reach."""
        if closed.all():
            return np.arange(len(closed))
        options = {"unweighted": True, "min_only": True, "return_predecessors": True}
        return csgraph.dijkstra(self.matrix.T, indices=np.flatnonzero(closed), **options)[2]


def _filled(rates: csr_array) -> tuple[Vector, bool]:
    """The stay in each state of closed classes, given a tiny source and leak in every one.

    That makes the system regular, and each class fills up in its long-run proportions. Also
    returns whether the source is so far below every flow that it changes no digit.
    """
    source = np.broadcast_to(_LEAK**0.5, rates.shape[0])
    stays = linear.factor_for_positive(rates, _LEAK * outflow(rates)).solve_positive(source)
    return stays, bool(
        np.isfinite(stays).all() and stays.min() * rates.data.min() > 1e30 * source[0]
    )


def _busiest(visits: Vector, label: Labels, closed: Mask) -> Labels:
    """For each state, the most visited `closed` state that has its label."""
    visits = np.where(closed, np.nan_to_num(visits), -1)
    most = np.zeros(label.max() + 1)
    np.maximum.at(most, label, visits)
    best, busiest = np.flatnonzero(visits == most[label]), np.zeros(len(most), np.int32)
    busiest[label[best]] = best
    return busiest[label]
