"""The part of a net that decides whether it is up.

A *system* is a net whose one measure is the condition `up`. It leaves out all that cannot affect
that condition, so a block of components costs the same inside a busy line as on its own.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from petrijax.errors import is_traced
from petrijax.model import Net, Rule, Wiring
from petrijax.model.declaration import Declaration
from petrijax.model.document import to_document
from petrijax.model.expressions import Call, Expression, Name, Number, names_in
from petrijax.model.firing import enabling, without_deadlock
from petrijax.model.net import with_functions_of, without_function
from petrijax.model.tunables import given_rates

ONE = Number(1.0)


def system_of(net: Net, up: Expression, *, throw: bool, keep_loops: bool = False) -> Net:
    """`keep_loops` keeps what may be a loop of firings that take no time, and so stop all time."""
    wiring, declared = net.wiring, with_measures_written(net)
    up = without_deadlock(up, wiring)
    flows = [
        flow._replace(
            rate=without_deadlock(flow.rate, wiring),
            guard=flow.guard and without_deadlock(flow.guard, wiring),
        )
        for flow in wiring.flows
    ]
    # What each transition and flow changes, and what it reads.
    actors = [(_changed_by(rule, wiring), _read_by(rule, wiring)) for rule in wiring.rules]
    for flow in flows:
        ends = {end for end in (flow.source, flow.target) if end}
        actors.append((ends, ends | set(names_in(flow.rate, flow.guard))))

    kept, relevant = _loops(net) if keep_loops else set(), set(names_in(up))
    while True:
        relevant.update(*(actors[index][1] for index in kept))
        more = {index for index, (changed, _) in enumerate(actors) if changed & relevant}
        if more <= kept:
            break
        kept |= more

    transitions = tuple(
        transition._replace(
            inputs=tuple(arc for arc in transition.inputs if arc.place in relevant),
            outputs=tuple(arc for arc in transition.outputs if arc.place in relevant),
        )
        for index, transition in enumerate(declared.transitions)
        if index in kept
    )
    places = tuple(
        (name, written if wiring.traced else Number(float(tokens)))
        for (name, written), tokens in zip(declared.places, net.marking, strict=True)
        if name in relevant
    )
    part = replace(
        declared,
        places=places or ((unused_name(net, "nothing"), Number(0.0)),),
        levels=tuple(level for level in declared.levels if level.name in relevant),
        transitions=transitions,
        flows=tuple(flow for index, flow in enumerate(flows, len(wiring.rules)) if index in kept),
        measures=((unused_name(net, "up"), up),),
    )
    return rebuilt(net, part, throw)


def rebuilt(net: Net, declaration: Declaration, throw: bool) -> Net:
    """Another net with the parameters and rates of this one, which may be traced."""
    numbers = {each.name: ONE for each in declaration.transitions if not each.timing}
    plain = replace(declaration, transitions=tuple(map(without_function, declaration.transitions)))
    built = Net(**to_document(plain, net.params, numbers))
    if net._functions:
        transitions = with_functions_of(declaration, built.declaration).transitions
        built = built._with_functions(transitions, net._functions)
    rates = dict(zip(net.transitions, net.compile(throw=throw).rates, strict=True))
    is_given = given_rates(net)[1]
    for index in net.wiring.delayed:
        # Stretching a fixed delay, even by a factor of 1, would cost a simulation its gradient.
        if not is_traced(is_given) and not is_given[index]:
            del rates[net.transitions[index]]
    return built.with_rates({name: rates[name] for name in built.transitions if name in rates})


def unused_name(net: Net, name: str) -> str:
    while name in net.wiring.slots or any(flow.name == name for flow in net.wiring.flows):
        name += "'"
    return name


def with_measures_written(net: Net) -> Declaration:
    """The declaration with its measures written out wherever they are used."""
    measures = dict(zip(net.names.measures, net.wiring.measures, strict=True))

    def expanded(part: Any) -> Any:
        if isinstance(part, Name):
            return measures.get(part.name, part)
        return Call(part.op, tuple(map(expanded, part.args))) if isinstance(part, Call) else part

    declared = net.declaration
    transitions, levels = jax.tree.map(expanded, (declared.transitions, declared.levels))
    return replace(declared, transitions=transitions, levels=levels, measures=())


def _places(wiring: Wiring, arcs: tuple[tuple[int, int], ...]) -> set[str]:
    return {wiring.names.places[place] for place, _ in arcs}


def _changed_by(rule: Rule, wiring: Wiring) -> set[str]:
    variable = rule.variable.inputs + rule.variable.outputs if rule.variable else ()
    return _places(wiring, rule.changes + variable)


def _read_by(rule: Rule, wiring: Wiring) -> set[str]:
    weights = rule.variable.weights if rule.variable else ()
    return set(names_in(enabling(rule, wiring), rule.law, *weights))


def _loops(net: Net) -> set[int]:
    """The immediate transitions and delays of 0 that drain no place which only others fill."""
    wiring = net.wiring
    rates = net.compile(throw=False).rates if wiring.delayed else None
    instant = [index for index in wiring.delayed if not is_traced(rates) and rates[index] == np.inf]  # type: ignore[index]
    looping = np.array([*wiring.immediate, *instant], int)
    while True:
        changes = wiring.fixed_incidence[:, looping]
        is_filled = (changes > 0).any(axis=1)
        for (transition, _), change in wiring.variable_changes.items():
            is_filled = is_filled | ((change > 0) & (transition in looping))
        runs_dry = (changes[~is_filled] < 0).any(axis=0)
        if not runs_dry.any():
            return set(looping.tolist())
        looping = looping[~runs_dry]
