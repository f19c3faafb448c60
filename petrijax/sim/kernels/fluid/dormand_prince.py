"""A Runge-Kutta step (Dormand and Prince, 1980) with error control, up to the first event.

Every replica has its own step length, and a rejected step is one in which no time passes. The
total rate is integrated with the levels, and events are located on the step's interpolant.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import RK45

from petrijax.sim.kernels.fluid.event_location import EventLocator
from petrijax.sim.kernels.fluid.flows import motion, velocity
from petrijax.sim.kernels.fluid.modes import Mode, Rows, highest, lowest, with_row
from petrijax.sim.kernels.fluid.piecewise_linear import Move
from petrijax.sim.kernels.fluid.pulses import Pulses
from petrijax.sim.kernels.interface import Flags, PerReplica
from petrijax.sim.kernels.selection import total
from petrijax.support.arithmetic import rounding
from petrijax.support.compiling import barrier
from petrijax.support.staging import select

_NODES = 3  # of Gauss's rule, which is then of a higher order than the step
_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 2))), np.append(RK45.B, 0)])
_STAGE_TIMES = np.append(RK45.C, 1)
_EARLY = 1e-3  # an event within this share of a step is found by a shorter one, to more digits
_PROBES = np.linspace(0, 1, 5)  # as many as fix the interpolant, which is a quartic
# Errors under these do not count, or a pulse's tails would be followed down to 1e-308. A step may
# miss so many firings. A measure's unit is unknown, so its floor is far lower.
_FEWEST_FIRINGS, _LEAST_MEASURE = 1e-15, 1e-30

Stages = Float[Array, "stages replicas"]


def tolerance() -> float:
    """The relative error allowed in a step: far under any sampling error, even when added up."""
    return max(1e-8, 2 * rounding())


def perturbed(levels: Rows, *most: Any) -> Rows:
    """Levels as far off as the solver's errors may put them, each by a different share."""
    return tuple(
        x + (1 + index) * jnp.minimum(10 * tolerance() * abs(x), limit + 2 * rounding() * abs(x))
        for index, (x, limit) in enumerate(zip(levels, most or repeat(np.inf), strict=False))
    )


def _at_rest(mode: Mode, speeds: Rows) -> tuple[Rows, Flags]:
    """The speeds, and whether they stay as they are because all that the flows read has settled.

    A level has settled if it would turn back within the solver's error. Following it further would
    hold the steps to its time scale, however long the net then waits.
    """
    levels, drivers = mode.fluid.levels, mode.wiring.drivers
    if not drivers:
        return speeds, jnp.zeros(len(speeds[0]), bool)
    turns, is_settled = [speed == 0 for speed in speeds], []
    for index in drivers:
        level, speed = levels[index], speeds[index]
        further = level + jnp.sign(speed) * 10 * tolerance() * _size(mode, level)
        beyond = velocity(mode, mode.clip(with_row(levels, index, further)))
        turning = [jnp.sign(a) * b <= 0 for a, b in zip(speeds, beyond, strict=True)]
        is_settled.append(turning[index])
        turns = list(map(jnp.logical_or, turns, turning))
    rests, turns = barrier((reduce(jnp.logical_and, is_settled), turns))
    return tuple(jnp.where(rests & t, 0, v) for t, v in zip(turns, speeds, strict=True)), rests


def move(
    mode: Mode, speeds: Rows, hazard_left: PerReplica, left: PerReplica, averages: bool
) -> Move:
    """Go on until an edge is reached, `hazard_left` is used up, or the time `left` is over.

    If the caller `averages` the measures, the step is short enough to integrate them too.
    """
    start, stride = mode.fluid.levels, mode.fluid.stride
    speeds, rests = _at_rest(mode, speeds)
    stride = jnp.where(stride > 0, stride, _EARLY * left)
    length = barrier(jnp.minimum(stride, left))

    def sample(levels: Rows) -> tuple[Rows, tuple]:
        state, (field, pressures) = mode.at(levels), motion(mode, levels)
        rates = state.rates()
        integrands = total(rates), *(state.measures() if averages else ())
        pressures = tuple(pressures[row] for row in mode.wiring.varying_pressures)
        return select(rests, speeds, field), (integrands, lowest([0 * length, *rates]), pressures)

    slopes, (values, lowest_rates, pressures) = _stages(mode, length, sample)
    curves = [_interpolant(x, each, length) for x, each in zip(start, slopes, strict=True)]
    hazard = _interpolant(0 * hazard_left, values[0], length)

    def path(share: PerReplica | float) -> Rows:
        return tuple(curve(share) for curve in curves)

    locator = EventLocator(mode, path, lambda share: hazard(share) / hazard_left)
    end = barrier(mode.clip(path(1)))
    pulses = Pulses(mode, barrier(mode.clip(path(jnp.asarray(_PROBES, float)[:, None]))))
    errors = [_integral_error(values[0], barrier(pulses.in_total_rate()), _FEWEST_FIRINGS / length)]
    for measure, each in zip(mode.wiring.measures, values[1:], strict=averages):
        errors.append(_integral_error(each, pulses.in_(measure), _LEAST_MEASURE))
    roughness = reduce(jnp.fmax, errors + _flow_errors(mode, pulses, pressures, length))
    roughness = jnp.where(jnp.isfinite(hazard(1)) & locator.is_resolved(pulses), roughness, np.inf)
    # A jump or a kink never looks smooth, so a step that barely moves the levels may cross it.
    is_tiny = barrier(_barely_differ(start, end, mode.fluid.peak))
    error = _level_error(mode, slopes, end, length)
    error = barrier(jnp.where(is_tiny, error, jnp.maximum(error, roughness)))

    # Stopping where a hazard looks negative lets the kernel examine it.
    latest = lowest(jnp.where(lowest_rates[1:-1] < 0, _STAGE_TIMES[1:, None], 1))
    share = locator.first_event(barrier(latest), (error <= 1) & (length > 0))
    is_early = (share < _EARLY) & ~is_tiny
    is_taken = barrier((error <= 1) & ~is_early)
    # The usual control (Hairer, Nørsett and Wanner, II.4). Only the 32-bit logarithm vectorises.
    growth = jnp.nan_to_num(0.9 * jnp.exp(-0.2 * jnp.log(error.astype(np.float32)))).clip(0.1, 4)
    following = length * jnp.where(is_early, jnp.maximum(2 * share, _EARLY), growth)
    *hits, fires = (is_taken & (distance <= 0) for distance in locator.distances(share))
    return Move(
        time=jnp.where(is_taken, share * length, 0),
        path=lambda part: select(is_taken, path(part * share), start),
        hazard=jnp.where(is_taken, hazard(share), 0),
        fires=fires,
        hits=tuple(hits),
        stride=jnp.where(is_taken & (length < stride), mode.fluid.stride, following),
        nodes=_NODES,
    )


