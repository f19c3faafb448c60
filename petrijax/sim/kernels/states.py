"""A net's state in a block of replicas, in the form that compiles to the fastest code."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import ModelError, is_traced
from petrijax.model import CompiledNet, Rule, State, Wiring
from petrijax.model.evaluation import Evaluator, Lookup
from petrijax.model.expressions import Call, Expression
from petrijax.model.firing import fire
from petrijax.model.parameters import Parameters
from petrijax.sim.kernels.interface import Marking, Nudges, PerReplica
from petrijax.support.compiling import barrier

MOST_UNROLLED = 32  # transitions; beyond it the code is kept small rather than fast
# Each takes tens of instructions.
_COSTLY = ("exp", "log", "**", "sin", "cos", "tan", "atan", "tanh")


def token_type(net: CompiledNet, may_leap: bool = False) -> np.dtype:
    """32 bits, which are quicker, unless the net may well outgrow them and JAX has 64."""
    gain = max((tokens for rule in net.wiring.rules for _, tokens in rule.outputs), default=0)
    arcs = (arc for rule in net.wiring.rules for arc in (*rule.inputs, *rule.inhibitors))
    most = 2**29 if is_traced(net.marking) else np.max(net.marking, initial=0)
    largest = max([gain, most, *(tokens for _, tokens in arcs)])
    # Ten million firings, the default limit, of up to 100 tokens then stay under 2**31.
    if jax.config.read("jax_enable_x64"):
        may_leap |= any(rule.variable and rule.variable.outputs for rule in net.wiring.rules)
        return np.dtype(np.int64 if gain > 100 or largest >= 2**29 or may_leap else np.int32)
    if gain >= 2**24 or largest >= 2**30:
        raise ModelError(
            f"{largest} tokens in a place or on an arc are too many for 32 bits; "
            'start with jax.config.update("jax_enable_x64", True)'
        )
    return np.dtype(np.int32)


def initial_marking(net: CompiledNet, replicas: int) -> Marking:
    return jnp.broadcast_to(net.marking[:, None], (len(net.marking), replicas))


def origin(net: CompiledNet) -> Int[Array, " places"]:
    """Many tokens are counted from their first number, lest rounding swallow their spread.

    Few are counted from 0, lest it swallow a tiny mean.
    """
    return net.marking * (net.marking > 256)


def packed(net: CompiledNet) -> CompiledNet:
    """The net with its parameters in one array, if they are too many to be passed one by one."""
    if len(net.params) <= MOST_UNROLLED or isinstance(net.params, Parameters):
        return net
    return replace(net, params=(jnp if is_traced(net.params) else np).stack(net.params))


def along(function: Callable[[CompiledNet], Any], net: CompiledNet, nudge: tuple[int, ...]) -> Any:
    """The derivative of `function` as the parameters in `nudge` all rise together."""

    def moved(step: Array) -> Any:
        params: Any = net.params
        if isinstance(params, tuple):
            params = tuple(each + step if i in nudge else each for i, each in enumerate(params))
        elif isinstance(params, Parameters):
            params = params.plus(jnp.where(np.isin(np.arange(len(params)), nudge), step, 0))
        else:
            params += jnp.where(np.isin(np.arange(len(params)), nudge), step, 0)
        return function(replace(net, params=params))

    return jax.jvp(moved, (jnp.zeros(()),), (jnp.ones(()),))[1]


def along_each(function: Callable[[CompiledNet], Any], net: CompiledNet, nudges: Nudges) -> Any:
    """`along` each nudge: a list, or for the many of a function's arrays, along a first axis."""
    params = net.params
    if not isinstance(params, Parameters) or not nudges:
        return [along(function, net, nudge) for nudge in nudges]

    def slope(changes: Array) -> Any:
        def moved(step: Array) -> Any:
            return function(replace(net, params=params.plus(step * changes)))

        return jax.jvp(moved, (jnp.zeros(()),), (jnp.ones(()),))[1]

    rows = [np.isin(np.arange(len(params)), nudge) for nudge in nudges]
    return jax.vmap(slope)(jnp.asarray(np.array(rows), float))


