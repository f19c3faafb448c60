"""Other tools' expressions, read into our trees.

GreatSPN, PIPE and ANDL spell the same arithmetic in different ways that never collide, so one
grammar reads them all. A literal without a decimal point is kept as an `int`, because GreatSPN
divides whole numbers differently.
"""

import itertools
import math
import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field

from petrijax.errors import ModelError, suggest
from petrijax.formats.draft import ONE, ZERO, Draft, joined
from petrijax.formats.source import unsupported
from petrijax.model.expressions import (
    COMPARISONS,
    MAX_DEPTH,
    MAX_SIZE,
    PLAIN_NAME,
    PRECEDENCE,
    Call,
    Expression,
    Name,
    Number,
    too_deep,
)

Function = tuple[int, Callable[..., Expression]]  # how many arguments it takes, and its result

NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{NUMBER}|(?:#|cap)\([^()]*\)|#?{PLAIN_NAME}|&&|\|\||<>|[<>=!/]=|\S")
_SPELLINGS = {"&&": "and", "&": "and", "||": "or", "|": "or", "o": "or", "^": "**"}
_SPELLINGS |= {"=": "==", "<>": "!=", "/=": "!="}
_BINDING = {op: own for op, own in PRECEDENCE.items() if op not in ("if", "not", "neg")}
_BINDING["%"] = _BINDING["/"]
_BRACKETS = {"(": ")", "[": "]"}
_REAL_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")
_TRUTHS = {"true": ONE, "false": ZERO}


def truncated(value: Expression) -> Expression:
    """The value rounded towards zero."""
    return Call("if", (Call("<", (value, ZERO)), Call("ceil", (value,)), Call("floor", (value,))))


def remainder(left: Expression, right: Expression) -> Expression:
    multiple = Call("*", (right, truncated(Call("/", (left, right)))))
    return Call("+", (left, Call("neg", (multiple,))))


def logarithm(base: Expression, value: Expression) -> Expression:
    return Call("/", (Call("log", (value,)), Call("log", (base,))))


def _same(op: str, arity: int) -> Function:
    return arity, lambda *args: Call(op, args)


_FUNCTIONS: dict[str, Function] = {
    **{op: _same(op, 1) for op in ("abs", "floor", "ceil", *_REAL_FUNCTIONS)},
    **{op: _same(op, 2) for op in ("min", "max")},
    "if": _same("if", 3),
    "pow": _same("**", 2),
    "mod": (2, remainder),
    "round": (1, lambda value: Call("floor", (Call("+", (value, Number(0.5))),))),
    "sqr": (1, lambda value: Call("**", (value, Number(2)))),
    "log10": (1, lambda value: logarithm(Number(10), value)),
}


@dataclass
class Language:
    """What the names in a file's expressions mean.

    `names` has the constants, and the places as the file writes them: `#P`, `#(P)` or `P`.
    `functions` add to the common ones, `divide` makes a quotient, and `compared` is applied to
    each side of a comparison.
    """

    draft: Draft
    names: Mapping[str, Expression]
    functions: Mapping[str, Function] = field(default_factory=dict)
    divide: Callable[..., Expression] = _same("/", 2)[1]
    compared: Callable[[Expression], Expression] = lambda side: side

    def parse(self, text: str) -> Expression:
        if re.fullmatch(rf"\s*{NUMBER}\s*", text):  # as nearly all are
            return number(text)
        if len(text) > MAX_SIZE:
            raise ModelError(f"the expression is longer than the limit of {MAX_SIZE:,} characters")
        parser = _Parser(text, self)
        expression = parser.expression()
        parser.accept(";")
        parser.expect("")
        if isinstance(expression, Call) and expression.size > len(text):
            self.draft.count_terms(expression)  # a remainder repeats its operands
        return expression


def number(text: str) -> Number:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ModelError(f"expected a finite number, got {text!r:.60}")
    return Number(int(value) if text.strip().isdigit() and value <= 2**53 else value)


def whole_number(text: str) -> int:
    if (value := number(text).value) != int(value):
        raise ModelError(f"expected a whole number, got {text!r:.60}")
    return int(value)


def is_whole(expression: Expression, whole_names: Container[str]) -> bool:
    """Whether a typed language would take the expression for an integer."""
    match expression:
        case Number(value):
            return isinstance(value, int)
        case Name(name):
            return name in whole_names
    if expression.op in ("/", "time", *_REAL_FUNCTIONS):
        return False
    if expression.op in ("floor", "ceil", "and", "or", "not", *COMPARISONS):
        return True
    values = expression.args[1:] if expression.op == "if" else expression.args
    return all(is_whole(value, whole_names) for value in values)


class _Parser:
    def __init__(self, text: str, language: Language) -> None:
        self.text, self.language = text, language
        self.pending = ["", *reversed(_TOKEN.findall(text))]  # "" is the end
        self.depth = 0

    def accept(self, token: str) -> bool:
        if self.pending[-1] != token:
            return False
        self.pending.pop()
        return True

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(repr(token) if token else "an operator")

    def unexpected(self, wanted: str) -> ModelError:
        found = self.pending[-1]
        hint = "; write decimals with a point" if found == "," else ""
        found = repr(found) if found else "the end"
        return ModelError(f"expected {wanted} but found {found:.40} in {self.text!r:.90}{hint}")

    def operator(self) -> str:
        return _SPELLINGS.get(self.pending[-1], self.pending[-1])

    def expression(self, binding: int = 0) -> Expression:
        self.depth += 1
        if self.depth > 2 * MAX_DEPTH:
            raise too_deep()
        left = self.operand()
        while _BINDING.get(self.operator(), 0) > binding:
            left = self.operation(left)
        self.depth -= 1
        return left

    def operation(self, left: Expression) -> Expression:
        op = self.operator()
        own = _BINDING[op]
        if op in ("/", "%", "**"):
            self.pending.pop()
            right = self.expression(own - (op == "**"))
            build = {"/": self.language.divide, "%": remainder, "**": _FUNCTIONS["pow"][1]}
            return build[op](left, right)
        ops, operands = [], [left]
        while _BINDING.get(self.operator()) == own and self.operator() not in ("/", "%"):
            ops.append(self.operator())
            self.pending.pop()
            right = self.expression(own)
            operands.append(Call("neg", (right,)) if ops[-1] == "-" else right)
        if op in COMPARISONS:
            sides = map(self.language.compared, operands)
            return joined("and", list(map(Call, ops, itertools.pairwise(sides))))
        return Call("+" if op == "-" else op, tuple(operands))

    def operand(self) -> Expression:
        token = self.pending[-1]
        if token in self.language.names and self.pending[-2] not in _BRACKETS:
            return self.language.names[self.pending.pop()]
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("-"):
            inner = self.expression(PRECEDENCE["neg"])
            return Number(-inner.value) if isinstance(inner, Number) else Call("neg", (inner,))
        if self.accept("+"):
            return self.expression(PRECEDENCE["neg"])
        if any(map(self.accept, ("!", "~", "not"))):
            return Call("not", (self.expression(PRECEDENCE["not"]),))
        if token in ("when", "ever"):
            return self.cases()
        if re.fullmatch(NUMBER, token):
            return number(self.pending.pop())
        if not re.match(f"#|{PLAIN_NAME}", token):
            raise self.unexpected("a number or a name")
        self.pending.pop()
        if self.pending[-1] in _BRACKETS:
            return self.call(token)
        if token.lower() in _TRUTHS:
            return _TRUTHS[token.lower()]
        return self.spaced_name(token)

    def spaced_name(self, token: str) -> Expression:
        name = re.sub(r"(?<=[(,]) +| (?=[,)])", "", " ".join(token.split()))
        if name not in self.language.names:
            raise ModelError(f"unknown name {name!r:.60}; {suggest(name, self.language.names)}")
        return self.language.names[name]

    def cases(self) -> Expression:
        """GreatSPN's `when c : a; ever b;`."""
        cases = []
        while self.accept("when"):
            condition = self.expression()
            self.expect(":")
            cases.append((condition, self.expression()))
            self.expect(";")
        self.expect("ever")
        value = self.expression()
        self.accept(";")
        for condition, chosen in reversed(cases):
            value = Call("if", (condition, chosen, value))
        return value

    def call(self, name: str) -> Expression:
        function = self.language.functions.get(name) or _FUNCTIONS.get(name.lower())
        if function is None:
            raise unsupported(f"the function {name!r:.60}")
        closing = _BRACKETS[self.pending.pop()]
        args = [] if self.pending[-1] == closing else [self.expression()]
        while self.accept(","):
            args.append(self.expression())
        self.expect(closing)
        arity, build = function
        if len(args) != arity:
            raise ModelError(f"{name} takes {arity} argument(s), not {len(args)}")
        return build(*args)
