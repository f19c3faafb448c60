"""The forward equation of a chain at one instant, with its variational equations.

A *state* has a row for each marking and then each counter. Its first column is the probability or
the count. The others are derivatives: by the variables of the laws, and by each transition's rate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import coo_array, csr_array

from petrijax.exact.ctmc import rate_matrix
from petrijax.exact.inhomogeneous.laws import Laws
from petrijax.exact.linear import Vector, factor, outflow, reachable
from petrijax.statespace import Graph

State = Float[np.ndarray, "rows columns"]


class Rates(NamedTuple):
    values: Float[np.ndarray, " edges"]
    by_variable: Float[np.ndarray, "edges variables"]
    by_rate: Float[np.ndarray, " edges"]


class Passage(NamedTuple):
    """From the flow into the vanishing markings, their stays. Mass is lost in those `stuck`."""

    solve: Callable[[Any], Any]
    stuck: Bool[np.ndarray, " vanishing"]


class Equation:
    def __init__(
        self,
        graph: Graph,
        laws: Laws,
        rates: Float[np.ndarray, " transitions"],
        timed: Bool[np.ndarray, " states"],
        gains: Float[np.ndarray, "counters edges"],
    ) -> None:
        _, self.source, self.target, self.transition = graph
        self.laws, self.entries, self.timed = laws, rates[self.transition], timed
        self.vanishing, self.holds = (
            np.flatnonzero(~timed),
            np.append(timed, [True] * len(gains)) > 0,
        )
        self.is_weight, self._edges = ~timed[self.source], np.arange(len(self.source))
        moves, (counter, counted) = self._edges[self.source != self.target], np.nonzero(gains)
        changes = np.concatenate([np.repeat([1, -1], len(moves)), gains[counter, counted]])
        rows = np.concatenate([self.target[moves], self.source[moves], len(timed) + counter])
        places = rows, np.concatenate([moves, moves, counted])
        self.changes = coo_array((changes, places), (len(self.holds), len(self.source)))
        self._changes = csr_array(self.changes)
        self._weights: Any = None
        self._passage: Passage

    def rates(self, factors: Float[np.ndarray, "cases variables+1"]) -> Rates:
        by_rate = factors.take(self.laws.row, axis=0) * self.laws.busy[:, None]
        scaled = by_rate * self.entries[:, None]
        return Rates(scaled[:, 0], scaled[:, 1:], by_rate[:, 0])

    def fastest(self, rates: Float[np.ndarray, " edges"]) -> float:
        """The greatest sum of these rates out of a tangible marking."""
        moves = rates * ~self.is_weight * (self.source != self.target)
        return np.bincount(self.source, moves).max(initial=0)

    def drift(self, state: State, rates: Rates) -> State:
        """The flow into each row less that out of it. Vanishing markings hold their stays."""
        flows, first = state.take(self.source, axis=0), 1 + rates.by_variable.shape[1]
        mass = flows[:, 0].copy()
        flows *= rates.values[:, None]
        if min(first, state.shape[1]) > 1:
            flows[:, 1:first] += mass[:, None] * rates.by_variable
        if state.shape[1] > first:
            flows[self._edges, first + self.transition] += mass * rates.by_rate
        return self._changes @ flows

    def settle(self, state: State, rates: Rates, source: Any = 0.0) -> tuple[State, State]:
        """The state with its stays in vanishing markings, and how fast it changes."""
        if not len(self.vanishing):
            return state, self.drift(state, rates) + source
        state, solve = state * self.holds[:, None], self.passage(rates).solve
        change = self.drift(state, rates) + source
        # The derivatives of the stays need the stays themselves.
        for columns in [slice(1), slice(1, None)][: state.shape[1]]:
            state[self.vanishing, columns] = solve(change[self.vanishing, columns])
            change = self.drift(state, rates) + source
        return state, change * self.holds[:, None]

    def with_stays(self, state: State, rates: Rates) -> State:
        return self.settle(state, rates)[0] if len(self.vanishing) else state

    def passage(self, rates: Rates) -> Passage:
        weights = rates.values[self.is_weight]
        if not np.array_equal(weights, self._weights):
            self._weights, self._passage = weights, self._eliminate(weights)
        return self._passage

    def _eliminate(self, weights: Vector) -> Passage:
        source, target = self.source[self.is_weight], self.target[self.is_weight]
        size, leaves = len(self.vanishing), self.timed[target]
        source, target = (np.searchsorted(self.vanishing, each) for each in (source, target))
        exits = np.bincount(source, weights * leaves, size)
        if leaves.all():
            leaving = np.where(exits > 0, exits, 1)[:, None]
            return Passage(lambda inflow: inflow / leaving, exits == 0)
        ends = source[~leaves].astype(np.int32), target[~leaves].astype(np.int32)
        inner = rate_matrix(*ends, weights[~leaves], range(size), size)
        stuck = ~reachable(csr_array(inner.T), exits > 0)
        return Passage(factor(inner, exits + stuck * (1 + outflow(inner))).solve, stuck)
