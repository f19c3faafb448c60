"""Writing GreatSPN's project files."""

import functools
import math
import re
from typing import Any
from xml.etree.ElementTree import Element

from petrijax.errors import ModelError, located
from petrijax.formats import markup, toml
from petrijax.formats.draft import ONE, merged, unused
from petrijax.formats.formulas import is_whole
from petrijax.formats.pnpro import OWN_ATTRIBUTE, SIDES
from petrijax.model import Net
from petrijax.model.declaration import Transition
from petrijax.model.expressions import (
    COMPARISONS,
    PLAIN_NAME,
    Call,
    Expression,
    Name,
    Number,
    names_in,
    plain_number,
    rewrite,
)
from petrijax.model.parser import parse_expression
from petrijax.model.scope import Scope

_OPERATORS = {"and": "&&", "or": "||", "+": "+", "*": "*", "/": "/"}
_OPERATORS |= {op: op for op in COMPARISONS}
_CONDITIONS = ("and", "or", "not", *COMPARISONS)
_RESERVED = ("when", "ever", "not", "true", "false", "infinite", "single")
_SPACING = 6  # between nodes, which are drawn on a grid


def write(net: Net) -> str:
    return markup.write(_Writer(net).root)


class _Writer:
    def __init__(self, net: Net) -> None:
        tables, declaration = net.to_dict(), net.declaration
        self.kinds = {name: kind for name, (kind, _) in net.wiring.slots.items()}
        self.scope = Scope(self.kinds, dict(declaration.measures))
        counts = {*declaration.structural, *names_in(*(t.servers for t in declaration.transitions))}
        params = tables.get("parameters", {})
        self.whole = {*net.places, *(name for name in counts if isinstance(params[name], int))}
        # GreatSPN's priorities start at 1.
        self.raised = 1 - min((1, *(t.priority for t in declaration.transitions)))
        self.columns = math.isqrt(len(self.kinds)) + 1

        self.root = Element("project", name=net.name or "net", version="121")
        page = markup.add(self.root, "gspn", name=net.name or "net")
        if own := {key: table for key, table in tables.items() if key in ("about", "measures")}:
            page.set(OWN_ATTRIBUTE, toml.dumps(own))
        self.nodes, self.edges = markup.add(page, "nodes"), markup.add(page, "edges")
        for name, value in params.items():
            kind = "INTEGER" if name in self.whole else "REAL"
            self.node("constant", name, consttype=kind, value=value)
        for name, tokens in declaration.places:
            with located(f"place {name!r}"):
                self.node("place", name, marking=self.count(tokens))
        for transition in declaration.transitions:
            with located(f"transition {transition.name!r}"):
                self.transition(transition, tables["transitions"][transition.name])

    def node(self, tag: str, name: str, **attributes: Any) -> None:
        row, column = divmod(len(self.nodes), self.columns)
        position = {"x": _SPACING * (column + 1.0), "y": _SPACING * (row + 1.0)}
        markup.add(self.nodes, tag, name=name, **attributes, **position)

    def transition(self, transition: Transition, entry: dict[str, Any]) -> None:
        name, law = transition.name, self.expanded(parse_expression(str(entry[transition.kind])))
        if transition.kind == "weight":
            priority = transition.priority + self.raised
            timing = {"type": "IMM", "weight": self.number(law), "priority": priority}
        elif transition.kind == "hazard":
            timing = {"type": "EXP", "delay": self.hazard(transition, law), "nservers": 1}
        else:
            servers = transition.servers and self.count(transition.servers)
            timing = {"type": "EXP", "delay": self.rate(name, law), "nservers": servers}
        guard = transition.guard and self.condition(self.expanded(transition.guard))
        self.node("transition", name, **timing, guard=guard)
        for kind, side in SIDES.items():
            for place, weight in merged(getattr(transition, side)).items():
                tail, head = (name, place) if side == "outputs" else (place, name)
                mult = self.count(weight)
                markup.add(self.edges, "arc", tail=tail, head=head, kind=kind, mult=mult)

    def rate(self, transition: str, law: Expression) -> str:
        """A literal or a real constant: GreatSPN ignores the servers of anything else."""
        if isinstance(law, Number) or (isinstance(law, Name) and law.name not in self.whole):
            return self.number(law)
        name = unused("rate_" + re.sub(r"\W", "_", transition, flags=re.ASCII), self.kinds)
        self.kinds[name] = "parameter"
        self.node("constant", name, consttype="REAL", value=self.number(law))
        return name

    def hazard(self, transition: Transition, law: Expression) -> str:
        if transition.inputs and not self.scope.varies_with(law):
            # A constant would be read back as a single server's rate, whose continuous flow differs
            # from a hazard's. Adding 0 times a place prevents that.
            law = Call("+", (law, Call("*", (Number(0), Name(transition.inputs[0].place)))))
        return self.number(law)

    def expanded(self, expression: Expression) -> Expression:
        def typed(part: Expression) -> Expression:
            return Number(plain_number(part.value)) if isinstance(part, Number) else part

        return rewrite(self.scope.expand(expression), typed)

    def count(self, expression: Expression) -> str:
        expression = self.expanded(expression)
        text = self.number(expression)
        return text if is_whole(expression, self.whole) else f"Round[{text}]"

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
                return repr(value) if value >= 0 else f"({value!r})"
            case Name(name):
                if not re.fullmatch(PLAIN_NAME, name) or name.lower() in _RESERVED:
                    raise _cannot_hold(f"the name {name!r} in an expression")
                return f"#{name}" if self.kinds[name] == "place" else name
            case Call(op) if op in _CONDITIONS:
                return self.number(Call("if", (expression, ONE, Number(0))))
            case Call("if", (condition, *branches)):
                return f"If[{self.condition(condition)}, {', '.join(map(self.number, branches))}]"
            case Call("log"):
                raise _cannot_hold("a logarithm")
        op, args = expression.op, [self.number(arg) for arg in expression.args]
        if op in ("/", "**") and all(is_whole(arg, self.whole) for arg in expression.args):
            args[0] = f"(1.0 * {args[0]})"  # or GreatSPN would truncate the result
        if op in _OPERATORS:
            return "(" + f" {op} ".join(args) + ")"
        if op in ("min", "max", "**"):
            function = "Pow" if op == "**" else op.title()
            return functools.reduce(lambda left, right: f"{function}[{left}, {right}]", args)
        return f"(-{args[0]})" if op == "neg" else f"{op.title()}[{args[0]}]"


def _cannot_hold(what: str) -> ModelError:
    return ModelError(f"PNPRO cannot hold {what}; save the net as TOML or PNML")
