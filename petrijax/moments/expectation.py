"""The mean of a hazard or a measure in a normally distributed marking."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import COMPARISONS, Call, Expression, Name, Number
from petrijax.model.polynomials import degree, reads_marking
from petrijax.moments import quadrature
from petrijax.moments.normal import (
    Covariance,
    Normal,
    kept_positive,
    least_spread,
    minimum,
    stack,
    standard,
)
from petrijax.moments.shapes import KINKS, is_linear, is_pulse, is_smooth, steep_at_zero
from petrijax.support.arithmetic import rounding

_CONDITIONS = (*COMPARISONS, "and", "or", "not", "deadlock")
_ONE = Number(1.0)
# Below this share of its value at the mean marking, a hazard's mean is bent away from zero.
_KNEE = 0.1
# Tokens. A root's slope and curvature are taken this far above the mean: at zero they are infinite,
# and would swamp the derivatives of the solver's first step.
_CLEARANCE = 1e-6


class Expectation:
    """Takes expressions to `Normal` quantities.

    Smooth parts are expanded to second order about the mean, minima follow Clark, and conditions
    become probabilities. `is_rate` suits hazards and weights: the expansions keep just clear of
    empty places, where a root or a quotient has none, and pulses are integrated numerically.
    """

    def __init__(
        self, net: CompiledNet, places: Normal, covariance: Covariance, *, is_rate: bool
    ) -> None:
        self.net, self.places, self.covariance, self.is_rate = net, places, covariance, is_rate
        self.at_mean = net.at(places.mean, continuous=True)

    def of(self, expression: Expression) -> Normal:
        return self.with_plain(expression)[0]

    def not_negative(self, expression: Expression) -> Normal:
        """As `of`, but a second-order term cannot take a positive value below zero."""
        value, plain = self.with_plain(expression)
        knee = jnp.where(plain > 0, _KNEE, 0)
        return kept_positive(value, Normal(knee * plain, knee * value.slope, value.noise))

    def with_plain(self, expression: Expression) -> tuple[Normal, Float[Array, ""]]:
        """The quantity, and its mean as it would be without the second-order term."""
        atoms: dict[Expression, Name] = {}
        outer = self._outer(expression, atoms)
        if not atoms:
            value = self.at_mean.value(expression)
            return self._constant(value), value
        inner = [self._atom(atom) for atom in atoms]
        if isinstance(outer, Name):
            return inner[0], inner[0].mean
        return self._expand(outer, atoms, stack(inner), expression)

    def _outer(self, expression: Expression, atoms: dict[Expression, Name]) -> Expression:
        """The smooth function that the expression is of its `atoms`, which this collects."""
        if not reads_marking(self.net.wiring, expression):
            return expression
        match expression:
            case _ if self._is_pulse(expression):
                pass
            case Call(op, args) if is_smooth(op):
                return Call(op, tuple(self._outer(arg, atoms) for arg in args))
            case Call("if", (condition, *branches)):
                chosen, otherwise = (self._outer(branch, atoms) for branch in branches)
                if not reads_marking(self.net.wiring, condition):
                    return Call("if", (condition, chosen, otherwise))
                holds = self._outer(_truth(condition), atoms)
                sides = Call("*", (holds, chosen)), Call("*", (_complement(holds), otherwise))
                return Call("+", sides)
        # No name of a net is blank.
        return atoms.setdefault(expression, Name(" " * (len(atoms) + 1)))

    def _expand(
        self, outer: Expression, atoms: dict[Expression, Name], inner: Normal, whole: Expression
    ) -> tuple[Normal, Float[Array, ""]]:
        def function(values: Float[Array, " atoms"]) -> Float[Array, ""]:
            known: dict[Any, Array] = dict(zip(atoms.values(), values, strict=True))
            return Evaluator(
                lambda name: known[name] if name in known else self.at_mean.lookup(name),
                jnp,
                parameters=self.net.wiring.parameters,
            ).number(outer)

        wiring = self.net.wiring
        if is_linear(wiring, whole):
            value, gradient = jax.value_and_grad(function)(inner.mean)
            return Normal(value, gradient @ inner.slope, jnp.zeros(())), value
        point, clearance = inner.mean, np.zeros(len(atoms))
        if is_cleared := self.is_rate and degree(wiring, whole) == np.inf:
            is_place = jnp.array([isinstance(atom, Name) for atom in atoms])
            point = jnp.where(is_place, jnp.maximum(point, rounding() ** 2), point)
            steep = steep_at_zero(wiring, whole)
            clearance += [_CLEARANCE * bool(steep & wiring.places_in(atom)) for atom in atoms]
        cleared = point + jnp.asarray(clearance, float)
        (value, gradient), push = jax.linearize(jax.value_and_grad(function), cleared)
        if clearance.any():
            value = function(point)
        joint = inner.slope @ self.covariance @ inner.slope.T + jnp.diag(inner.noise)
        back = inner.mean - point
        _, bends = jax.vmap(push)(jnp.vstack([back, joint]))
        gradient, bends = (jnp.where(jnp.isfinite(each), each, 0) for each in (gradient, bends))
        plain, gradient = value + gradient @ back, gradient + bends[0]
        if is_cleared:
            # Rounding in that correction must not start an epidemic in which nobody is infected.
            exact = jax.lax.stop_gradient(function(inner.mean))
            plain -= jnp.where(exact == 0, jax.lax.stop_gradient(plain), 0)
        mean = plain + jnp.trace(bends[1:]) / 2
        return Normal(mean, gradient @ inner.slope, gradient**2 @ inner.noise), plain

    def _is_pulse(self, expression: Expression) -> bool:
        return self.is_rate and is_pulse(self.net.wiring, expression)

    def _atom(self, atom: Expression) -> Normal:
        if self._is_pulse(atom):
            return quadrature.integrate(self.net, atom, self.places, self.covariance)
        match atom:
            case Name(name):
                return Normal(*(each[self.net.wiring.slots[name][1]] for each in self.places))
            case Call("min", args):
                return self._least([self.of(arg) for arg in args])
            case Call("max", args):
                return self._least([self.of(arg).negated() for arg in args]).negated()
            case Call("abs", (arg,)):
                value = self.of(arg)
                return self._least([value, value.negated()]).negated()
            case Call("not", (arg,)):
                return self.of(_complement(_truth(arg)))
            case Call("and", args):
                return self._all([_truth(arg) for arg in args])
            case Call("or", args):
                return self._not(self._all([_complement(_truth(arg)) for arg in args]))
            case Call("!=", args):
                return self._not(self._atom(Call("==", args)))
            case Call("==", args) if all(map(self._is_on_grid, args)):
                upper, lower = (self._exceeds(*args, or_equals=each) for each in (True, False))
                return self._indicator(upper.mean - lower.mean, upper.slope - lower.slope)
            case Call(">" | ">=" as op, (left, right)) | Call("<" | "<=" as op, (right, left)):
                return self._exceeds(left, right, or_equals="=" in op)
        return self._constant(self.net.at(jnp.round(self.places.mean)).value(atom))

    def _exceeds(self, left: Expression, right: Expression, *, or_equals: bool) -> Normal:
        gap = self.of(Call("+", (left, Call("neg", (right,)))))
        if self._is_on_grid(left) and self._is_on_grid(right):
            # The gap is a whole number less `level`: draw the line midway between two of them.
            level = self._fixed_part(right) - self._fixed_part(left)
            line = jnp.ceil(level) - 0.5 if or_equals else jnp.floor(level) + 0.5
            margin = gap.mean + level - line
        else:
            margin = gap.mean + (10 if or_equals else -10) * least_spread()
        spread = gap.spread(self.covariance)
        chance, density = standard(jnp.clip(margin / spread, -40, 40))
        return self._indicator(chance, density / spread * gap.slope)

    def _is_on_grid(self, expression: Expression) -> bool:
        """Whether an expression is fixed, or else a whole number in every marking."""
        return not reads_marking(self.net.wiring, expression) or self._is_whole(expression)

    def _is_whole(self, expression: Expression) -> bool:
        match expression:
            case Number(value):
                return value == int(value)
            case Call(op, args) if op in ("+", "neg", "*", *KINKS):
                return all(map(self._is_whole, args))
            case Call(op):
                return op in (*_CONDITIONS, "floor", "ceil", "mod")
        return reads_marking(self.net.wiring, expression)

    def _fixed_part(self, expression: Expression) -> Any:
        return 0.0 if reads_marking(self.net.wiring, expression) else self.at_mean.value(expression)

    def _least(self, values: Sequence[Normal]) -> Normal:
        return reduce(lambda first, second: minimum(first, second, self.covariance), values)

    def _all(self, conditions: Sequence[Expression]) -> Normal:
        def both(first: Normal, second: Normal) -> Normal:
            joint = first.mean * second.mean + first.slope @ self.covariance @ second.slope
            least = jnp.maximum(first.mean + second.mean - 1, 0)
            chance = jnp.clip(joint, least, jnp.minimum(first.mean, second.mean))
            return self._indicator(chance, first.mean * second.slope + second.mean * first.slope)

        return reduce(both, map(self.of, conditions))

    def _not(self, condition: Normal) -> Normal:
        return condition.negated()._replace(mean=1 - condition.mean)

    def _indicator(self, chance: Array, slope: Array) -> Normal:
        explained = slope @ self.covariance @ slope
        return Normal(chance, slope, jnp.maximum(chance * (1 - chance) - explained, 0))

    def _constant(self, value: Array) -> Normal:
        return Normal(value, jnp.zeros(len(self.covariance)), jnp.zeros(()))


def _truth(expression: Expression) -> Expression:
    is_condition = isinstance(expression, Call) and expression.op in _CONDITIONS
    return expression if is_condition else Call("!=", (expression, Number(0.0)))


def _complement(condition: Expression) -> Expression:
    return Call("+", (_ONE, Call("neg", (condition,))))
