"""A net being gathered from another tool's file, and its way into our tables."""

import contextlib
import graphlib
import math
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from petrijax.errors import ModelError, listing, located, suggest
from petrijax.formats.source import Source, unsupported
from petrijax.model.declaration import Kind, Memory
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import (
    MAX_SIZE,
    Call,
    Expression,
    Name,
    Number,
    names_in,
    plain_number,
    rewrite,
    to_text,
)
from petrijax.model.parser import Arc, side_text
from petrijax.model.schema import TABLES, finite_number

ZERO, ONE = Number(0), Number(1)

Side = dict[str, Expression]  # each place's arc weight


@dataclass
class Transition:
    """`law` is the rate, hazard, weight or delay. Without one, 1 is assumed.

    Where the file keeps the `entry` that our own format has for it, nothing else counts.
    """

    kind: Kind = "rate"
    law: Expression | None = None
    servers: Expression | None = None
    priority: Expression = ONE
    inputs: Side = field(default_factory=dict)
    outputs: Side = field(default_factory=dict)
    inhibitors: Side = field(default_factory=dict)
    reads: Side = field(default_factory=dict)
    resets: Side = field(default_factory=dict)
    guards: list[Expression] = field(default_factory=list)
    memory: Memory = "enabling"
    entry: dict[str, Any] | None = None

    @property
    def taken(self) -> Side:
        """The inputs and resets. A reset takes every token, but itself needs none."""
        return self.inputs | {
            place: Call("max", (Name(place), self.inputs[place]))
            if place in self.inputs
            else Name(place)
            for place in self.resets
        }


