"""A net's state in a block of replicas, in the form that compiles to the fastest code."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import ModelError
from petrijax.model import CompiledNet, State
from petrijax.model.evaluation import Evaluator, Lookup
from petrijax.model.expressions import Call, Expression
from petrijax.sim.kernels.interface import Marking
from petrijax.support.compiling import barrier

MOST_UNROLLED = 32  # transitions; beyond it the code is kept small rather than fast
_COSTLY = ("exp", "log", "**")  # each takes tens of instructions


def token_type(net: CompiledNet) -> np.dtype:
    """32 bits, which are quicker, unless the net may well outgrow them and JAX has 64."""
    gain = max((tokens for rule in net.wiring.rules for _, tokens in rule.outputs), default=0)
    arcs = (arc for rule in net.wiring.rules for arc in (*rule.inputs, *rule.inhibitors))
    largest = max([gain, np.max(net.marking, initial=0), *(tokens for _, tokens in arcs)])
    # Ten million firings, the default limit, of up to 100 tokens then stay under 2**31.
    if jax.config.read("jax_enable_x64"):
        return np.dtype(np.int64 if gain > 100 or largest >= 2**29 else np.int32)
    if gain >= 2**24 or largest >= 2**30:
        raise ModelError(
            f"{largest} tokens in a place or on an arc are too many for 32 bits; "
            'start with jax.config.update("jax_enable_x64", True)'
        )
    return np.dtype(np.int32)


def initial_marking(net: CompiledNet, replicas: int) -> Marking:
    return jnp.broadcast_to(net.marking[:, None], (len(net.marking), replicas))


def state_of(net: CompiledNet, marking: Marking) -> State:
    is_small = len(net.wiring.rules) <= MOST_UNROLLED and 0 < len(marking) <= 4 * MOST_UNROLLED
    return _SharingState(net, tuple(marking) if is_small else marking, None, continuous=False)


class _SharingState(State):
    @cached_property
    def evaluator(self) -> Evaluator:
        return _SharingEvaluator(self.lookup, self.dtype, self.net.wiring.parameters)

    def intensities(self) -> Float[Array, "transitions replicas"]:
        # A wide net's rows are quicker to gather again than to store.
        rows = super().intensities()
        return barrier(rows) if isinstance(self.marking, tuple) else rows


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
