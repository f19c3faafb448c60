"""The meaning of a net, as pure functions of its state. Every engine reads it from here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from petrijax.errors import AnalysisError
from petrijax.model.declaration import Flow, Names
from petrijax.model.distributions import Distribution
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import TIME, Call, Expression, Name
from petrijax.model.parameters import Entry, Parameters
from petrijax.model.ramps import factors
from petrijax.model.templates import Column
from petrijax.model.wiring import Arcs, Rule, Wiring

# One array with places on its first axis, or one array for each place.
Rows = Real[Array, "rows *batch"] | Real[np.ndarray, "rows *batch"] | Sequence[Any]


class CompiledNet(eqx.Module):
    """A net as engines take it: a static wiring, and arrays that may be traced.

    `rates` holds each timed transition's rate and each immediate one's weight, or a factor on
    its law. For a delay it is 1 / the mean, and `delays` has the distribution, in the order of
    `wiring.delayed`. `levels` are the initial fluid levels, bounded by `low` and `high`. The arrays
    are NumPy's, in 64 bits, until they pass through a JAX transformation.
    """

    wiring: Wiring = eqx.field(static=True)
    params: Sequence[Float[Array, ""]]  # a tuple, or else `Parameters`
    rates: Float[Array, " transitions"]
    servers: Float[Array, " transitions"]
    marking: Int[Array, " places"]
    levels: Float[Array, " levels"]
    low: Float[Array, " levels"]
    high: Float[Array, " levels"]
    is_on_host: bool = eqx.field(static=True, default=False)
    delays: tuple[Distribution, ...] = ()
    time: Float[Array, "*batch"] | None = None  # what expressions read as `time`

    @property
    def names(self) -> Names:
        return self.wiring.names

    def parameter(self, index: int) -> Any:
        """A parameter in JAX, as an expression reads it."""
        is_split = isinstance(self.params, Parameters)
        value = self.params.lazily(index) if is_split else self.params[index]  # type: ignore[attr-defined]
        return value if isinstance(value, Entry) else jnp.asarray(value, float)

    def on_host(self) -> "CompiledNet":
        """The same net, computing with NumPy in 64 bits. Its values must be concrete."""
        net = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self)
        marking = np.asarray(self.marking, float if self.wiring.fractions else np.int64)
        return replace(net, marking=marking, is_on_host=True)

    def at(
        self,
        marking: Rows,
        levels: Rows | None = None,
        *,
        continuous: bool = False,
    ) -> "State":
        """The net in a state, or in a batch of states that lie along the trailing axes.

        A marking in one array is read by gathers, so the code stays small on wide nets. One in a
        tuple of arrays is read arc by arc, which runs faster on small nets. `continuous` leaves
        enabling degrees unrounded, and makes ramps of inhibitors and guards.
        """
        return State(self, marking, levels, continuous)


class State:
    """Enabling, firing rates, flows and measures in one state, or a batch of them.

    The methods that take a `Rule` answer for that transition, in a shape that broadcasts to the
    batch. Those named in the plural answer for all, as transitions × batch.
    """

    def __init__(
        self, net: CompiledNet, marking: Rows, levels: Rows | None, continuous: bool
    ) -> None:
        self.net, self.marking, self.continuous = net, marking, continuous
        self.levels = net.levels if levels is None else levels
        self.xp: Any = np if net.is_on_host else jnp
        self.dtype = np.dtype(float) if net.is_on_host else jax.dtypes.canonicalize_dtype(float)
        self.shape = np.broadcast_shapes(
            _batch_shape(marking), _batch_shape(self.levels), getattr(net.time, "shape", ())
        )

    @property
    def evaluator(self) -> Evaluator:
        # Not stored: the cycle would keep large markings alive until the garbage collector ran.
        return Evaluator(self.lookup, self.xp, self.dtype, self.net.wiring.parameters)

    def degree(self, rule: Rule) -> Real[Array, "..."]:
        """The enabling degree: 1 without an input arc, as which one of weight 0 counts."""
        ratios = [self._ratio(place, weight) for place, weight in rule.inputs]
        if rule.variable and rule.variable.inputs:
            limits = [*map(self._float, ratios), *self._variable_ratios(rule.variable.inputs)]
            least = reduce(self.xp.minimum, limits)
            return self.xp.where(least < np.inf, least, 1)
        return reduce(self.xp.minimum, ratios) if ratios else self.xp.ones((), np.int32)

    def enabled(self, rule: Rule) -> Bool[Array, "..."]:
        """Whether arcs and guard allow a firing, whatever the priority of other transitions."""
        return reduce(self.xp.logical_and, self._conditions(rule), self.degree(rule) > 0)

    def clocks(self, rule: Rule) -> Float[Array, "..."]:
        """How many clocks of a delay run: one for each enabling, up to its servers."""
        busy = self.xp.minimum(self._float(self.degree(rule)), self._entry(self.net.servers, rule))
        return self.xp.where(self.enabled(rule), busy, 0)

    def has_invalid_arc(self, rule: Rule) -> Bool[Array, "..."]:
        """Whether it is enabled, and a weight that reads the marking is negative or fractional.

        Its rate or weight is then NaN. Such a weight does not itself disable the transition.
        """
        weights = map(self.arc_weight, rule.variable.weights if rule.variable else ())
        return reduce(self.xp.logical_or, map(self.xp.isnan, weights), False) & self.enabled(rule)

    def arc_weight(self, weight: Expression) -> Float[Array, "..."]:
        return whole_or_nan(self._float(self.evaluator.number(weight)), self.xp)

    def gate(self, rule: Rule) -> Float[Array, "..."]:
        """The factor from 0 to 1 that inhibitors and guard put on a continuous flow."""
        return reduce(self.xp.multiply, self._ramps(rule))

    def opening(self, rule: Rule) -> Float[Array, "..."]:
        """The least of the ramps whose product is the `gate`."""
        return reduce(self.xp.minimum, self._ramps(rule))

    def own_weight(self, rule: Rule) -> Float[Array, "..."]:
        """An immediate transition's weight wherever inhibitors and guard allow it; otherwise 0."""
        if rule.kind != "weight":
            return self._float(0)
        return self._law(rule, reduce(self.xp.logical_and, self._conditions(rule), True))

    def rate(self, rule: Rule) -> Float[Array, "..."]:
        """The firing rate, or the continuous flow: 0 if disabled or immediate.

        A hazard may come out negative or NaN, which the engine must refuse. A delay has none.
        """
        if rule.kind in ("weight", "delay"):
            return self._float(0)
        return self._unless_invalid(rule, self._rate(rule))

    def _rate(self, rule: Rule) -> Float[Array, "..."]:
        is_gated = self.continuous and bool(rule.inhibitors or rule.guard)
        if rule.kind == "net_rate":
            gate = self.gate(rule)
            return gate * self._law(rule, gate > 0) if is_gated else self._law(rule, True)
        if rule.kind == "hazard" and self.continuous:
            return self._continuous_hazard(rule, is_gated)
        if rule.kind == "hazard":
            return self._law(rule, self.enabled(rule))
        busy = self._float(self.degree(rule))
        if rule.has_servers:
            busy = self.xp.minimum(busy, self._entry(self.net.servers, rule))
        if is_gated:
            return self._entry(self.net.rates, rule) * busy * self.gate(rule)
        for condition in self._conditions(rule):
            busy = self.xp.where(condition, busy, 0)
        return self._entry(self.net.rates, rule) * busy

    def degrees(self) -> Real[Array, "transitions *batch"]:
        return self._for_all(self.degree)

    def gates(self) -> Float[Array, "transitions *batch"]:
        return self._for_all(self.gate)

    def openings(self) -> Float[Array, "transitions *batch"]:
        return self._for_all(self.opening)

    def own_weights(self) -> Float[Array, "transitions *batch"]:
        return self._for_all(self.own_weight)

    def enablings(self) -> Bool[Array, "transitions *batch"]:
        return self._for_all(self.enabled).astype(bool)

    def rates(self) -> Float[Array, "transitions *batch"]:
        """Timed firing rates. They apply only where the state is not `vanishing`."""
        return self._for_all(self.rate)

    def weights(self) -> Float[Array, "transitions *batch"]:
        """The weights of the enabled immediate transitions of the highest priority; 0 for others.

        In a vanishing state one may be negative, or all zero, which the engine must refuse.
        """
        is_outranked = self.outranking(self._immediate())

        def weight(rule: Rule) -> Float[Array, "..."]:
            if rule.kind != "weight":
                return self._float(0)
            is_free = ~is_outranked(rule)
            return self._unless_invalid(
                rule, self._law(rule, self.enabled(rule) & is_free), is_free
            )

        return self._for_all(weight)

    def outranking(self, rivals: Sequence[Rule]) -> Callable[[Rule], Bool[Array, "*batch"]]:
        """A test of whether a transition must yield to one of these immediate ones.

        It must if that one is enabled, unless it is immediate itself and of no lower priority.
        """
        above, taken = {}, self._spread(False)
        for priority in sorted({rule.priority for rule in self._immediate()}, reverse=True):
            above[priority] = taken
            taken = taken | self._any_enabled([r for r in rivals if r.priority == priority])
        return lambda rule: above[rule.priority] if rule.kind == "weight" else taken

    def intensities(self) -> Float[Array, "transitions *batch"]:
        """What the next firing is chosen in proportion to: weights if vanishing, else rates."""
        if not self.net.wiring.immediate:
            return self.rates()
        return self.xp.where(self.vanishing(), self.weights(), self.rates())

    def vanishing(self) -> Bool[Array, "*batch"]:
        """Whether an immediate transition is enabled, so that no time passes here."""
        return self._any_enabled(self._immediate())

    def deadlock(self) -> Bool[Array, "*batch"]:
        return ~self._any_enabled(self._rules())

    def flow(self, flow: Flow) -> Float[Array, "*batch"]:
        """How fast a flow moves fluid, before any level's bounds are applied."""
        return self._spread(self._where(self.holds(flow.guard) if flow.guard else True, flow.rate))

    def measures(self) -> Float[Array, "measures *batch"]:
        return self._stack([self.value(measure) for measure in self.net.wiring.measures])

    def value(self, expression: Expression) -> Float[Array, "*batch"]:
        """The value of an expression from the wiring; a condition counts 1 or 0."""
        return self._spread(self._float(self.evaluator.number(expression)))

    def holds(self, condition: Expression) -> Bool[Array, "*batch"]:
        return self._spread(self.evaluator.holds(condition))

    def lookup(self, name: Name | Call) -> Real[Array, "..."]:
        """The value of a name. Tokens become floats, so that their products cannot wrap."""
        if name == TIME:
            if self.net.time is None:
                raise AnalysisError("this question cannot take an expression that reads the time")
            return self._float(self.net.time)
        if isinstance(name, Call):
            return self.deadlock()
        if isinstance(name, Column):
            return self._float(self._look_up_column(name))
        kind, index = self.net.wiring.slots[name.name]
        if kind == "parameter" and self.xp is not np:
            return self.net.parameter(index)
        rows: dict[str, Any] = {
            "place": self.marking,
            "fluid place": self.levels,
            "parameter": self.net.params,
        }
        return self._float(rows[kind][index])

    def _look_up_column(self, column: Column) -> Real[Array, "alike ..."]:
        if column.kind == "number":
            return self._column(np.array(column.entries))
        indices = np.array(column.entries, np.int32)
        if column.kind == "place":
            return self._column_of_rows(self.xp.asarray(self.marking)[indices])
        if not isinstance(self.net.params, Sequence):
            return self._column_of_rows(self.net.params[indices])
        params = self.xp.broadcast_arrays(*(self.net.params[index] for index in indices))
        return self._column_of_rows(self.xp.stack(params))

    def _column_of_rows(self, rows: Array) -> Array:
        """A row for each rule of a batch, shaped to broadcast over the states."""
        return self.xp.expand_dims(rows, tuple(range(1, 2 + len(self.shape) - rows.ndim)))

    def _ratio(self, place: Any, weight: Any) -> Real[Array, "..."]:
        tokens = self.xp.asarray(self.marking[place])
        if np.all(weight == 1):
            return tokens
        if self.continuous:
            return tokens / self._float(self._column(weight))
        return tokens // self._like(tokens, weight)

    def _variable_ratios(self, arcs: Arcs) -> list[Float[Array, "..."]]:
        pairs = [(self._float(self.marking[p]), self.arc_weight(weight)) for p, weight in arcs]
        where = self.xp.where
        return [where(w > 0, tokens // where(w > 0, w, 1), np.inf) for tokens, w in pairs]

    def _unless_invalid(self, rule: Rule, value: Any, counts: Any = True) -> Float[Array, "..."]:
        if not rule.variable:
            return value
        return self.xp.where(self.has_invalid_arc(rule) & counts, np.nan, value)

    def _continuous_hazard(self, rule: Rule, is_gated: bool) -> Float[Array, "..."]:
        """It is not cut off at an empty input place, where it would then have no derivative."""
        gate, degree = self.gate(rule), self.degree(rule)
        flow = gate * self._law(rule, gate > 0) if is_gated else self._law(rule, True)
        # A*(A - 1) dips below zero between two markings at which the transition cannot fire.
        flow = self.xp.where((flow < 0) & (degree >= 0) & (degree < 1), 0, flow)
        # So does A - 3 under the guard A >= 3, and its root is not even defined there.
        return self.xp.where(~(flow >= 0) & (gate < 1), 0, flow) if is_gated else flow

    def _ramps(self, rule: Rule) -> list[Float[Array, "..."]]:
        rooms = [self._float(self._column(most)) - self.marking[p] for p, most in rule.inhibitors]
        ramps = [self.xp.clip(room, 0, 1) for room in rooms]
        if rule.guard:
            ramps += map(self.value, factors(self.net.wiring.ramps[rule.guard]))
        return ramps or [self._float(1)]

    def _conditions(self, rule: Rule) -> list[Bool[Array, "..."]]:
        if self.continuous:
            return [self.gate(rule) > 0]
        held = [(self.xp.asarray(self.marking[place]), most) for place, most in rule.inhibitors]
        conditions = [tokens < self._like(tokens, most) for tokens, most in held]
        for place, most in rule.variable.inhibitors if rule.variable else ():
            conditions.append(~(self.marking[place] >= self.arc_weight(most)))
        return [*conditions, self._allows(rule)] if rule.guard else conditions

    def _allows(self, rule: Rule) -> Bool[Array, "..."]:
        assert rule.guard is not None
        return self._spread(self.evaluator.holds(rule.guard), rule)

    def _law(self, rule: Rule, active: Any) -> Float[Array, "..."]:
        if rule.law is None:
            return self.xp.where(active, self._entry(self.net.rates, rule), 0)
        return self._entry(self.net.rates, rule) * self._where(active, rule.law)

    def _where(self, active: Any, expression: Expression) -> Float[Array, "..."]:
        value = self._float(self.evaluator.only_where(active).number(expression))
        return self.xp.where(active, value, 0)

    def _rules(self) -> tuple[Rule, ...]:
        wiring = self.net.wiring
        # NumPy has no code to keep small, and on many states its gathers cost more than its calls.
        is_large_on_host = self.xp is np and math.prod(self.shape) >= 512
        is_unrolled = isinstance(self.marking, Sequence) or is_large_on_host
        if is_unrolled:
            return wiring.rules
        return wiring.continuous_templates if self.continuous else wiring.templates

    def _immediate(self) -> list[Rule]:
        return [rule for rule in self._rules() if rule.kind == "weight"]

    def _any_enabled(self, rules: Sequence[Rule]) -> Bool[Array, "*batch"]:
        each = (self._spread(self.enabled(rule), rule) for rule in rules)
        flat = (rows.any(axis=0) if rows.ndim > len(self.shape) else rows for rows in each)
        return reduce(self.xp.logical_or, flat, self._spread(False))

    def _for_all(self, answer: Callable[[Rule], Array]) -> Real[Array, "transitions *batch"]:
        rules = self._rules()
        answers = [self._spread(answer(rule), rule) for rule in rules]
        if not rules or np.ndim(rules[0].position) == 0:
            return self._stack(answers)
        order = np.concatenate([rule.position for rule in rules])
        joined = self.xp.concatenate(answers)
        return joined if np.all(np.diff(order) > 0) else joined[np.argsort(order)]

    def _stack(self, rows: list[Array]) -> Real[Array, "rows *batch"]:
        return self.xp.stack(rows) if rows else self.xp.zeros((0, *self.shape), self.dtype)

    def _spread(self, value: Any, rule: Rule | None = None) -> Array:
        return self.xp.broadcast_to(
            value, (*(np.shape(rule.position) if rule else ()), *self.shape)
        )

    def _entry(self, vector: Float[Array, " transitions"], rule: Rule) -> Float[Array, "..."]:
        return self._float(self._column(vector[rule.position]))

    def _column(self, values: Any) -> Any:
        """One value for each rule of a batch, shaped to broadcast over the states."""
        return values.reshape(-1, *[1] * len(self.shape)) if np.ndim(values) else values

    def _like(self, tokens: Array, weight: Any) -> Array:
        return self.xp.asarray(self._column(weight), tokens.dtype)

    def _float(self, value: Any) -> Float[Array, "..."]:
        return self.xp.asarray(value, self.dtype)


def whole_or_nan(weight: Float[Array, "..."], xp: Any) -> Float[Array, "..."]:
    """An arc weight as a whole number from 0 up, or NaN. Rounding is forgiven, as in 0.1*30."""
    whole = xp.round(weight)
    with np.errstate(invalid="ignore"):
        is_whole = abs(weight - whole) <= 4 * np.finfo(whole.dtype).eps * xp.maximum(whole, 1)
    return xp.where(is_whole & (whole >= 0), whole, np.nan)


def _batch_shape(rows: Rows) -> tuple[int, ...]:
    if isinstance(rows, Sequence):
        return np.shape(rows[0]) if rows else ()
    return rows.shape[1:]
