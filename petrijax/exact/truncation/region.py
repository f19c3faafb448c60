"""The markings of an open net that are kept, and the graph on them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array

from petrijax.exact.linear import reachable
from petrijax.model import CompiledNet, State
from petrijax.model.boundedness import may_grow
from petrijax.model.expressions import COMPARISONS, Call, Expression, reads_time, walk
from petrijax.statespace import Graph, Markings, block_size

_FIRST_WIDTH = 8.0
# How far out thresholds are looked for. A measure's only adds a tiny probability, but a guard's
# may change the whole answer.
_GUARDS_REACH, _MEASURES_REACH = 2**17, 2**11
_LEVELS_REACH = 2**15  # likewise for a second stable level


class Region(NamedTuple):
    """The markings whose tokens beyond the `floors`, as shares of the `widths`, sum to 1 or less.

    Where tails are geometric those are the likeliest, and in k places they are 1 / k! of a box. A
    place that the arcs bound has an infinite width.
    """

    floors: tuple[int, ...]
    widths: tuple[float, ...]

    @classmethod
    def first(cls, net: CompiledNet, condition: Expression | None) -> "Region":
        """Its floors take in the initial marking, and every number at which something changes.

        Measures count only if the question is not about a `condition`.
        """
        wiring, floors = net.wiring, np.array(net.marking)
        for rule in wiring.rules:
            for place, weight in (*rule.inputs, *rule.outputs, *rule.inhibitors):
                floors[place] = max(floors[place], weight)
        laws = [part for rule in wiring.rules for part in (rule.guard, rule.law) if part]
        floors = np.maximum(floors, _thresholds(net, laws, _GUARDS_REACH))
        floors = np.maximum(floors, _further_levels(net))
        others = wiring.measures if condition is None else [condition]
        floors = np.maximum(floors, _thresholds(net, others, _MEASURES_REACH))
        widths = np.where(may_grow(wiring), _FIRST_WIDTH, np.inf)
        return cls(tuple(floors.tolist()), tuple(widths.tolist()))

    def shares(self, markings: Markings) -> Float[np.ndarray, "places markings"]:
        beyond = np.maximum(markings - np.array(self.floors)[:, None], 0)
        return beyond / np.array(self.widths)[:, None]

    def load(self, markings: Markings) -> Float[np.ndarray, " markings"]:
        """The sum of the `shares`, without an array of them all."""
        load = np.zeros(markings.shape[1])
        for place in np.flatnonzero(np.isfinite(self.widths)):
            beyond = markings[place].astype(float) - self.floors[place]
            load += np.maximum(beyond, 0) / self.widths[place]
        return load


class Edge(NamedTuple):
    """The tangible markings that can leave a region, and any state that gathers what does."""

    rim: Bool[Any, " states"]
    sink: Bool[Any, " states"]

    @classmethod
    def none(cls, graph: Graph) -> "Edge":
        return cls(*np.zeros((2, graph.markings.shape[1]), bool))


class Truncation(NamedTuple):
    """`cut` numbers the firings that would leave the region.

    Each has the place that is most `blamed` for it, and the tokens that are `lost` in turning back.
    """

    graph: Graph
    edge: Edge
    cut: Int[np.ndarray, " cuts"]
    blamed: Int[np.ndarray, " cuts"]
    lost: Int[np.ndarray, "places cuts"]
    is_timeless: bool = False  # whether immediate transitions alone are sure to overflow it


def truncate(net: CompiledNet, explored: Graph, region: Region, absorbs: bool) -> Truncation:
    """From a graph whose markings outside the region fire nothing, the graph without those.

    A firing that leaves goes to a sink if the edge `absorbs`, as in the finite state projection
    (Munsky and Khammash, 2006). Otherwise it goes back to the nearest marking that leads there and
    lies in the inner half. To block it could make a deadlock, and to drop a token would break the
    net's invariants.
    """
    markings, source, target, transition = explored
    load = region.load(markings)
    is_inside, size = load <= 1, len(load)
    if not len(cut := np.flatnonzero(~is_inside[target])):
        return Truncation(explored, Edge.none(explored), cut, cut, markings[:, cut])
    blamed = region.shares(markings[:, target[cut]]).argmax(axis=0)
    tangible = _tangible(net, markings) & is_inside
    passes = ~tangible[target]
    rim = reachable(_links(target[passes], source[passes], size), ~is_inside)
    # A loop of immediate transitions may lead out from anywhere, but from far inside only seldom.
    rim &= load > 0.75
    rim[source[cut]] = True
    rim &= tangible

    number, target = np.cumsum(is_inside, dtype=np.int32) - 1, target.copy()
    options = {"unweighted": True, "min_only": True, "return_predecessors": True}
    inner = np.flatnonzero(load <= 0.5)
    homes = csgraph.dijkstra(_links(source, target, size), indices=inner, **options)[2]
    lost = markings[:, target[cut]].astype(int) - markings[:, homes[target[cut]]]
    target[cut] = homes[target[cut]]
    is_timeless = not reachable(_links(target, source, size), tangible)[source[cut]].all()
    graph = Graph(markings[:, is_inside], number[source], number[target], transition)
    edge = Edge.none(graph)._replace(rim=rim[is_inside])
    if absorbs and not is_timeless:
        graph = _with_sink(graph, cut, number[tangible.argmax()])
        edge = Edge(np.append(edge.rim, False), np.append(edge.sink, True))
    return Truncation(graph, edge, cut, blamed, lost, is_timeless)


def _with_sink(graph: Graph, cut: Int[np.ndarray, " cuts"], like: int) -> Graph:
    """The sink is a copy of a tangible marking, whose firings all lead back to it."""
    markings, source, target, transition = graph
    fired = transition[source == like]
    loops = np.full(len(fired), markings.shape[1], np.int32)
    target = np.append(target, loops)
    target[cut] = markings.shape[1]
    markings = np.hstack([markings, markings[:, [like]]])
    return Graph(markings, np.append(source, loops), target, np.append(transition, fired))


def _links(source: Any, target: Any, size: int) -> csr_array:
    return csr_array((np.ones(len(source)), (source, target)), (size, size))


def _tangible(net: CompiledNet, markings: Markings) -> Bool[np.ndarray, " markings"]:
    size = block_size(net.wiring)
    blocks = np.split(markings, range(size, markings.shape[1], size), axis=1)
    return ~np.concatenate([net.at(block.astype(int)).vanishing() for block in blocks])


def _thresholds(net: CompiledNet, expressions: Any, reach: int) -> Int[np.ndarray, " places"]:
    """The most tokens at which a comparison turns, as each open place alone is filled."""
    found, is_open = np.zeros(len(net.marking), int), may_grow(net.wiring)
    parts = {part for each in expressions for part in walk(each) if isinstance(part, Call)}
    for test in (part for part in parts if part.op in COMPARISONS and not reads_time(part)):
        for place in (place for place in net.wiring.places_in(test) if is_open[place]):
            last = (
                np.flatnonzero(np.diff(_filling(net, place, reach).holds(test))).max(initial=0) + 1
            )
            if last <= reach / 2:  # or else it may go on turning, as a test of parity does
                found[place] = max(found[place], last)
    return found


def _further_levels(net: CompiledNet) -> Int[np.ndarray, " places"]:
    """The tokens at which a place comes to rest again, beyond a stretch in which it falls.

    That stretch may be so unlikely that nothing at the edge would tell of the level beyond it.
    """
    wiring, found = net.wiring, np.zeros(len(net.marking), int)
    laws = [rule.law for rule in wiring.rules if rule.kind == "hazard"]
    if reads_time(*laws, *(rule.guard for rule in wiring.rules)):
        return found
    for place in (place for place in wiring.places_in(*laws) if may_grow(wiring)[place]):
        state, changes = _filling(net, place, _LEVELS_REACH), wiring.fixed_incidence[place]
        with np.errstate(all="ignore"):
            drift = sum(changes[t] * state.rate(wiring.rules[t]) for t in np.flatnonzero(changes))
        rises = np.broadcast_to(drift > 0, _LEVELS_REACH)
        has_fallen = np.logical_or.accumulate(np.broadcast_to(drift < 0, _LEVELS_REACH))
        last = np.flatnonzero(rises & has_fallen).max(initial=0)
        found[place] = last * (last <= _LEVELS_REACH / 2)
    return found


def _filling(net: CompiledNet, place: int, reach: int) -> State:
    """The initial marking, with each number of tokens up to `reach` in one place."""
    line = [np.broadcast_to(tokens, reach) for tokens in net.marking]
    line[place] = np.arange(reach)
    return net.at(line)