def _stages(
    mode: Mode, length: PerReplica, sample: Callable[[Rows], tuple[Rows, tuple]]
) -> tuple[tuple[Stages, ...], tuple]:
    """The velocity of each level at each stage, and what else `sample` gives there.

    That has one more row, for the last stage's levels when `perturbed`.
    """

    def stage(slopes: tuple[Stages, ...], index: Any) -> tuple:
        own = jnp.minimum(index, len(_STAGES) - 1)
        steps = (length * _combine(jnp.asarray(_STAGES, float)[own], each) for each in slopes)
        levels = tuple(map(jnp.add, mode.fluid.levels, steps))
        # A level that moves straight, as a clock does, has no error but that of rounding.
        bends = (10 * length * abs(each[-2] - each[0]) for each in slopes)
        levels = barrier(mode.clip(select(index == own, levels, perturbed(levels, *bends))))
        field, read = barrier(sample(levels))
        slopes = tuple(
            jax.lax.dynamic_update_index_in_dim(each, speed, index, 0)
            for each, speed in zip(slopes, field, strict=True)
        )
        return slopes, read

    rows = np.arange(len(_STAGES) + 1, dtype=np.int32)
    blank = (jnp.zeros((len(rows), len(length))),) * len(mode.fluid.levels)
    return jax.lax.scan(stage, blank, rows)


def _interpolant(
    start: PerReplica, slopes: Stages, length: PerReplica
) -> Callable[[PerReplica | float], PerReplica]:
    # Taking out the first slope keeps a straight line exactly straight.
    terms = barrier([slopes[0], *(_combine(column, slopes - slopes[0]) for column in RK45.P.T[1:])])

    def curve(share: PerReplica | float) -> PerReplica:
        return start + length * share * reduce(lambda a, b: a * share + b, reversed(terms))

    return curve


def _level_error(mode: Mode, slopes: Sequence[Stages], end: Rows, length: PerReplica) -> PerReplica:
    """The error of the worst level, as a multiple of what is allowed."""
    errors = [
        length * _error(each) / (tolerance() * _size(mode, jnp.maximum(abs(old), abs(new))))
        for each, old, new in zip(slopes, mode.fluid.levels, end, strict=True)
    ]
    return highest(errors)


def _integral_error(values: Stages, hidden: Any, floor: Any) -> PerReplica:
    """An integral need be no better than the levels that it reads. NaN where it is not finite."""
    allowed = tolerance() * highest(abs(values)) + abs(values[-1] - values[-2]) / 10
    return (_error(values) + hidden) / jnp.maximum(allowed, floor)


def _flow_errors(mode: Mode, pulses: Pulses, pressures: Rows, length: PerReplica) -> list[Array]:
    """The fluid that could move unseen by the stages, as multiples of what is allowed."""
    levels, wiring, unseen = mode.fluid.levels, mode.wiring, []
    for flow, hidden in zip(wiring.flows, pulses.in_flows(), strict=True):
        ends = [wiring.slots[name][1] for name in (flow.source, flow.target) if name]
        unseen += [(hidden, levels[end]) for end in ends if pulses.may_hide(flow.rate)]
    # A level held on an edge is still at every stage, yet may be let go between two of them. A
    # smooth pressure that keeps within a factor of 2 at the stages does not dip to 0.
    edges = wiring.varying_pressures.values()
    for edge, pressure in zip(edges, (each[:-1] for each in pressures), strict=True):
        dip = jnp.where(lowest(pressure) > 0, highest(pressure) - 2 * lowest(pressure), 0)
        unseen.append((dip, mode.operands(edge, levels)[0]))
    return [barrier(length * speed / (tolerance() * _size(mode, size))) for speed, size in unseen]


def _error(slopes: Stages) -> PerReplica:
    return abs(_combine(RK45.E, slopes - slopes[0]))


def _size(mode: Mode, level: PerReplica) -> PerReplica:
    """What a level's errors are measured against. It has no unit, and is never 0."""
    return abs(level) + rounding() * mode.fluid.peak


def _barely_differ(start: Rows, end: Rows, peak: PerReplica) -> Flags:
    flags = (
        abs(new - old) <= 4 * rounding() * (abs(old) + tolerance() * peak)
        for old, new in zip(start, end, strict=True)
    )
    return reduce(jnp.logical_and, flags)


def _combine(weights: Float[Array | np.ndarray, " stages"], stages: Stages) -> PerReplica:
    return total(jnp.asarray(weights, stages.dtype)[:, None] * stages[: len(weights)])
