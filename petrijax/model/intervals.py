"""Bounds on an expression while its names range over intervals, in NumPy or in JAX.

This is the natural interval extension (Moore, Interval Analysis, 1966). A solver that samples an
expression at a few points of a step uses it to learn what may lie between them.
"""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import COMPARISONS, Call, Expression, Name, Number, Opaque
from petrijax.model.parameters import Entry

# A function that varies by less than this factor shows any sample a fiftieth of its peak, which
# error control cannot overlook. A smaller factor would shorten steps that are accurate already.
_GENTLE = 50.0
LOW_DEGREE = 4  # polynomials up to it are fixed by five samples, so they hide nothing


class Interval(NamedTuple):
    """The values from `low` to `high`, as numbers or as arrays that broadcast.

    `hidden` estimates the height of a pulse, jump or kink that a few samples could miss. It is 0
    where every operation is smooth and gentle over the range, and at most `high - low`. Unlike
    that width, it is 0 on short ranges even if a name occurs twice, as in `x - x`.
    """

    low: Any
    high: Any
    hidden: Any = 0.0


def enclose(
    expression: Expression, lookup: Callable[[Name | Call], Any], xp: ModuleType = np
) -> Interval:
    """An interval that holds the expression's value wherever its operations are defined.

    `lookup` gives an `Interval` for each name that varies, and a plain value for any other name
    and for `DEADLOCK`; `TIME` may be either. A condition gives [1, 1], [0, 0], or [0, 1] if it may
    go either way. Bounds may be infinite, are not rounded outwards, and are not meant to be
    differentiated.
    """
    arithmetic = Arithmetic(xp)

    def value(part: Expression) -> Any:
        if isinstance(part, Number):
            return part.value
        if isinstance(part, Name) or not part.args:
            found = lookup(part)
            if isinstance(found, Entry):
                return found
            return arithmetic.interval(found) if _varies(found) else 1.0 * found
        args = [value(arg) for arg in part.args]
        if any(map(_varies, args)):
            return arithmetic.apply(part.op, args)
        fixed = {Name(str(index)): arg for index, arg in enumerate(args)}
        return Evaluator(fixed.__getitem__, xp).number(Call(part.op, tuple(fixed)))  # type: ignore[arg-type]

    with np.errstate(all="ignore"):
        return arithmetic.interval(value(expression))


