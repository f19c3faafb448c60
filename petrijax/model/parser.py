"""From the text of expressions and arcs to trees. The text is never run as Python."""

import itertools
import math
import re
import unicodedata
from collections.abc import Container, Mapping
from typing import NamedTuple

from petrijax.errors import ModelError, suggest
from petrijax.model.expressions import (
    COMPARISONS,
    KEYWORDS,
    MAX_DEPTH,
    PLAIN_NAME,
    PRECEDENCE,
    Call,
    Expression,
    Name,
    Number,
    plain_number,
    quote,
    to_text,
    too_deep,
)

# Each function's number of arguments; `None` is one or more.
_ARITY = {"min": None, "max": None, "mod": 2, "deadlock": 0, "time": 0}
_ARITY |= dict.fromkeys(["floor", "ceil", "abs", "exp", "log", "sqrt"], 1)
_ARITY |= dict.fromkeys(["sin", "cos", "tan", "atan", "tanh"], 1)

_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>{PLAIN_NAME}) | `(?P<quoted>(?:[^`]|``)++)`
    | (?P<symbol>\*\*|->|[<>=!]=|\S)""",
    re.VERBOSE,
)
_SYNONYMS = {"^": "**", "→": "->"}
_HINTS = {"=": "write == to compare", "&": "write and", "|": "write or", "!": "write not"}


class Arc(NamedTuple):
    place: str
    weight: Expression


class _Token(NamedTuple):
    kind: str  # "number", "name", "end", or the symbol or keyword itself
    text: str
    column: int


def parse_expression(text: str, functions: Mapping[str, int | None] | None = None) -> Expression:
    """`functions` are allowed besides the usual ones, each with its number of arguments."""
    parser = _Parser(text, functions=functions)
    expression = parser.expression()
    parser.expect("end", "an operator")
    return expression


def parse_arcs(text: str, places: Container[str] = ()) -> tuple[tuple[Arc, ...], tuple[Arc, ...]]:
    """The inputs and outputs of `"2 A + B -> C"`. A weight names `places` only in brackets."""
    parser = _Parser(text, places)
    inputs = parser.arcs()
    parser.expect("->", "'+' or '->'")
    outputs = parser.arcs()
    parser.expect("end", "'+'")
    return inputs, outputs


def parse_side(text: str, places: Container[str] = ()) -> tuple[Arc, ...]:
    """The arcs of `"A + 3 B"`."""
    parser = _Parser(text, places)
    arcs = parser.arcs()
    parser.expect("end", "'+'")
    return arcs


def side_text(arcs: tuple[Arc, ...], places: Container[str] = ()) -> str:
    """The text that `parse_side` reads back."""
    return " + ".join(_weight_text(weight, places) + quote(place) for place, weight in arcs)


def _weight_text(weight: Expression, places: Container[str]) -> str:
    if isinstance(weight, Name) and weight.name in places:
        return f"({quote(weight.name)})*"
    if isinstance(weight, Number):
        return "" if weight.value == 1 else f"{plain_number(weight.value)} "
    return to_text(weight, PRECEDENCE["**"] + 1) + "*"


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(
        self,
        text: str,
        places: Container[str] = (),
        functions: Mapping[str, int | None] | None = None,
    ) -> None:
        self.places, self.functions = places, {**_ARITY, **functions} if functions else _ARITY
        self.text = unicodedata.normalize("NFC", text)
        self.tokens = map(self._token, _TOKEN.finditer(self.text))
        self.next = _Token("end", "", 0)
        self.depth = 0
        self.take()

    @staticmethod
    def _token(match: re.Match[str]) -> _Token:
        kind = str(match.lastgroup)
        text = match[kind]
        if kind == "quoted":
            kind, text = "name", text.replace("``", "`")
        elif kind == "symbol" or text in KEYWORDS:
            kind = _SYNONYMS.get(text, text)
        return _Token(kind, text, match.start())

    def take(self) -> _Token:
        taken, self.next = self.next, next(self.tokens, _Token("end", "", len(self.text)))
        return taken

    def accept(self, kind: str) -> bool:
        return self.next.kind == kind and bool(self.take())

    def expect(self, kind: str, wanted: str) -> _Token:
        if self.next.kind == kind:
            return self.take()
        _, text, column = self.next
        found = f"{text!r} at column {column + 1}" if text else "the end"
        hint = f"; {_HINTS[text]}" if text in _HINTS else ""
        excerpt = self.text[max(column - 60, 0) : column + 30]
        raise ModelError(f"expected {wanted} but found {found} of {excerpt!r}{hint}")

    def expression(self, binding: int = 0) -> Expression:
        self.depth += 1
        if self.depth > 2 * MAX_DEPTH:  # a level of the tree takes an operator and a bracket
            raise too_deep()
        left = self.operand()
        while self.next.kind != "not" and PRECEDENCE.get(self.next.kind, 0) > binding:
            left = self.operation(left)
        self.depth -= 1
        return left

    def operation(self, left: Expression) -> Expression:
        op = self.next.kind
        own = PRECEDENCE[op]
        if self.accept("if"):
            condition = self.expression(own)
            self.expect("else", "'else'")
            return Call("if", (condition, left, self.expression()))
        if self.accept("**"):
            return Call(op, (left, self.expression(own - 1)))
        if self.accept("/"):
            return Call(op, (left, self.expression(own)))
        ops, operands = [], [left]
        while PRECEDENCE.get(self.next.kind) == own and self.next.kind != "/":
            ops.append(self.take().kind)
            right = self.expression(own)
            operands.append(Call("neg", (right,)) if ops[-1] == "-" else right)
        if op not in COMPARISONS:
            return Call("+" if op == "-" else op, tuple(operands))
        links = tuple(map(Call, ops, itertools.pairwise(operands)))
        return links[0] if len(links) == 1 else Call("and", links)

    def operand(self) -> Expression:
        if self.accept("not"):
            return Call("not", (self.expression(PRECEDENCE["not"]),))
        if self.accept("-"):
            return Call("neg", (self.expression(PRECEDENCE["neg"]),))
        if self.accept("+"):
            return self.expression(PRECEDENCE["neg"])
        return self.atom()

    def atom(self) -> Expression:
        if self.accept("("):
            inner = self.expression()
            self.expect(")", "')'")
            return inner
        if self.next.kind == "number":
            text = self.take().text
            if math.isinf(float(text)):
                raise ModelError(f"the number {text[:30]} is too large")
            return Number(float(text))
        name = self.expect("name", "a number or a name").text
        return self.call(name) if self.accept("(") else Name(name)

    def call(self, function: str) -> Call:
        if function not in self.functions:
            raise ModelError(f"unknown function {function!r}; {suggest(function, self.functions)}")
        args = [] if self.next.kind == ")" else [self.expression()]
        while self.accept(","):
            args.append(self.expression())
        self.expect(")", "',' or ')'")
        arity = self.functions[function]
        if not args if arity is None else len(args) != arity:
            wanted = "1 or more" if arity is None else arity
            raise ModelError(f"{function} takes {wanted} argument(s), not {len(args)}")
        return Call(function, tuple(args))

    def arcs(self) -> tuple[Arc, ...]:
        arcs = [] if self.next.kind in ("->", "end") else [self.arc()]
        while self.accept("+"):
            arcs.append(self.arc())
        return tuple(arcs)

    def arc(self) -> Arc:
        opening, factors = self.next.kind, [self.atom()]
        while self.accept("*") or (len(factors) == 1 and self.next.kind == "name"):
            # Without the brackets, a forgotten + between two places would pass for a weight.
            last = factors[-1]
            if opening != "(" and isinstance(last, Name) and last.name in self.places:
                raise ModelError(
                    f"expected '+' or '->' here: {last.name!r} is a place, where a parameter "
                    f"is needed. A weight that reads the marking is written ({quote(last.name)})*"
                )
            opening = self.next.kind
            factors.append(self.atom())
        *weights, place = factors
        if not isinstance(place, Name):
            raise ModelError(f"expected a place after {to_text(place)!r}")
        if len(weights) > 1:
            return Arc(place.name, Call("*", tuple(weights)))
        return Arc(place.name, weights[0] if weights else Number(1.0))
