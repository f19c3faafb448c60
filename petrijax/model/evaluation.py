"""The value of an expression, in NumPy or in JAX."""

from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.model.expressions import Call, Expression, Name, Number, plain_number

Lookup = Callable[[Name | Call], Any]  # the value of a name, or of `DEADLOCK`

# Each operator's name in both numpy and jax.numpy.
_LOGICAL = {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
_NUMERIC = {
    "+": "add",
    "*": "multiply",
    "/": "divide",
    "**": "power",
    "neg": "negative",
    "min": "minimum",
    "max": "maximum",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}


class Evaluator:
    """Evaluates expressions with the array module `xp`, taking their names from `lookup`.

    Faults such as a division by zero give infinity or NaN, for the caller to check where the
    value counts: they are harmless in a branch not taken or a transition not enabled.
    """

    def __init__(self, lookup: Lookup, xp: ModuleType = np, dtype: Any = float) -> None:
        self.lookup, self.xp, self.dtype = lookup, xp, dtype

    def number(self, expression: Expression) -> Any:
        """The value, with a condition counting 1 or 0."""
        value = self._value(expression)
        if isinstance(value, bool):
            return float(value)
        return value.astype(self.dtype) if _is_condition(value) else value

    def holds(self, expression: Expression) -> Any:
        """The truth of a condition, with a number counting as true unless it is 0."""
        value = self._value(expression)
        return value if _is_condition(value) else value != 0

    def only_where(self, used: Any) -> "Evaluator":
        """An evaluator for a value that will be thrown away wherever `used` is false.

        There its gradient is cut at the names, since `where` alone would let 0 × ∞ = NaN through.
        """
        if self.xp is np:
            return self

        def lookup(name: Name | Call) -> Any:
            value = self.lookup(name)
            return jnp.where(used, value, jax.lax.stop_gradient(value))

        return Evaluator(lookup, self.xp, self.dtype)

    def _value(self, expression: Expression) -> Any:
        match expression:
            case Number(value):
                return value
            case Name() | Call("deadlock"):
                return self.lookup(expression)
            case Call("if", (condition, chosen, otherwise)):
                holds = self.holds(condition)
                first = self.only_where(holds).number(chosen)
                second = self.only_where(self.xp.logical_not(holds)).number(otherwise)
                return self._apply("where", holds, first, second)
            case Call("**", (base, Number(power))) if 0 <= power <= 16:
                return self._apply("power", self.number(base), plain_number(power))
        op = expression.op
        args = [(self.holds if op in _LOGICAL else self.number)(arg) for arg in expression.args]
        apply = partial(self._apply, _LOGICAL.get(op) or _NUMERIC.get(op, op))
        return apply(*args) if len(args) == 1 and op not in ("min", "max") else reduce(apply, args)

    def _apply(self, function: str, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            # Constants stay Python numbers, which never widen the precision of an array.
            if all(type(arg) in (bool, int, float) for arg in args):
                return getattr(np, function)(*args).item()
            return getattr(self.xp, function)(*args)


def _is_condition(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_
