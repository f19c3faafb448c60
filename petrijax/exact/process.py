"""A net's Markov chain: rates on the edges of its graph, and means over its markings."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real
from scipy.sparse import csr_array

from petrijax.exact.ctmc import CTMC, rate_matrix
from petrijax.exact.distributions import AnyCTMC, accumulate, evolve, limit, pass_vanishing
from petrijax.exact.faults import INVALID_ARC, INVALID_LAW, TIMELESS, Cause, Fault, fault
from petrijax.exact.traced import Mask, Path, Times, TracedCTMC
from petrijax.exact.truncation.region import Edge
from petrijax.model import CompiledNet, State
from petrijax.model.firing import invalid, weightless
from petrijax.statespace import Columns, Graph, block_size

Quantity = Callable[[State], Real[Array, "*rows markings"]]


class MarkingProcess:
    """The chain of a net, on a graph that holds at least its reachable markings.

    `counted` marks the markings that are tangible and `reached`. An open net's graph has an `edge`.
    """

    def __init__(
        self, net: CompiledNet, graph: Graph, throw: bool, edge: Edge | None = None
    ) -> None:
        self.net, self.graph, self.edge = net, graph, edge or Edge.none(graph)
        self._long_runs: dict[bytes, Path] = {}
        self.xp: Any = np if net.is_on_host else jnp
        self.ctmc: AnyCTMC
        self.timed: Mask
        self.reached: Mask
        self.counted: Mask
        self.faults: list[Fault]
        self._build(throw)

    def long_run(self, ends: Mask | None = None) -> Path:
        """The stay in each marking, as a row; with `ends`, of the chain `restarted` there."""
        if self.xp is not np:
            return self._long_run(ends)
        key = b"" if ends is None else ends.tobytes()  # Widening has asked for it already.
        if key not in self._long_runs:
            self._long_runs[key] = self._long_run(ends)
        return self._long_runs[key]

    def until_absorbed(self) -> tuple[Path, Mask]:
        """The stays before the chain enters a closed class, and the markings in those.

        A closed marking has the chance that it is the first. Both come from the renewal-reward
        theorem, which unlike the absorption equations keeps the digits of a rare end's derivative.
        """
        closed = self.ctmc.destinations()[1]
        renewed = self.long_run(closed)
        return renewed / (renewed[0] @ closed), closed

    def accumulated(self, times: Times) -> tuple[Path, Path]:
        """The stay in each marking at each time, and its integral until then."""
        path, stays = map(self._with_vanishing, accumulate(self.ctmc, times))
        return path, stays

    def firings(self, visits: Path) -> Float[Array, " edges"]:
        """How often each edge is taken, from one `long_run` or the like."""
        return visits[0, self.graph.source] * self.edge_rates()

    def transient(
        self, times: Times, gains: Float[Array, "counters edges"] | None = None
    ) -> tuple[Path, Float[Array, "times counters"]]:
        """The stay in each marking at each time, and the sums of `gains` over firings so far."""
        if gains is None:
            return self._with_vanishing(evolve(self.ctmc, times)), self.xp.zeros((len(times), 0))
        path, stays = self.accumulated(times)
        filling = [self.ctmc.total(flow, self.graph.source) for flow in gains * self.edge_rates()]
        return path, stays @ self.xp.stack(filling).T

    def absorbed(self, times: Times, ends: Mask) -> Path:
        """The distribution at each time, if nothing leaves the `ends`."""
        return evolve(self.ctmc.only_from(~ends), times)

    def at_each(self, times: Times, read: Callable[..., Any], *paths: Path) -> Any:
        """`read(process, *rows)` for each time and its row of the `paths`, at that time."""

        def at(time: Any, *rows: Any) -> Any:
            process = copy.copy(self)
            process.net = replace(self.net, time=time)
            return read(process, *rows)

        if self.xp is not np:
            return jax.vmap(at)(times, *paths)
        return jax.tree.map(lambda *rows: np.stack(rows), *map(at, times, *paths))

    def inflow(self, visits: Path) -> Path:
        """The flow into each marking that these stays send."""
        return self.ctmc.inflow(visits)

    def values(self, quantity: Quantity) -> Real[Array, "*rows states"]:
        """A quantity in each marking."""
        return self.xp.concatenate([quantity(state) for _, state in self._blocks()], axis=-1)

    def tokens(self, probabilities: Path) -> tuple[Float[Array, "times places"], ...]:
        """Each place's mean and standard deviation."""
        xp = self.xp
        means = self._mean(probabilities, lambda state: xp.asarray(state.marking, float))
        variance = xp.zeros_like(means)
        for columns, state in self._blocks(copies=len(means)):
            squares = (xp.asarray(state.marking, float) - means[..., None]) ** 2
            variance += (squares @ probabilities[:, columns, None])[..., 0]
        # The root of a variance of zero would spoil the gradient of every other figure.
        varies = variance > 0
        return means, xp.sqrt(xp.where(varies, variance, 1)) * varies

    def throughputs(self, visits: Path) -> Float[Array, "times transitions"]:
        return self._mean(visits, self._activity)

    def measures(
        self, probabilities: Path
    ) -> tuple[Float[Array, "times measures"], Bool[Array, " measures"]]:
        """Each measure's mean, and whether it is not finite in a marking that counts."""
        means = self._mean(probabilities, lambda state: self._finite(State.measures, state))
        likely = (probabilities > 0).any(axis=0)
        return means, self._anywhere(likely, lambda state: ~self.xp.isfinite(state.measures()))

    def edge_rates(self) -> Float[Array, " edges"]:
        """The rate or weight of each of the graph's firings, those that change nothing too."""
        return self.on_edges(self.values(self._activity))

    def on_edges(self, values: Float[Array, "transitions states"]) -> Float[Array, " edges"]:
        """The value for each firing; 0 for the spare edges of a graph built at run time."""
        edges = self.graph.transition, self.graph.source
        return values[edges] if self.xp is np else values.at[edges].get(mode="fill", fill_value=0)

    def _long_run(self, ends: Mask | None) -> Path:
        return limit(self.ctmc if ends is None else self.ctmc.restarted(ends))

    def _with_vanishing(self, stays: Path) -> Path:
        """Add the stays in vanishing markings that those in the tangible ones lead to."""
        if not self.net.wiring.immediate:
            return stays
        timed = self.ctmc.timed
        return stays + pass_vanishing(self.ctmc, self.ctmc.inflow(stays * timed) * ~timed) * ~timed

    def _blocks(self, copies: int = 1) -> Iterator[tuple[slice, State]]:
        """The markings, on the host in blocks so that memory does not grow with the net's width."""
        markings = self.graph.markings
        size = block_size(self.net.wiring) // copies + 1 if self.xp is np else markings.shape[1]
        for start in range(0, markings.shape[1], size):
            columns = slice(start, start + size)
            yield columns, self.net.at(markings[:, columns].astype(int))

    def _build(self, throw: bool) -> None:
        self.ctmc, unsound = self._concrete() if self.net.is_on_host else self._traced(throw)
        tangible = self.ctmc.timed
        reached, trapped = self.ctmc.classify()
        # A loop of immediate transitions with no way out makes the equations singular, even if it
        # is not reached. Counted as timed it does not, and it is refused only if it is reached.
        self.timed = self.ctmc.timed = tangible | trapped
        self.reached, self.counted = reached, reached & tangible
        self.faults = [
            *self._invalid_arcs(reached),
            self._fault(reached & unsound, invalid_laws, INVALID_LAW),
            self._fault(reached & trapped, lambda state: state.intensities() > 0, TIMELESS),
        ]

    def _concrete(self) -> tuple[CTMC, Any]:
        """The chain, and the markings in which some transition is invalid."""
        markings, source, target, transition = self.graph
        size = markings.shape[1]
        by_edge, by_state = Columns(float, np.int32), Columns(np.int32, bool, bool)
        for columns, state in self._blocks():
            rows = range(size)[columns]
            edges = slice(*np.searchsorted(source, np.array([rows.start, rows.stop], np.int32)))
            values = np.asarray(state.intensities())
            rates = values[transition[edges], source[edges] - rows.start]
            rates[rates == np.inf] = 0
            block = rate_matrix(source[edges], target[edges], rates, rows, size)
            by_edge.append(block.data, block.indices)
            by_state.append(
                np.diff(block.indptr), ~state.vanishing(), invalid_laws(state, values).any(0)
            )
        counts, tangible, unsound = by_state.arrays()
        indptr = np.append(0, counts).cumsum(dtype=np.int32)
        return CTMC(csr_array((*by_edge.arrays(), indptr), (size, size)), tangible), unsound

    def _traced(self, throw: bool) -> tuple[TracedCTMC, Mask]:
        _, source, target, _ = self.graph
        [(_, state)], rates = self._blocks(), self.edge_rates()
        rates = jnp.where((rates < 0) | (source == target), 0, rates)
        ctmc = TracedCTMC(source, target, rates, ~state.vanishing(), throw)  # type: ignore[arg-type]
        return ctmc, invalid_laws(state).any(axis=0)

    def _activity(self, state: State) -> Float[Array, "transitions markings"]:
        """The intensities, made finite."""
        if not any(rule.law for rule in self.net.wiring.rules):
            return self.xp.nan_to_num(state.intensities(), posinf=0)
        rates, weights = (self._finite(each, state) for each in (State.rates, State.weights))
        return self.xp.where(state.vanishing(), weights, rates)

    def _finite(self, quantity: Quantity, state: State) -> Float[Array, "rows markings"]:
        """A quantity, with zero where it is not finite."""
        values = quantity(state)
        finite = self.xp.isfinite(values)
        values = self.xp.where(finite, values, 0)
        if self.xp is np:
            return values
        # Masking alone would leave 0 × ∞ in the gradient. So where a value is not finite, the
        # gradient is taken in another marking, and then discarded.
        sound, markings = finite.all(axis=0), jnp.asarray(state.marking)
        safe = self.net.at(jnp.where(sound, markings, markings[:, jnp.argmax(sound), None]))
        return jnp.where(sound, quantity(safe), jax.lax.stop_gradient(values))

    def _mean(self, weights: Path, quantity: Quantity) -> Float[Array, "times rows"]:
        return sum(weights[:, columns] @ quantity(state).T for columns, state in self._blocks())  # type: ignore[return-value]

    def _invalid_arcs(self, reached: Mask) -> list[Fault]:
        return (
            [self._fault(reached, has_invalid_arc, INVALID_ARC)] if self.net.wiring.variable else []
        )

    def _fault(self, markings: Mask, flags: Quantity, cause: Cause) -> Fault:
        return fault(self._anywhere(markings, flags), self.net.names.transitions, cause)

    def _anywhere(self, markings: Mask, flags: Quantity) -> Bool[Array, " rows"]:
        """The rows of `flags` that are set in any of these markings."""
        found = [
            (flags(state) & markings[columns]).any(axis=1)
            for columns, state in self._blocks()
            if columns.start == 0 or markings[columns].any()
        ]
        return self.xp.stack(found).any(axis=0)


def invalid_laws(state: State, values: Any = None) -> Bool[Array, "transitions markings"]:
    """Where a rate or weight is negative or not finite, or all the competing weights are 0."""
    values = state.intensities() if values is None else values
    return invalid(values) | weightless(state, values)


def has_invalid_arc(state: State) -> Bool[Array, "transitions markings"]:
    """Where a transition could fire, but for a weight that is negative or fractional."""
    wiring = state.net.wiring
    is_outranked = state.outranking([wiring.rules[index] for index in wiring.immediate])
    return state.xp.stack([state.has_invalid_arc(r) & ~is_outranked(r) for r in wiring.rules])
