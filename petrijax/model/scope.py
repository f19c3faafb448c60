"""What the names in an expression mean, and which of them each kind of expression may use."""

import graphlib
import math
from collections.abc import Mapping

from petrijax.errors import ModelError, located, suggest
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import (
    DEADLOCK,
    TIME,
    Call,
    Expression,
    Name,
    names_in,
    rewrite,
    to_text,
    walk,
)

_VALUES = ("parameter", "place", "fluid place", "measure")
# They need no brackets, unless the net has a value of that name.
BUILT_IN = {"deadlock": DEADLOCK, "time": TIME}


class Scope:
    """Knows each name's kind, and writes measures out in the expressions that use them."""

    def __init__(self, kinds: Mapping[str, str], measures: Mapping[str, Expression]) -> None:
        self.kinds = kinds
        self.measures: dict[str, Expression] = {}
        uses = {
            name: [used for used in names_in(body) if used in measures]
            for name, body in measures.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            circle = " -> ".join(reversed(cycle.args[1]))
            raise ModelError(f"measures are defined by each other: {circle}") from None
        for name in order:
            with located(f"measure {name!r}"):
                self.measures[name] = self.expand(measures[name])

    def expand(self, expression: Expression) -> Expression:
        """The same expression in terms of parameters, places, levels, `DEADLOCK` and `TIME`."""
        return rewrite(expression, self._resolve)

    def require(self, name: str, *allowed: str) -> None:
        """Refuse a name that is not of an allowed kind."""
        kind = self.kinds.get(name)
        if kind is None:
            choices = [known for known, its_kind in self.kinds.items() if its_kind in allowed]
            what = allowed[0] if len(allowed) == 1 else "name"
            raise ModelError(f"unknown {what} {name!r}; {suggest(name, choices)}")
        if kind not in allowed:
            raise ModelError(f"{name!r} is a {kind}, where a {' or '.join(allowed)} is needed")

    def varies_with(self, expanded: Expression) -> str | None:
        """The first part of the net's state that an expanded expression reads, if any."""
        for name in names_in(expanded):
            if self.kinds[name] != "parameter":
                return f"the {self.kinds[name]} {name!r}"
        return next((name for name, call in BUILT_IN.items() if call in walk(expanded)), None)

    def _resolve(self, part: Expression) -> Expression:
        if isinstance(part, Name):
            if part.name in BUILT_IN and self.kinds.get(part.name) not in _VALUES:
                return BUILT_IN[part.name]
            self.require(part.name, *_VALUES)
            return self.measures.get(part.name, part)
        if isinstance(part, Call) and not any(
            isinstance(each, Name) or each in BUILT_IN.values() for each in walk(part)
        ):
            value = Evaluator(lambda name: None).number(part)
            if not math.isfinite(value):
                raise ModelError(f"{to_text(part)[:60]} is too large or undefined ({value})")
        return part
