"""Expressions as immutable trees: how to walk, rewrite and print them."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from petrijax.errors import ModelError

MAX_DEPTH = 100
MAX_SIZE = 1_000_000

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
KEYWORDS = ("and", "or", "not", "if", "else")

# Every letter beyond ASCII may stand in a name: `\w` alone would split scripts with vowel marks.
PLAIN_NAME = r"(?:[A-Za-z_]|[^\x00-\x7f\s→])(?:\w|[^\x00-\x7f\s→])*"

# How tightly each operator binds. Functions and atoms bind tightest.
PRECEDENCE = {"if": 1, "or": 2, "and": 3, "not": 4, **dict.fromkeys(COMPARISONS, 5)}
PRECEDENCE |= {"+": 6, "-": 6, "*": 7, "/": 7, "neg": 8, "**": 9}
_ATOM = 10


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or function applied to `args`.

    `+`, `*`, `and`, `or`, `min` and `max` take any number of them, so a long sum is not a deep
    one. `a - b` is `+` of `a` and `neg` of `b`. `if` takes the condition, then both branches.
    """

    op: str
    args: tuple["Expression", ...]
    depth: int = field(init=False, compare=False, repr=False)
    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        calls = [arg for arg in self.args if isinstance(arg, Call)]
        object.__setattr__(self, "depth", 1 + max((call.depth for call in calls), default=0))
        object.__setattr__(self, "size", len(self.args) + sum(call.size for call in calls))
        if self.depth > MAX_DEPTH:
            raise too_deep()
        if self.size > MAX_SIZE:
            raise ModelError(f"the expression has more terms than the limit of {MAX_SIZE:,}")


class Opaque(str):
    """The `op` of a call that a user's Python function computes; see `model.functions`.

    Its text tells it from all other operators. `jumps` flags the arguments with which its value may
    jump. In the rest it is continuous, but nothing more is known of its form.
    """

    @property
    def jumps(self) -> tuple[bool, ...]:
        return ()

    def value(self, args: Sequence[Any], xp: Any, used: Any = None) -> Any:
        """It has no gradient where `used` is false."""
        raise NotImplementedError

    def bounds(self, args: Sequence[Any], xp: Any) -> Any:
        """An `Interval`, given one for each argument that varies."""
        raise NotImplementedError

    def slope(self) -> "Opaque":
        """The operator of its derivatives, which takes an argument's index before them all."""
        raise NotImplementedError


Expression = Number | Name | Call

DEADLOCK = Call("deadlock", ())
TIME = Call("time", ())


def too_deep() -> ModelError:
    return ModelError(f"the expression is nested deeper than the limit of {MAX_DEPTH} levels")


def walk(expression: Expression) -> Iterator[Expression]:
    """The expression and all its parts, each before its own parts."""
    pending = [expression]
    while pending:
        part = pending.pop()
        yield part
        if isinstance(part, Call):
            pending.extend(reversed(part.args))


def names_in(*expressions: Expression | None) -> tuple[str, ...]:
    """The names that the expressions use, once each, in order of appearance."""
    parts = (part for each in expressions if each is not None for part in walk(each))
    return tuple(dict.fromkeys(part.name for part in parts if isinstance(part, Name)))


def opaque_jumps(expression: Expression | None) -> Iterator[Expression]:
    """The arguments with which an opaque part of the expression may jump."""
    for part in walk(expression) if expression else ():
        if isinstance(part, Call) and isinstance(part.op, Opaque):
            yield from itertools.compress(part.args, part.op.jumps)


def reads_time(*expressions: Expression | None) -> bool:
    return any(TIME in walk(each) for each in expressions if each is not None)


def rewrite(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Apply `change` to every part, innermost first."""
    if isinstance(expression, Call):
        expression = Call(expression.op, tuple(rewrite(arg, change) for arg in expression.args))
    return change(expression)


def quote(name: str) -> str:
    """A name as it is written in arcs and expressions: in backticks unless it is plain."""
    if re.fullmatch(PLAIN_NAME, name) and name not in KEYWORDS:
        return name
    return "`" + name.replace("`", "``") + "`"


def plain_number(value: float) -> int | float:
    """A whole number as an `int`, which prints without a decimal point."""
    return int(value) if abs(value) <= 2**53 and value == int(value) else float(value)


def to_text(expression: Expression, binding: int = 0) -> str:
    """Text that parses back to the expression, in brackets if it binds looser than `binding`."""
    match expression:
        case Name(name):
            return quote(name)
        case Number(value):
            text, own = repr(plain_number(value)), PRECEDENCE["neg"] if value < 0 else _ATOM
        case Call(op, args):
            own = PRECEDENCE.get(op, _ATOM)
            text = _call_text(op, args, own)
    return f"({text})" if own < binding else text


def _call_text(op: str, args: tuple[Expression, ...], own: int) -> str:
    if op not in PRECEDENCE:
        return f"{op}({', '.join(map(to_text, args))})"
    first, *others = args
    if op in ("neg", "not"):
        return ("-" if op == "neg" else "not ") + to_text(first, own)
    if op == "if":
        chosen, condition = to_text(args[1], own + 1), to_text(first, own + 1)
        return f"{chosen} if {condition} else {to_text(args[2], own)}"
    pieces = [to_text(first, own + (op == "**" or op in COMPARISONS))]
    for arg in others:
        if op == "+" and isinstance(arg, Call) and arg.op == "neg":
            pieces += [" - ", to_text(arg.args[0], own + 1)]
        else:
            pieces += [op if op in ("*", "/", "**") else f" {op} ", to_text(arg, own + 1)]
    return "".join(pieces)
