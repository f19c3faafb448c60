"""Which reachability graph to build, given what is known of a net's values.

Concrete values give exactly the markings that can be reached. Traced ones give a graph that
covers every value they may take, or, where that is too large, one that is built at run time.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from petrijax.errors import AnalysisError, ModelError, is_traced, listing
from petrijax.exact.callbacks import on_host
from petrijax.exact.inhomogeneous.laws import may_act, varying, without_time
from petrijax.exact.regenerative import clocks
from petrijax.exact.truncation.region import Edge, Region
from petrijax.model import CompiledNet, Wiring, check_kinds
from petrijax.model.boundedness import may_grow
from petrijax.model.expressions import Call, Expression, Number, names_in, reads_time
from petrijax.statespace import Graph, Markings, default_limit, explore
from petrijax.statespace.breadth_first import Moves


def limit_for(net: CompiledNet, max_states: int | None) -> int:
    """The most markings to explore, once the net is known to have a Markov chain."""
    check_kinds(
        net.wiring,
        ("rate", "hazard", "weight", "delay", "time", "variable arcs"),
        "the exact engine",
    )
    if net.names.levels:
        raise AnalysisError(
            f"a net with fluid places ({listing(net.names.levels)}) has no Markov chain to solve; "
            "use simulation (pj.sim, --engine sim)"
        )
    for index in net.wiring.immediate:
        if reads_time(net.wiring.rules[index].guard):
            raise AnalysisError(
                f"transition {net.names.transitions[index]!r} is immediate and its guard reads the "
                "time, which the exact engine does not cover; give it a high rate, or use "
                "simulation (pj.sim, --engine sim)"
            )
    if max_states is None:
        return default_limit(net.wiring)
    is_number = isinstance(max_states, int | float | np.number) and not isinstance(max_states, bool)
    if not (is_number and max_states >= 1):
        raise ModelError(f"max_states must be a number, 1 or more, got {max_states!r:.60}")
    return int(min(max_states, 2**30))


def reachable_graph(net: CompiledNet, limit: int) -> Graph:
    """The whole graph of a net with concrete values."""
    key = net.wiring, _initial(net, net), _values(net, False), limit
    return _try_values(*key) or _explore_values(*key)


def finite_graph(net: CompiledNet, limit: int, for_derivatives: bool = False) -> Graph | None:
    """The graph of a net with concrete values, or None if it is open or may well be."""
    initial, values = _initial(net, net), _values(net, for_derivatives)
    if values[1:]:
        with contextlib.suppress(AnalysisError):  # Only the zero keeps the net small.
            return _try_values(net.wiring, initial, values, limit)
    return _try_values(net.wiring, initial, values[:1], limit)


def graph_within(net: CompiledNet, limit: int, region: Region, for_derivatives: bool) -> Graph:
    """The graph in which nothing fires outside a region."""
    values = _values(net, for_derivatives)
    return _explore_values(net.wiring, _initial(net, net), values, limit, region)


def concrete_values(tree: Any) -> Any:
    """The values that a tree has under `grad`. Under `jit` or `vmap` they are still traced."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def static_graph(net: CompiledNet, limit: int, for_derivatives: bool = True) -> Graph | None:
    """A graph that serves a net, if it is bounded and any traced values need not be known."""
    values = concrete_values(net)
    if not is_traced(values):
        return finite_graph(values, limit, for_derivatives)
    return _explore_cover(net.wiring, _initial(net, values), _shaping_params(values), limit)


def default_room(wiring: Wiring) -> int:
    """The room for markings in a graph that is built at run time, unless `max_states` is given."""
    has_source = any(not (rule.inputs or rule.inhibitors or rule.guard) for rule in wiring.rules)
    return 150_000 if has_source and may_grow(wiring).sum() > 1 else 10_000


def run_time_graph(
    find: Callable[..., tuple[Graph, Edge]], net: CompiledNet, span: Any, room: int, throw: bool
) -> tuple[Graph, Edge, Bool[Array, ""]]:
    """`find(net, span, room)`, padded with markings that nothing leads to; and if it fitted."""
    edges = np.zeros(room * len(net.wiring.rules), np.int32)
    like = Graph(np.zeros((len(net.names.places), room), int), edges, edges, edges)

    def build(net: CompiledNet, span: Any) -> tuple[Graph, Edge, bool]:
        try:
            (markings, *found), edge = find(net, span, room)
        except AnalysisError as error:
            raise AnalysisError(
                f"{error}. Under jit or vmap this net's size is not known in advance, so "
                f"max_states is the room set aside for it, {default_room(net.wiring):,} by default"
            ) from None
        padding = [(0, 0), (0, room - markings.shape[1])]
        markings, edge = np.pad(markings, padding, mode="edge"), Edge(*np.pad(edge, padding))
        # The spare edges are loops of a transition that does not exist.
        spare = np.full((3, len(edges) - len(found[0])), [[0], [0], [len(net.wiring.rules)]])
        return Graph(markings, *np.hstack([found, spare])), edge, True

    shapes = like, Edge.none(like), np.False_
    return on_host(build, shapes, *jax.lax.stop_gradient((net, span)), throw=throw)


def _values(net: CompiledNet, for_derivatives: bool) -> tuple[Any, ...]:
    """A cache key: pairs of rates and parameters under which to explore.

    A derivative at a rate, delay or parameter of zero also needs the markings that it opens.
    """
    rates, params = np.asarray(net.rates), _shaping_params(net)
    exact = tuple(np.where(rates == np.inf, rates, np.sign(rates))), params
    nudged = (1.0,) * len(rates), tuple(value or 1e-30 for value in params)
    return (exact, nudged) if for_derivatives and nudged != exact else (exact,)


