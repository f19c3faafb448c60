"""Where in time the factors jump, bend or hide a pulse, and how a parameter moves a jump.

Intervals of time are divided until bounds on the expressions show that nothing happens within them.
So no pulse is missed, however short.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from petrijax.errors import AnalysisError
from petrijax.exact.inhomogeneous.calculus import ZERO, derivative, difference
from petrijax.exact.inhomogeneous.laws import Cases, Factor, Laws, Times
from petrijax.model.expressions import COMPARISONS, TIME, Call, Expression, reads_time, walk

Test = Callable[[Times, Times], Bool[np.ndarray, " intervals"]]

_MOST_INTERVALS = 400_000  # each takes a step at least, so more would take many minutes
_AT_ONCE = 2**20  # intervals times markings whose bounds are held in memory
_HIDDEN = 1e-13  # firings that a pulse may hide from the samples of a step
_NEAR = 64  # floats apart, within which two switches are taken for one
_CONDITIONS = (*COMPARISONS, "and", "or", "not")


class Switch(NamedTuple):
    """A factor is smooth while each `side` is constant.

    A side changes where its `gap` passes a constant. A mere bend has no gap.
    """

    side: Expression
    gap: Expression | None


@lru_cache(maxsize=256)
def switches_in(expression: Expression) -> tuple[Switch, ...]:
    found = (each for part in walk(expression) if isinstance(part, Call) for each in _own(part))
    return tuple(dict.fromkeys(switch for switch in found if reads_time(switch.side)))


def _own(call: Call) -> Iterator[Switch]:
    op, args = call.op, call.args
    if op in COMPARISONS:
        yield Switch(call, difference(*args))
    elif op in ("floor", "ceil"):
        yield Switch(call, args[0])
    elif op == "abs":
        yield Switch(Call("<", (args[0], ZERO)), None)
    elif op in ("min", "max"):
        for index in range(1, len(args)):
            yield Switch(Call("<", (args[index - 1], Call(op, args[index:]))), None)
    elif op in ("if", *_CONDITIONS):
        for arg in args[:1] if op == "if" else args:
            if not (isinstance(arg, Call) and arg.op in _CONDITIONS):
                yield Switch(Call("!=", (arg, ZERO)), arg)


def locate(laws: Laws, start: float, end: float) -> Float[np.ndarray, "switches 2"]:
    """For each instant at which something switches, in order, a time just before and just after."""
    found = [np.zeros((0, 2))]
    for factor in laws.varying:
        for side, _ in switches_in(factor.expressions[0]):
            found.append(_changes(factor, side, start, end))
    return _merged(np.vstack(found))


def pulses(laws: Laws, starts: Times, ends: Times, sizes: Float[np.ndarray, " columns"]) -> Times:
    """Times that cut these smooth pieces so that a step's samples see all that is in it.

    `sizes` has the typical size of each variable, after a 1 for the factor itself.
    """
    cuts = [np.zeros(0)]
    for factor in laws.varying:

        def hides(starts: Times, ends: Times, factor: Factor = factor) -> Any:
            pairs = zip(factor.expressions, sizes, strict=False)
            bounds = (factor.cases.bounds(each, starts, ends).hidden * size for each, size in pairs)
            firings = np.fmax.reduce(np.hstack(list(bounds)), axis=1) * (ends - starts)
            return firings * factor.size > _HIDDEN

        levels = _divide(factor, factor.cases, hides, starts, ends, 2)
        cuts += [(low + high) / 2 for low, high, _ in levels]
    return np.unique(np.concatenate(cuts))


def speeds(factor: Factor, laws: Laws, around: Times) -> Float[np.ndarray, "cases variables"]:
    """How fast each variable moves the jump that a factor has `around` an instant, if it has one.

    It is NaN where switches that fall together would move apart, or one only grazes its threshold.
    """
    cases = factor.cases

    def flips(switch: Switch) -> Any:
        before, after = cases.values(switch.side, around)
        return (before != after) & (switch.gap is not None)

    found = np.zeros((cases.markings.shape[1], len(laws.variables)))
    is_found = np.zeros(len(found), bool)
    for switch in switches_in(factor.expressions[0]):
        crosses = flips(switch)
        if switch.gap is None or not crosses.any():
            continue
        # A gap that jumps over its threshold does so when the switch within it says.
        for inner in switches_in(switch.gap):
            crosses &= ~flips(inner)
        slopes = [
            cases.values(derivative(switch.gap, by), around) for by in (TIME, *laws.variables)
        ]
        by_time, *others = np.where(
            abs(slopes[0][0]) > abs(slopes[0][1]), *np.swapaxes(slopes, 0, 1)
        )
        own = np.where(np.equal(others, 0), 0, -np.array(others) / by_time).T
        agrees = np.isfinite(own) & (np.isclose(own, found, 1e-6, 0) | ~is_found[:, None])
        found = np.where(crosses[:, None], np.where(agrees, own, np.nan), found)
        is_found |= crosses
    return found


def _changes(factor: Factor, side: Expression, start: float, end: float) -> Any:
    cases, _ = factor.cases.distinct(side)

    def is_open(starts: Times, ends: Times) -> Any:
        low, high, _ = cases.bounds(side, starts, ends)
        return (low < high).any(axis=1)

    levels = _divide(factor, cases, is_open, np.array([start]), np.array([end]), 4)
    narrow = [np.column_stack([low, high])[is_last] for low, high, is_last in levels]
    brackets = _merged(np.vstack([np.zeros((0, 2)), *narrow]))
    # Bounds and values round differently, by many floats where the time is added to a large number.
    margins = np.spacing(brackets[:, 1:]) * [-4, 4]
    best = brackets + margins
    for widening in 16.0 ** np.arange(4, -1, -1):
        wide = brackets + widening * margins
        flips = (cases.values(side, wide[:, 0]) != cases.values(side, wide[:, 1])).any(axis=1)
        best[flips] = wide[flips]
    return best


def _divide(
    factor: Factor, cases: Cases, test: Test, starts: Times, ends: Times, parts: int
) -> Iterator[tuple[Times, Times, Bool[np.ndarray, " intervals"]]]:
    """At each depth, the intervals that meet the `test`, and which are too narrow to divide."""
    block = _AT_ONCE // cases.markings.shape[1] + 1
    while len(starts):
        blocks = (slice(first, first + block) for first in range(0, len(starts), block))
        is_met = np.concatenate([test(starts[each], ends[each]) for each in blocks])
        starts, ends = starts[is_met], ends[is_met]
        if len(starts) > _MOST_INTERVALS:
            name = cases.wiring.names.transitions[factor.rule.position]
            raise AnalysisError(
                f"transition {name!r} changes with the time too often to be followed, or compares "
                "two expressions of the time that stay equal; ask for earlier times, or simplify it"
            )
        is_last = ends - starts <= parts * np.spacing(ends)
        yield starts, ends, is_last
        edges = np.linspace(starts[~is_last], ends[~is_last], parts + 1)
        starts, ends = edges[:-1].ravel(), edges[1:].ravel()


def _merged(brackets: Float[np.ndarray, "brackets 2"]) -> Float[np.ndarray, "switches 2"]:
    starts, ends = brackets[np.argsort(brackets[:, 0])].T
    ends = np.maximum.accumulate(ends)
    is_first = starts > np.append(-np.inf, ends[:-1]) + _NEAR * np.spacing(starts)
    return np.column_stack([starts[is_first], ends[np.roll(is_first, -1)]])
