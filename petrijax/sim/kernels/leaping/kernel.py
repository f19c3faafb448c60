"""Tau-leaping at the estimated midpoint (Gillespie, J. Chem. Phys. 115, 2001).

A transition is critical if one firing would move a place by more than a leap may. Those fire
singly, as in the direct method, and end the leap (Cao, Gillespie and Petzold, J. Chem. Phys. 124,
2006). So where all places hold few tokens this is the direct method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet, State, Wiring
from petrijax.model.expressions import reads_time
from petrijax.sim.kernels.direct import DirectMethod, race
from petrijax.sim.kernels.interface import Flags, Indices, Marking, PerReplica, Step, Tally
from petrijax.sim.kernels.leaping.condition import LEAPS_A_BOX, strain
from petrijax.sim.kernels.leaping.poisson import poisson
from petrijax.sim.kernels.selection import has_fired, least, total
from petrijax.sim.kernels.states import after_firing, state_of
from petrijax.sim.runtime.philox import Block, philox, spare_uniform, uniform
from petrijax.support.compiling import barrier
from petrijax.support.statistics import Fields

# In a leap, all that flows in and out of a place is at most this many times its allowed move.
# Fast flows that cancel would otherwise inflate its variance.
_TURNOVER = 4
_SAFETY = 0.7  # the strain that the next box aims at
_MOST_UNROLLED = 12  # arcs of one node


class Leaper(NamedTuple):
    marking: Marking
    reach: Float[Array, "places replicas"]  # of the next box to try
    span: PerReplica  # likewise, in time
    time: PerReplica
    end: PerReplica  # the time at which this run ends; NaN before its first step
    events: Indices  # a leap counts as one, as it does in the cost
    is_running: Flags
    clocks: None = None


@dataclass(frozen=True)
class TauLeaping(DirectMethod):
    """In one leap, a place that anything reads moves by about `tolerance` of its tokens at most."""

    tolerance: float
    longest_chunk: ClassVar = 8
    fires_singly: ClassVar = False
    method: ClassVar = "leap"

    def init(self, net: CompiledNet, marking: Marking) -> Any:
        zero = jnp.zeros(marking.shape[1])
        return Leaper(
            marking, marking + zero, zero + np.inf, zero, zero, zero.astype(np.int32), zero > 0
        )

    def resume(self, net: CompiledNet, block: Block, now: Leaper) -> Leaper:
        return now._replace(end=now.end + np.nan, is_running=block.is_real)

    def ahead(self, block: Block, steps: Int[Array, " chunk"]) -> Any:
        return *super().ahead(block, steps), steps

    def view(self, net: CompiledNet, now: Leaper) -> CompiledNet:
        return replace(net, time=now.time) if net.wiring.readers_of_time else net

    def step(
        self, net: CompiledNet, block: Block, now: Any, left: Array, row: Any, tally: Tally
    ) -> tuple[Any, PerReplica, PerReplica, Fields]:
        (delay, bits, number), arcs, marking = row, _arcs(net.wiring), now.marking
        left = jnp.where(now.is_running & (left > 0), left, 0)
        now = now._replace(end=jnp.where(jnp.isnan(now.end), now.time + left, now.end))
        box, span, now = self._box(self.view(net, now), now, left)
        move = box / LEAPS_A_BOX
        spare = _across(arcs.by_transition, move, lambda tokens, move: move - abs(tokens), jnp.fmin)
        is_critical = barrier(arcs.is_single[:, None] | (spare < 0))

        def leaping(state: State) -> Array:
            rates = state.intensities()
            return barrier(jnp.where(~is_critical & (rates > 0) & (rates < np.inf), rates, 0))

        here = state_of(self.view(net, now), marking)
        longest = jnp.minimum(_longest_leap(arcs, leaping(here), move), span / (2 * LEAPS_A_BOX))
        longest = barrier(jnp.minimum(longest, left))
        # Each transition has a generator of its own, by its key.
        keys = block.seed[0] + 1 + np.arange(len(net.rates), dtype=np.uint32)[:, None]
        luck = barrier(philox((keys, block.seed[1]), block.numbers[None], number))

        # Rounding at random keeps the midpoint whole, and its mean right.
        half = race(here, block, longest, delay, bits, is_critical)[0] / 2
        midpoint = marking + _change(
            arcs, jnp.floor(half * leaping(here) + spare_uniform(luck)), now
        )
        midway = self.view(net, now._replace(time=now.time + half))
        middle = state_of(midway, barrier(midpoint))
        time, exposure, fired, rate = race(middle, block, longest, delay, bits, is_critical)
        leapt = barrier(poisson(barrier(leaping(middle) * time), barrier(uniform(luck))))

        change = _change(arcs, leapt, now)
        is_inside = barrier(total((abs(change) > box).astype(np.int32)) == 0)
        time, exposure, leapt = (jnp.where(is_inside, each, 0) for each in (time, exposure, leapt))
        fired = barrier(jnp.where(is_inside, fired, np.inf))
        gains = tally(midway, Step(barrier(midpoint), time, exposure, fired, leapt=leapt))
        after = after_firing(net, marking + jnp.where(is_inside, change, 0), fired)
        # A place that nears overflow stays full, for the loop to find.
        most = jnp.iinfo(after.dtype).max
        after = jnp.where(jnp.maximum(marking, after) > most // 4 * 3, most, after)
        is_halted = ~(rate < np.inf) | (here.vanishing() & ~has_fired(fired))
        now = now._replace(
            marking=after,
            time=now.end - (left - time),
            events=now.events + (has_fired(fired) | (total(leapt) > 0) | (time < left)),
            is_running=has_fired(fired) | ((time < left) & ~is_halted),
        )
        return now, time, fired, gains

    def is_running(self, now: Any, fired: PerReplica) -> Flags:
        return now.is_running

    def events(self, before: Leaper, after: Leaper, fired: Array) -> Indices:
        return after.events - before.events

    def suspects(self, net: CompiledNet, block: Block, end: Any) -> tuple[State, Flags]:
        return state_of(self.view(net, end), end.marking), block.is_real

    def _box(self, net: CompiledNet, now: Leaper, left: Array) -> tuple[Array, PerReplica, Leaper]:
        """How far the places and the time may go in this step, and what to try in the next."""
        arcs, tokens = _arcs(net.wiring), now.marking.astype(float)
        widest = jnp.iinfo(now.marking.dtype).max // 8
        reach = jnp.minimum(now.reach, LEAPS_A_BOX * self.tolerance * tokens)
        reach = jnp.minimum(reach, widest)
        box = jnp.where(reach < LEAPS_A_BOX * arcs.least_move[:, None], 0, jnp.floor(reach))
        # A switch in time is closed in on only as far as the clock can tell.
        shortest = now.end * max(1e-9, 64 * float(jnp.finfo(tokens.dtype).eps))
        span = jnp.clip(now.span, shortest, jnp.maximum(2 * LEAPS_A_BOX * left, shortest))
        strains = strain(
            net, now.marking, barrier(box.astype(now.marking.dtype)), span, self.tolerance
        )
        of_places = barrier(_across(arcs.by_reader, barrier(strains), lambda _, x: x, jnp.fmax))

        def growth(strain: Array) -> Array:
            return jnp.clip(_SAFETY / strain, 0.25, 2)

        now = now._replace(reach=jnp.maximum(reach * growth(of_places[:-1]), 1))
        box = jnp.where(arcs.is_read[:, None], jnp.where(of_places[:-1] > 1, 0, box), widest)
        if not arcs.is_timed:
            return barrier(box), span + np.inf, now
        now = now._replace(span=jnp.where(left > 0, span * growth(of_places[-1]), now.span))
        # The last leap before a switch is as long as the shortest box, to be sure of getting past.
        span = jnp.where(of_places[-1] > 1, 2 * LEAPS_A_BOX * shortest * (span <= shortest), span)
        return barrier(box), span, now


class _Table(NamedTuple):
    """A sparse matrix, as each row's first entry, then its second, and so on. Padding is 0."""

    columns: Int[np.ndarray, "entries rows"]
    values: Int[np.ndarray, "entries rows"]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "_Table":
        matrix = np.pad(matrix, ((0, 0), (0, 1)))
        longest = np.count_nonzero(matrix, axis=1).max(initial=1)
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :longest]
        values = np.take_along_axis(matrix, columns, axis=1)
        return cls(np.where(values != 0, columns, 0).T.astype(np.int32), values.T)


