"""Guards in the continuous net, as expressions whose values run from 0 to 1.

A comparison of tokens becomes a ramp, from the last whole value at which it fails to the first at
which it holds. So at whole markings a guard acts just as it does in the discrete net.
"""

import math
from collections.abc import Collection, Mapping
from fractions import Fraction

from petrijax.model.expressions import COMPARISONS, Call, Expression, Name, Number, names_in

_ZERO, _ONE = Number(0.0), Number(1.0)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_KEEP_WHOLE = ("+", "*", "neg", "min", "max", "abs")  # and continuous, unlike `floor`

Terms = dict[Expression, Fraction]  # a sum, as each term's coefficient


def ramp(guard: Expression, places: Collection[str]) -> Expression:
    """How far `guard` holds, where `places` hold real amounts.

    `and` is a product, `not` is 1 - x, and `or` follows. A comparison of sums of tokens becomes
    max(0, min(1, ...)); any other is interpolated between whole markings.
    """
    if not _places_in(guard, places):
        return Call("!=", (guard, _ZERO))
    match guard:
        case Call("and", parts):
            return Call("*", tuple(ramp(part, places) for part in parts))
        case Call("or", parts):
            return _either([ramp(part, places) for part in parts])
        case Call("not", (part,)):
            return _minus(_ONE, ramp(part, places))
        case Call(op) if op in COMPARISONS:
            return _linear_ramp(guard, places) or _interpolated(guard, places)
    return ramp(Call("!=", (guard, _ZERO)), places)


def factors(ramp: Expression) -> list[Expression]:
    """The ramps of the conditions that a guard joins with `and`."""
    if isinstance(ramp, Call) and ramp.op == "*":
        return [factor for part in ramp.args for factor in factors(part)]
    return [ramp]