class Arithmetic:
    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def interval(self, value: Any) -> Interval:
        low, high, hidden = value if isinstance(value, Interval) else (value, value, 0.0)
        return Interval(self.xp.asarray(low), self.xp.asarray(high), hidden)

    def apply(self, op: str, args: list[Any]) -> Interval:
        if isinstance(op, Opaque):
            return op.bounds(args, self.xp)
        xp, parts = self.xp, [self.interval(arg) for arg in args]
        a, b = parts[0], parts[-1]
        match op:
            case "+":
                return reduce(self._add, parts)
            case "*":
                product = reduce(self._multiply, filter(_varies, args))
                return reduce(self._scale, itertools.filterfalse(_varies, args), product)
            case "/" if not _varies(args[1]):
                return self._scale(a, 1 / b.low)
            case "/":
                return self._multiply(a, self._reciprocal(b))
            case "neg":
                return _negative(a)
            case "**":
                is_small = isinstance(args[1], float) and args[1] in range(1, LOW_DEGREE + 1)
                return self._monomial(a, int(args[1])) if is_small else self._power(a, b)
            case "max":
                return reduce(self._maximum, parts)
            case "min":
                return _negative(reduce(self._maximum, map(_negative, parts)))
            case "abs":
                return self._absolute(a)
            case "floor" | "ceil":
                return self._abrupt(getattr(xp, op)(a.low), getattr(xp, op)(a.high))
            case "exp":
                is_gentle = a.high - a.low <= math.log(_GENTLE)
                return self._image(a, xp.exp(a.low), xp.exp(a.high), is_gentle)
            case "log" | "sqrt":
                low, high = (getattr(xp, op)(xp.maximum(end, 0)) for end in a[:2])
                return self._image(a, low, high, self._is_gentle(a))
            case "sin" | "cos":
                return self._wave(a, getattr(xp, op), crest=math.pi / 2 * (op == "sin"))
            case "tanh" | "atan":
                return self.rising(a, getattr(xp, op), 2)
            case "tan":
                return self.apply("/", [self.apply("sin", args), self.apply("cos", args)])
            case "mod":
                return self._remainder(a, b)
            case "if":
                always, ever = self._truth(a)
                either = self._hull(parts[1], b)
                return self._select(always, parts[1], self._select(ever, either, b))
        always, ever = self._compare(op, a, b) if op in COMPARISONS else self._logic(op, parts)
        return self._abrupt(xp.where(always, 1.0, 0.0), xp.where(ever, 1.0, 0.0))

    def rising(self, a: Interval, function: Any, span: float) -> Interval:
        """A smooth function that rises, and is gentle over any range up to `span` long."""
        return self._image(a, function(a.low), function(a.high), a.high - a.low <= span)

    def _compare(self, op: str, a: Interval, b: Interval) -> tuple[Any, Any]:
        """Whether a comparison holds everywhere, and whether it may hold anywhere."""
        if op in (">", ">="):
            a, b = b, a
        if op in ("<", ">"):
            return a.high < b.low, a.low < b.high
        if op in ("<=", ">="):
            return a.high <= b.low, a.low <= b.high
        always, ever = (a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high)
        return (always, ever) if op == "==" else (~ever, ~always)

    def _truth(self, a: Interval) -> tuple[Any, Any]:
        return self._compare("!=", a, self.interval(0.0))

    def _logic(self, op: str, parts: list[Interval]) -> tuple[Any, Any]:
        always, ever = zip(*map(self._truth, parts), strict=True)
        if op == "not":
            return ~ever[0], ~always[0]
        join = {"and": self.xp.logical_and, "or": self.xp.logical_or}[op]
        return reduce(join, always), reduce(join, ever)

    def _add(self, a: Interval, b: Interval) -> Interval:
        # fmax and fmin turn the NaN of ∞ - ∞ into no bound at all.
        low, high = self.xp.fmax(a.low + b.low, -np.inf), self.xp.fmin(a.high + b.high, np.inf)
        return Interval(low, high, a.hidden + b.hidden)

    def _multiply(self, a: Interval, b: Interval) -> Interval:
        low, high = self._extremes([self._times(x, y) for x in a[:2] for y in b[:2]])
        hidden = sum(self._times(x.hidden, self._absolute(y).high) for x, y in [(a, b), (b, a)])
        return Interval(low, high, self.xp.minimum(hidden, self._width(low, high)))

    def _scale(self, a: Interval, factor: Any) -> Interval:
        *ends, hidden = (self._times(each, factor) for each in a)
        low, high = self._extremes(ends)
        return Interval(low, high, abs(hidden))

    def _times(self, x: Any, y: Any) -> Any:
        return self.xp.where((x == 0) | (y == 0), 0.0, x * y)  # even if the other is infinite

    def _reciprocal(self, a: Interval) -> Interval:
        low = self.xp.where((a.low < 0) & (a.high >= 0), -np.inf, 1 / a.high)
        high = self.xp.where((a.low <= 0) & (a.high > 0), np.inf, 1 / a.low)
        return self._image(a, low, high, self._is_gentle(self._absolute(a)))

    def _monomial(self, a: Interval, degree: int) -> Interval:
        base = a if degree % 2 else self._absolute(a)
        return self._image(a, base.low**degree, base.high**degree, True)

    def _power(self, a: Interval, b: Interval) -> Interval:
        xp = self.xp

        def of_positive(base: Interval) -> Interval:
            ends = (abs(xp.maximum(end, 0)) for end in base[:2])  # abs, since (-0) ** -1 is -∞
            return Interval(*self._extremes([x**y for x in ends for y in b[:2]]))

        # A negative base has a power only for a whole exponent, whose parity gives the sign.
        above, size = of_positive(a), of_positive(_negative(a))
        below = self._select(b.low % 2 == 1, _negative(size), size)
        below = self._select(b.low == b.high, below, self._hull(size, _negative(size)))
        both = self._select(a.high < 0, below, self._hull(below, above))
        low, high, _ = self._select((a.low < 0) & (xp.ceil(b.low) <= b.high), both, above)

        is_polynomial = (b.low == b.high) & (b.low % 1 == 0) & (b.low >= 0) & (b.low <= LOW_DEGREE)
        is_gentle = self._is_gentle(self._absolute(a))
        is_gentle &= self._is_gentle(self._absolute(Interval(low, high)))
        hidden = (self._image(each, low, high, is_gentle | is_polynomial).hidden for each in (a, b))
        return Interval(low, high, xp.maximum(*hidden))

    def _wave(self, a: Interval, function: Any, crest: float) -> Interval:
        xp = self.xp

        def reaches(angle: float) -> Any:
            return xp.ceil((a.low - angle) / math.tau) <= xp.floor((a.high - angle) / math.tau)

        low, high = self._extremes([function(a.low), function(a.high)])
        low = xp.where(reaches(crest + math.pi), -1, low)
        high = xp.where(reaches(crest), 1, high)
        is_gentle = a.high - a.low <= math.pi  # samples of a longer arc may fall in step with it
        return self._image(a, low, high, is_gentle)

    def _remainder(self, a: Interval, b: Interval) -> Interval:
        xp = self.xp
        turns = self.apply("floor", [self._multiply(a, self._reciprocal(b))])
        within = self._add(a, _negative(self._multiply(b, turns)))
        wrapped = self._abrupt(xp.minimum(b.low, 0), xp.maximum(b.high, 0))
        return self._select(turns.low == turns.high, within, wrapped)

    def _maximum(self, a: Interval, b: Interval) -> Interval:
        either = self._abrupt(self.xp.maximum(a.low, b.low), self.xp.maximum(a.high, b.high))
        return self._select(a.low >= b.high, a, self._select(b.low >= a.high, b, either))

    def _absolute(self, a: Interval) -> Interval:
        low, high, hidden = self._maximum(a, _negative(a))
        return Interval(self.xp.maximum(low, 0), high, self.xp.minimum(hidden, high))

    def _image(self, a: Interval, low: Any, high: Any, is_gentle: Any) -> Interval:
        """A smooth function of `a`. If gentle it is near enough linear to hide the same share."""
        share = self.xp.where(a.hidden == 0, 0.0, self.xp.fmin(a.hidden / (a.high - a.low), 1))
        share = self.xp.where(is_gentle, share, 1.0)
        return Interval(low, high, self.xp.where(share == 0, 0.0, share * self._width(low, high)))

    def _is_gentle(self, a: Interval) -> Any:
        return a.high <= _GENTLE * a.low

    def _abrupt(self, low: Any, high: Any) -> Interval:
        return Interval(low, high, self._width(low, high))

    def _hull(self, a: Interval, b: Interval) -> Interval:
        return self._abrupt(self.xp.fmin(a.low, b.low), self.xp.fmax(a.high, b.high))

    def _select(self, condition: Any, a: Interval, b: Interval) -> Interval:
        return Interval(*(self.xp.where(condition, x, y) for x, y in zip(a, b, strict=True)))

    def _extremes(self, values: list[Any]) -> tuple[Any, Any]:
        return reduce(self.xp.minimum, values), reduce(self.xp.maximum, values)

    def _width(self, low: Any, high: Any) -> Any:
        return self.xp.where(low == high, 0.0, high - low)  # ∞ - ∞ would be NaN


def _varies(value: Any) -> bool:
    return isinstance(value, Interval)


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.hidden)