class Draft:
    """Constants, places and transitions under their names in the file.

    A constant may be an expression of others, or `None` if the user has to give its value.
    """

    def __init__(self, name: str) -> None:
        self.name, self.about = name, ""
        self.constants: dict[str, Expression | None] = {}
        self.last_values: dict[str, str] = {}  # to suggest for the constants that have none
        self.places: dict[str, Expression] = {}
        self.transitions: dict[str, Transition] = {}
        self.measures: dict[str, Expression] = {}
        self.levels: dict[str, Expression] = {}  # of fluid places without bounds
        self.flows: dict[str, tuple[str, Expression]] = {}  # each one's target and rate
        self.is_kinetic = False
        self.is_mass_action = False  # whether each `rate` is a constant of mass action
        self._lines: dict[tuple[str, str], int] = {}
        self._notes: dict[str, dict[str, None]] = {}
        self._added_terms = 0

    @contextlib.contextmanager
    def entry(self, table: str, name: str, line: int) -> Iterator[None]:
        """Claim a name in one of our tables, and locate any error in reading its entry."""
        with located(f"line {line}: {TABLES[table]} {name!r}"):
            if (table, name) in self._lines:
                raise ModelError(f"line {self._lines[table, name]} has the same name")
            self._lines[table, name] = line
            yield

    def note(self, text: str, name: str) -> None:
        """Tell the user something once, followed by all the names that it applies to."""
        self._notes.setdefault(text, {})[name] = None

    def connect(self, transition: Transition, side: str, place: str, weight: Expression) -> None:
        """Add an arc to the `side` of a transition, merged with any that runs beside it."""
        if place not in self.places:
            raise ModelError(f"unknown place {place!r}; {suggest(place, self.places)}")
        if isinstance(weight, Number) and weight.value < 0:
            raise ModelError(f"an arc's weight cannot be negative, got {to_text(weight)}")
        arcs: Side = getattr(transition, side)
        merge = {"inhibitors": "min", "reads": "max"}.get(side, "+")
        arcs[place] = folded(Call(merge, (arcs[place], weight))) if place in arcs else weight

    def add_place(self, name: str, tokens: Expression, *, beside: str) -> str:
        """Add a place that serves the transition `beside`, and give the name that it got."""
        name = self._claim("places", name, self._lines["transitions", beside])
        self.places[name] = tokens
        return name

    def add_transition(self, name: str, transition: Transition, *, beside: str) -> None:
        """Add a transition that serves the one `beside`."""
        name = self._claim("transitions", name, self._lines["transitions", beside])
        self.transitions[name] = transition

    def add_measure(self, name: str, line: int, read: Callable[[], Expression]) -> None:
        """Keep a measure that `read` can express, and list one that it cannot."""
        try:
            body = read()
        except ModelError:
            self.note("These measures of the file cannot be expressed, and are left out", name[:80])
            return
        if self.measures.get(name) != body:
            self.measures[self._claim("measures", name, line)] = body

    def _claim(self, table: str, name: str, line: int) -> str:
        name = unused(name, self.constants, self.places, self.transitions, self.measures)
        self._lines[table, name] = line
        return name

    def reads_marking(self, expression: Expression) -> bool:
        return any(name in self.places for name in names_in(expression))

    def count_terms(self, added: Expression) -> Expression:
        """Count an expression that the file does not spell out, so that none grows without end."""
        self._added_terms += added.size if isinstance(added, Call) else 0
        if self._added_terms > MAX_SIZE:
            raise ModelError(
                f"written out, the expressions have more terms than the limit of {MAX_SIZE:,}"
            )
        return added

    def substitute(self, body: Expression, values: Mapping[str, Expression]) -> Expression:
        """A function's body, with its arguments' `values` in place of their names."""

        def replace(part: Expression) -> Expression:
            return values.get(part.name, part) if isinstance(part, Name) else part

        return self.count_terms(rewrite(body, replace))

    def finish(self, params: Mapping[str, Any]) -> Source:
        """The tables, with `params` in place of the constants' values."""
        if not self.places and not self.levels:
            raise ModelError(f"the net {self.name!r} is empty: it has no place")
        self._settle_constants(params)
        taken = {*self._values, *self.places, *self.measures}
        for name in [name for name in self.transitions if name in taken]:
            self.note(
                "A transition that shares its name with a place or constant has _ added", name
            )
        transitions = {}
        for name, entry in self._each("transitions", self.transitions, self._transition).items():
            own = unused(name, taken, self.transitions) if name in taken else name
            self._lines["transitions", own] = self._lines["transitions", name]
            transitions[own] = _by_mass_action(entry) if self.is_mass_action else entry
        tables = {
            "name": self.name,
            "kinetic": self.is_kinetic,
            "parameters": self._values,
            "places": self._each("places", self.places, self._tokens),
            "fluid": self._each("fluid", self.levels, self._level),
            "transitions": transitions,
            "flows": self._each("flows", self.flows, self._flow),
            "measures": self._each("measures", self.measures, lambda _, body: self._plain(body)),
        }
        notes = [f"{text}: {listing(list(names))}." for text, names in self._notes.items()]
        tables["about"] = " ".join(filter(None, [self.about, *notes]))
        return Source(tables, lambda table, name: self._lines.get((table, name)), notes)

    def _each(self, table: str, entries: Mapping[str, Any], convert: Callable) -> dict[str, Any]:
        converted = {}
        for name, entry in entries.items():
            with located(f"line {self._lines.get((table, name), 1)}: {TABLES[table]} {name!r}"):
                converted[name] = convert(name, entry)
        return converted

    def _settle_constants(self, params: Mapping[str, Any]) -> None:
        """Make parameters of the plain constants, and write the others out in terms of those."""
        stated = {name: body for name, body in self.constants.items() if name not in params}
        if missing := [name for name, body in stated.items() if body is None]:
            options = " ".join(f"--set {n}={self.last_values.get(n) or 'VALUE'}" for n in missing)
            raise ModelError(
                f"line {self._lines['parameters', missing[0]]}: the file gives no value for "
                f"{listing(missing)}. Use {options:.500}, or keywords of pj.load"
            )
        uses = {name: names_in(body) for name, body in stated.items() if names_in(body)}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            raise ModelError(
                f"constants are defined by each other: {listing(cycle.args[1])}"
            ) from None
        self._derived: dict[str, Expression] = {}
        derived = {name: stated[name] for name in order if name in uses}
        self._each("parameters", derived, self._derive)
        self._values = {
            name: params[name] if name in params else value_of(body, {})  # type: ignore[arg-type]
            for name, body in self.constants.items()
            if name not in uses
        }

    def _derive(self, name: str, body: Expression) -> None:
        self._derived[name] = self._written_out(body)

    def _written_out(self, expression: Expression) -> Expression:
        def replace(part: Expression) -> Expression:
            if isinstance(part, Name) and part.name in self._derived:
                return self.count_terms(self._derived[part.name])
            return part

        return rewrite(expression, replace) if self._derived else expression

    def _plain(self, expression: Expression) -> Any:
        if isinstance(expression, Number):
            return plain_number(expression.value)
        return to_text(self._written_out(expression))

    def _tokens(self, _: str, tokens: Expression) -> Any:
        if isinstance(tokens, Number) and tokens.value % 1 and not self.is_kinetic:
            raise ModelError(f"its tokens must be a whole number, got {to_text(tokens)}")
        return self._plain(tokens)

    def _level(self, _: str, level: Expression) -> dict[str, Any]:
        return {"level": self._plain(level), "min": -math.inf}

    def _flow(self, _: str, flow: tuple[str, Expression]) -> dict[str, Any]:
        return {"to": flow[0], "rate": self._plain(flow[1])}

    def _side(self, arcs: Side) -> str:
        kept = (Arc(place, self._written_out(w)) for place, w in arcs.items() if w != ZERO)
        return side_text(tuple(kept), self.places)

    def _transition(self, name: str, transition: Transition) -> dict[str, Any]:
        if transition.entry is not None:
            return transition.entry
        inputs, outputs = transition.taken, dict(transition.outputs)
        guards = list(transition.guards)
        for place, weight in transition.reads.items():
            # A read arc limits the enabling degree, as a self-loop does. Beside another arc of
            # the same place a loop would add to that arc's weight, so there it is a guard.
            if place in inputs or place in outputs:
                guards.append(Call(">=", (Name(place), weight)))
            else:
                inputs[place] = outputs[place] = weight
        if ZERO in transition.inhibitors.values():
            guards.append(ZERO)
        if transition.law is None:
            assumed = "weight 1" if transition.kind == "weight" else "rate 1"
            if transition.kind == "rate":
                assumed += " (single server)" if transition.servers else " (infinite server)"
            self.note(f"The file gives no {transition.kind}, so {assumed} is assumed for", name)
        elif transition.kind == "delay" and self.reads_marking(transition.law):
            raise unsupported("delays that depend on the marking", to_text(transition.law)[:60])
        entry = {
            "arcs": f"{self._side(inputs)} -> {self._side(outputs)}",
            transition.kind: self._plain(transition.law or ONE),
        }
        if transition.inhibitors:
            entry["inhibit"] = self._side(transition.inhibitors)
        if guards:
            entry["guard"] = self._plain(joined("and", guards))
        if transition.kind in ("rate", "delay") and transition.servers:
            entry["servers"] = self._plain(transition.servers)
        if transition.kind == "delay":
            entry["memory"] = transition.memory
        if transition.kind in ("weight", "delay"):
            if names_in(transition.priority):
                self.note("The priority is fixed on loading, and with_params leaves it, for", name)
            entry["priority"] = value_of(self._written_out(transition.priority), self._values)
        return entry


