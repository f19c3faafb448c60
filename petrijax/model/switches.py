"""A net rewritten so that all its expressions are smooth in the levels.

Each comparison that reads a level becomes a switch, and the expressions read the switch's side
instead. Sides stay fixed while time passes, and a step ends where one would change.
"""

import graphlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

from petrijax.model import Wiring
from petrijax.model.expressions import (
    COMPARISONS,
    DEADLOCK,
    Call,
    Expression,
    Name,
    Number,
    names_in,
    rewrite,
    walk,
)

_ZERO = Number(0.0)


class Switch(NamedTuple):
    """Its gap is `left - right`. `level` is the index of a level compared with a constant."""

    left: Expression
    right: Expression
    level: int | None


@dataclass(frozen=True, eq=False)
class SwitchedWiring(Wiring):
    """Its states have three groups of rows for levels: the levels, their anchors and the sides.

    An anchor is a level as it was when the step began. A switch reads only earlier ones.
    """

    switches: tuple[Switch, ...]

    @cached_property
    def slots(self) -> dict[str, tuple[str, int]]:
        added = [*map(_anchor, self.names.levels), *map(_side, range(len(self.switches)))]
        rows = enumerate(added, start=len(self.names.levels))
        return super().slots | {name.name: ("fluid place", row) for row, name in rows}

    @cached_property
    def levels_of_edges(self) -> tuple[tuple[int, ...], ...]:
        """The levels that each lower bound, each upper bound and each switch reads."""
        own = [(index,) for index in range(len(self.names.levels))]
        return (*own, *own, *(self.levels_in(switch[:2]) for switch in self.switches))

    @cached_property
    def valve_edges(self) -> tuple[int, ...]:
        """The edges of the switches that flows read."""
        read = self._switches_in(part for flow in self.flows for part in (flow.rate, flow.guard))
        return tuple(2 * len(self.names.levels) + index for index in read)

    @cached_property
    def varying_pressures(self) -> dict[int, int]:
        """The edges that the flows may push against with a force that changes within a step.

        The keys count one push for each level's bounds, then one from each side of each valve.
        """
        varying = [flow for flow in self.flows if self.degree([flow.rate])]
        # A valve or a transfer passes a change in one flow on to levels that it does not touch.
        spreads = self.valve_edges or any(flow.source and flow.target for flow in self.flows)
        ends = {end for flow in varying for end in (flow.source, flow.target)}
        edges = [*range(len(self.names.levels)), *sorted(2 * self.valve_edges)]
        return {
            row: edge
            for row, edge in enumerate(edges)
            if varying and (spreads or self.names.levels[edge] in ends)
        }

    @cached_property
    def drivers(self) -> tuple[int, ...]:
        """The levels that the flows read, or none if some drive each other.

        Such levels can each be at rest given the others, and yet all drift together.
        """
        graph: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
        for flow in self.flows:
            for end in filter(None, (flow.source, flow.target)):
                own = self.names.levels.index(end)
                graph.add(own, *set(self.levels_in([flow.rate])) - {own})
        try:
            graph.prepare()
        except graphlib.CycleError:
            return ()
        return self.levels_in(flow.rate for flow in self.flows)

    @cached_property
    def has_thresholds(self) -> bool:
        return bool(self._switches_in(self.rules[index].guard for index in self.immediate))

    def levels_in(self, expressions: Iterable[Expression | None]) -> tuple[int, ...]:
        names = names_in(*expressions)
        return tuple(index for index, name in enumerate(self.names.levels) if name in names)

    def degree(self, expressions: Iterable[Expression | None]) -> float:
        """The highest degree of the expressions as polynomials in the levels, or infinity."""
        return max((_degree(each, self.names.levels) for each in expressions if each), default=0)

    def _switches_in(self, expressions: Iterable[Expression | None]) -> tuple[int, ...]:
        read = [each for each in expressions if each]
        if any(DEADLOCK in walk(each) for each in read):
            read += [rule.guard for rule in self.rules if rule.guard]
        names = names_in(*read)
        return tuple(index for index in range(len(self.switches)) if _side(index).name in names)


@lru_cache(maxsize=64)
def with_switches(wiring: Wiring) -> SwitchedWiring:
    smooth = _Smoother(wiring.names.levels)
    # Guards come first, since `deadlock` reads them all.
    guards = [rule.guard and smooth.condition(rule.guard) for rule in wiring.rules]
    rules = tuple(
        rule._replace(guard=guard, law=rule.law and smooth.number(rule.law))
        for rule, guard in zip(wiring.rules, guards, strict=True)
    )
    flows = tuple(
        f._replace(rate=smooth.number(f.rate), guard=f.guard and smooth.condition(f.guard))
        for f in wiring.flows
    )
    measures = tuple(map(smooth.number, wiring.measures))
    switches = tuple(smooth.switches)
    return SwitchedWiring(wiring.names, wiring.parameters, rules, flows, measures, switches)


