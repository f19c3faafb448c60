"""Observations of one run or several, checked and laid out for the filter."""

import os
from typing import Any

import jax.numpy as jnp
import numpy as np

from petrijax.errors import ModelError, fail_if, is_traced, located
from petrijax.fit.data.misfit import by_name
from petrijax.fit.data.observations import Observations, read_observations, stacked
from petrijax.model import Net, check_times, float_array
from petrijax.moments.filtering import Runs, check_observable
from petrijax.sim import Paths

_FEWEST_TIMES = 32


def checked_runs(net: Net, observed: Any, times: Any, errors: Any) -> Observations:
    """Values, times and errors as arrays of one shape, with or without an axis of runs."""
    if isinstance(observed, list | tuple) and not isinstance(observed, Observations):
        return _several(net, observed, times, errors)
    values, own_times, own_errors = _unpacked(observed, net)
    if own_times is not None:
        if not (times is None or is_traced((times, own_times)) or np.array_equal(times, own_times)):
            raise ModelError("the observations have other times of their own; leave out times=")
        times = own_times
    if times is None:
        raise ModelError("the observations of a run need their times: times=, or a column of them")
    times = float_array(times, "times")
    times = check_times(times.ravel()).reshape(times.shape or -1)
    known = tuple(name for group in net.names for name in group)
    arrays: dict[str, Any] = {}
    for name, value in by_name(values, known, "observed quantity").items():
        check_observable(net.wiring, name)
        array = arrays[name] = float_array(value, f"the observations of {name!r}")
        first, count = next(iter(arrays.values())), times.shape[-1]
        if (
            array.ndim > 2
            or array.shape[-times.ndim :] != times.shape
            or array.shape != first.shape
        ):
            raise ModelError(
                f"the observations of {name!r} have the shape {array.shape}; every quantity needs "
                f"one for each of {count} times, in a row for each run if there are several"
            )
        if not is_traced(array) and (np.isinf(array).any() or np.isnan(array).all()):
            raise ModelError(f"the observations of {name!r} must be finite, got {value!r:.60}")
    errors = own_errors if errors is None else errors
    if errors is None:
        return Observations(arrays, times)
    has_names = hasattr(errors, "keys")
    given = by_name(errors, known, "quantity") if has_names else dict.fromkeys(arrays, errors)
    return Observations(arrays, times, {n: _errors(n, arrays[n], given.get(n)) for n in arrays})


def laid_out(data: Observations) -> tuple[Runs, Any]:
    """The runs in order of time, and for each observation as it was given, its index there."""
    xp: Any = jnp if is_traced(tuple(data)) else np
    values = xp.stack([xp.atleast_2d(each) for each in data.values.values()], axis=-1)
    errors = xp.zeros_like(values)
    if data.errors is not None:
        errors = xp.stack([xp.atleast_2d(data.errors[name]) for name in data.values], axis=-1)
    times = xp.broadcast_to(data.times, values.shape[:2])
    rows, order = np.arange(len(times))[:, None], xp.argsort(times, axis=1, stable=True)
    runs = Runs(times[rows, order], values[rows, order], errors[rows, order])
    return runs, (rows, xp.argsort(order, axis=1))


def padded(runs: Runs) -> Runs:
    """With gaps added up to a power of two, so that series of like length share compiled code."""
    count = runs.times.shape[1]
    widths = (0, 0), (0, max(_FEWEST_TIMES, 1 << (count - 1).bit_length()) - count), (0, 0)
    times = np.pad(runs.times, widths[:2], mode="edge")
    values, errors = (np.pad(each, widths, constant_values=np.nan) for each in runs[1:])
    return Runs(times, values, errors)  # type: ignore[arg-type]


def _several(net: Net, observed: Any, times: Any, errors: Any) -> Observations:
    if not observed:
        raise ModelError("observed is an empty list; it needs at least one run")
    has_own = isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    each_times = times if has_own or np.ndim(times) == 2 else [times] * len(observed)
    if len(each_times) != len(observed):
        raise ModelError(f"there are {len(observed)} runs, but times for {len(each_times)}")
    runs = []
    for number, (run, own) in enumerate(zip(observed, each_times, strict=True), 1):
        with located(f"run {number}"):
            runs.append(checked_runs(net, run, own, errors))
            if any(each.ndim > 1 for each in runs[-1].values.values()):
                raise ModelError("each entry of a list must be a single run")
    return stacked(runs)


def _unpacked(observed: Any, net: Net) -> Observations:
    if isinstance(observed, str | os.PathLike):
        return read_observations(observed, net)
    if isinstance(observed, Paths):
        places = {name: observed[name] for name in observed.names.places}
        return Observations(places, observed.times)  # type: ignore[arg-type]
    if hasattr(observed, "engine"):
        raise ModelError("a result holds means and not a run; fit it with pj.fit.params")
    if not hasattr(observed, "keys") and not isinstance(observed, Observations):
        raise ModelError(f'observed must be like {{"I": [5, 9, 20]}}, got {observed!r:.60}')
    return observed if isinstance(observed, Observations) else Observations(observed)


def _errors(name: str, values: Any, given: Any) -> Any:
    error = float_array(np.nan if given is None else given, f"the errors of {name!r}")
    message = f"each observation of {name!r} needs a finite error, which is 0 for an exact one"
    if error.shape not in ((), values.shape[-1:], values.shape):
        raise ModelError(f"{message}; got the shape {error.shape}")
    xp: Any = jnp if is_traced((error, values)) else np
    is_valid = (((error >= 0) & (error < np.inf)) | xp.isnan(values)).all()
    return xp.broadcast_to(fail_if(error, ~is_valid, message, error=ModelError), values.shape)
