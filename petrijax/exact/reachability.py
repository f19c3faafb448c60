"""Which reachability graph to build, given what is known of a net's values.

Concrete values give exactly the markings that can be reached. Traced ones give a graph that
covers every value they may take, or, where that is too large, one that is built at run time.
"""

import dataclasses
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from petrijax.errors import AnalysisError, ModelError, is_traced, listing
from petrijax.exact.callbacks import on_host
from petrijax.exact.inhomogeneous.laws import may_act, varying, without_time
from petrijax.exact.regenerative import clocks
from petrijax.model import CompiledNet, Wiring, check_kinds
from petrijax.model.expressions import Call, Expression, Number, names_in, reads_time
from petrijax.statespace import Graph, Markings, default_limit, explore

# The room for markings in a graph that is built at run time, unless `max_states` is given.
RUN_TIME_STATES = 10_000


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


def reachable_graph(net: CompiledNet, limit: int, *, for_derivatives: bool = False) -> Graph:
    """The graph of a net with concrete values.

    A derivative at a rate, delay or parameter of zero also needs the markings that it opens.
    """
    wiring = net.wiring
    rates, params = np.asarray(net.rates), _shaping_params(net)
    exact = tuple(np.where(rates == np.inf, rates, np.sign(rates))), params
    nudged = (1.0,) * len(rates), tuple(value or 1e-30 for value in params)
    initial = _initial(net, net)
    if for_derivatives and nudged != exact:
        try:
            return _explore_values(wiring, initial, (exact, nudged), limit)
        except AnalysisError:
            pass  # Only the zero keeps the net bounded.
    return _explore_values(wiring, initial, (exact,), limit)


def static_graph(net: CompiledNet, limit: int, for_derivatives: bool = True) -> Graph | None:
    """A graph that serves a net, if there is one before any traced values are known."""
    values = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, net)
    if not is_traced(values):
        return reachable_graph(values, limit, for_derivatives=for_derivatives)
    return _explore_cover(net.wiring, _initial(net, values), _shaping_params(values), limit)


def run_time_graph(net: CompiledNet, room: int, throw: bool) -> tuple[Graph, Bool[Array, ""]]:
    """The graph padded to `room` with markings that nothing leads to, and whether it fitted."""
    edges = np.zeros(room * len(net.wiring.rules), np.int32)
    like = Graph(np.zeros((len(net.names.places), room), int), edges, edges, edges)

    def build(net: CompiledNet) -> tuple[Graph, bool]:
        try:
            markings, *found = reachable_graph(net, room, for_derivatives=True)
        except AnalysisError as error:
            raise AnalysisError(
                f"{error}. Under jit or vmap this net's size is not known in advance, so "
                f"max_states is the room set aside for it, {RUN_TIME_STATES:,} by default"
            ) from None
        markings = np.pad(markings, [(0, 0), (0, room - markings.shape[1])], mode="edge")
        # The spare edges are loops of a transition that does not exist.
        spare = np.full((3, len(edges) - len(found[0])), [[0], [0], [len(net.wiring.rules)]])
        return Graph(markings, *np.hstack([found, spare])), True

    return on_host(build, (like, np.False_), jax.lax.stop_gradient(net), throw=throw)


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
def _explore_values(wiring: Wiring, initial: _Initial, values: Any, limit: int) -> Graph:
    """The markings reached under any of `values`, which are pairs of rates and parameters."""
    nets = [_host_net(wiring, initial, rates, params) for rates, params in values]

    def moves(markings: Markings) -> Bool[np.ndarray, "transitions markings"]:
        found = [clocks.moves(net.at(markings)) for net in nets]
        for may_fire, net in zip(found, nets if varying(wiring) else (), strict=False):
            may_fire &= may_act(wiring, net.params, markings, initial.horizon)
        return np.any(found, axis=0)

    return explore(wiring, np.array(initial.marking, np.int64), moves, limit)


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
