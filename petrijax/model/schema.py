"""From the tables of a model file to a declaration."""

import math
import numbers
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from petrijax.errors import ModelError, is_traced, located, suggest
from petrijax.model.declaration import Declaration, Flow, Kind, Level, Transition
from petrijax.model.expressions import DEADLOCK, Expression, Name, Number, names_in, walk
from petrijax.model.parser import Arc, parse_arcs, parse_expression, parse_side
from petrijax.model.scope import Scope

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
_KINDS: tuple[Kind, ...] = ("rate", "hazard", "weight")
_TRANSITION_KEYS = ("arcs", *_KINDS, "servers", "inhibit", "guard", "priority")


def declare(document: Mapping[str, Any]) -> tuple[Declaration, list[Any], list[Any]]:
    """The declaration, the parameters' values, and each transition's rate or weight as a number.

    The last is 1 for a transition whose law is an expression.
    """
    _check_keys(document, ("name", "about", *TABLES), "table")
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


def _check_keys(table: Any, known: Sequence[str], what: str = "key") -> None:
    if not isinstance(table, Mapping):
        raise ModelError(f"expected a table such as {{ {known[0]} = ... }}, got {table!r:.60}")
    for key in table:
        if key not in known:
            raise ModelError(f"unknown {what} {key!r}; {suggest(key, known)}")


class _Reader:
    """Reads the entries of one document, each against the names of all its tables."""

    def __init__(self, document: Mapping[str, Any]) -> None:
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
        return name, DEADLOCK if name == "deadlock" and body == Name(name) else body

    def of_parameters(self, value: Any) -> Expression:
        expression = _expression(value)
        self._check_only_parameters(expression)
        return expression

    def _check_only_parameters(self, expression: Expression) -> None:
        for name in names_in(expression):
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
        kinds = [kind for kind in _KINDS if kind in entry]
        if len(kinds) != 1:
            found = " and ".join(kinds) or "none"
            raise ModelError(f"give exactly one of rate, hazard and weight; found {found}")
        if "arcs" not in entry:
            raise ModelError('its arcs are missing, as in arcs = "A + 2 B -> C"')
        kind = kinds[0]
        for key, partner in (("servers", "rate"), ("priority", "weight")):
            if key in entry and kind != partner:
                raise ModelError(f"{key} goes with {partner} only, not with {kind}")
        with located("arcs"):
            inputs, outputs = map(self._checked_arcs, parse_arcs(_text(entry["arcs"], "this")))
        with located("inhibit"):
            inhibitors = self._checked_arcs(parse_side(_text(entry.get("inhibit", ""), "this")))
        with located("servers"):
            servers = entry.get("servers", math.inf)
            servers = None if servers == math.inf else self.of_parameters(servers)
        with located("priority"):
            priority = finite_number(_number(entry.get("priority", 1)))
            if not priority.is_integer():
                raise ModelError(f"expected a whole number, got {priority}")
        guard = self._of_state(entry, "guard", deadlock=False) if "guard" in entry else None
        law, number = self._law(entry, kind)
        arcs = inputs, outputs, inhibitors
        return Transition(name, kind, law, *arcs, guard, servers, int(priority)), number

    def _law(self, entry: Mapping[str, Any], kind: Kind) -> tuple[Expression | None, Any]:
        if kind != "hazard" and not isinstance(entry[kind], str):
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
            self._check_only_parameters(weight)
            if weight == Number(0):
                raise ModelError(f"the weight of {place!r} must be 1 or more")
        return arcs
