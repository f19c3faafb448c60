"""A function that a user gave as a hazard: its arrays, and the expression that it computes."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import ModelError, is_traced, suggest
from petrijax.model.arguments import float_array
from petrijax.model.declaration import Declaration
from petrijax.model.expressions import TIME, Expression, Name
from petrijax.model.functions.translation import translate
from petrijax.model.parameters import Parameters

_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Hazard(eqx.Module):
    """`arrays` has the function's leaves that are arrays, and then any tracers it closes over."""

    arrays: tuple[Any, ...]
    transition: str = eqx.field(static=True)
    # For each array, the names of its entries; or one name, if it has no axis.
    coefficients: tuple[str | tuple[str, ...], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    others: tuple[Any, ...] = eqx.field(static=True)  # its leaves, with `None` for each array

    @property
    def function(self) -> Callable[..., Any]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def coefficient_names(hazards: Sequence[Hazard]) -> tuple[str, ...]:
    """Those of arrays without an axis come first, as in `with_coefficients`."""
    groups = [names for each in hazards for names in each.coefficients]
    scalars = [names for names in groups if isinstance(names, str)]
    return (*scalars, *(name for names in groups if not isinstance(names, str) for name in names))


def with_coefficients(params: tuple[Array, ...], hazards: Sequence[Hazard]) -> Any:
    """The values of a wiring's parameters, from the net's own and its functions' arrays."""
    arrays = [float_array(array, "a coefficient") for each in hazards for array in each.arrays]
    scalars = (*params, *(array for array in arrays if not array.ndim))
    if not (flat := [array.ravel() for array in arrays if array.ndim]):
        return scalars
    vector = (jnp if is_traced(flat) else np).concatenate(flat)
    return Parameters(scalars, vector, len(vector))


def trace(function: Any, transition: str, declaration: Declaration) -> tuple[Hazard, Expression]:
    """The function's arrays, and its value in terms of their entries and the net's names."""
    if not callable(function):
        raise ModelError(f"expected a function or an equinox module, got {function!r:.60}")
    with_paths, structure = jax.tree.flatten_with_path(function)
    arrays = {jax.tree_util.keystr(path): x for path, x in with_paths if eqx.is_array(x)}
    others = tuple(None if eqx.is_array(x) else _hashable(x) for _, x in with_paths)
    known = (*declaration.names.places, *declaration.names.levels, *declaration.parameters)
    names: dict[str, Expression] = {"time": TIME, **{name: Name(name) for name in known}}

    def hazard(leaves: list[Array], values: list[Array]) -> Array:
        own = Hazard(tuple(leaves), transition, (), structure, others).function
        return _called(own, dict(zip(names, values, strict=True)))

    # Only shapes are given, so that all is traced in the working precision.
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    likes = [jax.ShapeDtypeStruct(x.shape, _working_type(x, path)) for path, x in arrays.items()]
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(hazard)(likes, [scalar] * len(names))

    closed = {f", closure {i}": x for i, x in enumerate(traced.consts) if is_traced(x)}
    arrays |= closed
    named = {label: _entries(transition, label, array) for label, array in arrays.items()}
    for name in {name for group in named.values() for name in group}.intersection(known):
        raise ModelError(f"the name {name!r} is needed for a number of this function")
    given = {label: [*map(Name, group)] for label, group in named.items()}
    sources = [given.get(f", closure {i}", x) for i, x in enumerate(traced.consts)]
    sources += [given[label] for label in given if label not in closed]
    law = translate(traced.jaxpr, [*sources, *([each] for each in names.values())], transition)
    coefficients = tuple(named[label] if x.ndim else named[label][0] for label, x in arrays.items())
    return Hazard(tuple(arrays.values()), transition, coefficients, structure, others), law


def _entries(transition: str, label: str, array: Any) -> tuple[str, ...]:
    _working_type(array, label)
    indices = (str(list(index)) if index else "" for index in np.ndindex(array.shape))
    return tuple(f"hazard of {transition}{label}{index}" for index in indices)


def _called(function: Callable[..., Any], values: Mapping[str, Array]) -> Float[Array, ""]:
    try:
        result = function(values)
    except KeyError as error:
        name = error.args[0] if error.args else ""
        raise ModelError(
            f"its function asks for {name!r}, which is no place or parameter; "
            f"{suggest(name, values)}"
        ) from error
    except _NEEDS_NUMBERS as error:
        raise ModelError(
            "JAX cannot trace its function; use jax.numpy in place of numpy and math, and "
            "jnp.where, jnp.minimum and jnp.maximum in place of if, min and max"
        ) from error
    is_number = eqx.is_array_like(result) and not jnp.iscomplexobj(result)
    if not is_number or np.size(result) != 1:
        got = f"the shape {np.shape(result)}" if is_number else f"{result!r:.60}"
        raise ModelError(f"its function must return one real number, got {got}")
    return jnp.asarray(result, float).squeeze() if np.ndim(result) else jnp.asarray(result, float)


def _working_type(array: Any, label: str) -> Any:
    if jnp.issubdtype(array.dtype, jnp.floating):
        return jnp.result_type(float)
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return jax.dtypes.canonicalize_dtype(array.dtype)
    raise ModelError(f"its function{label} holds {array.dtype}, where real numbers are needed")


def _hashable(leaf: Any) -> Any:
    """JAX hashes static data, which an instance of a plain dataclass does not allow."""
    return leaf if isinstance(leaf, Hashable) or not callable(leaf) else functools.partial(leaf)
