"""Expressions that differ only in their names and numbers, written as one.

The thousands of hazards of a reaction network have a handful of forms. Evaluating each form once,
on arrays, keeps the compiled code small.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from petrijax.model.expressions import Call, Expression, Name, Number

Slots = Mapping[str, tuple[str, int]]  # each name's kind, and its index among that kind


@dataclass(frozen=True, slots=True)
class Column(Name):
    """A place, parameter or number for each of some alike expressions.

    It has the `name` of the first, or "" for numbers, so that analyses of the text see its kind.
    """

    kind: str
    entries: tuple[float, ...]  # the indices of the places or parameters, or the numbers


def form(expression: Expression | None, slots: Slots) -> object:
    """What alike expressions have in common. An exponent is part of it: whole ones are products."""
    match expression:
        case Number():
            return "number"
        case Name(name) if slots[name][0] in ("place", "parameter"):
            return slots[name][0]
        case Call("**", (base, Number() as power)):
            return "**", form(base, slots), power
        case Call(op, args):
            return op, *(form(arg, slots) for arg in args)
    return expression


def template(alike: Sequence[Expression], slots: Slots) -> Expression:
    """Expressions of one `form` as one, with a `Column` wherever they differ."""
    first = alike[0]
    if all(each == first for each in alike):
        return first
    if isinstance(first, Call):
        parts = zip(*(each.args for each in alike if isinstance(each, Call)), strict=True)
        return Call(first.op, tuple(template(part, slots) for part in parts))
    entries = (each.value if isinstance(each, Number) else slots[each.name][1] for each in alike)  # type: ignore[union-attr]
    if isinstance(first, Number):
        return Column("", "number", tuple(entries))
    return Column(first.name, slots[first.name][0], tuple(entries))
