"""How an expression depends on the marking, as far as its text shows."""

import math

from petrijax.model import Rule, Wiring
from petrijax.model.expressions import (
    COMPARISONS,
    Call,
    Expression,
    Number,
    Opaque,
    reads_time,
    walk,
)
from petrijax.model.polynomials import degree, reads_marking

SMOOTH = ("+", "neg", "*", "/", "**", "exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh")
KINKS = ("min", "max", "abs")


def is_smooth(op: str) -> bool:
    """A user's function counts as smooth, since one that may jump is refused beforehand."""
    return op in SMOOTH or isinstance(op, Opaque)


def jumps(wiring: Wiring, expression: Expression) -> bool:
    """Whether the expression can jump as the marking changes."""
    return any(
        reads_marking(wiring, call.args[0] if call.op == "if" else call)
        for call in _calls(wiring, expression)
        if not is_smooth(call.op) and call.op not in KINKS
    )


def is_linear(wiring: Wiring, expression: Expression) -> bool:
    return degree(wiring, expression) <= 1


def steep_at_zero(wiring: Wiring, expression: Expression) -> set[int]:
    """The places under a root, a logarithm, a power that need not be whole, or a function."""
    return wiring.places_in(
        *(
            call if isinstance(call.op, Opaque) else call.args[0]
            for call in _calls(wiring, expression)
            if isinstance(call.op, Opaque)
            or call.op in ("sqrt", "log")
            or (call.op == "**" and not _is_whole(call.args[1]))
        )
    )


def is_pulse(wiring: Wiring, expression: Expression) -> bool:
    """Whether this function of one place may rise or fall sharply about some number of tokens.

    Such are exp(-(T - 100)^2), 1/(1 + exp(50 - T)) and max(0, 1 - abs(T - 100)).
    """

    def is_offset(part: Expression) -> bool:
        sums = (call for call in _calls(wiring, part) if call.op == "+")
        return any(isinstance(t, Call) and t.op == "neg" for call in sums for t in call.args)

    def is_sharp(call: Call) -> bool:
        offsets = sum(map(is_offset, call.args))
        if call.op in ("sin", "cos", "tan") or isinstance(call.op, Opaque):
            return True
        needs_one = call.op in ("exp", "tanh", "atan", "abs", "**")
        return offsets > 0 if needs_one else call.op != "+" and offsets > 1

    is_curve = len(wiring.places_in(expression)) == 1 and degree(wiring, expression) == math.inf
    return (
        is_curve
        and not jumps(wiring, expression)
        and any(map(is_sharp, _calls(wiring, expression)))
    )


def may_come_and_go(wiring: Wiring, rule: Rule) -> bool:
    """Whether a flow could start and stop within one step. One threshold alone cannot hide it."""
    if reads_time(rule.guard, rule.law):
        return True
    tests = [c for c in _calls(wiring, rule.guard) if c.op in COMPARISONS] if rule.guard else []
    curves = (*(arg for test in tests for arg in test.args), *filter(None, [rule.law]))
    edges = len(rule.inhibitors) + sum(1 + (test.op in ("==", "!=")) for test in tests)
    return edges > 1 or not all(is_linear(wiring, curve) for curve in curves)


def pulses_in(wiring: Wiring, expression: Expression) -> list[Expression]:
    """The largest parts of an expression that are pulses."""
    if is_pulse(wiring, expression):
        return [expression]
    parts = expression.args if isinstance(expression, Call) else ()
    return [pulse for part in parts for pulse in pulses_in(wiring, part)]


def _calls(wiring: Wiring, expression: Expression) -> list[Call]:
    """The operations that depend on the marking."""
    return [p for p in walk(expression) if isinstance(p, Call) and reads_marking(wiring, p)]


def _is_whole(expression: Expression) -> bool:
    return isinstance(expression, Number) and expression.value % 1 == 0
