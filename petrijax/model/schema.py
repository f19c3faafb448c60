"""From the tables of a model file to a declaration."""

import math
import numbers
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from petrijax.errors import ModelError, is_traced, located, suggest
from petrijax.model.declaration import Declaration, Delay, Flow, Kind, Level, Transition
from petrijax.model.distributions import FAMILIES, signature
from petrijax.model.expressions import DEADLOCK, Call, Expression, Name, Number, names_in, walk
from petrijax.model.mass_action import mass_action
from petrijax.model.parser import Arc, parse_arcs, parse_expression, parse_side
from petrijax.model.scope import BUILT_IN, Scope

Entry = TypeVar("Entry")

MAX_NAMES = 1_000_000

# Each table, and what one of its entries is called.
TABLES = {
    "parameters": "parameter",
    "places": "place",
    "fluid": "fluid place",
    "transitions": "transition",
    "flows": "flow",
    "measures": "measure",
}
_KINDS: tuple[Kind, ...] = ("rate", "hazard", "weight", "delay", "net_rate")
_PARTNERS = {"servers": ("rate", "delay"), "priority": ("weight", "delay"), "memory": ("delay",)}
_LAWS = (*_KINDS, "mass_action")
_TRANSITION_KEYS = ("arcs", *_LAWS, "servers", "inhibit", "guard", "priority", "memory")


def declare(document: Mapping[str, Any]) -> tuple[Declaration, list[Any], list[Any]]:
    """The declaration, the parameters' values, and each transition's rate or weight as a number.

    The last is 1 for a transition whose law is an expression.
    """
    _check_keys(document, ("name", "about", "kinetic", *TABLES), "table")
    reader = _Reader(document)
    transitions = reader.each("transitions", reader.transition)
    declaration = Declaration(
        name=_text(document.get("name", ""), "name"),
        about=_text(document.get("about", ""), "about"),
        parameters=tuple(reader.tables["parameters"]),
        places=reader.each("places", lambda name, tokens: (name, reader.of_parameters(tokens))),
        levels=reader.each("fluid", reader.level),
        transitions=tuple(transition for transition, _ in transitions),
        flows=reader.each("flows", reader.flow),
        measures=reader.measures,
        is_kinetic=reader.is_kinetic,
    )
    if not declaration.places and not declaration.levels:
        raise ModelError("the net has no place; list them under [places]")
    values = reader.each("parameters", lambda _, value: finite_number(value))
    return declaration, list(values), [number for _, number in transitions]


def finite_number(value: Any) -> Any:
    """A float, or the value itself while JAX traces it."""
    if is_traced(value) and np.shape(value) == ():
        return value
    number = _number(value)
    if not math.isfinite(number):
        raise ModelError(f"expected a finite number, got {number}")
    return number


def _number(value: Any) -> float:
    if is_traced(value):
        raise ModelError("only a single number for a parameter, rate or weight can be traced")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"expected a number, got {value!r:.60}")
    try:
        return float(value)
    except OverflowError:
        raise ModelError("the number is too large") from None


def _text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise ModelError(f"{key} must be text in quotes, got {value!r:.60}")
    return value


def _expression(value: Any) -> Expression:
    return (
        parse_expression(value) if isinstance(value, str) else Number(finite_number(_number(value)))
    )


def _delay(value: Any) -> Delay:
    def is_draw(part: Expression) -> bool:
        return isinstance(part, Call) and part.op in FAMILIES

    example = (
        f'"det({value})"' if isinstance(value, numbers.Real) else '"det(8)" or "gamma(2, 0.5)"'
    )
    whole = parse_expression(str(value), dict.fromkeys(FAMILIES))
    terms = whole.args if isinstance(whole, Call) and whole.op == "+" else (whole,)
    draws, others = [*filter(is_draw, walk(whole))], [t for t in terms if not is_draw(t)]
    if len(draws) != 1 or len(others) == len(terms) or not isinstance(draw := draws[0], Call):
        raise ModelError(
            f"expected one distribution, such as {example}, to which a fixed time may be added; "
            f"got {value!r:.60}"
        )
    if len(draw.args) != len(FAMILIES[draw.op].arguments):
        raise ModelError(f"expected {signature(draw.op)}, got {len(draw.args)} argument(s)")
    return Delay(draw.op, draw.args, *([Call("+", tuple(others))] if others[1:] else others))


