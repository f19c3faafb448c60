"""The direct method with a dependency graph and a tree of sums, one replica at a time.

A step is a stretch of many firings. What concerns the whole net is done once in each, for all the
replicas together, and a firing touches only the places that it changes and the rows that read them.

XLA updates an array in place only if every read of it is sure to come first. So each read here is
of an array's latest value, or feeds that array's own update.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.kernels.direct import DirectMethod
from petrijax.sim.kernels.interface import Flags, Indices, Marking, PerReplica, Step, Stretch, Tally
from petrijax.sim.kernels.selection import total
from petrijax.sim.kernels.states import along, origin, state_of
from petrijax.sim.kernels.wide import sum_tree
from petrijax.sim.kernels.wide.dependencies import Graph, Lists, all_rows, at, graph, one_row
from petrijax.sim.kernels.wide.sum_tree import Nodes, put
from petrijax.sim.runtime.philox import Block, exponential, philox, uniform
from petrijax.support.compiling import barrier
from petrijax.support.statistics import Fields

_STRETCH = 8  # firings for each place and transition, so that the rest of a step costs about 1%
_DRAWS = 64  # made at a time, by vector instructions


class Stretched(NamedTuple):
    marking: Marking
    is_running: Flags
    events: Indices  # in the last step
    clocks: None = None


@dataclass(frozen=True)
class LogarithmicMethod(DirectMethod):
    """The direct method at a cost that grows as the logarithm of the net (Li and Petzold, 2006)."""

    longest_chunk: ClassVar = 1
    fires_singly: ClassVar = False

    def step_size(self, net: CompiledNet) -> int:
        gain = max(tokens for rule in net.wiring.rules for _, tokens in (*rule.changes, (0, 1)))
        wanted = _STRETCH * (len(net.marking) + len(net.rates))
        # A step must not overflow 32 bits unnoticed.
        return max(min(wanted, 2**28 // gain) // _DRAWS, 1) * _DRAWS

    def init(self, net: CompiledNet, marking: Marking) -> Any:
        events = jnp.zeros(marking.shape[1], np.int32)
        return Stretched(marking, events > 0, events)

    def resume(self, net: CompiledNet, block: Block, now: Stretched) -> Stretched:
        return now._replace(is_running=block.is_real)

    def ahead(self, block: Block, steps: Int[Array, " chunk"]) -> Any:
        return steps

    def step(
        self, net: CompiledNet, block: Block, now: Any, left: Array, row: Any, tally: Tally
    ) -> tuple[Any, PerReplica, PerReplica, Fields]:
        walker = _Walker(net, graph(net.wiring, tally.averages), tally, self.step_size(net))

        def walk(own: tuple[_Walk, Array, Array]) -> _Walk:
            start, number, time = own
            end = walker.walk(start, time, lambda steps: philox(block.seed, number, row + steps))
            return end._replace(tree=())

        starts = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), walker.start(now))
        ends = jax.lax.map(walk, (starts, block.numbers, left))
        end = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), ends)
        stretch = walker.stretch(end)
        # The last stay, which no firing ends, is tallied like any other kernel's.
        stays = ~end.goes_on & ~state_of(net, end.marking).vanishing() & (left > stretch.time)
        rest = jnp.where(stays, left - stretch.time, 0)
        gains = tally(net, Step(end.marking, rest, rest, rest + np.inf))
        gains = jax.tree.map(jnp.add, gains, tally.of_stretch(net, stretch))
        fired = jnp.where(end.events > 0, end.fired.astype(np.float32), np.inf)
        return Stretched(end.marking, end.goes_on, end.events), stretch.time + rest, fired, gains

    def is_running(self, now: Any, fired: PerReplica) -> Flags:
        return now.is_running

    def events(self, before: Stretched, after: Stretched, fired: Array) -> Indices:
        return after.events


class _Walk(NamedTuple):
    """One replica within a stretch. An account is brought up to date only when its value changes.

    It has the reading of its clock at that time, then its values, then their integrals. Rank 0 has
    the time for a clock, and the others the sum of 1 / the total weight while they are the highest.
    """

    marking: Int[Array, " places"]
    tree: sum_tree.Tree
    clocks: Float[Array, "ranks words"]
    places: Float[Array, "places account"] | None
    rows: Float[Array, "rows account"] | None
    histograms: tuple[Float[Array, " bins"], ...]
    firings: Float[Array, "transitions sums"]  # their number, then their slopes of log intensity
    events: Int[Array, ""]
    fired: Int[Array, ""]
    goes_on: Bool[Array, ""]


class _Walker:
    def __init__(self, net: CompiledNet, found: Graph, tally: Tally, most: int) -> None:
        self.net, self.graph, self.tally, self.most = net, found, tally, most
        self.nudges = tally.nudges(net.wiring)
        self.has_rows = tally.averages or tally.parameters is not None
        # In 32 bits a clock carries its rounding error, or a short stay would take no time.
        self.words = 1 if jax.config.read("jax_enable_x64") else 2

    def start(self, now: Stretched) -> _Walk:
        """Every replica's, along the last axis."""
        net, marking, count = self.net, now.marking, len(self.net.rates)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((*shape, marking.shape[1]))

        def accounts(values: Float[Array, "rows values replicas"]) -> Array:
            return jnp.hstack([zeros(len(values), self.words), values, jnp.zeros_like(values)])

        nodes, values = self._with_slopes(lambda net: all_rows(self.graph, net, marking), axis=1)
        held = _powers(marking - origin(net)[:, None], axis=1)
        return _Walk(
            marking,
            sum_tree.build(barrier(self._leaves(jax.tree.map(lambda rows: rows[:count], nodes)))),
            zeros(self.graph.ranks.max() + 1, self.words),
            accounts(held) if self.tally.averages else None,
            accounts(values) if self.has_rows else None,
            tuple(zeros(top + 1) for _, top in self.tally.histograms),
            zeros(count, 1 + len(self.nudges)),
            jnp.zeros_like(now.events),
            jnp.zeros_like(now.events, np.uint32),
            now.is_running,
        )

    def walk(self, start: _Walk, left: Float[Array, ""], draw: Callable[[Array], Any]) -> _Walk:
        def some_events(now: _Walk) -> _Walk:
            first, bits = now.events, draw(now.events + np.arange(_DRAWS, dtype=np.int32))
            draws = barrier(jnp.stack([exponential(bits), uniform(bits)], axis=1))

            def event(now: _Walk) -> _Walk:
                return self._event(now, left, *at(draws, (now.events - first).astype(np.uint32)))

            return jax.lax.while_loop(lambda x: x.goes_on & (x.events < first + _DRAWS), event, now)

        return jax.lax.while_loop(lambda x: x.goes_on & (x.events < self.most), some_events, start)

    def stretch(self, end: _Walk) -> Stretch:
        """What the replicas, along the last axis, did up to their last firings."""
        count, time = len(self.net.rates), end.clocks[0]
        found = Stretch(total(time), end.firings[:, 0], end.firings[:, 1:].swapaxes(0, 1))
        if end.rows is not None:
            clocks = end.clocks[self.graph.ranks].swapaxes(0, 1)
            integrals = self._integrals(end.rows.swapaxes(0, 1), clocks)
            found = found._replace(expected=integrals[:, :count])
        if end.places is None:
            return found
        places = end.places.swapaxes(0, 1)
        terms = [
            jnp.stack([total(each[first:last]) for each in integrals])
            for first, last in _spans(self.graph.terms, count)
        ]
        histograms = [
            bins
            + (np.arange(top + 1)[:, None] == jnp.minimum(end.marking[place], top))
            * self._elapsed(places[:, place], time)
            for (place, top), bins in zip(self.tally.histograms, end.histograms, strict=True)
        ]
        return found._replace(
            held=self._integrals(places, time[:, None]),
            measures=jnp.stack(terms, axis=1) if terms else integrals[:, :0],
            histograms=tuple(histograms),
        )

    def _event(self, now: _Walk, left: Array, delay: Array, draw: Array) -> _Walk:
        rate, rank = sum_tree.root(now.tree)
        # An invalid rate halts its replica, in the marking where the loop will then find it.
        wait = delay / jnp.where(rate < np.inf, jnp.abs(rate), 0)
        fires = sum(now.clocks[0], wait) < left
        if rank is not None:
            fires, wait = (
                jnp.where(rank > 0, wait < np.inf, fires),
                jnp.where(rank > 0, 1 / rate, wait),
            )
        rank = jnp.uint32(0) if rank is None else rank.astype(np.uint32)
        fired = sum_tree.choose(now.tree, draw)
        fired, fires, rank, wait = barrier((fired, fires, rank, jnp.where(fires, wait, 0)))

        sums = jnp.ones(1)
        if self.nudges:
            values = at(now.rows, fired)[self.words :][: 1 + len(self.nudges)]
            fired, sums = barrier(
                (fired, jnp.where(values == 0, 0, values / values[0]).at[0].set(1))
            )
        now = now._replace(
            clocks=put(now.clocks, rank, _advanced(at(now.clocks, rank), wait)),
            firings=put(now.firings, fired, at(now.firings, fired) + jnp.where(fires, sums, 0)),
            events=now.events + fires,
            fired=jnp.where(fires, fired, now.fired),
            goes_on=fires,
        )
        return _for_each(self.graph.changed, fired, fires, self._change, now)

    def _change(self, arc: Array, now: _Walk) -> _Walk:
        place = at(self.graph.changed.entries, arc)
        change = at(self.graph.changes, arc).astype(now.marking.dtype)
        now = now._replace(marking=put(now.marking, place, at(now.marking, place) + change))
        if now.places is not None:
            tokens, account, time = at(now.marking, place), at(now.places, place), now.clocks[0]
            histograms = []
            if now.histograms:
                account = barrier(account)
            for (own, top), bins in zip(self.tally.histograms, now.histograms, strict=True):
                index = jnp.minimum(tokens - change, top).astype(np.uint32)
                stay = jnp.where(place == own, self._elapsed(account, time), 0)
                histograms.append(put(bins, index, at(bins, index) + stay))
            held = _powers(tokens - at(origin(self.net), place), axis=0)
            places = put(now.places, place, self._updated(account, time, held))
            now = now._replace(places=places, histograms=tuple(histograms))

        def refresh(reader: Array, parts: tuple[sum_tree.Tree, Any]) -> tuple[sum_tree.Tree, Any]:
            return self._refresh(now, at(self.graph.readers.entries, reader), *parts)

        tree, rows = _for_each(self.graph.readers, place, True, refresh, (now.tree, now.rows))
        return now._replace(tree=tree, rows=rows)

    def _refresh(
        self, now: _Walk, row: Array, tree: sum_tree.Tree, rows: Any
    ) -> tuple[sum_tree.Tree, Any]:
        count = len(self.net.rates)
        node, values = self._with_slopes(lambda net: one_row(self.graph, net, now.marking, row), 0)
        if rows is not None:
            rank = at(self.graph.ranks, row).astype(np.uint32) if len(now.clocks) > 1 else 0
            rows = put(rows, row, self._updated(at(rows, row), now.clocks[rank], values))
        # The terms of measures all go to a last leaf, which stays empty.
        if len(self.graph.form) > count:
            node = node._replace(weight=jnp.where(row < count, node.weight, 0))
        return sum_tree.with_leaf(tree, jnp.minimum(row, count), self._valid(node)), rows

    def _with_slopes(self, read: Callable[[CompiledNet], Nodes], axis: int) -> tuple[Nodes, Array]:
        """Rows, and their weights followed by the slopes of those."""
        nodes = read(self.net)
        slopes = [along(lambda net: read(net).weight, self.net, nudge) for nudge in self.nudges]
        return nodes, jnp.stack([nodes.weight, *slopes], axis=axis)

    def _leaves(self, nodes: Nodes) -> Nodes:
        return jax.tree.map(lambda rows: jnp.pad(rows, ((0, 1), (0, 0))), self._valid(nodes))

    def _valid(self, nodes: Nodes) -> Nodes:
        if not any(rule.law for rule in self.net.wiring.rules):
            return nodes
        return nodes._replace(weight=jnp.where(nodes.weight < 0, np.nan, nodes.weight))

    def _elapsed(self, account: Array, clock: Array) -> Array:
        return sum(clock[word] - account[word] for word in range(self.words))  # type: ignore[return-value]

    def _integrals(self, account: Array, clock: Array) -> Array:
        values, integrals = jnp.split(account[self.words :], 2)
        elapsed = self._elapsed(account, clock)
        # A value need not be finite while its clock stands still.
        return integrals + jnp.where(elapsed > 0, values * elapsed, 0)

    def _updated(self, account: Array, clock: Array, values: Array) -> Array:
        return jnp.concatenate([clock, values, self._integrals(account, clock)])


def _for_each(lists: Lists, which: Array, is_wanted: Any, body: Any, state: Any) -> Any:
    first = at(lists.starts, which)
    return jax.lax.fori_loop(
        first, jnp.where(is_wanted, at(lists.starts, which + 1), first), body, state
    )


def _spans(lists: Lists, offset: int) -> list[tuple[int, int]]:
    ends = (lists.starts + offset).tolist()
    return list(pairwise(ends))


def _powers(tokens: Array, axis: int) -> Array:
    return jnp.stack([tokens.astype(float), tokens.astype(float) ** 2], axis=axis)


def _advanced(clock: Float[Array, " words"], time: Array) -> Float[Array, " words"]:
    """A second word takes up the rounding error of the first (Knuth's two-sum)."""
    if len(clock) == 1:
        return clock + time
    high = clock[0] + time
    part = high - clock[0]
    return jnp.stack([high, clock[1] + ((clock[0] - (high - part)) + (time - part))])
