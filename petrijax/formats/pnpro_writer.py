"""Writing GreatSPN's project files.

On the way to GreatSPN's solvers, its editor replaces most computed values by 1. So whatever does
not read the marking is written as a number or as one constant, and our own entry is kept beside it.
"""

import functools
import math
import re
from collections import defaultdict
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from petrijax.errors import ModelError, listing, located, warn
from petrijax.formats import markup, toml
from petrijax.formats.draft import ONE, merged, unused, value_of
from petrijax.formats.formulas import is_whole
from petrijax.formats.greatspn import DENSITIES
from petrijax.formats.pnpro import OWN_ATTRIBUTE, SIDES, checksum
from petrijax.model import Net
from petrijax.model.declaration import Delay, Transition
from petrijax.model.expressions import (
    COMPARISONS,
    PLAIN_NAME,
    Call,
    Expression,
    Name,
    Number,
    names_in,
    plain_number,
    reads_time,
    rewrite,
    to_text,
)
from petrijax.model.schema import declare
from petrijax.model.scope import Scope

_OPERATORS = {"and": "&&", "or": "||", "+": "+", "*": "*", "/": "/"}
_OPERATORS |= {op: op for op in COMPARISONS}
_CONDITIONS = ("and", "or", "not", *COMPARISONS)
_RESERVED = ("when", "ever", "not", "true", "false", "infinite", "single")
_RESERVED_IN_DENSITIES = ("x", "X", "R", *DENSITIES.values())
_LARGEST_INTEGER = 2**31 - 1  # of GreatSPN's formulas
_SPACING = 6  # between nodes, which are drawn on a grid

_NO_FAMILY = "GreatSPN lacks the distribution, and its solvers will refuse the delay of"
_NO_TIME = "GreatSPN has no time, and will refuse the expression that reads it in"
_ONE_CLOCK = (
    "GreatSPN's numerical solver gives a delay one server, enabling memory and no priority, so "
    "only petrijax reads those of"
)


def write(net: Net) -> str:
    writer = _Writer(net)
    text = markup.write(writer.root)
    for message, names in writer.warnings.items():
        warn(f"{message} {listing(names)}")
    return text


