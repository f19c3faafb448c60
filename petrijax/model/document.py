"""From a declaration back to the tables of a model file."""

import math
from collections.abc import Container, Mapping
from typing import Any

from petrijax.model.declaration import Declaration, Flow, Level, Transition
from petrijax.model.expressions import Expression, Number, plain_number, to_text
from petrijax.model.parser import side_text


def to_document(
    declaration: Declaration, params: Mapping[str, Any], laws: Mapping[str, Expression]
) -> dict[str, Any]:
    """The tables that `declare` reads. `laws` stand in for those that the transitions declare."""
    places = set(declaration.names.places)
    document = {
        "name": declaration.name,
        "about": declaration.about,
        "kinetic": declaration.is_kinetic,
        "parameters": dict(params),
        "places": {name: _plain(tokens) for name, tokens in declaration.places},
        "fluid": {level.name: _level(level) for level in declaration.levels},
        "transitions": {
            t.name: _transition(t, laws.get(t.name), places) for t in declaration.transitions
        },
        "flows": {flow.name: _flow(flow) for flow in declaration.flows},
        "measures": {name: to_text(body) for name, body in declaration.measures},
    }
    return {key: value for key, value in document.items() if value}


def _plain(expression: Expression | None) -> Any:
    if isinstance(expression, Number):
        return plain_number(expression.value)
    return None if expression is None else to_text(expression)


def _given(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if value is not None}


def _level(level: Level) -> Any:
    if (level.low, level.high) == (Number(0), Number(math.inf)):
        return _plain(level.level)
    return {"level": _plain(level.level), "min": _plain(level.low), "max": _plain(level.high)}


def _flow(flow: Flow) -> dict[str, Any]:
    ends = {"from": flow.source, "to": flow.target}
    return _given({**ends, "rate": _plain(flow.rate), "guard": _plain(flow.guard)})


def _transition(
    transition: Transition, law: Expression | None, places: Container[str]
) -> dict[str, Any]:
    inputs, outputs = (side_text(side, places) for side in (transition.inputs, transition.outputs))
    own = transition.timing
    return _given(
        {
            "arcs": f"{inputs} -> {outputs}".strip(),
            "inhibit": side_text(transition.inhibitors, places) or None,
            "guard": _plain(transition.guard),
            transition.kind: _plain(law or own),
            "servers": _plain(transition.servers),
            "priority": None if transition.priority == 1 else transition.priority,
            "memory": None if transition.memory == "enabling" else transition.memory,
        }
    )
