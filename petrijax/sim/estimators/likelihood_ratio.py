"""Gradients by the likelihood ratio (Glynn, Commun. ACM 33, 1990).

The derivative of a mean is the covariance of the value with the path's score, the derivative of
its log-likelihood, plus the mean of the value's own derivative along a fixed path. Both are sums
over the steps, so memory does not grow with the horizon.

The directions are the logarithm of each transition's rate, then each parameter differentiated,
then the arguments of delays.
"""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Wiring
from petrijax.model.expressions import names_in
from petrijax.sim.estimators.delay_scores import delay_scores
from petrijax.sim.faults import Faults
from petrijax.sim.kernels.interface import Nudges, Step, Stretch
from petrijax.sim.kernels.selection import firings, is_counted
from petrijax.sim.kernels.states import MOST_UNROLLED, along_each, state_of
from petrijax.support.statistics import Fields, RunningMoments

# The parameters to differentiate by, or None for no gradient, not even for the rates.
Differentiated = tuple[int, ...] | None

_PER_RATE = ("flows", "products")  # fields in proportion to the timed rates, on their last axis
_PER_PARAMETER = ("measures", *_PER_RATE)


def scores(net: CompiledNet, step: Step, parameters: Differentiated) -> Fields:
    """One step's part of the score. For a rate it is the firings less their expected number.

    The "law scores" are for each parameter in each law, and `by_parameter` adds them up.
    """
    if parameters is None:
        return {}

    def shares(net: CompiledNet) -> Array:
        return state_of(net, step.marking).intensities()

    wiring, intensity = net.wiring, shares(net)
    compensated = firings(wiring, step) - intensity * step.exposure
    if wiring.delayed:
        is_delay = np.array([[rule.kind == "delay"] for rule in wiring.rules])
        compensated = jnp.where(is_delay, 0, compensated)
    slopes = along_each(shares, net, nudges(wiring, parameters))
    # An intensity of 0 that a parameter moves leaves NaN: its firings are never seen.
    terms = jax.tree.map(lambda x: jnp.where(x == 0, 0, x / intensity * compensated), slopes)
    rows = jnp.concatenate([compensated, *(row[None] for row in delay_scores(net, step))])
    return {"scores": rows} | _picked(wiring, "scores", terms, parameters, "law scores")


def scores_of_stretch(wiring: Wiring, stretch: Stretch, parameters: Differentiated) -> Fields:
    if parameters is None:
        return {}
    terms = list(stretch.log_slopes - stretch.expected[1:])
    of_laws = _picked(wiring, "scores", terms, parameters, "law scores")
    return {"scores": stretch.firings - stretch.expected[0]} | of_laws


def by_parameter(wiring: Wiring, sums: Fields, parameters: Differentiated) -> Fields:
    """The sums, with a row of "scores" for each direction."""
    if not parameters:
        return sums
    sums, (first, last) = dict(sums), jnp.split(sums["scores"], [len(wiring.rules)])
    rows = jnp.zeros((len(parameters), first.shape[1]))
    if pairs := _dependences(wiring, "scores", parameters):
        rows = rows.at[np.array(pairs, np.int32)[:, 0]].add(sums.pop("law scores"))
    return sums | {"scores": jnp.concatenate([first, rows, last])}


def with_partials(
    read: Callable[[CompiledNet], Fields], net: CompiledNet, parameters: Differentiated
) -> Fields:
    """The fields that `read` gives, and their derivatives along a fixed path."""
    slopes = along_each(read, net, nudges(net.wiring, parameters or ()))
    return read(net) | partials(net.wiring, slopes, parameters)


def partials(wiring: Wiring, slopes: list[Fields] | Fields, parameters: Differentiated) -> Fields:
    """From the slopes of fields for each nudge, each row's for each parameter that it reads."""
    found: Fields = {}
    for name in _PER_PARAMETER:
        if parameters and name in (slopes if isinstance(slopes, dict) else slopes[0]):
            rows = slopes[name] if isinstance(slopes, dict) else [each[name] for each in slopes]
            found |= _picked(wiring, name, rows, parameters, f"partial {name}")
    return found


@lru_cache(maxsize=64)
def nudges(wiring: Wiring, parameters: tuple[int, ...]) -> Nudges:
    """The parameters in groups, of which no law or measure reads two.

    So one pass differentiates a whole group (Curtis, Powell and Reid, 1974).
    """
    readers: list[set[tuple[str, int]]] = [set() for _ in parameters]
    for name in "scores", "measures":
        for which, row in _dependences(wiring, name, parameters):
            readers[which].add((name, row))
    groups: list[tuple[list[int], set[tuple[str, int]]]] = []
    for index, own in zip(parameters, readers, strict=True):
        if not any(taken.isdisjoint(own) for _, taken in groups):
            groups.append(([], set()))
        members, taken = next(group for group in groups if group[1].isdisjoint(own))
        members.append(index)
        taken.update(own)
    return tuple(tuple(members) for members, _ in groups)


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


def _picked(
    wiring: Wiring, name: str, slopes: list[Array] | Array, parameters: tuple[int, ...], key: str
) -> Fields:
    """Under `key`, a row for each of the `_dependences`, from an array for each nudge."""
    groups = nudges(wiring, parameters)
    group = {index: number for number, members in enumerate(groups) for index in members}
    pairs = [
        (group[parameters[which]], row) for which, row in _dependences(wiring, name, parameters)
    ]
    if pairs and not isinstance(slopes, list):
        numbers, indices = np.array(pairs, np.int32).T
        return {key: jnp.moveaxis(slopes[numbers, ..., indices, :], 0, -2)}
    if len(pairs) > MOST_UNROLLED:
        index = np.array([number * slopes[0].shape[-2] + row for number, row in pairs], np.int32)
        return {key: jnp.concatenate(slopes, axis=-2)[..., index, :]}
    rows = [slopes[number][..., row : row + 1, :] for number, row in pairs]
    return {key: jnp.concatenate(rows, axis=-2)} if rows else {}


def _dependences(wiring: Wiring, name: str, parameters: tuple[int, ...]) -> list[tuple[int, int]]:
    """Which of the parameters each row of a field reads. All pairs would cost their product."""
    # Immediate firings are counted, so a weight enters only the scores.
    laws = [r.law if r.kind == "hazard" or name == "scores" else None for r in wiring.rules]
    read = map(names_in, wiring.measures if name == "measures" else laws)
    which = {wiring.parameters[index]: number for number, index in enumerate(parameters)}
    return [(which[each], row) for row, names in enumerate(read) for each in names if each in which]