def _either(ramps: list[Expression]) -> Expression:
    """x + (1 - x) y, which keeps the digits of small values as 1 - (1 - x)(1 - y) does not."""
    if len(ramps) == 1:
        return ramps[0]
    first, second = _either(ramps[: len(ramps) // 2]), _either(ramps[len(ramps) // 2 :])
    return Call("+", (first, Call("*", (_minus(_ONE, first), second))))


def _linear_ramp(comparison: Call, places: Collection[str]) -> Expression | None:
    """The ramp of a comparison that can be written as `count op threshold`, if this one can."""
    terms = {term: c for term, c in _terms(_minus(*comparison.args)).items() if c}
    counts = {term: c for term, c in terms.items() if _places_in(term, places)}
    read = _places_in(comparison, places)
    if not counts or not all(_is_count(term, places) for term in counts):
        return None
    if len(read) == 1 and list(counts) != [Name(read[0])]:
        return None
    # The unit is the step between the values that the sum takes at whole markings.
    scale = math.lcm(*(c.denominator for c in counts.values()))
    unit = Fraction(math.gcd(*(int(c * scale) for c in counts.values())), scale)
    if len(counts) > 1 and scale > 1024:  # as for 0.1, whose multiples a float only approximates
        return None
    if next(iter(counts.values())) < 0:
        unit = -unit
    op = comparison.op if unit > 0 else _MIRRORED[comparison.op]
    count = _sum({term: c / unit for term, c in counts.items()})
    threshold = _sum({term: -c / unit for term, c in terms.items() if term not in counts})
    nearest = Call("floor", (Call("+", (threshold, Number(0.5))),))

    def first_value(rising: str) -> Expression:
        """The least whole count for which `count rising threshold` holds."""
        test: Expression = Call(rising, (nearest, threshold))
        if len(read) == 1:  # The user's own arithmetic then decides a tie, rounding and all.
            original = Call(rising if unit > 0 else _MIRRORED[rising], comparison.args)
            test = _substitute(original, {count: nearest})
        return Call("+", (nearest, Call("not", (test,))))

    def above(rising: str) -> Expression:
        return _clip(_minus(count, _minus(first_value(rising), _ONE)))

    def below(rising: str) -> Expression:
        return _clip(_minus(first_value(rising), count))

    if op in (">", ">="):
        return above(op)
    if op in ("<", "<="):
        return below(">=" if op == "<" else ">")
    return _minus(above(">="), above(">")) if op == "==" else Call("+", (below(">="), above(">")))


def _interpolated(comparison: Call, places: Collection[str]) -> Expression:
    """The truth at whole counts, joined linearly over the simplices of Freudenthal's triangulation.

    From the corner below the marking, the counts are raised in turn, the largest fraction first.
    That visits n + 1 corners of the cell where multilinear interpolation would need 2**n.
    """
    read = _places_in(comparison, places)
    counts = [Name(read[0])] if len(read) == 1 else _counts_in(comparison, places)
    floors = [Call("floor", (count,)) for count in counts]
    fractions = list(map(_minus, counts, floors))

    def corner(turn: int, own: Expression) -> Expression:
        raised = [
            own if other == turn else Call(">=" if other < turn else ">", (each, fractions[turn]))
            for other, each in enumerate(fractions)
        ]
        values = [Call("+", pair) for pair in zip(floors, raised, strict=True)]
        return _substitute(comparison, dict(zip(counts, values, strict=True)))

    gains = [
        Call("*", (fraction, _minus(corner(turn, _ONE), corner(turn, _ZERO))))
        for turn, fraction in enumerate(fractions)
    ]
    return Call("+", (_substitute(comparison, dict(zip(counts, floors, strict=True))), *gains))


def _terms(expression: Expression) -> Terms:
    match expression:
        case Number(value):
            return {_ONE: Fraction(value)}
        case Call("+", parts):
            total: Terms = {}
            for term, coefficient in (pair for part in parts for pair in _terms(part).items()):
                total[term] = total.get(term, 0) + coefficient
            return total
        case Call("neg", (part,)):
            return _scaled(part, Fraction(-1))
        case Call("/", (part, Number(value))) if value:
            return _scaled(part, 1 / Fraction(value))
        case Call("*", parts) if numbers := [p.value for p in parts if isinstance(p, Number)]:
            others = tuple(part for part in parts if not isinstance(part, Number)) or (_ONE,)
            product = others[0] if len(others) == 1 else Call("*", others)
            return _scaled(product, Fraction(math.prod(numbers)))
    return {expression: Fraction(1)}


def _scaled(expression: Expression, factor: Fraction) -> Terms:
    return {term: factor * coefficient for term, coefficient in _terms(expression).items()}


def _sum(terms: Terms) -> Expression:
    parts = [term if c == 1 else Call("*", (Number(float(c)), term)) for term, c in terms.items()]
    return Call("+", tuple(parts)) if len(parts) > 1 else parts[0] if parts else _ZERO


def _is_count(expression: Expression, places: Collection[str]) -> bool:
    """Whether an expression is continuous, and whole at every whole marking."""
    match expression:
        case Number(value):
            return value == round(value)
        case Name(name):
            return name in places
        case Call("**", (base, Number(power))):
            return power >= 0 and power == round(power) and _is_count(base, places)
    return expression.op in _KEEP_WHOLE and all(_is_count(arg, places) for arg in expression.args)


def _counts_in(expression: Expression, places: Collection[str]) -> list[Expression]:
    """The largest parts of an expression that count tokens."""
    if _is_count(expression, places):
        return [expression] if names_in(expression) else []
    parts = expression.args if isinstance(expression, Call) else ()
    return list(dict.fromkeys(count for part in parts for count in _counts_in(part, places)))


def _places_in(expression: Expression, places: Collection[str]) -> list[str]:
    return [name for name in names_in(expression) if name in places]


def _substitute(expression: Expression, values: Mapping[Expression, Expression]) -> Expression:
    """Replace parts, outermost first."""
    if expression in values or not isinstance(expression, Call):
        return values.get(expression, expression)
    return Call(expression.op, tuple(_substitute(arg, values) for arg in expression.args))


def _minus(first: Expression, second: Expression) -> Expression:
    return Call("+", (first, Call("neg", (second,))))


def _clip(expression: Expression) -> Expression:
    return Call("max", (_ZERO, Call("min", (_ONE, expression))))
