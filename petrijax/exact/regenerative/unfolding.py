"""The graph of markings, unfolded so that each state has at most one running clock.

A tangible marking has one clock or none. A vanishing one may be passed with a clock running or with
all of them fresh, so it has a copy for each clock that it keeps.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from petrijax.exact.linear import Vector, outflow
from petrijax.exact.regenerative.graph import ClockedGraph
from petrijax.exact.regenerative.subordinated import Subordinated

Outcome = Float[np.ndarray, "2 states"]  # the stay in each state, and how often a clock runs out

# The chance of a delay beyond which its chain is held still. Iteration resolves less, and pays for
# the length of the tail many times over.
_DENSE_TAIL, _ITERATED_TAIL = 1e-22, 1e-13


class Clock(NamedTuple):
    members: Int[np.ndarray, " members"]
    edges: Int[np.ndarray, " edges"]
    chain: Subordinated


class Unfolding:
    """The markings, and then the copies. `marking` and `edge` give the originals.

    An edge `keeps` the running clock, `fires` it, or is among the `restarts`, after which any clock
    is fresh. A state `is_free` if no clock runs, and `is_start` if it is free or one can start.
    """

    def __init__(self, process: ClockedGraph) -> None:
        self.process, self.size = process, len(process.timed)
        arrays: Any = process.source, process.target, process.clock, process.timed, process.enabled
        source, target, clock, timed, enabled = arrays
        fires = (clock >= 0) & (process.rates > 0)
        is_move = (clock < 0) & (source != target)
        owner = np.full(self.size, -1)
        owner[source[fires]] = clock[fires]
        self.used = np.unique(clock[fires])

        originals = np.flatnonzero(fires | is_move)
        edges, sources, targets = [originals], [source[originals]], [target[originals]]
        markings, owners = [np.arange(self.size)], [owner]
        for index in self.used:
            is_copied, state = enabled[index] & ~timed, np.arange(self.size)
            state[is_copied] = sum(map(len, markings)) + np.arange(is_copied.sum())
            markings.append(np.flatnonzero(is_copied))
            owners.append(np.full(is_copied.sum(), index))
            own = (owner[sources[0]] == index) & is_move[originals]
            targets[0] = np.where(own, state[target[originals]], targets[0])
            edges.append(np.flatnonzero(is_move & is_copied[source]))
            sources.append(state[source[edges[-1]]])
            targets.append(state[target[edges[-1]]])
        self.marking, self.owner, self.edge, self.source, self.target = map(
            np.concatenate, (markings, owners, edges, sources, targets)
        )
        self.rates: Any = process.rates[self.edge]
        self.fires, self.is_free = fires[self.edge], self.owner < 0
        is_shared = self.owner[self.source] == self.owner[self.target]
        self.keeps = is_shared & ~self.is_free[self.source] & ~self.fires
        self.is_start = self.is_free.copy()
        self.is_start[np.append(self.target[~self.keeps], 0)] = True
        self.restarts = self.matrix(self.rates * ~(self.keeps | self.fires))
        self.firings = self.matrix(1.0 * self.fires)
        self.clocks: list[Clock] = []

    @property
    def dense_entries(self) -> int:
        """The size of the matrices from each clock's starts to its states."""
        owners = self.owner + 1
        return int(np.bincount(owners)[1:] @ np.bincount(owners, self.is_start)[1:])

    def matrix(self, rates: Float[np.ndarray, " edges"]) -> csr_array:
        """The matrix of these rates, loops included."""
        used, size = rates != 0, len(self.marking)
        ends = self.source[used].astype(np.int32), self.target[used].astype(np.int32)
        return csr_array((rates[used], ends), (size, size))

    def integrate(self, is_dense: bool) -> None:
        """Prepare each clock's subordinated chain."""
        self.clocks, process = [], self.process
        for index in self.used:
            members = np.flatnonzero(self.owner == index)
            edges = np.flatnonzero((self.owner[self.source] == index) & ~self.fires)
            source, target = (
                np.searchsorted(members, e[edges]) for e in (self.source, self.target)
            )
            target = np.where(self.keeps[edges], target, len(members))
            chain = Subordinated(
                process.names[index],
                process.delay(index),
                (source.astype(np.int32), target.astype(np.int32), self.rates[edges]),
                members < self.size,
                np.flatnonzero(self.is_start[members]),
                is_dense,
                _DENSE_TAIL if is_dense else _ITERATED_TAIL,
            )
            self.clocks.append(Clock(members, edges, chain))

    def shortened(self, tail: float) -> "Unfolding":
        """The same with each long tail cut off at this chance; itself if there is none."""
        short = copy.copy(self)
        short.clocks = [each._replace(chain=each.chain.shortened(tail)) for each in self.clocks]
        pairs = zip(short.clocks, self.clocks, strict=True)
        return self if all(ours.chain is theirs.chain for ours, theirs in pairs) else short

    def lift(self, starts: Vector) -> Outcome:
        outcome = np.array([starts * self.is_free, 0 * starts])
        for members, _, clock in self.clocks:
            outcome[:, members] = clock.run(starts[members[clock.entries]])
        return outcome

    def pull(self, values: Outcome) -> Vector:
        """The transpose of `lift`."""
        worth = values[0] * self.is_free
        for members, _, clock in self.clocks:
            worth[members[clock.entries]] = clock.pull(values[:, members])
        return worth

    def arrivals(self, outcome: Outcome) -> Vector:
        """The flow into each state with no clock running."""
        return outcome[0] @ self.restarts + outcome[1] @ self.firings

    def worth_of_arrivals(self, worth: Vector) -> Outcome:
        """The transpose of `arrivals`."""
        return np.array([self.restarts @ worth, self.firings @ worth])

    def leaving(self) -> Vector:
        """The flow out of each state for each unit of its start."""
        return np.where(self.is_free, outflow(self.restarts), 1.0 * self.is_start)

    def folded(self, outcome: Outcome) -> Outcome:
        """The sums over each marking's copies."""
        return np.array([np.bincount(self.marking, row) for row in outcome])
