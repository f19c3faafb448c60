"""Whether an expression is a polynomial in the marking, as far as its text shows."""

import math
from functools import partial

from petrijax.model.expressions import DEADLOCK, TIME, Call, Expression, Name, Number, walk
from petrijax.model.wiring import Wiring


def reads_marking(wiring: Wiring, expression: Expression) -> bool:
    return bool(wiring.places_in(expression)) or DEADLOCK in walk(expression)


def degree(wiring: Wiring, expression: Expression, *, in_time: bool = False) -> float:
    """The degree of a polynomial in the marking, and perhaps the time; else infinite."""
    if not reads_marking(wiring, expression) and not (in_time and TIME in walk(expression)):
        return 0
    of = partial(degree, wiring, in_time=in_time)
    match expression:
        case Name() | Call("time"):
            return 1
        case Call("+" | "neg", parts):
            return max(map(of, parts))
        case Call("*", parts):
            return sum(map(of, parts))
        case Call("/", (above, below)) if not of(below):
            return of(above)
        case Call("**", (base, Number(power))) if power >= 1 and power % 1 == 0:
            return power * of(base)
    return math.inf