class _Smoother:
    def __init__(self, levels: tuple[str, ...]) -> None:
        self.levels = levels
        self.switches: list[Switch] = []

    def number(self, expression: Expression) -> Expression:
        return rewrite(expression, self._smooth)

    def condition(self, expression: Expression) -> Expression:
        return self._truth(self.number(expression))

    def _smooth(self, part: Expression) -> Expression:
        """The smooth form of a call whose arguments are smooth."""
        if not isinstance(part, Call) or not self._moves(part):
            return part
        op, args = part.op, part.args
        if op in COMPARISONS:
            return self._compare(op, *args)
        if op in ("and", "or", "not"):
            return Call(op, tuple(map(self._truth, args)))
        if op == "if":
            return Call(op, (self._truth(args[0]), *args[1:]))
        if op == "abs":
            return Call("if", (self._compare("<", args[0], _ZERO), Call("neg", args), args[0]))
        if op == "mod":
            turns = self._smooth(Call("floor", (Call("/", args),)))
            return Call("+", (args[0], Call("neg", (Call("*", (args[1], turns)),))))
        if op in ("min", "max"):
            order = "<" if op == "min" else ">"
            return reduce(lambda a, b: Call("if", (self._compare(order, a, b), a, b)), args)
        return self._rounding(op, args[0]) if op in ("floor", "ceil") else part

    def _truth(self, expression: Expression) -> Expression:
        return self._compare("!=", expression, _ZERO)

    def _compare(self, op: str, left: Expression, right: Expression) -> Expression:
        if not self._moves(left) and not self._moves(right):
            return left if (op, right) == ("!=", _ZERO) else Call(op, (left, right))
        pairs = [switch[:2] for switch in self.switches]
        if ((right, left) in pairs and left != right) or not self._moves(left):
            return self._compare(op.translate(str.maketrans("<>", "><")), right, left)
        if (left, right) not in pairs:
            is_simple = isinstance(left, Name) and not self._moves(right)
            level = self.levels.index(left.name) if is_simple else None  # type: ignore[union-attr]
            self.switches.append(Switch(left, right, level))
            pairs.append((left, right))
        return Call(op, (_side(pairs.index((left, right))), _ZERO))

    def _rounding(self, op: str, value: Expression) -> Expression:
        """A count of those of the three nearest whole numbers that the value has passed.

        Each switch watches one remainder modulo 3, so it changes its number only far from it.
        """

        def anchored(part: Expression) -> Expression:
            return _anchor(part.name) if isinstance(part, Name) and self._moves(part) else part

        def plus(expression: Expression, number: float) -> Expression:
            return Call("+", (expression, Number(number)))

        def edge(remainder: float) -> Expression:
            third = Call("floor", (Call("/", (plus(nearest, 1.5 - remainder), Number(3.0))),))
            return plus(Call("*", (Number(3.0), third)), remainder)

        nearest = Call("floor", (plus(rewrite(value, anchored), 0.5),))
        order, below = (">=", -2.0) if op == "floor" else (">", -1.0)
        passed = [self._compare(order, value, edge(remainder)) for remainder in (0.0, 1.0, 2.0)]
        return Call("+", (plus(nearest, below), *passed))

    def _moves(self, expression: Expression) -> bool:
        return not set(self.levels).isdisjoint(names_in(expression))


def _degree(expression: Expression, levels: tuple[str, ...]) -> float:
    if not isinstance(expression, Call):
        return int(isinstance(expression, Name) and expression.name in levels)
    degrees = [_degree(arg, levels) for arg in expression.args]
    match expression:
        case Call("+" | "neg" | "if"):
            return max(degrees)
        case Call("*"):
            return sum(degrees)
        case Call("/") if not any(degrees[1:]):
            return degrees[0]
        case Call("**", (_, Number(power))) if power >= 1 and power == int(power):
            return degrees[0] * power
    return math.inf if any(degrees) else 0


# The control character keeps these apart from the names that people write.
def _side(index: int) -> Name:
    return Name(f"\0side {index}")


def _anchor(level: str) -> Name:
    return Name(f"\0anchor {level}")
