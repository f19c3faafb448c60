"""What a net's flows may do between the few points at which a step samples them.

A pulse or a window can fall between those points, where no error estimate sees it. So hazards and
gates are bounded over the whole step by interval arithmetic. What may be hidden counts as error,
which shortens the steps until a pulse is resolved, and a jump or a kink is located.
"""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet, Rule
from petrijax.model.expressions import COMPARISONS, Call, Expression, Name, Number, names_in, walk
from petrijax.model.intervals import LOW_DEGREE, Interval, enclose
from petrijax.model.polynomials import degree
from petrijax.model.templates import Column
from petrijax.support.arithmetic import rounding

# A switch counts as located within this many roundings of its threshold. A rejected step shrinks
# fivefold at most, so the search cannot pass over a band so wide.
_LOCATED = 64
_SATURATING = {"+", "neg", "*", "/", "**", "sqrt", "log", "exp", "tanh"}


class Switches(NamedTuple):
    """What a step may have passed over."""

    hidden: Float[Array, " flows"]  # the height of a pulse, jump or kink that samples could miss
    is_located: Bool[Array, ""]  # whether it holds a jump that rounding lets no step get closer to
    # Zero, with the derivative of the time of a jump in the step; None if the flows cannot jump.
    delay: Float[Array, ""] | None
    overrun: Float[Array, ""] | float = 0.0  # the step is too long by this factor, if it is over 1


def find_switches(
    net: CompiledNet,
    points: Float[Array, "points places"],
    velocity: Float[Array, " places"],
    times: Float[Array, " points"] | None = None,
) -> Switches | None:
    """The switches of each transition's flow, or None if the net can have none.

    The step runs from the first of the `points` to the last, within their convex hull, and starts
    with this `velocity`. A net that reads the time needs the `times` of the points. For an
    immediate transition, `hidden` is a share of its flow.
    """
    alike = [r for r in net.wiring.continuous_templates if _is_plain(r) and _may_switch(net, r)]
    covered = {position for rule in alike for position in rule.position.tolist()}
    rules = [r for r in net.wiring.batches if r.position[0] not in covered and _may_switch(net, r)]
    if not rules and not alike:
        return None
    bounds = _Bounds(*jax.lax.stop_gradient((replace(net, time=times), points)))
    hidden = jnp.zeros(len(net.wiring.rules))
    for rule in rules:
        hidden = hidden.at[rule.position].set(bounds.hidden_in(rule))
    for rule in alike:
        hidden = hidden.at[rule.position].set(bounds.hidden_in_template(rule))
    # Where a hazard is undefined, its own value says so.
    hidden = jnp.where(jnp.isnan(hidden), 0, hidden)
    start = points[0], jnp.zeros(()) if times is None else times[0]
    return Switches(hidden, bounds.is_located, _delay(net, start, velocity, bounds.jumps))


def _may_switch(net: CompiledNet, rule: Rule) -> bool:
    """A minimum of input places is concave, so it hides nothing, and nor does a low polynomial."""
    if rule.inhibitors or rule.guard:
        return True
    if not rule.law or degree(net.wiring, rule.law, in_time=True) <= LOW_DEGREE:
        return False
    # Nearly every kinetic law is a smooth quotient, whose bounds would take long to compile.
    ops = {part.op for part in walk(rule.law) if isinstance(part, Call)}
    return rule.kind != "net_rate" or not ops <= _SATURATING


def _is_plain(rule: Rule) -> bool:
    """Whether it is a template of many hazards with no jump, and no kink between two places."""
    if rule.kind == "weight" or rule.guard or rule.inhibitors or not rule.law:
        return False
    parts = [*walk(rule.law)]
    calls = [part for part in parts if isinstance(part, Call)]
    return any(isinstance(part, Column) for part in parts) and all(
        call.op in _SATURATING or (call.op in ("min", "max") and not any(names_in(*call.args[1:])))
        for call in calls
    )


