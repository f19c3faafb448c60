"""Systems with places and transitions added that watch `up`, for the simulator to run as any net.

The watchers are immediate, and of a lower priority than the net's own. So they see only tangible
markings, and they see a fluid level at the instant that it crosses a limit. A level
can be added to keep the time, too. Those that stop a net have the highest priority instead, so
they also see vanishing markings.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from petrijax.model import Net
from petrijax.model.cone_of_influence import ONE, rebuilt, unused_name, with_measures_written
from petrijax.model.declaration import Flow, Level, Transition
from petrijax.model.expressions import TIME, Call, Expression, Name, Number, names_in, rewrite
from petrijax.model.firing import enabling, without_deadlock
from petrijax.model.parser import Arc

_ZERO = Number(0.0)


class Watched(NamedTuple):
    """A net, and the names in it that may have been added."""

    net: Net
    down: str  # a place
    fails: str  # the transition that marks it
    recovers: str  # the transition that empties it
    age: str  # a fluid place


def alternating(system: Net, throw: bool) -> Watched:
    """`down` is marked while the system is down."""
    names, declared = _names(system), system.declaration
    up, token = declared.measures[0][1], (Arc(names.down, ONE),)
    recovers = _watcher(system, names.recovers, up)._replace(inputs=token)
    transitions = (*declared.transitions, _failure(names), recovers)
    watched = replace(declared, places=(*declared.places, (names.down, _ZERO)))
    if set(names_in(up)).isdisjoint(system.names.levels):
        # Once the arcs enable nothing, the levels no longer matter, and need not be seen to settle.
        arcs = (enabling(rule._replace(guard=None), system.wiring) for rule in system.wiring.rules)
        watched = replace(watched, flows=_only_while(Call("or", (*arcs, _ZERO)), declared.flows))
    return names._replace(net=rebuilt(system, replace(watched, transitions=transitions), throw))


def remembering(system: Net, throw: bool) -> Watched:
    """`down` is marked from the first failure on. The measure is 1 while up, and otherwise 0."""
    names, declared = _names(system), system.declaration
    name, up = declared.measures[0]
    watched = replace(
        declared,
        places=(*declared.places, (names.down, _ZERO)),
        transitions=(*declared.transitions, _failure(names)),
        measures=((name, Call("!=", (up, _ZERO))),),
    )
    return names._replace(net=rebuilt(system, watched, throw))


def halting(system: Net, throw: bool) -> Watched:
    """All stops at the first failure, which marks `down`. A fluid net's `age` tells when."""
    names, declared = _names(system), system.declaration
    token, lives = (Arc(names.down, ONE),), Call("==", (Name(names.down), _ZERO))
    halted = [each._replace(inhibitors=each.inhibitors + token) for each in declared.transitions]
    watched = replace(
        declared,
        places=(*declared.places, (names.down, _ZERO)),
        transitions=(*halted, _failure(names)),
        measures=(),
    )
    if declared.levels:
        flows = _only_while(lives, declared.flows)
        watched = replace(
            watched,
            levels=(*declared.levels, Level(names.age, _ZERO, _ZERO, Number(math.inf))),
            flows=(*flows, Flow(unused_name(system, "system ages"), None, names.age, ONE, lives)),
        )
    return names._replace(net=rebuilt(system, watched, throw))


def stopping(
    net: Net, conditions: Sequence[Expression], measures: Mapping[str, Expression], throw: bool
) -> tuple[Net, Expression]:
    """The net in which all stops once a condition holds, and the condition that it has not.

    A last place for each is marked if it is the first to hold; the earlier wins a tie. It has
    these `measures` until then, which are 0 afterwards.
    """
    declared, count = with_measures_written(net), len(conditions)
    places = [unused_name(net, f"stopped {index}") for index in range(count)]
    tokens = tuple(Arc(place, ONE) for place in places)
    runs = Call("==", (Call("+", (*map(Name, places), _ZERO)), _ZERO))
    top = max((rule.priority for rule in net.wiring.rules), default=1) + count
    watchers = [
        _watcher(net, unused_name(net, f"stop {index}"), without_deadlock(condition, net.wiring))
        ._replace(outputs=(tokens[index],), priority=top - index)
        for index, condition in enumerate(conditions)
    ]  # fmt: skip
    stopped = replace(
        declared,
        places=(*declared.places, *((place, _ZERO) for place in places)),
        transitions=tuple(
            each._replace(inhibitors=each.inhibitors + tokens)
            for each in (*declared.transitions, *watchers)
        ),
        flows=_only_while(runs, net.wiring.flows),
        measures=tuple((name, Call("if", (runs, each, _ZERO))) for name, each in measures.items()),
    )
    return rebuilt(net, stopped, throw), runs


def with_time_as_level(net: Net, throw: bool, runs: Expression | None = None) -> Net:
    """The net with a last level that it reads in place of the time. That rises while it `runs`."""
    if not net.wiring.readers_of_time:
        return net
    name, declared = unused_name(net, "time"), net.declaration

    def read(leaf: Any) -> Any:
        is_call = isinstance(leaf, Call)
        return rewrite(leaf, lambda part: Name(name) if part == TIME else part) if is_call else leaf

    readers = declared.transitions, declared.flows, declared.measures
    transitions, flows, measures = jax.tree.map(read, readers)
    timed = replace(
        declared,
        levels=(*declared.levels, Level(name, _ZERO, _ZERO, Number(math.inf))),
        transitions=transitions,
        flows=(*flows, Flow(unused_name(net, "time passes"), None, name, ONE, runs)),
        measures=measures,
    )
    return rebuilt(net, timed, throw)


def _only_while(condition: Expression, flows: tuple[Flow, ...]) -> tuple[Flow, ...]:
    return tuple(
        flow._replace(guard=Call("and", (condition, flow.guard)) if flow.guard else condition)
        for flow in flows
    )


def _names(system: Net) -> Watched:
    return Watched(system, *(unused_name(system, f"system {each}") for each in Watched._fields[1:]))


def _failure(names: Watched) -> Transition:
    is_down, token = Call("not", names.net.wiring.measures), (Arc(names.down, ONE),)
    return _watcher(names.net, names.fails, is_down)._replace(outputs=token, inhibitors=token)


def _watcher(system: Net, name: str, guard: Expression) -> Transition:
    priority = min((rule.priority for rule in system.wiring.rules), default=1) - 1
    return Transition(name, "weight", None, (), (), (), guard, None, priority)