class _Arcs(NamedTuple):
    by_place: _Table
    by_transition: _Table
    by_reader: _Table  # for each place and then the time, the transitions that read it
    is_read: np.ndarray
    least_move: np.ndarray  # by place: where a leap may move it by less, it does not leap
    is_single: np.ndarray  # by transition: whether it never leaps
    is_timed: bool


@lru_cache(maxsize=16)
def _arcs(wiring: Wiring) -> _Arcs:
    reads = np.zeros((len(wiring.names.places) + 1, len(wiring.rules)), np.int32)
    least_move = np.ones(len(reads) - 1)
    for rule in wiring.rules:
        reads[[*wiring.places_read(rule)], rule.position] = 1
        reads[-1, rule.position] = reads_time(rule.guard, rule.law)
        for place, weight in rule.inputs:  # or else rounding down would make its degree jump
            least_move[place] = max(least_move[place], weight)
        if rule.variable:
            held = {place for place, _ in (*rule.variable.inputs, *rule.variable.inhibitors)}
            least_move[[*held, *wiring.places_in(*rule.variable.weights)]] = np.inf
    is_single = np.array([rule.kind == "weight" or bool(rule.variable) for rule in wiring.rules])
    tables = map(_Table.of, (wiring.fixed_incidence, wiring.fixed_incidence.T, reads))
    is_read = reads[:-1].any(axis=1) | (least_move == np.inf)
    return _Arcs(*tables, is_read, least_move, is_single, bool(reads[-1].any()))  # type: ignore[arg-type, call-arg]


