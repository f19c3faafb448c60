"""The value of an expression, in NumPy or in JAX."""

from collections.abc import Callable, Collection
from functools import partial, reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.model import singularities
from petrijax.model.expressions import (
    COMPARISONS,
    Call,
    Expression,
    Name,
    Number,
    Opaque,
    names_in,
    plain_number,
    rewrite,
    walk,
)
from petrijax.model.parameters import Entry

Lookup = Callable[[Name | Call], Any]  # the value of a name, `DEADLOCK` or `TIME`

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
_NONLINEAR = ("*", "/", "**", "exp", "log", "sqrt")
_JUMPS = (*COMPARISONS, "floor", "ceil")
_MOST_FACTORS = 16  # a whole power up to it is a product, which is quicker and has no singularity


class Evaluator:
    """Evaluates expressions with the array module `xp`, taking their names from `lookup`.

    Faults such as a division by zero give infinity or NaN, for the caller to check where the
    value counts: they are harmless in a branch not taken or a transition not enabled.

    Given which names are `parameters`, derivatives are right where the others are empty places.
    """

    def __init__(
        self,
        lookup: Lookup,
        xp: ModuleType = np,
        dtype: Any = float,
        parameters: Collection[str] | None = None,
    ) -> None:
        self.lookup, self.xp, self.dtype = lookup, xp, dtype
        self.parameters = None if xp is np else parameters
        self._traced: dict[int, tuple[Expression, Any]] = {}
        self._cut: tuple[Evaluator, Any] | None = None  # whose `only_where` it is, and where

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
        if self.xp is np or used is True:
            return self

        def lookup(name: Name | Call) -> Any:
            value = self.lookup(name)
            if isinstance(value, Entry):
                return value
            return jnp.where(used, value, jax.lax.stop_gradient(value))

        evaluator = Evaluator(lookup, self.xp, self.dtype, self.parameters)
        evaluator._cut = (self._cut[0], self._cut[1] & used) if self._cut else (self, used)
        return evaluator

    def _value(self, expression: Expression) -> Any:
        if self.parameters is None:
            return self._computed(expression)
        # A measure is one object wherever it is used, and is traced once. Holding it keeps its id.
        if id(expression) not in self._traced:
            self._traced[id(expression)] = expression, self._computed(expression)
        return self._traced[id(expression)][1]

    def _computed(self, expression: Expression) -> Any:
        match expression:
            case Number(value):
                return value
            case Name() | Call("deadlock" | "time"):
                return self.lookup(expression)
            case Call(Opaque() as function, parts):
                # It cuts the gradient of whole arrays, where `lookup` would go entry by entry.
                uncut, used = self._cut or (self, None)
                return function.value([uncut.number(part) for part in parts], self.xp, used)
            case Call("if", (condition, chosen, otherwise)):
                holds = self.holds(condition)
                first = self.only_where(holds).number(chosen)
                second = self.only_where(self.xp.logical_not(holds)).number(otherwise)
                return self._apply("where", holds, first, second)
        op, call = expression.op, expression
        if op in _JUMPS and self.xp is not np:
            call = Call(op, tuple(rewrite(arg, _with_true_quotient) for arg in call.args))
        args = [(self.holds if op in _LOGICAL else self.number)(arg) for arg in call.args]
        operation = self._operation(call)
        if op in _NONLINEAR and any(map(self._may_be_infinite, walk(call))):
            return singularities.flat_where_infinite(operation, *args)
        return operation(*args)

    def _operation(self, call: Call) -> Callable[..., Any]:
        """The function that a call applies to the values of its arguments."""
        match call:
            case Call("true /"):
                return _true_quotient
            case Call("**", (_, Number(power))) if power in range(_MOST_FACTORS + 1):
                return lambda base, _: self._apply("power", base, plain_number(power))
            case Call("**" | "sqrt", (base, *_)) if self._reads_state(base):
                return partial(self._power, base)
        apply = partial(self._apply, _LOGICAL.get(call.op) or _NUMERIC.get(call.op, call.op))
        is_unary = len(call.args) == 1 and call.op not in ("min", "max")
        return apply if is_unary else lambda *args: reduce(apply, args)

    def _power(self, expression: Expression, base: Any, exponent: Any = None) -> Any:
        """A power, or else the square root, of `base`, which is the value of `expression`."""
        while isinstance(expression, Call) and expression.op == "/":
            expression = expression.args[0]  # No divisor, such as a volume, makes it less empty.
        parameters = [name for name in names_in(expression) if name in (self.parameters or ())]

        def nudged(sign: int, name: Name | Call) -> Any:
            value = self.lookup(name)
            if (
                not isinstance(name, Name)
                or name.name not in parameters
                or isinstance(value, Entry)
            ):
                return value
            # Each by a different share, so that their changes do not cancel.
            share = sign * 1e-4 * (1 + parameters.index(name.name)) ** 0.5
            return value + share * jnp.where(value == 0, 1, value)

        stays_empty = singularities.is_empty(base)
        for sign in (1, -1) if parameters else ():
            moved = Evaluator(partial(nudged, sign), jnp).number(expression)
            stays_empty &= singularities.is_empty(moved)
        return singularities.power(base, 0.5 if exponent is None else exponent, stays_empty)

    def _reads_state(self, expression: Expression) -> bool:
        known = self.parameters
        return known is not None and any(
            name and name not in known for name in names_in(expression)
        )

    def _may_be_infinite(self, part: Expression) -> bool:
        """Whether some marking may make this part infinite by itself."""
        match part:
            case Call("**", (_, Number(power))) if power >= 0:
                return False
            case Call("/", (_, operand)) | Call("log", (operand,)):
                return self._may_vanish(operand)
        return isinstance(part, Call) and part.op in ("**", "exp") and self._reads_state(part)

    def _may_vanish(self, part: Expression) -> bool:
        """Whether some marking may make it 0. None does so to K + S, which most laws divide by."""
        if not self._reads_state(part):
            return False
        match part:
            case Call("*" | "/", args):
                return any(map(self._may_vanish, args))
            case Call("+", args):
                subtracts = any(isinstance(each, Call) and each.op == "neg" for each in walk(part))
                return subtracts or all(map(self._may_vanish, args))
        return True

    def _apply(self, function: str, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            # Constants stay Python numbers, which never widen the precision of an array.
            if all(type(arg) in (bool, int, float) for arg in args):
                return getattr(np, function)(*args).item()
            return getattr(self.xp, function)(*args)


def _with_true_quotient(part: Expression) -> Expression:
    return Call("true /", part.args) if isinstance(part, Call) and part.op == "/" else part


def _true_quotient(above: Any, below: Any) -> Any:
    """XLA multiplies by the reciprocal of a constant, and so would round 49/49 down to 0."""
    return above / jnp.where(jnp.isnan(above), above, below)


def _is_condition(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_
