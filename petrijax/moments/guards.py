"""A transition's inhibitors and guard, written out as a sum of products of sums of ramps."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import AnalysisError
from petrijax.model import Rule, Wiring
from petrijax.model.expressions import COMPARISONS, TIME, Call, Expression, Number
from petrijax.model.intervals import Interval, enclose
from petrijax.model.polynomials import reads_marking
from petrijax.model.ramps import ramp
from petrijax.moments.expectation import Expectation
from petrijax.moments.normal import Normal
from petrijax.moments.ramps import Ramp
from petrijax.moments.shapes import jumps
from petrijax.moments.staircases import is_staircase, ramp_argument, steps
from petrijax.support.arithmetic import rounding

_MOST_TERMS = 256  # each `or` of several places inside an `and` doubles their number


class Factor(NamedTuple):
    """level + Σ height × ramp."""

    level: Any
    heights: list[Any]
    ramps: list[Ramp]

    def negated(self) -> "Factor":
        return Factor(-self.level, [-height for height in self.heights], self.ramps)


Terms = list[list[Factor]]  # a sum of products


def expand(expectation: Expectation, rule: Rule, most: Float[Array, " places"]) -> Terms:
    """The rule's gate, where each place holds from 0 to `most` tokens."""
    wiring = expectation.net.wiring
    interpolated = _interpolated(wiring, rule)

    def lookup(name: Any) -> Any:
        kind, index = ("time", 0) if name == TIME else wiring.slots[name.name]
        return Interval(0.0, most[index]) if kind == "place" else expectation.at_mean.lookup(name)

    def terms(part: Expression) -> Terms:
        if not reads_marking(wiring, part):
            return [[Factor(expectation.at_mean.value(part), [], [])]]
        if part in interpolated:
            return [[_single(_linearised(expectation, part, interpolated[part]), -np.inf, np.inf)]]
        if argument := ramp_argument(part):
            return [[_single(expectation.of(argument), *enclose(argument, lookup, jnp)[:2])]]
        if is_staircase(wiring, part):
            return [[_staircase(expectation, part, most)]]
        assert isinstance(part, Call)
        operands = [terms(arg) for arg in part.args]
        if part.op == "neg":
            return [[first.negated(), *others] for first, *others in operands[0]]
        if part.op == "+":
            return _sum(list(itertools.chain(*operands)))
        if math.prod(map(len, operands)) > _MOST_TERMS:
            raise _refusal(wiring, rule, f"has over {_MOST_TERMS} cases")
        return [list(itertools.chain(*choice)) for choice in itertools.product(*operands)]

    inhibitors = []
    for place, weight in rule.inhibitors:
        room = Normal(*(each[place] for each in expectation.places)).negated()
        room = room._replace(mean=room.mean + weight)
        inhibitors.append(_single(room, weight - most[place], weight))
    return [inhibitors + term for term in (terms(wiring.ramps[rule.guard]) if rule.guard else [[]])]


def check_guard(wiring: Wiring, rule: Rule) -> None:
    """Refuse a guard whose ramp is not a function of one smooth quantity."""
    for comparison in _interpolated(wiring, rule).values():
        if any(jumps(wiring, arg) for arg in comparison.args):
            raise _refusal(wiring, rule, "has a rounding of the marking inside a comparison")
        if comparison.op in ("==", "!="):
            raise _refusal(wiring, rule, "tests for equality something that is not a sum of tokens")


def _refusal(wiring: Wiring, rule: Rule, reason: str) -> AnalysisError:
    return AnalysisError(
        f"the guard of transition {wiring.names.transitions[rule.position]!r} {reason}, which the "
        "moments cannot follow; use pj.fluid, pj.exact or pj.sim (--engine fluid, exact or sim)"
    )


def _single(argument: Normal, low: Any, high: Any) -> Factor:
    ends = jax.lax.stop_gradient((jnp.asarray(low, float), jnp.asarray(high, float)))
    return Factor(0.0, [1.0], [Ramp(argument, *ends)])


def _sum(terms: Terms) -> Terms:
    """The same sum, with all its terms of one factor merged."""
    alone = [term[0] for term in terms if len(term) == 1]
    merged = Factor(
        sum(each.level for each in alone),
        [height for each in alone for height in each.heights],
        [step for each in alone for step in each.ramps],
    )
    return [[merged]] * bool(alone) + [term for term in terms if len(term) > 1]


def _interpolated(wiring: Wiring, rule: Rule) -> dict[Expression, Call]:
    """By their ramps, the comparisons in a guard that have no ramp of the form clip(x, 0, 1)."""

    def comparisons(part: Expression) -> list[Call]:
        if isinstance(part, Call) and part.op in ("and", "or", "not"):
            return [each for arg in part.args for each in comparisons(arg)]
        is_comparison = isinstance(part, Call) and part.op in COMPARISONS
        return [part if is_comparison else Call("!=", (part, Number(0.0)))]  # type: ignore[list-item]

    found = comparisons(rule.guard) if rule.guard else []
    ramps = {ramp(each, wiring.names.places): each for each in found}
    return {value: each for value, each in ramps.items() if jumps(wiring, value)}


def _staircase(expectation: Expectation, gate: Expression, most: Float[Array, " places"]) -> Factor:
    """Conditions on one place, as a sum of rising ramps that agrees at every whole marking."""
    place, starts, below, above = steps(expectation.net, gate)
    heights = (above - below) / (starts[:, None] == starts).sum(axis=1)
    count = Normal(*(each[place] for each in expectation.places))
    ramps = [Ramp(count._replace(mean=count.mean - x), -x, most[place] - x) for x in starts]
    return Factor(below[jnp.argmin(starts)], list(heights), ramps)


def _linearised(expectation: Expectation, value: Expression, comparison: Call) -> Normal:
    """An argument in units of one token, whose clip is the ramp's `value` at the mean marking."""
    high, low = comparison.args if ">" in comparison.op else comparison.args[::-1]
    difference = Call("+", (high, Call("neg", (low,))))
    at, gap = expectation.net.at, expectation.of(difference)
    slopes = jax.grad(lambda m: at(m, continuous=True).value(difference))(expectation.places.mean)
    step = jnp.abs(slopes).sum() + rounding()
    middle = gap.mean / step + 0.5
    mean = middle - jnp.clip(middle, 0, 1) + expectation.at_mean.value(value)
    return Normal(mean, gap.slope / step, gap.noise / step**2)
