"""A reversible reaction's law as the difference of two propensities, where it plainly is one."""

from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import NamedTuple

from petrijax.formats.draft import ONE, ZERO, joined
from petrijax.model.expressions import COMPARISONS, Call, Expression, Name, Number

_NEVER_NEGATIVE = ("exp", "abs", "sqrt", "time", "and", "or", "not", *COMPARISONS)
_KEEP_SIGN = ("min", "max", "floor", "ceil", "tanh", "mod")


class Difference(NamedTuple):
    """The sum of the terms `forward` less that of `reverse`, none of them being negative."""

    forward: tuple[Expression, ...]
    reverse: tuple[Expression, ...] = ()

    def map(self, change: Callable[[Expression], Expression]) -> "Difference":
        return Difference(*((change(total(side)),) if side else () for side in self))


def total(terms: tuple[Expression, ...]) -> Expression:
    return joined("+", list(terms) or [ZERO])


class Splitter:
    """Takes laws apart. A name counts as positive unless it is a measure, or `is_negative`."""

    def __init__(
        self,
        places: Collection[str],
        measures: Mapping[str, Expression],
        is_negative: Callable[[str], bool],
    ) -> None:
        self.places, self.measures, self.is_negative = places, measures, is_negative
        self._of_measure = cache(lambda name: self._difference(measures[name]))
        self._needs = cache(lambda name, place: self._vanishes(measures[name], place))

    def split(
        self, law: Expression, inputs: Collection[str], outputs: Collection[str]
    ) -> Difference | None:
        """The law's two directions, if each stops when a place that it takes from is empty."""
        found = self._difference(law)
        if found is None or not found.reverse:
            return found and Difference((law,))
        for terms, taken, given in (
            (found.forward, inputs, outputs),
            (found.reverse, outputs, inputs),
        ):
            # k*A*(most - B) is one direction that slows down, and not two.
            for place in {*taken, *given}:
                if self._vanishes(total(terms), place) != (place in taken):
                    return None
        return found

    def counts_pairs(self, part: Expression) -> bool:
        """Whether it is a product such as A*(A - 1), which is a propensity only in whole tokens."""
        return any(self._is_falling(factor, part) for factor in _factors(part))

    def _difference(self, part: Expression) -> Difference | None:
        whole = Difference((part,))
        match part:
            case Number(value):
                return whole if value >= 0 else Difference((), (Number(-value),))
            case Name(name) if name in self.measures:
                found = self._of_measure(name)
                return whole if found and not found.reverse else found
            case Name(name):
                return Difference((), (Call("neg", (part,)),)) if self.is_negative(name) else whole
            case Call("neg", (inner,)):
                return (found := self._difference(inner)) and Difference(*reversed(found))
            case Call("+", terms):
                each = [found for found in map(self._difference, terms) if found]
                sides = (sum(side, ()) for side in zip(*each, strict=True))
                return Difference(*sides) if len(each) == len(terms) else None
            case Call("*"):
                return self._product(part)
            case Call("/", (above, below)) if self._is_positive(below):
                found = self._difference(above)
                return found and found.map(lambda side: Call("/", (side, below)))
            case Call("if", (condition, first, second)):
                if not ((a := self._difference(first)) and (b := self._difference(second))):
                    return None
                pairs = zip(a, b, strict=True)
                return Difference(*(_either(condition, x, y) for x, y in pairs))
            case Call("**", (base, power)):
                is_even = isinstance(power, Number) and power.value % 2 == 0
                return whole if is_even or self._is_positive(base) else None
            case Call("max", args) if any(map(self._is_positive, args)):
                return whole
        is_kept = part.op in _KEEP_SIGN and all(map(self._is_positive, part.args))
        return whole if is_kept or part.op in _NEVER_NEGATIVE else None

    def _product(self, product: Call) -> Difference | None:
        factors = _factors(product)
        signed = [
            (index, found)
            for index, factor in enumerate(factors)
            if not self._is_falling(factor, product)
            and (not (found := self._difference(factor)) or found.reverse)
        ]
        if len(signed) != 1:
            return None if signed else Difference((product,))
        [(index, found)] = signed
        before, after = factors[:index], factors[index + 1 :]
        return found and found.map(
            lambda side: joined("*", [*before, *[side] * (side != ONE), *after])
        )

    def _is_positive(self, part: Expression) -> bool:
        return (found := self._difference(part)) is not None and not found.reverse

    def _is_falling(self, factor: Expression, product: Expression) -> bool:
        match factor:
            case Call("+", (count, Call("neg", (Number(taken),)))) if taken >= 1 and taken % 1 == 0:
                top = _factors(count)[0]
                is_place = isinstance(top, Name) and top.name in self.places
                return is_place and top in _factors(product)
        return False

    def _vanishes(self, part: Expression, place: str) -> bool:
        """Whether it is 0 where the place is empty, as far as its text shows."""
        match part:
            case Number(value):
                return value == 0
            case Name(name):
                return self._needs(name, place) if name in self.measures else name == place
            case Call("/" | "**" | "sqrt" | "neg" | "abs" | "tanh", (first, *_)):
                return self._vanishes(first, place)
            case Call("*" | "min", args):
                return any(self._vanishes(arg, place) for arg in args)
            case Call("+" | "max", args) | Call("if", (_, *args)):
                return all(self._vanishes(arg, place) for arg in args)
        return False


def _factors(part: Expression) -> list[Expression]:
    """The factors of a product, however it is bracketed. A divisor d gives the factor 1/d."""
    match part:
        case Call("*", args):
            return [factor for arg in args for factor in _factors(arg)]
        case Call("/", (Name() as above, below)):
            return [above, Call("/", (ONE, below))]
    return [part]


def _either(
    condition: Expression, first: tuple[Expression, ...], second: tuple[Expression, ...]
) -> tuple[Expression, ...]:
    return (Call("if", (condition, total(first), total(second))),) if first or second else ()
