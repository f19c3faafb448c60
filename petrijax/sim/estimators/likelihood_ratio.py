"""Gradients by the likelihood ratio (Glynn, Commun. ACM 33, 1990).

The derivative of a mean is the covariance of the value with the path's score, the derivative of
its log-likelihood, plus the mean of the value's own derivative along a fixed path. Both are sums
over the steps, so memory does not grow with the horizon.

The directions are the logarithm of each transition's rate, then each parameter differentiated,
then the arguments of delays.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Wiring
from petrijax.model.expressions import names_in
from petrijax.sim.estimators.delay_scores import delay_scores
from petrijax.sim.faults import Faults
from petrijax.sim.kernels.interface import Step
from petrijax.sim.kernels.selection import is_counted, one_hot
from petrijax.sim.kernels.states import state_of
from petrijax.support.statistics import Fields, RunningMoments

# The parameters to differentiate by, or None for no gradient, not even for the rates.
Differentiated = tuple[int, ...] | None

_PER_RATE = ("flows", "products")  # fields in proportion to the timed rates, on their last axis
_PER_PARAMETER = ("measures", *_PER_RATE)


def scores(net: CompiledNet, step: Step, parameters: Differentiated) -> Fields:
    """One step's part of the score. For a rate it is the firings less their expected number."""
    if parameters is None:
        return {}

    def shares(net: CompiledNet) -> Array:
        return state_of(net, step.marking).intensities()

    intensity = shares(net)
    compensated = one_hot(net.wiring, step.fired).astype(float) - intensity * step.exposure
    if net.wiring.delayed:
        is_delay = np.array([[rule.kind == "delay"] for rule in net.wiring.rules])
        compensated = jnp.where(is_delay, 0, compensated)
    slopes = _derivatives(shares, net, parameters)
    rows = [jnp.zeros_like(step.time)] * len(parameters)
    for which, row in _dependences(net.wiring, "scores", parameters):
        slope = slopes[which][row]
        # An intensity of 0 that a parameter moves leaves NaN: its firings are never seen.
        rows[which] += jnp.where(slope == 0, 0, slope / intensity[row] * compensated[row])
    rows += delay_scores(net, step)
    return {"scores": jnp.concatenate([compensated, *(row[None] for row in rows)])}


def with_partials(
    read: Callable[[CompiledNet], Fields], net: CompiledNet, parameters: Differentiated
) -> Fields:
    """The fields that `read` gives, and their derivatives along a fixed path."""
    fields = read(net)
    slopes = _derivatives(read, net, parameters or ())
    for name in _PER_PARAMETER:
        if name in fields and (pairs := _dependences(net.wiring, name, parameters or ())):
            rows = [slopes[which][name][..., row : row + 1, :] for which, row in pairs]
            fields[f"partial {name}"] = jnp.concatenate(rows, axis=-2)
    return fields


def mean_slopes(
    wiring: Wiring, sample: RunningMoments, parameters: tuple[int, ...]
) -> Float[Array, "directions *times columns"]:
    """The derivative of each of the sample's means in each direction."""
    covariance = sample.cross[..., sample.columns("scores"), :] / (sample.count[..., None] - 1)
    slopes = sample.split(jnp.moveaxis(covariance, -2, 0))
    means = sample.split(sample.mean)
    transitions = len(wiring.rules)
    for name in _PER_RATE:
        if name in means:
            own = np.expand_dims(np.diag(~is_counted(wiring)), tuple(range(1, means[name].ndim)))
            slopes[name] = slopes[name].at[:transitions].add(own * means[name])
    for name in _PER_PARAMETER:
        if f"partial {name}" in means:
            which, rows = np.transpose(_dependences(wiring, name, parameters))
            partials = jnp.moveaxis(means[f"partial {name}"], -1, 0)
            slopes[name] = slopes[name].at[transitions + which, ..., rows].add(partials)
    leading = covariance.shape[-2], *sample.count.shape[:-1]
    return jnp.concatenate([each.reshape(*leading, -1) for each in slopes.values()], axis=-1)


def score_faults(net: CompiledNet, slopes: Array, parameters: tuple[int, ...]) -> Faults:
    is_finite = jnp.isfinite(slopes).all(axis=tuple(range(1, slopes.ndim)))[len(net.rates) :]
    flags = (
        jnp.zeros(len(net.params), bool)
        .at[np.array(parameters, int)]
        .set(~is_finite[: len(parameters)])
    )
    return {"zero law": flags}


def _derivatives(
    function: Callable[[CompiledNet], object], net: CompiledNet, parameters: tuple[int, ...]
) -> list:
    def along(index: int) -> object:
        def moved(value: Array) -> object:
            params = (*net.params[:index], value, *net.params[index + 1 :])
            return function(replace(net, params=params))

        return jax.jvp(moved, (net.params[index],), (jnp.ones_like(net.params[index]),))[1]

    return [along(index) for index in parameters]


def _dependences(wiring: Wiring, name: str, parameters: tuple[int, ...]) -> list[tuple[int, int]]:
    """Which of the parameters each row of a field reads. All pairs would cost their product."""
    # Immediate firings are counted, so a weight enters only the scores.
    laws = [r.law if r.kind == "hazard" or name == "scores" else None for r in wiring.rules]
    read = map(names_in, wiring.measures if name == "measures" else laws)
    return [
        (which, row)
        for row, names in enumerate(read)
        for which, index in enumerate(parameters)
        if wiring.parameters[index] in names
    ]
