"""NumPy functions as steps of a traced JAX program."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from petrijax.errors import AnalysisError
from petrijax.support.cores import one_blas_thread


def on_host(function: Callable[..., Any], like: Any, *args: Any, throw: bool) -> Any:
    """`function(*args)` in 64 bits, with results of the shapes and types in `like`.

    Without `throw`, an `AnalysisError` turns floats into NaN, and all else into zero.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, canonicalize_dtype(x.dtype)), like
    )
    wanted, result_structure = jax.tree.flatten(shapes)
    ranks = [jnp.ndim(leaf) for leaf in leaves]

    def call(*buffers: Any) -> list[np.ndarray]:
        # One call serves a whole batch of `vmap`, whose axes lead.
        arrays = [_widen(np.asarray(buffer)) for buffer in buffers]
        splits = [(array, array.ndim - rank) for array, rank in zip(arrays, ranks, strict=True)]
        batch = np.broadcast_shapes(*(array.shape[:axes] for array, axes in splits))
        arrays = [np.broadcast_to(array, batch + array.shape[axes:]) for array, axes in splits]
        outputs = [np.full(batch + each.shape, _failed(each.dtype), each.dtype) for each in wanted]
        for index in np.ndindex(batch):
            with contextlib.suppress(*[] if throw else [AnalysisError]), one_blas_thread():
                results = function(*jax.tree.unflatten(structure, [x[index] for x in arrays]))
                for output, result in zip(outputs, jax.tree.leaves(results), strict=True):
                    output[index] = result
        return outputs

    def fill(_: Any, outputs: Any, *buffers: Any) -> None:
        for output, result in zip(outputs, call(*buffers), strict=True):
            np.asarray(output)[...] = result

    if jax.default_backend() == "cpu":
        # `pure_callback` copies large arguments on the threads that it blocks, and can deadlock.
        outputs = buffer_callback(fill, wanted, vmap_method="expand_dims")(*leaves)
    else:
        outputs = jax.pure_callback(call, wanted, *leaves, vmap_method="expand_dims")
    return jax.tree.unflatten(result_structure, outputs)


def _widen(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, np.float64) if array.dtype.kind == "f" else array


def _failed(dtype: np.dtype) -> float:
    return np.nan if dtype.kind == "f" else 0


def linear_map(
    forward: Callable[..., Any], backward: Callable[..., Any], fixed: Any, inputs: list[Any]
) -> list[Any]:
    """`forward(fixed, *inputs)`, a list linear in `inputs`, whose transpose is `backward`.

    It lets one derivative rule serve both forward and reverse mode. JAX's own `linear_call` does
    the same, but not under `vmap`.
    """
    leaves, structure = jax.tree.flatten(fixed)

    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: function(
            jax.tree.unflatten(structure, args[: len(leaves)]), *args[len(leaves) :]
        )

    return _linear_p.bind(
        *leaves, *inputs, forward=flat(forward), backward=flat(backward), fixed=len(leaves)
    )


def first_derivatives_only() -> AnalysisError:
    return AnalysisError(
        "exact transients, R(t), A(t) and answers for nets with delays have first derivatives "
        "only; for a Hessian, take differences of the gradient"
    )


def _apply(*args: Any, forward: Callable[..., Any], **_: Any) -> Any:
    return forward(*args)


def _shapes(*args: Any, forward: Callable[..., Any], **_: Any) -> Any:
    return [jax.core.ShapedArray(y.shape, y.dtype) for y in jax.eval_shape(forward, *args)]


def _transpose(cotangents: Any, *args: Any, forward: Any, backward: Any, fixed: int) -> Any:
    cotangents = map(ad.instantiate_zeros, cotangents)
    values = _linear_p.bind(
        *args[:fixed], *cotangents, forward=backward, backward=forward, fixed=fixed
    )
    wanted = map(ad.is_undefined_primal, args[fixed:])
    return [None] * fixed + [x if keep else None for x, keep in zip(values, wanted, strict=True)]


def _jvp(args: Any, tangents: Any, *, fixed: int, **functions: Any) -> Any:
    if not all(isinstance(each, ad.Zero) for each in tangents[:fixed]):
        raise first_derivatives_only()
    changes = map(ad.instantiate_zeros, tangents[fixed:])
    apply = partial(_linear_p.bind, *args[:fixed], fixed=fixed, **functions)
    return apply(*args[fixed:]), apply(*changes)


def _batch(args: Any, axes: Any, *, forward: Any, backward: Any, fixed: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    inputs = map(partial(batching.bdim_at_front, size=size), args[fixed:], axes[fixed:])

    def batched(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *xs: jax.vmap(function, (*axes[:fixed], *[0] * (len(xs) - fixed)))(*xs)

    outputs = _linear_p.bind(
        *args[:fixed], *inputs, forward=batched(forward), backward=batched(backward), fixed=fixed
    )
    return outputs, [0] * len(outputs)


_linear_p = Primitive("petrijax_linear_map")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply))
