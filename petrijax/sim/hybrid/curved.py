"""A step of Dormand and Prince's method, with error control, cut short at the first event.

Every replica has its own step length, and a rejected step is one in which no time passes. The
total rate is integrated with the levels, and events are located on the step's interpolant.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.integrate import RK45

from petrijax.sim.firing import PerReplica, total
from petrijax.sim.hybrid.flows import velocity
from petrijax.sim.hybrid.modes import Mode, Rows, rounding
from petrijax.sim.hybrid.straight import Move

NODES = 3  # of Gauss's rule, which is then of a higher order than the step

_STAGES = np.pad(np.vstack([RK45.A, RK45.B[None, :5]]), ((0, 0), (0, 2)))
_STAGES[6, :6] = RK45.B
_STAGE_TIMES = np.append(RK45.C, 1)
_PROBES = (0, 0.25, 0.5, 0.75, 1)
_EARLY = 1e-3  # an event within this share of a step is located by a shorter one

Flags = Bool[Array, " replicas"]
Stages = Float[Array, "stages replicas"]


def tolerance() -> float:
    """The relative error allowed in a step."""
    return max(1e-8, 2 * rounding())


def perturbed(levels: Rows) -> Rows:
    """Levels as far off as the solver's errors may put them, each by a different share."""
    return tuple(x * (1 + 10 * tolerance() * (1 + index)) for index, x in enumerate(levels))


def move(
    mode: Mode, speeds: Rows, budget: PerReplica, left: PerReplica, averages_measures: bool
) -> Move:
    """Go towards the next edge, the time when the total rate's integral is `budget`, or `left`."""
    start, stride = mode.fluid.levels, mode.fluid.stride
    stride = jnp.where(stride > 0, stride, _EARLY * left)
    length = jnp.minimum(stride, left)

    def integrands(levels: Rows) -> Rows:
        state = mode.at(levels)
        return total(state.rates()), *(state.measures() if averages_measures else ())

    slopes, values, lowest_rates = _stages(mode, speeds, length, integrands)
    curves = [_interpolant(x, each, length) for x, each in zip(start, slopes, strict=True)]
    hazard = _interpolant(0 * budget, values[0], length)

    def path(share: PerReplica | float) -> Rows:
        return tuple(curve(share) for curve in curves)

    def hits(share: PerReplica) -> tuple[Flags, ...]:
        return tuple(
            _has_crossed(mode, edge, gap) for edge, gap in enumerate(mode.gaps(path(share)))
        )

    def is_past_event(share: PerReplica) -> Flags:
        return reduce(jnp.logical_or, hits(share), hazard(share) >= budget)

    end = mode.clip(path(1))
    error = _level_error(mode, slopes, end, length)
    # A jump or a kink never looks smooth, so a step that barely moves the levels may cross it.
    is_tiny = _barely_differ(start, end, mode.fluid.peak)
    slacks = map(jnp.subtract, integrands(mode.clip(perturbed(end))), (v[-1] for v in values))
    roughness = reduce(jnp.fmax, map(_integral_error, values, slacks))
    roughness = jnp.where(jnp.isfinite(hazard(1)) & _is_resolved(mode, path), roughness, np.inf)
    error = jnp.where(is_tiny, error, jnp.maximum(error, roughness))

    # Stopping where a hazard looks negative lets the walk examine it.
    latest = _lowest([jnp.where(lowest_rates[i] < 0, _STAGE_TIMES[i], 1) for i in range(1, 7)])
    share = _first(is_past_event, latest, (error <= 1) & (length > 0))
    is_early = (share < _EARLY) & ~is_tiny
    is_taken = (error <= 1) & ~is_early
    factor = jnp.clip(
        jnp.nan_to_num(0.9 * jnp.exp(-0.2 * jnp.log(error.astype(np.float32)))), 0.2, 4
    )
    following = length * jnp.where(is_early, jnp.maximum(2 * share, _EARLY), factor)

    def path_taken(part: float) -> Rows:
        return tuple(map(jnp.where, [is_taken] * len(start), path(part * share), start))

    return Move(
        time=jnp.where(is_taken, share * length, 0),
        path=path_taken,
        hazard=jnp.where(is_taken, hazard(share), 0),
        fires=is_taken & (hazard(share) >= budget),
        hits=tuple(is_taken & hit for hit in hits(share)),
        stride=jnp.where(is_taken & (length < stride), mode.fluid.stride, following),
    )


