"""Breadth-first search of the markings, a whole level at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from petrijax.errors import AnalysisError, listing
from petrijax.exact.columns import Columns
from petrijax.exact.numbering import Numbering, fingerprints
from petrijax.model import Rule, Wiring
from petrijax.model.expressions import names_in
from petrijax.model.wiring import MAX_TOKENS
from petrijax.support.progress import progress

Markings = Int[np.ndarray, "places markings"]
Moves = Callable[[Markings], Bool[np.ndarray, "transitions markings"]]

INSTEAD = "use simulation (pj.sim, --engine sim) or the continuous net (pj.fluid, --engine fluid)"


class Graph(NamedTuple):
    """Markings, the initial one first, and the firings between them in order of source."""

    markings: Markings
    source: Int[np.ndarray, " edges"]
    target: Int[np.ndarray, " edges"]
    transition: Int[np.ndarray, " edges"]


def default_limit(wiring: Wiring) -> int:
    """The most markings explored unless the user says otherwise: fewer where each costs more."""
    return min(8_000_000, 300_000_000 // _width(wiring))


def block_size(wiring: Wiring) -> int:
    """How many markings to evaluate at once, so that the arrays stay in cache."""
    return max(2**19 // _width(wiring), 2048)


def _width(wiring: Wiring) -> int:
    return len(wiring.names.places) + len(wiring.rules) + 1


def explore(wiring: Wiring, initial: Int[np.ndarray, " places"], moves: Moves, limit: int) -> Graph:
    """The markings that `moves`, which says what may fire where, leads to from `initial`."""
    search = _Search(wiring, initial, moves, limit)
    # However narrow, a level costs as much as hundreds of markings.
    most_levels = max(limit, default_limit(wiring)) // (250 + 25 * len(wiring.rules)) + 5_000
    with progress("Exploring the markings") as report:
        for level in range(1, most_levels):
            if not search.expand():
                return search.graph()
            if level >= 8 and level.bit_count() == 1:
                search.refuse_if_unbounded()
            if level >= 128 and level % 16 == 0:
                search.leap()
            report(note=f"{search.numbering.count:,}")
    raise search.refusal(f"markings more than {most_levels:,} firings from the initial one")


class _Search:
    def __init__(
        self, wiring: Wiring, initial: Int[np.ndarray, " places"], moves: Moves, limit: int
    ) -> None:
        self.wiring, self.initial, self.moves, self.limit = wiring, initial, moves, limit
        self.steps = fingerprints(wiring.incidence)
        index_type = np.min_scalar_type(len(wiring.rules))
        self.numbering = Numbering()
        self.numbering.add(fingerprints(initial[:, None]))
        self.expanded, self.stride = 0, 64
        self.blocks: list[Markings] = []
        self.edges = Columns(np.int32, np.int32, index_type)
        self.frontier = [initial[:, None]]
        # From which marking, and by which transition, each was first reached.
        self.origins = Columns(np.int32, index_type)
        self.origins.append([0], [0])

    def expand(self) -> bool:
        """Fire all that may fire in the frontier. Returns whether that found new markings."""
        level, self.frontier = np.hstack(self.frontier), []
        self.blocks.append(_compact(level))
        size = block_size(self.wiring)
        for start in range(0, level.shape[1], size):
            block = level[:, start : start + size].astype(np.int64)
            local, fired = np.nonzero(self.moves(block).T)
            prints = fingerprints(block).take(local, axis=0) + self.steps.take(fired, axis=0)
            target, new = self.numbering.add(prints)
            source = self.expanded + local
            self.edges.append(source, target, fired)
            self.expanded += block.shape[1]
            for first in range(0, len(new), size):
                some = new[first : first + size]
                found = block[:, local[some]] + self.wiring.incidence[:, fired[some]]
                self._keep(found, source[some], fired[some])
        return bool(self.frontier)

    def leap(self) -> None:
        """Fire a transition many times over, so that a long queue takes only a few levels."""
        if self.numbering.count - self.expanded > 256:
            return
        origin, number = self.frontier[-1][:, -1:].astype(np.int64), self.numbering.count - 1
        longest = 0
        for fired in np.flatnonzero(self.moves(origin))[:8]:
            line = origin + self.wiring.incidence[:, [fired]] * np.arange(self.stride + 1)
            length = np.logical_and.accumulate(self.moves(line)[fired, :-1]).sum()
            line, longest = line[:, 1 : length + 1], max(longest, length)
            numbers, new = self.numbering.add(fingerprints(line))
            parents = np.append(number, numbers)[new]
            self._keep(line[:, new], parents, np.full(len(new), fired))
        most = block_size(self.wiring)
        self.stride = int(np.clip(4 * longest, 64, most))

    def _keep(self, found: Markings, parents: np.ndarray, causes: np.ndarray) -> None:
        if not found.size:
            return
        self.frontier.append(_compact(found))
        self.origins.append(parents, causes)
        if self.numbering.count > self.limit:
            raise self.refusal(f"more than {self.limit:,} markings")
        if found.max() > MAX_TOKENS:
            raise self.refusal("a marking of more than 2**53 tokens")

    def refusal(self, excess: str) -> AnalysisError:
        self.refuse_if_unbounded()
        peak = np.max([block.max(axis=1) for block in self.blocks + self.frontier], axis=0)
        place = np.argmax(peak - self.initial)
        return AnalysisError(
            f"the net has {excess}, the exact engine's limit; place "
            f"{self.wiring.names.places[place]!r} grows the most, to {int(peak[place]):,} so far. "
            f"If the net is bounded raise max_states (--max-states); otherwise {INSTEAD}"
        )

    def refuse_if_unbounded(self) -> None:
        """Look behind the newest marking for firings that only add tokens, and can repeat."""
        parents, causes = self.origins.arrays()
        wiring, state = self.wiring, len(parents) - 1
        gain = np.zeros(len(self.initial), np.int64)
        # More tokens in a watched place might stop the firings, or let another pre-empt them.
        watched = np.zeros(len(gain), bool)
        for index in wiring.immediate:
            rule = wiring.rules[index]
            watched[[place for place, _ in rule.inputs] + _watched_by(rule, wiring)] = True
        fired: list[int] = []
        while state and len(fired) < 1_000:
            fired.append(causes[state])
            gain += wiring.incidence[:, fired[-1]]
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
    return markings.astype(np.min_scalar_type(-1 - int(markings.max(initial=0))))


def _watched_by(rule: Rule, wiring: Wiring) -> list[int]:
    """The places in which more tokens could disable a transition."""
    slots = (wiring.slots[name] for name in names_in(rule.guard, rule.law))
    named = [index for kind, index in slots if kind == "place"]
    return named + [place for place, _ in rule.inhibitors]