class _Bounds:
    """Intervals over the hull of some markings, and the jumps that were met in finding them."""

    def __init__(self, net: CompiledNet, points: Float[Array, "points places"]) -> None:
        self.net, self.samples = net, net.at(points.T, continuous=True)
        self.low, self.high = points.min(axis=0), points.max(axis=0)
        self.is_located = jnp.array(False)
        # What each jump is a function of, and whether the step's two ends lie on either side of it.
        self.jumps: list[tuple[Expression, Bool[Array, ""]]] = []

    def hidden_in(self, rule: Rule) -> Float[Array, " alike"]:
        speed = jnp.abs(jnp.asarray(self.net.rates, float)[rule.position])
        factors = [self._inhibitor(place, weight) for place, weight in rule.inhibitors]
        if rule.guard:
            factors.append(self.of(self.net.wiring.ramps[rule.guard]))
        if rule.law:
            factors.append(self.of(rule.law))
        if rule.kind == "weight":
            # Only the ratios of weights count.
            size = jnp.abs(self.samples.value(rule.law)).max() if rule.law else 1
            hidden = _apply("*", 1.0, *factors).hidden
            return jnp.where((speed > 0) & (hidden > 0), jnp.fmin(hidden / size, 1), 0)
        busy = self.samples.degree(rule).max(axis=-1) if rule.inputs and not rule.law else 1.0
        return _apply("*", speed * jnp.abs(busy), *factors).hidden

    def hidden_in_template(self, rule: Rule) -> Float[Array, " alike"]:
        net = replace(self.net, time=None)
        low, high = (net.at(each, continuous=True) for each in (self.low, self.high))

        def bounds(name: Name | Call) -> Any:
            is_place = isinstance(name, Name) and self.net.wiring.places_in(name)
            return Interval(low.lookup(name), high.lookup(name)) if is_place else low.lookup(name)

        assert rule.law is not None
        speed = jnp.abs(jnp.asarray(self.net.rates, float)[rule.position])
        return speed * enclose(rule.law, bounds, jnp).hidden

    def of(self, expression: Expression) -> Any:
        """The expression's interval, or its plain value if it reads no place and no time."""
        if isinstance(expression, Number):
            return expression.value
        if isinstance(expression, Name) and self.net.wiring.slots[expression.name][0] != "place":
            return self.samples.lookup(expression)
        order = degree(self.net.wiring, expression, in_time=True)
        if order <= 1 or not isinstance(expression, Call):
            # A linear function is extreme at the corners of the hull, however its terms cancel.
            values = self.samples.value(expression)
            return Interval(values.min(), values.max()) if order else values[0]
        op, args = expression.op, expression.args
        if op in COMPARISONS:
            return self._compare(expression)
        if op in ("if", "and", "or", "not"):
            tested = 1 if op == "if" else len(args)
            args = (*map(_as_condition, args[:tested]), *args[tested:])
        parts = [self.of(arg) for arg in args]
        if op in ("min", "max") and len(args) > 1:
            return self._extreme(op, args, parts)
        if op == "mod":
            self.of(Call("floor", (Call("/", args),)))  # which notes the jump
        if op in ("floor", "ceil"):
            self._note_jump(expression, args[0], parts[0], self._size(args[0]))
        return _apply(op, *parts)

    def _compare(self, comparison: Call) -> Any:
        gap, interval, size = self._gap(*comparison.args, *map(self.of, comparison.args))
        self._note_jump(comparison, gap, interval, size)
        return _apply(comparison.op, interval, 0.0)

    def _extreme(self, op: str, args: tuple[Expression, ...], parts: list[Any]) -> Interval:
        """A minimum or maximum, which has no kink while its arguments keep their order."""
        best = parts[0]
        for index in range(1, len(args)):
            earlier = args[0] if index == 1 else Call(op, args[:index])
            _, gap, size = self._gap(earlier, args[index], best, parts[index])
            is_smooth = (gap.low >= -rounding() * size) | (gap.high <= rounding() * size)
            natural = _apply(op, best, parts[index])
            best = natural._replace(
                hidden=jnp.minimum(natural.hidden, jnp.where(is_smooth, gap.hidden, jnp.inf))
            )
        return best

    def _gap(
        self, first: Expression, second: Expression, a: Any, b: Any
    ) -> tuple[Expression, Interval, Float[Array, ""]]:
        """first - second, its interval, and the size of its terms.

        Two sides that move together would never be told apart by their own intervals.
        """
        gap = Call("+", (first, Call("neg", (second,))))
        values, size = self.samples.value(gap), self._size(first) + self._size(second)
        if degree(self.net.wiring, gap, in_time=True) <= 1:
            return gap, Interval(values.min(), values.max()), size
        natural = _apply("+", a, _apply("neg", b))
        is_tied = (natural.hidden == 0) & (jnp.abs(values).max() <= rounding() * size)
        low = jnp.where(is_tied, values.min(), natural.low)
        high = jnp.where(is_tied, values.max(), natural.high)
        return gap, Interval(low, high, natural.hidden), size

    def _inhibitor(self, place: Any, weight: Any) -> Interval:
        weight = jnp.asarray(weight, float)
        room = Interval(weight - self.high[place], weight - self.low[place])
        ramp = _apply("max", 0.0, _apply("min", 1.0, room))
        return ramp._replace(hidden=jnp.maximum(ramp.hidden - rounding() * weight, 0))

    def _size(self, expression: Expression) -> Float[Array, ""]:
        match expression:
            case Call("+" | "neg", parts):
                return reduce(jnp.add, map(self._size, parts))
        return jnp.abs(self.samples.value(expression)).max()

    def _note_jump(self, jump: Call, argument: Expression, interval: Interval, size: Any) -> None:
        values = self.samples.value(jump)
        is_crossed = values[0] != values[-1]
        is_narrow = interval.high - interval.low <= _LOCATED * rounding() * size
        self.is_located |= is_crossed & is_narrow
        self.jumps.append((argument, is_crossed))


def _delay(
    net: CompiledNet,
    start: tuple[Array, Array],
    velocity: Array,
    jumps: list[tuple[Expression, Array]],
) -> Float[Array, ""] | None:
    """By the implicit function theorem, for the first of the `jumps` that the step crosses."""
    if not jumps:
        return None
    arguments, crossings = zip(*jumps, strict=True)

    def values_at(marking: Array, time: Array) -> Array:
        state = replace(net, time=time).at(marking, continuous=True)
        return jnp.stack([state.value(each) for each in arguments])

    values, rates = jax.jvp(values_at, start, (velocity, jnp.ones(())))
    is_crossed = jnp.stack(crossings) & (rates != 0) & jnp.isfinite(values * rates)
    is_first = is_crossed & (jnp.cumsum(is_crossed) == 1)
    shifts = jnp.where(is_first, values - jax.lax.stop_gradient(values), 0)
    return -(shifts / jax.lax.stop_gradient(jnp.where(is_first, rates, 1))).sum()


def _as_condition(expression: Expression) -> Expression:
    is_condition = isinstance(expression, Call) and expression.op in COMPARISONS
    return expression if is_condition else Call("!=", (expression, Number(0.0)))


def _apply(op: str, *args: Any) -> Interval:
    """One operation of interval arithmetic."""
    named = {Name(str(index)): arg for index, arg in enumerate(args)}
    return enclose(Call(op, tuple(named)), named.__getitem__, jnp)  # type: ignore[arg-type]
