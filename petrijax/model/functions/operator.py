"""The part of a function that no expression can say, as an operator that JAX computes."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array

from petrijax.errors import AnalysisError
from petrijax.model.expressions import Opaque
from petrijax.model.functions.enclosure import NoBoundsError, enclose_jaxpr
from petrijax.model.functions.jaxprs import fingerprint, jumping_inputs
from petrijax.model.intervals import Interval
from petrijax.model.parameters import Entry
from petrijax.support.compiling import foreign_jit

# NumPy's points go to JAX in blocks of one of these sizes, since each size costs a compilation.
_FEW, _MANY = 256, 2**15


class Operator(Opaque):
    """Its arguments are the entries of those inputs of `jaxpr` that have `None` for a constant."""

    jaxpr: Jaxpr
    constants: Sequence[Any]
    transition: str

    @classmethod
    def of(cls, jaxpr: Jaxpr, constants: Sequence[Any], transition: str) -> "Operator":
        operator = cls(f"function of {transition} {fingerprint(jaxpr, constants)}")
        operator.jaxpr, operator.constants, operator.transition = jaxpr, constants, transition
        return operator

    @cached_property
    def inputs(self) -> list[Any]:
        """The shape and type of each array that the arguments fill."""
        pairs = zip(self.jaxpr.invars, self.constants, strict=True)
        return [var.aval for var, constant in pairs if constant is None]

    @cached_property
    def jumps(self) -> tuple[bool, ...]:
        jumping = jumping_inputs(self.jaxpr)
        flags = (index in jumping for index, each in enumerate(self.constants) if each is None)
        pairs = zip(flags, self.inputs, strict=True)
        return tuple(flag for flag, like in pairs for _ in range(like.size))

    def value(self, args: Sequence[Any], xp: Any, used: Any = None) -> Any:
        if used is None:
            return _at_each(self, _value, self._gathered(args, xp), xp)
        return _at_each(
            self, _value_where, [jnp.asarray(used)[..., None], *self._gathered(args, xp)], xp
        )

    def bounds(self, args: Sequence[Any], xp: Any) -> Interval:
        varies = [any(isinstance(arg, Interval) for arg in group) for group in self._groups(args)]
        arrays = []
        for group, is_range in zip(self._groups(args), varies, strict=True):
            ends = (arg if isinstance(arg, Interval) else (arg, arg, 0.0) for arg in group)
            arrays += [
                _stacked(each, xp) for each in (zip(*ends, strict=True) if is_range else [group])
            ]
        try:
            return _at_each(self, _bounds, arrays, xp, tuple(varies))
        except NoBoundsError as error:
            raise AnalysisError(
                f"the function of transition {self.transition!r} uses {error}, for which there are "
                "no bounds between the points of a step; write it with other operations, or ask "
                "pj.exact or the direct method of pj.sim about a net that does not read the time"
            ) from None

    def slope(self) -> "Slope":
        slope = Slope(f"slope of the {self}")
        slope.of = self
        return slope

    def filled(self, arrays: Sequence[Any]) -> list[Any]:
        """All the inputs of `jaxpr`, from a flat array or an interval for each that is given."""

        def shaped(flat: Any, like: Any) -> Any:
            if isinstance(flat, Interval):
                return Interval(*(each.reshape(like.shape) for each in flat))
            return flat.reshape(like.shape).astype(like.dtype)

        given = itertools.starmap(shaped, zip(arrays, self.inputs, strict=True))
        return [next(given) if each is None else each for each in self.constants]

    def _groups(self, args: Sequence[Any]) -> list[Sequence[Any]]:
        ends = np.cumsum([0, *(like.size for like in self.inputs)])
        return [args[start:end] for start, end in itertools.pairwise(ends)]

    def _gathered(self, args: Sequence[Any], xp: Any) -> list[Any]:
        return [_stacked(group, xp) for group in self._groups(args)]


class Slope(Opaque):
    """An operator's derivative by one of its arguments, whose index comes before them."""

    of: Operator

    def value(self, args: Sequence[Any], xp: Any, used: Any = None) -> Any:
        arrays = [_stacked(args[:1], xp), *self.of._gathered(args[1:], xp)]
        return _at_each(self.of, _slope, arrays, xp)

    def bounds(self, args: Sequence[Any], xp: Any) -> Interval:
        """No bound. It hides no pulse on a range where the operator itself hides none."""
        return Interval(-np.inf, np.inf, 0.0)


def _value(operator: Operator, *arrays: Array) -> Array:
    return jnp.asarray(jax.core.eval_jaxpr(operator.jaxpr, [], *operator.filled(arrays))[0], float)


def _value_where(operator: Operator, used: Array, *arrays: Array) -> Array:
    return _value(operator, *(jnp.where(used, x, jax.lax.stop_gradient(x)) for x in arrays))


def _slope(operator: Operator, index: Array, *arrays: Array) -> Array:
    gradient = jax.grad(lambda arrays: _value(operator, *arrays))(arrays)
    return jnp.concatenate(gradient)[index[0].astype(int)]


def _bounds(operator: Operator, varies: tuple[bool, ...], *arrays: Array) -> Interval:
    left = iter(arrays)
    inputs = [Interval(*itertools.islice(left, 3)) if each else next(left) for each in varies]
    return enclose_jaxpr(operator.jaxpr, operator.filled(inputs))


def _stacked(entries: Sequence[Any], xp: Any) -> Any:
    """Numbers, or batches of them, side by side along a last axis."""
    if entries and isinstance(first := entries[0], Entry):
        return jnp.asarray(first.vector[first.index : first.index + len(entries)], float)
    if xp is not np and entries:
        return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1).astype(float)
    if all(np.ndim(each) == 0 for each in entries):
        return np.array(entries, float)
    return np.stack(np.broadcast_arrays(*entries), axis=-1).astype(float)


def _at_each(
    operator: Operator, function: Any, arrays: Sequence[Any], xp: Any, *static: Any
) -> Any:
    """A function of flat arrays, over the leading axes of those that have any."""
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    count, axes = math.prod(shape), tuple(0 if array.ndim > 1 else None for array in arrays)
    compiled = _compiled(operator, function, static, axes)
    flat = [
        x if axis is None else xp.broadcast_to(x, (*shape, x.shape[-1])).reshape(count, x.shape[-1])
        for x, axis in zip(arrays, axes, strict=True)
    ]
    found = _on_host(compiled, flat, count) if xp is np else compiled(*flat)
    return jax.tree.map(lambda each: each.reshape(shape), found)


@lru_cache(maxsize=256)
def _compiled(operator: Operator, function: Any, static: Any, axes: Any) -> Callable[..., Any]:
    at_one = partial(function, operator, *static)
    return foreign_jit(jax.vmap(at_one, axes) if 0 in axes else at_one)


def _on_host(compiled: Callable[..., Any], arrays: list[np.ndarray], count: int) -> Any:
    size = _FEW if count <= 8 * _FEW else _MANY

    def block(start: int) -> Any:
        rows = [
            x if x.ndim == 1 else np.resize(x[start:][:size], (size, x.shape[1])) for x in arrays
        ]
        # Analyses of a net run while the caller's function is being traced, and need numbers.
        with jax.core.eval_context():
            return jax.tree.map(np.atleast_1d, jax.device_get(compiled(*rows)))

    blocks = map(block, range(0, max(count, 1), size))
    return jax.tree.map(lambda *each: np.concatenate(each, dtype=float)[:count], *blocks)