def _by_mass_action(entry: dict[str, Any]) -> dict[str, Any]:
    if "rate" not in entry:
        return entry
    others = {key: value for key, value in entry.items() if key not in ("rate", "servers")}
    return others | {"mass_action": entry["rate"]}


def joined(op: str, parts: list[Expression]) -> Expression:
    """The sum, product or other operation over one part or more."""
    return parts[0] if len(parts) == 1 else Call(op, tuple(parts))


def merged(arcs: tuple[Arc, ...]) -> Side:
    """One weight for each place of a side, where our format lets a place be named twice."""
    side: Side = {}
    for place, weight in arcs:
        side[place] = folded(Call("+", (side[place], weight))) if place in side else weight
    return side


def minus(left: Expression, right: Expression) -> Expression:
    return folded(Call("+", (left, Call("neg", (right,)))))


def unused(name: str, *taken: Container[str]) -> str:
    """The name, with underscores added until it is free."""
    while any(name in names for names in taken):
        name += "_"
    return name


def value_of(expression: Expression, values: Mapping[str, Any]) -> float:
    """The number that an expression of constants stands for."""

    def lookup(part: Name | Call) -> float:
        name = part.name if isinstance(part, Name) else part.op
        if name not in values:
            raise ModelError(f"unknown constant {name!r}; {suggest(name, values)}")
        return finite_number(values[name])

    return Evaluator(lookup).number(rewrite(expression, _as_float))


def _as_float(part: Expression) -> Expression:
    return Number(float(part.value)) if isinstance(part, Number) else part


def folded(expression: Expression) -> Expression:
    """A number in place of an expression that has no name in it."""
    return expression if names_in(expression) else Number(value_of(expression, {}))