class _Writer:
    def __init__(self, net: Net) -> None:
        tables = net.to_dict()
        declaration, _, numbers = declare(tables)  # with what `with_rates` has changed
        self.kinds = {name: kind for name, (kind, _) in net.wiring.slots.items()}
        self.scope = Scope(self.kinds, dict(declaration.measures))
        counts = {*declaration.structural, *names_in(*(t.servers for t in declaration.transitions))}
        self.params = params = tables.get("parameters", {})
        self.whole = {*net.places, *(name for name in counts if isinstance(params[name], int))}
        # GreatSPN's priorities start at 1.
        immediate = (t for t in declaration.transitions if t.kind == "weight")
        self.raised = 1 - min((1, *(t.priority for t in immediate)))
        self.columns = math.isqrt(len(self.kinds)) + 1
        self.warnings: dict[str, list[str]] = defaultdict(list)

        self.root = Element("project", name=net.name or "net", version="121")
        page = markup.add(self.root, "gspn", name=net.name or "net")
        self.nodes, self.edges = markup.add(page, "nodes"), markup.add(page, "edges")
        own = {
            key: table for key, table in tables.items() if key in ("about", "kinetic", "measures")
        }
        for name, value in params.items():
            kind = "INTEGER" if name in self.whole else "REAL"
            text = value if name in self.whole else _literal(value)
            self.node("constant", name, consttype=kind, value=text)
        for name, tokens in declaration.places:
            is_named = self.is_constant(tokens, whole=True)
            self.node("place", name, marking=(self.number if is_named else self.count)(tokens))
            if not (is_named or isinstance(tokens, Number)):
                own.setdefault("places", {})[name] = tables["places"][name]
        for transition, number in zip(declaration.transitions, numbers, strict=True):
            name, law = transition.name, transition.law or Number(number)
            with located(f"transition {name!r}"):
                self.transition(transition, law)
            if not self.is_plain(transition, law):
                own.setdefault("transitions", {})[name] = tables["transitions"][name]
        if entries := own.get("places", {}) | own.get("transitions", {}):
            own["checksum"] = checksum(page, entries)
        if own:
            page.set(OWN_ATTRIBUTE, toml.dumps(own))

    def node(self, tag: str, name: str, **attributes: Any) -> None:
        row, column = divmod(len(self.nodes), self.columns)
        position = {"x": _SPACING * (column + 1.0), "y": _SPACING * (row + 1.0)}
        markup.add(self.nodes, tag, name=name, **attributes, **position)

    def transition(self, transition: Transition, law: Expression) -> None:
        name = transition.name
        timing: dict[str, Any]
        servers = transition.servers and self.count(transition.servers)
        # Without an input that limits it, our enabling degree is 1, and GreatSPN's is an error.
        if all(weight == Name(place) for place, weight in transition.inputs):
            servers = "1"
        if transition.delay:
            timing = {"type": "GEN", "delay": self.density(name, transition.delay)}
            if servers != "1" or transition.memory != "enabling" or transition.priority != 1:
                self.warnings[_ONE_CLOCK].append(name)
        elif transition.kind == "weight":
            priority = transition.priority + self.raised
            timing = {"type": "IMM", "weight": self.real(law), "priority": priority}
        else:
            servers = "1" if transition.kind == "hazard" else servers
            timing = {"type": "EXP", "delay": self.real(law), "nservers": servers}
        guard = transition.guard and self.expanded(transition.guard)
        self.node("transition", name, **timing, guard=guard and self.condition(guard))
        if reads_time(guard, self.expanded(law)):
            self.warnings[_NO_TIME].append(name)
        for kind, side in SIDES.items():
            for place, weight in merged(getattr(transition, side)).items():
                tail, head = (name, place) if side == "outputs" else (place, name)
                if (mult := self.count(weight)) != "0" or side == "inhibitors":
                    markup.add(self.edges, "arc", tail=tail, head=head, kind=kind, mult=mult)

    def is_plain(self, transition: Transition, law: Expression) -> bool:
        """Whether what GreatSPN is given reads back as our entry."""
        sides = transition.inputs, transition.outputs, transition.inhibitors
        counts = (transition.servers or ONE, *(weight for side in sides for _, weight in side))
        return (
            (transition.kind == "rate" or (transition.kind == "weight" and not self.raised))
            and bool(transition.inputs)
            and (isinstance(law, Number) or self.is_constant(law, whole=False))
            and transition.guard is None
            and all(isinstance(count, Number) for count in counts)
            and all(len(dict(side)) == len(side) for side in sides)
        )

    def is_constant(self, expression: Expression, *, whole: bool) -> bool:
        """Whether it is one constant of that type, by a name that GreatSPN can read."""
        name = expression.name if isinstance(expression, Name) else ""
        return name in self.params and (name in self.whole) == whole and _is_readable(name)

    def density(self, name: str, delay: Delay) -> str:
        family, args = delay.family, delay.args
        is_shifted = value_of(delay.shift, self.params) != 0
        if is_shifted and family in ("det", "uniform", "triangular"):
            args, is_shifted = tuple(Call("+", (arg, delay.shift)) for arg in args), False
        if family in ("erlang", "gamma") and (k := value_of(args[0], self.params)) % 1 == 0:
            family, args = "erlang", (args[1], Number(k))
        if is_shifted or family not in DENSITIES:
            self.warnings[_NO_FAMILY].append(name)
            return f"FN:{to_text(delay.expression)}"  # as external code, which the editor accepts
        texts = [
            _literal(self.params[text]) if text in _RESERVED_IN_DENSITIES else text
            for text in map(self.real, args)
        ]
        return f"{DENSITIES[family]}[{', '.join(texts)}]"

    def real(self, expression: Expression) -> str:
        """A rate, a weight, or an argument of a density."""
        if self.is_constant(expression, whole=False):
            return self.number(expression)
        expression = self.expanded(expression)
        if not self.scope.varies_with(expression):
            value = value_of(expression, self.params)
            if 0 <= value < math.inf:
                return _literal(value)
        return self.number(expression)

    def count(self, expression: Expression) -> str:
        """A marking, a number of servers, or an arc's weight."""
        expression = self.expanded(expression)
        if not self.scope.varies_with(expression):
            return str(round(value_of(expression, self.params)))
        match expression:
            case Call("floor", (Call("/", (Name(name) as tokens, Number(int(parts)))),)) if (
                self.kinds[name] == "place" and parts > 0
            ):
                return f"{self.number(tokens)} / {parts}"  # the solvers have no Floor in a count
        text = self.number(expression)
        return text if is_whole(expression, self.whole) else f"Round[{text}]"

    def expanded(self, expression: Expression) -> Expression:
        def typed(part: Expression) -> Expression:
            return Number(_typed(part.value)) if isinstance(part, Number) else part

        return rewrite(self.scope.expand(expression), typed)

    def condition(self, expression: Expression) -> str:
        if not (isinstance(expression, Call) and expression.op in _CONDITIONS):
            return f"({self.number(expression)} != 0)"
        if expression.op == "not":
            return f"(!{self.condition(expression.args[0])})"
        text_of = self.number if expression.op in COMPARISONS else self.condition
        return "(" + f" {_OPERATORS[expression.op]} ".join(map(text_of, expression.args)) + ")"

    def number(self, expression: Expression) -> str:
        match expression:
            case Number(value):
                return _literal(value) if value >= 0 else f"({_literal(value)})"
            case Name(name):
                if not _is_readable(name):
                    raise _cannot_hold(f"the name {name!r} in an expression")
                return f"#{name}" if self.kinds[name] == "place" else name
            case Call("time"):
                return unused("time", self.kinds)  # unknown to GreatSPN, which will say so
            case Call(op) if op in _CONDITIONS:
                return self.number(Call("if", (expression, ONE, Number(0))))
            case Call("if", (condition, *branches)):
                return f"If[{self.condition(condition)}, {', '.join(map(self.number, branches))}]"
            case Call("log"):
                raise _cannot_hold("a logarithm")
            case Call("atan"):
                raise _cannot_hold("an arc tangent")
        op, args = expression.op, [self.number(arg) for arg in expression.args]
        if op in ("/", "**") and all(is_whole(arg, self.whole) for arg in expression.args):
            args[0] = f"(1.0 * {args[0]})"  # or GreatSPN's editor would truncate the result
        if op in _OPERATORS:
            return "(" + f" {op} ".join(args) + ")"
        if op in ("min", "max", "**"):
            function = "Pow" if op == "**" else op.title()
            return functools.reduce(lambda left, right: f"{function}[{left}, {right}]", args)
        if op == "mod":  # GreatSPN's has the sign of the dividend, and ours that of the divisor
            return "Mod[Mod[{0}, {1}] + {1}, {1}]".format(*args)
        if op == "tanh":
            return f"(1.0 - 2.0 / (Exp[2.0 * {args[0]}] + 1.0))"
        return f"(-{args[0]})" if op == "neg" else f"{op.title()}[{args[0]}]"


def _typed(value: float) -> float:
    return plain_number(value) if abs(value) <= _LARGEST_INTEGER else float(value)


def _literal(value: float) -> str:
    """With no exponent, which the editor reads only after a point, and the solver not at all."""
    value = _typed(value)
    return str(value) if isinstance(value, int) else np.format_float_positional(value, trim="0")


def _is_readable(name: str) -> bool:
    return bool(re.fullmatch(PLAIN_NAME, name)) and name.lower() not in _RESERVED


def _cannot_hold(what: str) -> ModelError:
    return ModelError(f"PNPRO cannot hold {what}; save the net as TOML or PNML")
