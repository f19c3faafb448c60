"""Whether an expression is a polynomial in the marking, as far as its text shows."""

import math

from petrijax.model.expressions import DEADLOCK, Call, Expression, Name, Number, walk
from petrijax.model.wiring import Wiring


def reads_marking(wiring: Wiring, expression: Expression) -> bool:
    return bool(wiring.places_in(expression)) or DEADLOCK in walk(expression)


def degree(wiring: Wiring, expression: Expression) -> float:
    """The degree of a polynomial in the marking; infinite for anything else."""
    if not reads_marking(wiring, expression):
        return 0
    match expression:
        case Name():
            return 1
        case Call("+" | "neg", parts):
            return max(degree(wiring, part) for part in parts)
        case Call("*", parts):
            return sum(degree(wiring, part) for part in parts)
        case Call("/", (above, below)) if not reads_marking(wiring, below):
            return degree(wiring, above)
        case Call("**", (base, Number(power))) if power >= 1 and power % 1 == 0:
            return power * degree(wiring, base)
    return math.inf
