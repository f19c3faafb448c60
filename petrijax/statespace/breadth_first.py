"""Breadth-first search of the markings, a whole level at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from petrijax.errors import AnalysisError, listing
from petrijax.model import Rule, Wiring
from petrijax.model.boundedness import may_grow
from petrijax.model.firing import fire
from petrijax.model.wiring import MAX_TOKENS
from petrijax.statespace.columns import Columns
from petrijax.statespace.explorer import Explorer, Markings
from petrijax.statespace.numbering import fingerprints
from petrijax.support.progress import progress

Moves = Callable[[Markings], Bool[np.ndarray, "transitions markings"]]

# A narrow graph is as deep as it is large. Past this depth, and with a frontier this narrow, the
# search also runs ahead along single transitions, a few of them, every so many levels.
_DEEP, _NARROW, _RUNS, _LEVELS_BETWEEN_RUNS = 128, 256, 8, 16
_LONGEST_PUMP = 1_000  # firings looked back over for a sequence that can repeat for ever
_TRIAL_LEVELS, _TRIAL_MARKINGS = 1_000, 200_000  # either takes a fraction of a second

INSTEAD = "use simulation (pj.sim, --engine sim) or the continuous net (pj.fluid, --engine fluid)"


class Graph(NamedTuple):
    """Markings, the initial one first, and the firings between them in order of source."""

    markings: Markings
    source: Int[np.ndarray, " edges"]
    target: Int[np.ndarray, " edges"]
    transition: Int[np.ndarray, " edges"]


def default_limit(wiring: Wiring) -> int:
    """The most markings explored unless the user says otherwise: fewer where each costs more.

    The limits keep the markings, their firings and a solver within a few gigabytes.
    """
    return min(8_000_000, 300_000_000 // _width(wiring))


def block_size(wiring: Wiring) -> int:
    """How many markings to evaluate at once, so that the arrays stay in cache."""
    return max(2**19 // _width(wiring), 2048)


def _width(wiring: Wiring) -> int:
    return len(wiring.names.places) + len(wiring.rules) + 1


def explore(
    wiring: Wiring,
    initial: Int[np.ndarray, " places"],
    moves: Moves,
    limit: int,
    *,
    is_trial: bool = False,
    is_confined: bool = False,
) -> Graph:
    """The markings that `moves`, which says what may fire where, leads to from `initial`.

    A search that `is_trial` soon gives up on a net that may be unbounded. If it `is_confined`, the
    `moves` themselves keep it to finitely many markings.
    """
    # Once a block this large has been freed, glibc keeps the memory of temporary arrays. Otherwise
    # it asks the system for each afresh, which takes a fifth of the search and of the solution.
    np.empty(30 * 2**20, np.uint8)
    search = _Search(wiring, initial, moves, limit)
    search.is_confined = is_confined
    # NumPy's overhead makes a level cost as much as hundreds of markings, however narrow it is.
    most_levels = max(limit, default_limit(wiring)) // (250 + 25 * len(wiring.rules)) + 5_000
    with progress("Exploring the markings") as report, np.errstate(invalid="ignore"):
        for level in range(1, most_levels):
            if not search.expand():
                return search.graph()
            is_long = level > _TRIAL_LEVELS or search.count > _TRIAL_MARKINGS
            if is_trial and is_long and may_grow(wiring).any():
                raise AnalysisError("the net may be unbounded")
            if level >= 8 and level.bit_count() == 1:
                search.refuse_if_unbounded()
            if level >= _DEEP and level % _LEVELS_BETWEEN_RUNS == 0:
                search.run_ahead()
            report(note=f"{search.count:,}")
    raise search.refusal(f"markings more than {most_levels:,} firings from the initial one")


class _Search(Explorer):
    is_confined = False

    def __init__(
        self, wiring: Wiring, initial: Int[np.ndarray, " places"], moves: Moves, limit: int
    ) -> None:
        self.initial, self.moves, self.limit = initial, moves, limit
        super().__init__(wiring, initial[:, None])
        self.expanded, self.stride = 0, 64
        self.blocks: list[Markings] = []
        self.edges = Columns(np.int32, np.int32, self.index_type)
        self.frontier = [initial[:, None]]

    def expand(self) -> bool:
        """Fire all that may fire in the frontier. Returns whether that found new markings."""
        level, self.frontier = np.hstack(self.frontier), []
        self.blocks.append(_compact(level))
        size = block_size(self.wiring)
        for start in range(0, level.shape[1], size):
            block = level[:, start : start + size].astype(np.int64)
            local, fired = np.nonzero(self.moves(block).T)
            source = self.expanded + local
            target, new = self.add(self.targets(block, local, fired), source, fired)
            self.edges.append(source, target, fired)
            self.expanded += block.shape[1]
            for first in range(0, len(new), size):
                some = new[first : first + size]
                self._keep(fire(self.wiring, block[:, local[some]], fired[some]))
        return bool(self.frontier)

    def run_ahead(self) -> None:
        """Fire a transition many times over, so that a long queue takes only a few levels."""
        if self.count - self.expanded > _NARROW:
            return
        origin, number = self.frontier[-1][:, -1:].astype(np.int64), self.count - 1
        fixed = [t for t in np.flatnonzero(self.moves(origin)) if t not in self.wiring.variable]
        longest = 0
        for fired in fixed[:_RUNS]:
            line = origin + self.wiring.fixed_incidence[:, [fired]] * np.arange(self.stride + 1)
            length = np.logical_and.accumulate(self.moves(line)[fired, :-1]).sum()
            line, longest = line[:, 1 : length + 1], max(longest, length)
            numbers, new = self.numbering.add(fingerprints(line))
            self.origins.append(np.append(number, numbers)[new], np.full(len(new), fired))
            self._keep(line[:, new])
        most = block_size(self.wiring)
        self.stride = int(np.clip(4 * longest, 64, most))

    def _keep(self, found: Markings) -> None:
        if not found.size:
            return
        self.frontier.append(_compact(found))
        if self.count > self.limit:
            raise self.refusal(f"more than {self.limit:,} markings")
        if found.max() > MAX_TOKENS or found.min() < 0:  # a weight may overflow 64 bits at once
            raise self.refusal("a marking of more than 2**53 tokens")

    def refusal(self, excess: str) -> AnalysisError:
        self.refuse_if_unbounded()
        peak = np.max([block.max(axis=1) for block in self.blocks + self.frontier], axis=0)
        place = np.argmax(peak - self.initial)
        advice = "The net is bounded, so raise max_states (--max-states) if memory allows, or"
        if self.is_confined:
            advice = "Raise max_states (--max-states) if memory allows, or"
        elif may_grow(self.wiring).any():
            advice = "If the net is bounded raise max_states (--max-states); otherwise"
        return AnalysisError(
            f"the net has {excess}, the exact engine's limit; place "
            f"{self.wiring.names.places[place]!r} grows the most, to {int(peak[place]):,} so far. "
            f"{advice} {INSTEAD}"
        )

    def refuse_if_unbounded(self) -> None:
        """Look behind the newest marking for firings that only add tokens, and can repeat.

        It is the covering test of Karp and Miller (1969), on one path.
        """
        if self.is_confined:
            return
        parents, causes = self.origins.arrays()
        wiring, state = self.wiring, len(parents) - 1
        gain = np.zeros(len(self.initial), np.int64)
        # More tokens in a watched place might stop the firings, or let another pre-empt them.
        watched = np.zeros(len(gain), bool)
        for index in wiring.immediate:
            rule = wiring.rules[index]
            watched[[place for place, _ in rule.inputs] + _watched_by(rule, wiring)] = True
        fired: list[int] = []
        # A weight that reads the marking would not repeat its change.
        while state and len(fired) < _LONGEST_PUMP and causes[state] not in wiring.variable:
            fired.append(causes[state])
            gain += wiring.fixed_incidence[:, fired[-1]]
            watched[_watched_by(wiring.rules[fired[-1]], wiring)] = True
            if gain.any() and gain.min() >= 0 and not gain[watched].any():
                names = [repr(wiring.names.transitions[index]) for index in sorted(set(fired))]
                raise AnalysisError(
                    f"the net is unbounded: place {wiring.names.places[gain.argmax()]!r} grows "
                    f"without limit by firings of {listing(names)}. "
                    f"Bound it with an inhibitor arc or a guard, or {INSTEAD}"
                )
            state = parents[state]

    def graph(self) -> Graph:
        return Graph(np.hstack(self.blocks), *self.edges.arrays())


def _compact(markings: Markings) -> Markings:
    """The same tokens in the narrowest signed integers that hold them."""
    return markings.astype(np.min_scalar_type(-1 - int(markings.max(initial=0))))


def _watched_by(rule: Rule, wiring: Wiring) -> list[int]:
    """The places in which more tokens could disable a transition, or change its weights."""
    places = [*wiring.places_in(rule.guard, rule.law), *(place for place, _ in rule.inhibitors)]
    if arcs := rule.variable:
        places += [*wiring.places_in(*arcs.weights), *dict(arcs.inputs + arcs.inhibitors)]
    return places
