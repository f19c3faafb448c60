"""Places that only count. The chain is finite without them, and their means follow from it."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csgraph, csr_array

from petrijax.errors import AnalysisError, is_traced
from petrijax.exact import reachability
from petrijax.exact.absorption import later_stays
from petrijax.exact.process import MarkingProcess
from petrijax.exact.regenerative.process import RegenerativeProcess
from petrijax.model import CompiledNet, Wiring
from petrijax.model.boundedness import open_counters
from petrijax.model.compiled import whole_or_nan
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import Call, Expression, Number, names_in
from petrijax.statespace import Graph


@dataclass(frozen=True, eq=False)
class UnfilledWiring(Wiring):
    """Its firings leave the `dropped` places as they are. The arcs stay, to be checked."""

    dropped: tuple[bool, ...]

    @cached_property
    def fixed_incidence(self) -> Int[np.ndarray, "places transitions"]:
        return np.where(np.array(self.dropped)[:, None], 0, super().fixed_incidence)

    @cached_property
    def variable_changes(self) -> dict[tuple[int, Expression], Int[np.ndarray, " places"]]:
        changes = super().variable_changes.items()
        return {key: np.where(self.dropped, 0, change) for key, change in changes}


def without(net: CompiledNet, places: Bool[np.ndarray, " places"]) -> CompiledNet:
    """The net in which nothing fills these counters."""
    return replace(net, wiring=_unfilled(net.wiring, tuple(places))) if places.any() else net


@lru_cache(maxsize=16)
def _unfilled(wiring: Wiring, dropped: tuple[bool, ...]) -> Wiring:
    return UnfilledWiring(**wiring.__getstate__(), dropped=dropped)


def edge_gains(
    wiring: Wiring, counters: Bool[np.ndarray, " places"], graph: Graph, xp: Any
) -> Float[Array, "counters edges"]:
    """The tokens that each firing of the graph adds to these counters."""
    gains = xp.asarray(wiring.fixed_incidence[counters], float)[:, graph.transition]
    before = Evaluator(lambda name: 1.0 * graph.markings[wiring.slots[name.name][1]], xp)  # type: ignore[union-attr]
    for (transition, weight), change in wiring.variable_changes.items():
        if change[counters].any():
            tokens = xp.nan_to_num(whole_or_nan(before.number(weight), xp))[graph.source]
            gains = gains + change[counters, None] * (graph.transition == transition) * tokens
    return gains


def unbounded_counters(net: CompiledNet, limit: int, throw: bool) -> Bool[np.ndarray, " places"]:
    """The counters that some cycle of markings fills. The others can stay in the chain."""
    candidates = open_counters(net.wiring)
    if not candidates.any():
        return candidates
    graph = None
    with contextlib.suppress(*[] if throw else [AnalysisError]):
        graph = reachability.static_graph(without(net, candidates), limit, is_traced(net))
    if graph is None:
        return candidates
    size = graph.markings.shape[1]
    edges = csr_array(
        (np.ones(len(graph.source), bool), (graph.source, graph.target)), (size, size)
    )
    component = csgraph.connected_components(edges, connection="strong")[1]
    repeats, unbounded = component[graph.source] == component[graph.target], candidates.copy()
    unbounded[candidates] = edge_gains(net.wiring, candidates, graph, np)[:, repeats].any(axis=1)
    return unbounded


def only_scaled(
    wiring: Wiring, counters: Bool[np.ndarray, " places"]
) -> Bool[np.ndarray, " places"]:
    """Those of the counters that every measure only scales and adds."""
    counters, names = counters.copy(), set(compress(wiring.names.places, counters))
    for measure in wiring.measures:
        if _linear_part(measure, names, wiring) is None:
            counters[list(wiring.places_in(measure))] = False
    return counters


def long_run_counts(
    process: MarkingProcess, gains: Float[Array, "counters edges"]
) -> tuple[Float[Array, " counters"], Float[Array, " counters"], Bool[Array, " counters"]]:
    """The mean and variance of all that is ever counted, and whether it is surely infinite.

    They are infinite if a closed class that is reached counts. Otherwise they are moments of an
    impulse reward until absorption, which the times spent in the transient states give. With
    delays those give no variance.
    """
    ctmc, xp, (_, source, target, _) = process.ctmc, process.xp, process.graph
    rates = process.edge_rates()
    _, reference, closed = ctmc.stationary()
    is_end = closed & ctmc.classify()[0]

    def flows_until_absorbed(masses: Any) -> Any:
        return (later_stays(process, closed, masses) * ~closed)[source] * rates

    if isinstance(process, RegenerativeProcess):
        firings = process.firings(process.until_absorbed()[0] * ~closed)
    else:
        firings = flows_until_absorbed(xp.eye(1, len(closed))[0])
    moments = []
    for gain in gains:
        counts_on = ctmc.total(1.0 * (gain * rates > 0) * closed[source], reference[source]) > 0
        mean, variance = firings @ gain, np.nan
        if not process.net.wiring.delayed:
            # Each pair of firings adds twice the product of their gains to the count's square.
            later_firings = flows_until_absorbed(ctmc.total(firings * gain, target))
            variance = xp.maximum(firings @ gain**2 + 2 * later_firings @ gain - mean**2, 0)
        is_infinite = (counts_on[reference] & is_end).any()
        finite = xp.array([mean, variance])
        is_certain = (counts_on[reference] | ~is_end).all()
        moments.append((*xp.where(is_infinite, np.inf, finite), is_certain))
    means, variances, are_certain = map(xp.stack, zip(*moments, strict=True))
    return means, variances, are_certain


def measures_with_counts(
    net: CompiledNet,
    measures: Float[Array, "... measures"],
    marking: Float[Array, "... places"],
    is_dropped: Bool[np.ndarray, " places"],
) -> Float[Array, "... measures"]:
    """Correct the means of `measures`, which took the dropped counters at their initial tokens.

    `marking` has the true means. That is enough for a measure in which finite counts are only
    scaled and added; others are NaN.
    """
    wiring, xp = net.wiring, np if net.is_on_host else jnp
    dropped = set(compress(wiring.names.places, is_dropped))
    gains = net.at(xp.where(xp.isinf(marking), 0, marking - net.marking).T)
    parts = (_linear_part(measure, dropped, wiring) for measure in wiring.measures)
    shifts = [gains.value(Number(np.nan) if part is None else part) for part in parts]
    return measures + xp.asarray(shifts).T.reshape(measures.shape)


def _linear_part(expression: Expression, counters: set[str], wiring: Wiring) -> Expression | None:
    """The terms of a sum that hold the counters, if each is one times a factor of parameters."""
    if counters.isdisjoint(names_in(expression)):
        return Number(0.0)
    if not isinstance(expression, Call):
        return expression
    op, args = expression.op, expression.args
    varying = [index for index, arg in enumerate(args) if wiring.places_in(arg)]
    is_scaled = (op == "*" and len(varying) == 1) or (op == "/" and varying == [0])
    parts: Any = tuple(
        arg if is_scaled and index not in varying else _linear_part(arg, counters, wiring)
        for index, arg in enumerate(args)
    )
    return Call(op, parts) if (is_scaled or op in ("+", "neg")) and None not in parts else None