class _Initial(NamedTuple):
    """A cache key: the marking, whether each delay may run several clocks, and the last time."""

    marking: tuple[int, ...]
    servers: tuple[float, ...]
    horizon: float


def _initial(net: CompiledNet, values: CompiledNet) -> _Initial:
    servers = np.ones(len(net.wiring.rules))
    if net.wiring.delayed and not is_traced(values.servers):
        servers = np.minimum(np.asarray(values.servers), 2)
    is_timely = varying(net.wiring) and values.time is not None and not is_traced(values.time)
    horizon = float(np.asarray(values.time)) if is_timely else np.inf
    return _Initial(tuple(np.asarray(net.marking).tolist()), tuple(servers), horizon)


def _shaping_params(net: CompiledNet) -> tuple[float | None, ...]:
    """The parameters as a cache key: 1 where they cannot shape the graph, None where traced."""
    read = names_in(*(part for rule in net.wiring.rules for part in (rule.guard, rule.law)))
    return tuple(
        1.0 if name not in read else None if is_traced(value) else float(value)
        for name, value in zip(net.wiring.parameters, net.params, strict=True)
    )


@lru_cache(maxsize=2)
def _try_values(wiring: Wiring, initial: _Initial, values: Any, limit: int) -> Graph | None:
    marking, moves = np.array(initial.marking, np.int64), _moves(wiring, initial, values, None)
    try:
        return explore(wiring, marking, moves, limit, is_trial=True)
    except AnalysisError:
        if may_grow(wiring).any():
            return None
        raise


@lru_cache(maxsize=1)
def _explore_values(
    wiring: Wiring, initial: _Initial, values: Any, limit: int, region: Region | None = None
) -> Graph:
    marking, moves = np.array(initial.marking, np.int64), _moves(wiring, initial, values, region)
    return explore(wiring, marking, moves, limit, is_confined=region is not None)


def _moves(wiring: Wiring, initial: _Initial, values: Any, region: Region | None) -> Moves:
    """What may fire under any of `values`, which are pairs of rates and parameters."""
    nets = [_host_net(wiring, initial, rates, params) for rates, params in values]

    def moves(markings: Markings) -> Bool[np.ndarray, "transitions markings"]:
        found = [clocks.moves(net.at(markings)) for net in nets]
        for may_fire, net in zip(found, nets if varying(wiring) else (), strict=False):
            may_fire &= may_act(wiring, net.params, markings, initial.horizon)
        return np.any(found, axis=0) & (region.load(markings) <= 1 if region else True)

    return moves


@lru_cache(maxsize=2)
def _explore_cover(
    wiring: Wiring, initial: _Initial, params: tuple[float | None, ...], limit: int
) -> Graph | None:
    """The markings reached under any rates and unknown parameters, if they are few enough."""
    unknown = {name for name, value in zip(wiring.parameters, params, strict=True) if value is None}
    loosen = partial(_loosen, unknown=unknown)
    rules = [rule._replace(guard=loosen(rule.guard), law=loosen(rule.law)) for rule in wiring.rules]
    loose = dataclasses.replace(wiring, rules=tuple(rules))
    net = _host_net(loose, initial, [1] * len(rules), [value or 0 for value in params])
    # Only a transition that is sure to be enabled is sure to pre-empt those below it.
    sure = [rules[i] for i in wiring.immediate if rules[i].guard == wiring.rules[i].guard]
    is_sure = np.array([rules[i].guard == wiring.rules[i].guard for i in wiring.delayed], bool)

    def moves(markings: Markings) -> Bool[np.ndarray, "transitions markings"]:
        state = net.at(markings)
        may_fire, is_outranked = np.array(state.enablings()), state.outranking(sure)
        if varying(loose):
            may_fire &= may_act(loose, net.params, markings, initial.horizon)
        for rule in net.wiring.rules:
            may_fire[rule.position] &= ~is_outranked(rule)
            if rule.variable:
                may_fire[rule.position] &= ~state.has_invalid_arc(rule)
            if rule.law:
                may_fire[rule.position] &= state.holds(rule.law)
        if wiring.delayed:
            may_fire &= (clocks.running(state)[is_sure].sum(axis=0) < 2) | state.vanishing()
        return may_fire

    try:
        return explore(loose, np.array(initial.marking, np.int64), moves, limit)
    except AnalysisError:
        return None


def _loosen(expression: Expression | None, unknown: set[str]) -> Expression | None:
    """An expression without `unknown` names that is zero only where this one always is."""
    if unknown.isdisjoint(names_in(expression)):
        return expression
    match expression:
        case Call("*" | "and" | "or" | "if" as op, args):
            loose: Any = tuple(_loosen(arg, unknown) for arg in args)
            if op != "if" or loose[0] == args[0]:
                return Call("and" if op == "*" else op, loose)
        case Call("/", (numerator, _)):
            return _loosen(numerator, unknown)
    return Number(1.0)


def _host_net(wiring: Wiring, initial: _Initial, rates: Any, params: Any) -> CompiledNet:
    arrays: Any = map(np.array, [rates, initial.servers, initial.marking, [], [], []])
    return CompiledNet(without_time(wiring), tuple(params), *arrays).on_host()