def _across(table: _Table, rows: Array, term: Callable[..., Array], join: Any = jnp.add) -> Array:
    """For each row of the table, 0 joined with the `term` of each entry and its row of `rows`."""

    def add(joined: Array, entry: Any) -> tuple[Array, None]:
        columns, values = entry[0], entry[1][:, None]
        return join(joined, jnp.where(values != 0, term(values, rows[columns]), 0)), None

    entries = table.columns, table.values.astype(rows.dtype)
    joined = jnp.zeros((table.columns.shape[1], rows.shape[1]), rows.dtype)
    if len(table.columns) > _MOST_UNROLLED:
        return jax.lax.scan(add, joined, entries)[0]
    for entry in zip(*entries, strict=True):
        joined, _ = add(joined, entry)
    return joined


def _change(arcs: _Arcs, firings: Array, now: Leaper) -> Marking:
    return _across(arcs.by_place, barrier(firings.astype(now.marking.dtype)), jnp.multiply)


def _longest_leap(arcs: _Arcs, rates: Array, move: Float[Array, "places replicas"]) -> PerReplica:
    """The time in which no place's drift, deviation or turnover passes what it may `move`."""
    drift = _across(arcs.by_place, rates, jnp.multiply)
    turnover = _across(arcs.by_place, rates, lambda tokens, rate: abs(tokens) * rate)
    variance = _across(arcs.by_place, rates, lambda tokens, rate: tokens**2 * rate)
    pace = jnp.maximum(jnp.maximum(abs(drift), turnover / _TURNOVER), variance / move)
    return least(barrier(jnp.where(turnover > 0, move / pace, np.inf)))
