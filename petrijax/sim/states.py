"""A net's state in a block of replicas, in the form that compiles to the fastest code."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet, State
from petrijax.model.evaluation import Evaluator, Lookup
from petrijax.model.expressions import Call, Expression
from petrijax.sim.staging import once

MOST_UNROLLED = 32  # transitions; beyond it the code is kept small rather than fast
_COSTLY = ("exp", "log", "**")


def state_of(net: CompiledNet, marking: Int[Array, "places replicas"]) -> State:
    is_small = len(net.wiring.rules) <= MOST_UNROLLED and 0 < len(marking) <= 4 * MOST_UNROLLED
    return _SharingState(net, tuple(marking) if is_small else marking, None, continuous=False)


class _SharingState(State):
    @cached_property
    def evaluator(self) -> Evaluator:
        return _SharingEvaluator(self.lookup, self.dtype)

    def intensities(self) -> Float[Array, "transitions replicas"]:
        # A wide net's rows are quicker to gather again than to store.
        rows = super().intensities()
        return once(rows) if isinstance(self.marking, tuple) else rows


class _SharingEvaluator(Evaluator):
    """Computes a costly term once, where XLA would repeat it for each hazard that has it."""

    def __init__(self, lookup: Lookup, dtype: Any) -> None:
        super().__init__(lookup, jnp, dtype)
        self.known: dict[Expression, Any] = {}

    def only_where(self, used: Any) -> Evaluator:
        return self  # the simulator differentiates forwards, where no NaN leaks out of a branch

    def _value(self, expression: Expression) -> Any:
        if not (isinstance(expression, Call) and expression.op in _COSTLY):
            return super()._value(expression)
        if expression not in self.known:
            value = super()._value(expression)
            self.known[expression] = once(value) if np.ndim(value) else value
        return self.known[expression]
