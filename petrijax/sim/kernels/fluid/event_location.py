"""Finding the first event on a Runge-Kutta step, and making sure that the step hides none."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from petrijax.sim.kernels.fluid.modes import Mode, Rows, highest, lowest
from petrijax.sim.kernels.fluid.pulses import Pulses
from petrijax.sim.kernels.interface import Flags, PerReplica
from petrijax.support.arithmetic import rounding
from petrijax.support.compiling import barrier

Path = Callable[[PerReplica | float], Rows]  # the levels after a share of the step

_MOST_TRIALS = 100  # more than bisection alone would need in 64 bits


class _Bracket(NamedTuple):
    low: PerReplica
    high: PerReplica
    before: PerReplica  # the overshoot at `low`, which is negative
    after: PerReplica
    moved: PerReplica  # 1 if the last trial moved `high`, and -1 if `low`
    trials: Int[Array, ""]


class EventLocator:
    """The edges along one step, and the `spent` share of the hazard until the next firing."""

    def __init__(self, mode: Mode, path: Path, spent: Callable[[PerReplica], PerReplica]) -> None:
        self.mode, self.path, self.spent = mode, path, spent
        levels, sides = mode.fluid.levels, mode.fluid.sides
        self.tolerances = barrier(
            [mode.event_tolerance(edge, levels) for edge in range(len(sides))]
        )

    def is_resolved(self, pulses: Pulses) -> Flags:
        """Whether no gap can cross 0 twice: it is monotone, or further off than it bends."""
        sides, tolerances = jnp.stack(self.mode.fluid.sides), jnp.stack(self.tolerances)
        gaps = jax.vmap(lambda levels: jnp.stack(self.mode.gaps(levels)))(pulses.probes)
        sides, tolerances, gaps = barrier((sides, tolerances, gaps))
        rises = gaps[1:] - gaps[:-1]
        bend = highest(abs(rises[1:] - rises[:-1]))
        is_monotone = (lowest(rises) > bend) | (highest(rises) < -bend)
        is_clear = jnp.where(sides > 0, lowest(gaps), -highest(gaps)) > bend
        # A level leaves a bound of itself, but leaving a switch is an event.
        is_bound = np.arange(len(sides))[:, None] < 2 * len(self.mode.fluid.levels)
        stays = is_bound | (highest(abs(gaps)) <= tolerances)
        is_plain = jnp.where(sides == 0, stays, is_monotone | is_clear | (bend <= tolerances))
        is_undefined = ~reduce(jnp.logical_or, jnp.isfinite(gaps))
        flags = list(barrier(is_plain | is_undefined))
        for edge, switch in enumerate(self.mode.wiring.switches, 2 * len(self.mode.fluid.levels)):
            if pulses.may_hide(switch.left) or pulses.may_hide(switch.right):
                room = jnp.maximum(lowest(gaps[:, edge]), -highest(gaps[:, edge])) - bend[edge]
                hidden = pulses.in_(switch.left) + pulses.in_(switch.right)
                flags.append((hidden <= jnp.maximum(room, tolerances[edge])) | is_undefined[edge])
        return reduce(jnp.logical_and, flags)

    def distances(self, share: PerReplica) -> Rows:
        """How far off each edge is, then the timed firing: 0 on arrival, and negative past it."""

        def distance(side: PerReplica, gap: PerReplica, event_tolerance: PerReplica) -> PerReplica:
            ahead = jnp.where(abs(gap) <= event_tolerance / 2, 0, side * gap)
            # A level that is moving off an edge has to come back through it.
            behind = jnp.where(side * gap < -event_tolerance, -1, 1)
            return jnp.where(abs(side) == 2, ahead, behind)

        gaps, hazard_left = self.mode.gaps(self.path(share)), 1 - self.spent(share)
        edges = map(distance, self.mode.fluid.sides, gaps, self.tolerances)
        return *edges, jnp.where(abs(hazard_left) <= rounding(), 0, hazard_left)

    def first_event(self, latest: PerReplica, is_wanted: Flags) -> PerReplica:
        """The share of the step at which it comes, at most `latest`.

        This is the Illinois method (Dowell and Jarratt, BIT 11, 1971).
        """
        starts, ends = self.distances(0 * latest), self.distances(latest)
        # Scaled so, all the distances that reach 0 fall at much the same rate.
        scales = [jnp.where(b <= 0, 1 / (b - a), np.nan) for a, b in zip(starts, ends, strict=True)]
        # Past an edge a hazard may turn negative, and so undo a firing that was due before it.
        scales = barrier([*scales[:-1], jnp.where(ends[-1] <= 0, scales[-1], -1)])

        def overshoot(distances: Rows) -> PerReplica:
            return reduce(jnp.fmax, map(jnp.multiply, distances, scales))

        def is_open(now: _Bracket) -> Flags:
            return is_wanted & (now.after > 0) & (now.high - now.low > rounding() / 8 * now.high)

        def narrow(now: _Bracket) -> _Bracket:
            guess = now.low + (now.high - now.low) * now.before / (now.before - now.after)
            is_inside = (now.low < guess) & (guess < now.high)
            guess, goes = barrier(
                (jnp.where(is_inside, guess, (now.low + now.high) / 2), is_open(now))
            )
            value = barrier(overshoot(self.distances(guess)))
            is_past, is_short = goes & (value >= 0), goes & ~(value >= 0)
            return _Bracket(
                low=jnp.where(is_short, guess, now.low),
                high=jnp.where(is_past, guess, now.high),
                before=jnp.where(is_short, value, now.before * jnp.where(now.moved > 0, 0.5, 1)),
                after=jnp.where(is_past, value, now.after * jnp.where(now.moved < 0, 0.5, 1)),
                moved=jnp.sign(value),
                trials=now.trials + 1,
            )

        def goes_on(now: _Bracket) -> Bool[Array, ""]:
            return is_open(now).any() & (now.trials < _MOST_TRIALS)

        zero = jnp.zeros_like(latest)
        start = _Bracket(zero, latest, overshoot(starts), overshoot(ends), zero, jnp.int32(0))
        return jax.lax.while_loop(goes_on, narrow, start).high