def variable_arcs(wiring: Wiring) -> Bool[np.ndarray, "places transitions"]:
    """Where a firing changes a place by a number of tokens that depends on the marking."""
    flags = np.zeros(wiring.fixed_incidence.shape, bool)
    for (transition, _), change in wiring.variable_changes.items():
        flags[:, transition] |= change != 0
    return flags


def most_tokens(net: CompiledNet, marking: Marking, steps: int) -> int:
    """The most in a place from which so many steps cannot overflow unnoticed."""
    largest, gain = jnp.iinfo(marking.dtype).max, int(net.wiring.fixed_incidence.max(initial=0))
    if net.wiring.variable:  # such weights are floats, which beyond this skip whole numbers
        return min(largest // 2, 2 ** jnp.finfo(jnp.result_type(float)).nmant)
    return max(largest - steps * gain, -1)


def after_firing(net: CompiledNet, marking: Marking, fired: PerReplica) -> Marking:
    """A weight that reads the marking may overflow a place at once, which then stays too full."""
    after = fire(net.wiring, marking, fired)
    if not net.wiring.variable:
        return after
    most, unwrapped = most_tokens(net, marking, 1), fire(net.wiring, marking.astype(float), fired)
    return jnp.where((marking > most) | (unwrapped > most), most + 1, after)


def state_of(net: CompiledNet, marking: Marking) -> "SharingState":
    is_small = len(net.wiring.rules) <= MOST_UNROLLED and 0 < len(marking) <= 4 * MOST_UNROLLED
    return SharingState(net, tuple(marking) if is_small else marking, None, continuous=False)


class SharingState(State):
    @cached_property
    def evaluator(self) -> Evaluator:
        return _SharingEvaluator(self.lookup, self.dtype, self.net.wiring.parameters)

    def intensities(self) -> Float[Array, "transitions replicas"]:
        # A wide net's rows are quicker to gather again than to store.
        rows = super().intensities()
        return barrier(rows) if isinstance(self.marking, tuple) else rows

    def rate(self, rule: Rule) -> Float[Array, "..."]:
        # A delay's is NaN too where an arc is invalid, so that one check finds them all.
        rate = super().rate(rule)
        return self._unless_invalid(rule, rate) if rule.kind == "delay" else rate

    def for_all(self, answer: Callable[[Rule], Array]) -> Float[Array, "transitions replicas"]:
        return self._for_all(answer)

    def invalid_arcs(self) -> Bool[Array, "transitions replicas"]:
        return self._for_all(self.has_invalid_arc)

    def running_clocks(self, at_most_one: bool) -> Int[Array, "delays replicas"]:
        """`clocks` in integers: by way of floats a step takes a tenth longer."""

        def count(rule: Rule) -> Array:
            if at_most_one:
                return self.enabled(rule).astype(np.int32)
            limits = self.degree(rule), self._entry(self.net.servers, rule)
            busy = jnp.minimum(*(jnp.minimum(each, 2**30).astype(np.int32) for each in limits))
            return jnp.where(self.enabled(rule), busy, 0)

        wiring = self.net.wiring
        if isinstance(self.marking, tuple):
            return jnp.stack([self._spread(count(wiring.rules[index])) for index in wiring.delayed])
        return self._for_all(count)[np.array(wiring.delayed, np.int32)]


class _SharingEvaluator(Evaluator):
    """Computes a costly term once, where XLA would repeat it for each hazard that has it."""

    def __init__(self, lookup: Lookup, dtype: Any, parameters: tuple[str, ...]) -> None:
        super().__init__(lookup, jnp, dtype, parameters)
        self.known: dict[Expression, Any] = {}

    def only_where(self, used: Any) -> Evaluator:
        return self  # the simulator differentiates forwards, where no NaN leaks out of a branch

    def _value(self, expression: Expression) -> Any:
        if not (isinstance(expression, Call) and expression.op in _COSTLY):
            return super()._value(expression)
        if expression not in self.known:
            value = super()._value(expression)
            self.known[expression] = barrier(value) if np.ndim(value) else value
        return self.known[expression]
