"""Checks of the arguments that several engines share."""

import functools
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced, suggest, warn


def float_array(values: Any, what: str) -> Float[Array, "..."]:
    """Numbers as an array: NumPy's, in 64 bits, unless they are traced."""
    try:
        return (jnp if is_traced(values) else np).asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be numbers, got {values!r:.60}") from None


def one_number(value: Any, what: str) -> Float[Array, ""]:
    number = float_array(value, what)
    if number.ndim:
        raise ModelError(f"{what} must be one number, got the shape {number.shape}")
    return number


def check_count(value: Any, what: str, least: int = 1, most: int = 2**30) -> int:
    """A concrete whole number; 1e6 counts as one. By default it must leave room in 32 bits."""
    if isinstance(value, jax.core.Tracer):
        raise ModelError(f"{what} cannot be traced by jit, vmap or grad; pass a Python number")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and least <= number <= most and number == int(number)):
        raise ModelError(
            f"{what} must be a whole number from {least} to {most:,}, got {value!r:.60}"
        )
    return int(number)


def check_amount(value: Any, what: str, throw: bool, may_be_zero: bool = False) -> Any:
    """A finite positive number, which may be traced; `None` stays as it is."""
    if value is None:
        return None
    number = one_number(value, what)
    is_valid = ((number >= 0) if may_be_zero else (number > 0)) & (number < np.inf)
    demand = f"{what} must be finite and {'not negative' if may_be_zero else 'positive'}"
    if isinstance(number, np.ndarray):
        demand, throw = f"{demand}, got {number:g}", True
    return fail_if(number, ~is_valid, demand, throw=throw, error=ModelError)


def vector_by_name(
    values: Any, names: Sequence[str], defaults: Any, what: str
) -> Float[Array, " names"]:
    """One number for each name, from a vector or from a mapping that changes some `defaults`."""
    if isinstance(values, Mapping):
        for name in values.keys() - set(names):
            raise ModelError(f"{what}: unknown name {name!r}; {suggest(name, names)}")
        values = [values.get(name, defaults[index]) for index, name in enumerate(names)]
    vector = float_array(values, what)
    if vector.shape != (len(names),):
        raise ModelError(f"{what} must be a vector of {len(names)}, got the shape {vector.shape}")
    return vector


def checked_names(chosen: Any, known: Sequence[str], what: str) -> tuple[str, ...]:
    """One name or several, as the net spells them."""
    several = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen
    names = tuple(unicodedata.normalize("NFC", str(name)) for name in several)
    if not names:
        raise ModelError(f"name at least one {what}; {suggest('', known)}")
    for index, name in enumerate(names):
        if name not in known:
            raise ModelError(f"unknown {what} {name!r}; {suggest(name, known)}")
        if name in names[:index]:
            raise ModelError(f"the {what} {name!r} is named twice")
    return names


def check_times(times: Any, *, may_be_infinite: bool = False) -> Float[Array, " times"]:
    """The times of a transient, as a vector. They may repeat and come in any order."""
    vector = float_array(times, "times")
    if vector.ndim > 1 or vector.size == 0:
        raise ModelError(f"times must be a list of one or more, got the shape {vector.shape}")
    valid = ((vector >= 0) & ((vector < np.inf) | may_be_infinite)).all()
    demand = "numbers" if may_be_infinite else "finite"
    message = f"times must be {demand} and not negative"
    return fail_if(vector.reshape(-1), ~valid, message, error=ModelError)


def check_horizons(times: Any, until: Any) -> Float[Array, " times"]:
    """The times of totals, which may be infinite if a condition stops the count."""
    vector = check_times(times, may_be_infinite=True)
    message = "times must be finite, unless until (--until) gives a condition that stops the count"
    is_endless = until is None and (vector == np.inf).any()
    return fail_if(vector, is_endless, message, error=ModelError)


def refuse_until(until: Any, engine: str) -> None:
    if until is not None:
        raise AnalysisError(
            f"the {engine} engine takes no until, since a condition stops each run at a time of "
            "its own; use pj.exact or pj.sim (--engine exact or sim)"
        )


def check_devices(devices: Any) -> tuple[Any, ...]:
    """The devices of a list or a mesh; none for `None`."""
    if devices is None:
        return ()
    chosen = tuple(np.ravel(getattr(devices, "devices", devices)))
    are_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not (chosen and are_devices and len(set(chosen)) == len(chosen)):
        raise ModelError(f"devices must be distinct ones of jax.devices(), got {devices!r:.60}")
    return chosen


def warn_of_single_precision() -> None:
    if not jax.config.read("jax_enable_x64"):
        _warn_once()


@functools.cache
def _warn_once() -> None:
    warn(
        "JAX is in 32 bits, so petrijax is good to about 1e-4. "
        'For full precision start with jax.config.update("jax_enable_x64", True)'
    )