def _orders(inputs: tuple[Arc, ...]) -> dict[str, Expression]:
    """Each input place's weight, added up where the place is named twice."""
    orders: dict[str, Expression] = {}
    for place, weight in inputs:
        match orders.get(place, Number(0.0)), weight:
            case Number(first), Number(second):
                orders[place] = Number(first + second)
            case Number(), _:
                orders[place] = weight
    return orders


def _check_keys(table: Any, known: Sequence[str], what: str = "key") -> None:
    if not isinstance(table, Mapping):
        raise ModelError(f"expected a table such as {{ {known[0]} = ... }}, got {table!r:.60}")
    for key in table:
        if key not in known:
            raise ModelError(f"unknown {what} {key!r}; {suggest(key, known)}")


class _Reader:
    """Reads the entries of one document, each against the names of all its tables."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.is_kinetic = document.get("kinetic", False)
        if not isinstance(self.is_kinetic, bool):
            raise ModelError(f"kinetic must be true or false, got {self.is_kinetic!r:.60}")
        self.kinds: dict[str, str] = {}
        self.tables = {key: self._table(key, document.get(key, {})) for key in TABLES}
        self.measures = self.each("measures", self._measure)
        self.scope = Scope(self.kinds, dict(self.measures))

    def _table(self, key: str, table: Any) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            raise ModelError(f"{key} must be a table of names, got {table!r:.60}")
        if len(self.kinds) + len(table) > MAX_NAMES:
            raise ModelError(f"the net has more names than the limit of {MAX_NAMES:,}")
        entries, kind = {}, TABLES[key]
        for written, entry in table.items():
            if not isinstance(written, str) or not written.strip():
                raise ModelError(f"a {kind} needs a name, got {written!r}")
            name = unicodedata.normalize("NFC", written)
            if name in self.kinds:
                raise ModelError(f"{name!r} names both a {self.kinds[name]} and a {kind}")
            self.kinds[name], entries[name] = kind, entry
        return entries

    def each(self, key: str, read: Callable[[str, Any], Entry]) -> tuple[Entry, ...]:
        entries = []
        for name, entry in self.tables[key].items():
            with located(f"{TABLES[key]} {name!r}"):
                entries.append(read(name, entry))
        return tuple(entries)

    def _measure(self, name: str, value: Any) -> tuple[str, Expression]:
        body = _expression(value)
        return name, BUILT_IN.get(name, body) if body == Name(name) else body

    def of_parameters(self, value: Any) -> Expression:
        expression = _expression(value)
        self._check_only_parameters(expression)
        return expression

    def _check_only_parameters(self, expression: Expression) -> None:
        for name in names_in(expression):
            if name in self.kinds or name not in BUILT_IN:
                self.scope.require(name, "parameter")
        if state := self.scope.varies_with(self.scope.expand(expression)):
            raise ModelError(f"only parameters may be used here, not {state}")

    def _of_state(self, entry: Mapping[str, Any], key: str, *, deadlock: bool) -> Expression:
        with located(key):
            value = entry[key]
            expression = _expression(
                float(value) if key == "guard" and isinstance(value, bool) else value
            )
            if DEADLOCK in walk(self.scope.expand(expression)) and not deadlock:
                raise ModelError("a transition cannot use deadlock, which depends on it")
            return expression

    def level(self, name: str, entry: Any) -> Level:
        entry = entry if isinstance(entry, Mapping) else {"level": entry}
        _check_keys(entry, ("level", "min", "max"))
        low, high = (
            Number(bound) if bound in (-math.inf, math.inf) else self.of_parameters(bound)
            for bound in (entry.get("min", 0), entry.get("max", math.inf))
        )
        return Level(name, self.of_parameters(entry.get("level", 0)), low, high)

    def flow(self, name: str, entry: Any) -> Flow:
        _check_keys(entry, ("from", "to", "rate", "guard"))
        if "rate" not in entry or not ("from" in entry or "to" in entry):
            raise ModelError("a flow needs a rate, and a fluid place to come from or go to")
        source, target = (self._flow_end(entry, key) for key in ("from", "to"))
        guard = self._of_state(entry, "guard", deadlock=True) if "guard" in entry else None
        return Flow(name, source, target, self._of_state(entry, "rate", deadlock=True), guard)

    def _flow_end(self, entry: Mapping[str, Any], key: str) -> str | None:
        if key not in entry:
            return None
        name = unicodedata.normalize("NFC", _text(entry[key], key))
        if name not in self.kinds and name.startswith("`"):
            (name, *_) = names_in(parse_expression(name))
        self.scope.require(name, "fluid place")
        return name

    def transition(self, name: str, entry: Any) -> tuple[Transition, Any]:
        _check_keys(entry, _TRANSITION_KEYS)
        kinds: list[Any] = [kind for kind in _LAWS if kind in entry]
        if len(kinds) != 1:
            found = " and ".join(kinds) or "none"
            raise ModelError(
                f"give exactly one of rate, hazard, weight and delay, or mass_action; found {found}"
            )
        if "arcs" not in entry:
            raise ModelError('its arcs are missing, as in arcs = "A + 2 B -> C"')
        kind = kinds[0]
        if kind == "net_rate" and not self.is_kinetic:
            raise ModelError("net_rate needs kinetic = true at the top of the model")
        for key, partners in _PARTNERS.items():
            if key in entry and kind not in partners:
                raise ModelError(f"{key} goes with {' or '.join(partners)} only, not with {kind}")
        places = self.tables["places"]
        with located("arcs"):
            sides = parse_arcs(_text(entry["arcs"], "this"), places)
            inputs, outputs = map(self._checked_arcs, sides)
        with located("inhibit"):
            side = parse_side(_text(entry.get("inhibit", ""), "this"), places)
            inhibitors = self._checked_arcs(side)
        with located("servers"):
            servers = entry.get("servers", math.inf)
            servers = None if servers == math.inf else self.of_parameters(servers)
        with located("priority"):
            priority = finite_number(_number(entry.get("priority", 1)))
            if not priority.is_integer():
                raise ModelError(f"expected a whole number, got {priority}")
        guard = self._of_state(entry, "guard", deadlock=False) if "guard" in entry else None
        arcs = inputs, outputs, inhibitors
        transition = Transition(name, kind, None, *arcs, guard, servers, int(priority))
        if kind == "delay":
            return self._delayed(transition, entry)
        if kind == "mass_action":
            hazard = mass_action(self._of_state(entry, kind, deadlock=False), _orders(inputs))
            return transition._replace(kind="hazard", law=hazard), 1.0
        law, number = self._law(entry, kind)
        return transition._replace(law=law), number

    def _delayed(self, transition: Transition, entry: Mapping[str, Any]) -> tuple[Transition, Any]:
        memory = entry.get("memory", "enabling")
        if memory not in ("enabling", "age"):
            raise ModelError(f'memory must be "enabling" or "age", got {memory!r:.60}')
        with located("delay"):
            delay = _delay(entry["delay"])
            for part in (*delay.args, delay.shift):
                self._check_only_parameters(part)
        if delay.family != "exponential" or delay.shift != Number(0):
            return transition._replace(delay=delay, memory=memory), 1.0
        # It has no memory and never ties, so it is a rate.
        (rate,), plain = delay.args, transition._replace(kind="rate", priority=1)
        return (plain, rate.value) if isinstance(rate, Number) else (plain._replace(law=rate), 1.0)

    def _law(self, entry: Mapping[str, Any], kind: Kind) -> tuple[Expression | None, Any]:
        if kind not in ("hazard", "net_rate") and not isinstance(entry[kind], str):
            with located(kind):
                return None, finite_number(entry[kind])
        law = self._of_state(entry, kind, deadlock=False)
        if kind == "rate" and (state := self.scope.varies_with(self.scope.expand(law))):
            raise ModelError(
                f"rate: only parameters may be used here, not {state}; "
                "give the whole firing rate as hazard instead"
            )
        return law, 1.0

    def _checked_arcs(self, arcs: tuple[Arc, ...]) -> tuple[Arc, ...]:
        for place, weight in arcs:
            self.scope.require(place, "place")
            for name in names_in(weight):
                if name not in self.tables["places"] and (
                    name in self.kinds or name not in BUILT_IN
                ):
                    self.scope.require(name, "parameter")
            for name, call in BUILT_IN.items():
                if call in walk(self.scope.expand(weight)):
                    raise ModelError(f"a weight may read parameters and places, but not {name}")
            if weight == Number(0):
                raise ModelError(f"the weight of {place!r} must be 1 or more")
        return arcs
