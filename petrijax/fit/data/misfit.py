"""A net's distance from observations, as a function of its free parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.engines import Question
from petrijax.errors import ModelError, is_traced
from petrijax.fit.data.observations import Observations
from petrijax.fit.descent import Point
from petrijax.fit.quality import Miss, compare, worst_of
from petrijax.model import Net, checked_names, float_array
from petrijax.model.tunables import current_values, rate_parameters, stepwise, with_values
from petrijax.results import Passage

_REACH = 1e12  # the largest factor between a positive parameter and its start
_SMALLEST_ERROR = 1e-9  # as a share of the value; below it, rounding would outweigh the data


class Unknowns:
    """The free parameters, in coordinates that are 0 at the start and in which 1 is a fair step.

    A parameter that must stay positive is its start times exp(x). Any other moves linearly. In a
    `continuous` net, one that sets initial tokens may be free.
    """

    def __init__(
        self,
        net: Net,
        free: Any,
        bounds: Mapping[str, Any] | None,
        defaults: Mapping[str, Any],
        continuous: bool = False,
    ) -> None:
        values = current_values(net, free)
        self.names = tuple(values)
        jumpy = stepwise(net, continuous=continuous)
        for name in [name for name in values if name in jumpy]:
            raise ModelError(
                f"{name!r} sets tokens, arc weights, servers or a condition, so results move with "
                "it in jumps and no gradient can fit it; compare its values with a sweep"
                + ', or use engine="fluid" or "moments"'
                * (name not in stepwise(net, continuous=True))
            )
        starts = list((free if isinstance(free, Mapping) else values).values())
        start = float_array(starts, "the starting values")
        if start.ndim != 1 or not np.isfinite(start).all():
            raise ModelError("each starting value must be one finite number")
        if not isinstance(bounds or {}, Mapping):
            raise ModelError(f'bounds must be like {{"repair": (0.01, 1)}}, got {bounds!r:.60}')
        given = {**defaults, **(by_name(bounds, self.names, "free parameter") if bounds else {})}
        in_rates = {*net.transitions, *(n for ns in rate_parameters(net).values() for n in ns)}
        unsigned = {*in_rates, *(() if net.wiring.is_kinetic else net.declaration.in_tokens)}
        limits = [
            _limits(name, given.get(name), is_signed=x < 0 or (x == 0 and name not in unsigned))
            for name, x in zip(self.names, start, strict=True)
        ]
        self.lowest, self.highest = np.transpose(limits)
        self.start = np.clip(start, self.lowest, self.highest)
        self.is_positive = (self.lowest >= 0) & (self.start > 0)
        # A start of zero says nothing of a parameter's size; for a rate, the other rates do.
        usual_rate = np.median([rate for rate in net.compile().rates if rate > 0] or [1])
        sizes = [usual_rate if name in in_rates else 1 for name in self.names]
        self.scale = np.where(self.start == 0, sizes, np.abs(self.start))
        self.low, self.high = self._point(self.lowest), self._point(self.highest)

    def values(self, point: Any) -> dict[str, Any]:
        xp: Any = jnp if is_traced(point) else np
        factors = xp.exp(point * self.is_positive)
        values = xp.where(self.is_positive, self.start * factors, self.start + self.scale * point)
        if xp is np:
            values = np.clip(values, self.lowest, self.highest).tolist()
        return dict(zip(self.names, values, strict=True))

    def slopes(self, point: Point) -> Point:
        """The derivative of each parameter by its coordinate."""
        return self.scale * np.exp(point * self.is_positive)

    def _point(self, values: Point) -> Point:
        logarithms = np.log(np.clip(values / self.scale, 1 / _REACH, _REACH))
        return np.where(self.is_positive, logarithms, (values - self.start) / self.scale)


def _limits(name: str, given: Any, is_signed: bool) -> tuple[float, float]:
    defaults = -np.inf if is_signed else 0, np.inf
    if given is None:
        return defaults
    if np.shape(given) == (2,):
        ends = [
            default if end is None else end for end, default in zip(given, defaults, strict=True)
        ]
        low, high = float_array(ends, f"the bounds of {name!r}").tolist()
        if low < high:
            return low, high
    raise ModelError(
        f"the bounds of {name!r} must be (low, high) with low < high, got {given!r:.60}"
    )


def by_name(given: Any, known: tuple[str, ...], what: str) -> dict[str, Any]:
    written = list(given.keys())
    return dict(zip(checked_names(written, known, what), (given[n] for n in written), strict=True))


def checked_observations(net: Net, question: Question, observed: Any, errors: Any) -> Observations:
    """Values and errors as arrays of one shape."""
    if not hasattr(observed, "keys"):
        raise ModelError(f'observed must be like {{"P1": 0.5}}, got {observed!r:.60}')
    shape = () if question.times is None else question.times.shape
    values, known = {}, question.quantities(net)
    for name, value in by_name(observed, known, "observed quantity").items():
        array: Any = float_array(value, f"the observations of {name!r}")
        if question.target is not None and name != "cdf" and array.ndim == 0 and shape:
            array = np.append(array, np.full(shape[0] - 1, np.nan))  # It is seen once, at no time.
        if array.shape != shape and not (array.size == np.prod(shape) == 1):
            wanted = f"one for each of {shape[0]} times" if shape else "one, or give their times"
            raise ModelError(f"{name!r} has {array.size} observations; it needs {wanted}")
        if np.isinf(array).any() or np.isnan(array).all():
            raise ModelError(f"the observations of {name!r} must be finite, got {value!r:.60}")
        values[name] = np.reshape(array, shape)
    if errors is None:
        return Observations(values, question.times)
    has_names = hasattr(errors, "keys")
    given = by_name(errors, known, "quantity") if has_names else dict.fromkeys(values, errors)
    checked = {}
    for name, value in values.items():
        error = float_array(given.get(name, np.nan), f"the errors of {name!r}")
        is_valid = (error >= 0) & (error < np.inf)
        if error.shape not in ((), shape) or not (is_valid | np.isnan(value)).all():
            raise ModelError(f"each observation of {name!r} needs a finite error, not negative")
        checked[name] = np.broadcast_to(error, shape)
    return Observations(values, question.times, checked)


def relative_miss(net: Net, result: Any, observed: Observations) -> Miss:
    """The worst relative error among the kinds of quantity observed.

    The noise of a series is taken to be what changes in its residuals from one time to the next.
    """
    misses = []
    is_passage = isinstance(result, Passage)
    for group in [(name,) for name in result] if is_passage else net.names:
        names = [name for name in group if name in observed.values]
        if not names:
            continue
        wanted = np.transpose([observed.values[name] for name in names])
        got, noise = (
            np.broadcast_to(np.transpose([each[n] for n in names]) if each else 0.0, wanted.shape)
            for each in (result, result.stderr)
        )
        if observed.times is not None:
            steps = (np.diff(each[np.isfinite(each)]) for each in (got - wanted).T)
            noise = noise + np.array(
                [np.abs(each).mean() / 2 if len(each) > 2 else 0 for each in steps]
            )
        misses.append(compare(names, got, wanted, noise, observed.times, "the data"))
    return worst_of(misses)


@jax.tree_util.register_static
class Misfit:
    """The residuals of the observations that are present, in units of their errors."""

    def __init__(
        self, net: Net, question: Question, unknowns: Unknowns, observed: Observations
    ) -> None:
        self.net, self.question, self.unknowns = net, question, unknowns
        self.names = tuple(observed.values)
        table = np.array([np.ravel(observed.values[name]) for name in self.names])
        self.present = np.nonzero(~np.isnan(table))
        self.goal = table[self.present]
        largest = np.nanmax(np.abs(table), axis=1)
        self.sizes = np.where(largest > 0, largest, largest.max() or 1)[self.present[0]]
        self.errors, self.has_errors = np.ones(len(self.goal)), observed.errors is not None
        if observed.errors is not None:
            errors = np.array([np.ravel(observed.errors[name]) for name in self.names])
            errors = errors[self.present]
            is_real = errors > _SMALLEST_ERROR * np.abs(self.goal)
            if not is_real.any():
                raise ModelError("the errors are all zero; give positive ones, or leave them out")
            # A simulation reports no error for what never varied, such as a marking at time 0.
            self.errors = np.where(is_real, errors, errors[is_real].min())

    def net_at(self, point: Any) -> Net:
        return with_values(self.net, self.unknowns.values(point))

    def residuals(self, point: Any, question: Question | None = None) -> Float[Array, " observed"]:
        """They are NaN where the engine has no answer."""
        return self.compare((question or self.question).ask(self.net_at(point), throw=False))

    def compare(self, answer: Any) -> Float[Array, " observed"]:
        table = jnp.stack(jnp.broadcast_arrays(*(jnp.ravel(answer[name]) for name in self.names)))
        return (table[self.present] - self.goal) / self.errors

    def linearise(
        self, point: Point, question: Question | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian."""
        twice = jax.jacfwd(lambda point: (self.residuals(point, question),) * 2, has_aux=True)
        jacobian, residuals = (np.asarray(each, float) for each in twice(jnp.asarray(point)))
        if not np.isfinite(jacobian).all():
            return residuals * np.nan, np.zeros_like(jacobian)
        return residuals, jacobian

    def loss(self, point: Array) -> Float[Array, ""]:
        return jnp.nan_to_num(jnp.sum(self.residuals(point) ** 2), nan=jnp.inf)