def _stages(
    mode: Mode, speeds: Rows, length: PerReplica, integrands: Callable[[Rows], Rows]
) -> tuple[tuple[Stages, ...], tuple[Stages, ...], Stages]:
    """At each stage the velocity of each level, each integrand, and the lowest of the rates."""

    def stage(slopes: tuple[Stages, ...], row: tuple[Array, Array]) -> tuple:
        index, weights = row
        steps = (length * _combine(weights, each) for each in slopes)
        levels = mode.clip(tuple(map(jnp.add, mode.fluid.levels, steps)))
        slopes = tuple(
            jax.lax.dynamic_update_index_in_dim(each, speed, index, 0)
            for each, speed in zip(slopes, velocity(mode, levels), strict=True)
        )
        return slopes, (integrands(levels), _lowest([0 * length, *mode.at(levels).rates()]))

    blank = tuple(jnp.zeros((len(_STAGES), *speed.shape)) for speed in speeds)
    rows = np.arange(len(_STAGES), dtype=np.int32), jnp.asarray(_STAGES)
    slopes, (values, lowest_rates) = jax.lax.scan(stage, blank, rows)
    return slopes, values, lowest_rates


def _interpolant(
    start: PerReplica, slopes: Stages, length: PerReplica
) -> Callable[[PerReplica | float], PerReplica]:
    # Taking out the first slope keeps a straight line exactly straight.
    terms = [slopes[0], *(_combine(column, slopes - slopes[0]) for column in RK45.P.T[1:])]

    def curve(share: PerReplica | float) -> PerReplica:
        return start + length * share * reduce(lambda a, b: a * share + b, reversed(terms))

    return curve


def _level_error(mode: Mode, slopes: Sequence[Stages], end: Rows, length: PerReplica) -> PerReplica:
    """The error of the worst level, as a multiple of what is allowed."""
    errors = [
        length * abs(_combine(RK45.E, each)) / (tolerance() * (abs(old) + abs(new) + floor))
        for each, old, new in zip(slopes, mode.fluid.levels, end, strict=True)
        for floor in [rounding() * mode.fluid.peak]
    ]
    return reduce(jnp.maximum, errors)


def _integral_error(values: Stages, slack: PerReplica) -> PerReplica:
    """An integral need be no better than the levels that it reads. NaN where it is not finite."""
    allowed = tolerance() * reduce(jnp.maximum, abs(values)) + abs(slack) / 10
    error = abs(_combine(RK45.E, values))
    return jnp.where(error == 0, 0, error / allowed)


def _barely_differ(start: Rows, end: Rows, peak: PerReplica) -> Flags:
    flags = (
        abs(new - old) <= 4 * rounding() * (abs(old) + tolerance() * peak)
        for old, new in zip(start, end, strict=True)
    )
    return reduce(jnp.logical_and, flags)


def _has_crossed(mode: Mode, edge: int, gap: PerReplica) -> Flags:
    side = mode.fluid.sides[edge]
    is_back = side * gap < -mode.blur(edge, mode.fluid.levels)
    return jnp.where(abs(side) == 2, side * gap <= 0, is_back)


def _is_resolved(mode: Mode, path: Callable[[float], Rows]) -> Flags:
    """Whether each gap is plainly monotone or plainly clear of 0, so that no crossing is missed."""
    probes, start = [mode.gaps(path(share)) for share in _PROBES], mode.fluid.levels

    def is_plain(edge: int, gaps: Rows) -> Flags:
        side, blur = mode.fluid.sides[edge], mode.blur(edge, start)
        rises = tuple(map(jnp.subtract, gaps[1:], gaps))
        bend = reduce(jnp.maximum, map(abs, map(jnp.subtract, rises[1:], rises)))
        is_monotone = _lowest([jnp.sign(rises[0]) * rise for rise in rises]) > bend
        is_clear = _lowest([jnp.sign(side) * gap for gap in gaps]) > bend
        # A level leaves a bound of itself, but leaving a switch is an event.
        stays = (edge < 2 * len(start)) | (reduce(jnp.maximum, map(abs, gaps)) <= blur)
        is_undefined = ~reduce(jnp.logical_or, map(jnp.isfinite, gaps))
        return is_undefined | jnp.where(side == 0, stays, is_monotone | is_clear | (bend <= blur))

    return reduce(jnp.logical_and, map(is_plain, range(len(probes[0])), zip(*probes, strict=True)))


def _first(holds: Callable[[PerReplica], Flags], latest: PerReplica, counts: Flags) -> PerReplica:
    """The least share at which something `holds`, by bisection; `latest` if it does not there."""
    is_sought = holds(latest) & counts

    def halve(_: Array, bracket: tuple[PerReplica, PerReplica]) -> tuple[PerReplica, PerReplica]:
        high, width = bracket
        return jnp.where(holds(high - width) & is_sought, high - width, high), width / 2

    halvings = jnp.where(is_sought.any(), jnp.finfo(latest.dtype).nmant + 1, 0)
    return jax.lax.fori_loop(0, halvings, halve, (latest, latest / 2))[0]


def _combine(weights: Float[Array | np.ndarray, " stages"], stages: Stages) -> PerReplica:
    return total(jnp.asarray(weights, stages.dtype)[:, None] * stages)


def _lowest(rows: Sequence[PerReplica]) -> PerReplica:
    return reduce(jnp.minimum, rows)
