"""The hazard of a transition that follows the law of mass action."""

from collections.abc import Mapping

from petrijax.errors import ModelError
from petrijax.model.expressions import Call, Expression, Name, Number, to_text

MAX_ORDER = 1000  # in one place, which takes as many factors


def mass_action(constant: Expression, orders: Mapping[str, Expression]) -> Expression:
    """The constant times the number of ways to pick the tokens that a firing needs."""
    factors = [constant]
    for place, order in orders.items():
        if not isinstance(order, Number) or order.value > MAX_ORDER:
            raise ModelError(
                f"mass action needs arc weights that are numbers up to {MAX_ORDER}, "
                f"but that of {place!r} is {to_text(order):.60}"
            )
        factors += [_next_choice(place, taken) for taken in range(int(order.value))]
    return Call("*", tuple(factors)) if factors[1:] else constant


def _next_choice(place: str, taken: int) -> Expression:
    """One factor of a binomial coefficient, held at 0 or more for the continuous net's sake."""
    if not taken:
        return Name(place)
    left = Call("+", (Name(place), Call("neg", (Number(float(taken)),))))
    return Call("/", (Call("max", (left, Number(0.0))), Number(taken + 1.0)))
