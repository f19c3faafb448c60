"""One pass over a block, in which each replica does one thing.

It fires an immediate transition, or moves off an edge without time passing, or lets time pass,
which may end in a timed firing.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from petrijax.model import CompiledNet
from petrijax.sim.draws import Block, exponential, uniform
from petrijax.sim.firing import Marking, PerReplica, PerTransition, choose, fire, total
from petrijax.sim.hybrid import curved, straight
from petrijax.sim.hybrid.flows import velocity
from petrijax.sim.hybrid.modes import Flags, Fluid, Mode, Rows, limit, select
from petrijax.sim.staging import once
from petrijax.sim.walk import Step, Tally


class Replicas(NamedTuple):
    marking: Marking
    fluid: Fluid
    speeds: Rows  # of the levels, when the last pass began
    budget: PerReplica  # the integral of the total rate that is left until the next timed firing
    draws: Int[Array, " replicas"]  # each counts its own, so its path does not depend on the block
    elapsed: PerReplica
    sums: PyTree[Float[Array, "... replicas"]]
    is_busy: Flags
    is_halted: Flags  # by a fault, in the state that shows it


class Passes(NamedTuple):
    net: CompiledNet
    block: Block
    tally: Tally
    is_straight: bool

    def run(
        self, left: PerReplica, now: Replicas, is_urgent: Bool[Array, ""]
    ) -> tuple[Replicas, tuple[PerReplica, PerReplica]]:
        """The replicas after a pass, then what each fired and when.

        The solver's steps are costly, so they wait until all can take one, unless `is_urgent`.
        """
        mode, levels = Mode(self.net, now.marking, now.fluid), now.fluid.levels
        left = jnp.maximum(left - now.elapsed, 0)
        vanishing, speeds = once((mode.at(levels).vanishing(), velocity(mode, levels)))
        sides = _nudged(mode, speeds)
        is_nudged = ~vanishing & _any(
            [abs(a - b) > 0 for a, b in zip(sides, now.fluid.sides, strict=True)]
        )
        is_instant = now.is_busy & (vanishing | is_nudged)
        is_lost = ~is_instant & _any(lost_levels(mode, speeds))
        is_nudged, is_instant, is_lost = once((is_nudged, is_instant, is_lost))
        moves = once(now.is_busy & ~is_instant & ~is_lost & (left > 0))

        def advance() -> tuple[Replicas, Flags]:
            return self._advance(now, speeds, left, moves)

        if self.is_straight:
            after, is_due = advance()
        else:
            is_time = moves.any() & (is_urgent | ~is_instant.any())
            after, is_due = jax.lax.cond(is_time, advance, lambda: (now, jnp.zeros_like(moves)))
        after = after._replace(speeds=speeds, is_busy=is_instant | moves)

        # A timed transition fires as the net stood on the way, before any side changed.
        shares, is_wrong = checked_shares(mode, after.fluid.levels, self.is_straight)
        rate = once(total(shares))
        is_faulty = is_lost | _any(list(is_wrong)) | (vanishing & (rate == 0))
        halts = once(now.is_busy & ~is_nudged & is_faulty)
        draws = is_due | (now.is_busy & vanishing)
        bits = jax.tree.map(jnp.ravel, self.block.draw(now.draws[None]))
        bits, fires = once((bits, draws & (rate > 0) & ~halts))
        fired = choose(shares, uniform(bits), fires)
        firing = Step(now.marking, 0 * rate, jnp.where(vanishing & fires, 1 / rate, 0), fired)
        sums = self.tally(mode.net_at(after.fluid.levels), firing)

        marking = fire(self.net.wiring, now.marking, fired)
        fluid = after.fluid._replace(sides=select(is_nudged, sides, after.fluid.sides))
        fluid = Mode(self.net, marking, fluid).refreshed().fluid
        after = after._replace(
            marking=marking,
            fluid=fluid._replace(sides=select(halts, now.fluid.sides, fluid.sides)),
            budget=jnp.where(is_due, exponential(bits), after.budget),
            draws=now.draws + draws,
            sums=jax.tree.map(jnp.add, after.sums, sums),
            is_busy=after.is_busy & ~halts,
            is_halted=now.is_halted | halts,
        )
        return after, (fired, after.elapsed)

    def _advance(
        self, now: Replicas, speeds: Rows, left: PerReplica, moves: Flags
    ) -> tuple[Replicas, Flags]:
        """Let time pass in those that it `moves`; and in which a timed firing is then due."""
        mode, allowed = Mode(self.net, now.marking, now.fluid), jnp.where(moves, left, 0)
        if self.is_straight:
            move = straight.move(mode, speeds, now.budget, allowed)
        else:
            move = curved.move(mode, speeds, now.budget, allowed, "measures" in now.sums)
        time, sums = jnp.where(moves, move.time, 0), now.sums
        nodes, weights = np.polynomial.legendre.leggauss(move.nodes)
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
            stay = Step(now.marking, time * weight / 2, time * weight / 2, time + np.inf)
            part = self.tally(mode.net_at(mode.clip(move.path((1 + node) / 2))), stay)
            sums = jax.tree.map(lambda a, b: a + jnp.where(time > 0, b, 0), sums, part)

        end = select(moves, move.path(1), now.fluid.levels)
        fluid = mode.moved(*once((end, [hit & moves for hit in move.hits]))).fluid
        after = now._replace(
            fluid=fluid._replace(
                peak=reduce(jnp.maximum, map(abs, fluid.levels), fluid.peak),
                stride=jnp.where(moves, move.stride, fluid.stride),
            ),
            budget=now.budget - jnp.where(moves, move.hazard, 0),
            elapsed=jnp.where(moves & (time == left), np.inf, now.elapsed + time),
            sums=sums,
        )
        return after, moves & move.fires


def lost_levels(mode: Mode, speeds: Rows) -> list[Flags]:
    """For each level, whether it or its velocity is no longer finite."""
    pairs = zip(mode.fluid.levels, speeds, strict=True)
    return [~(abs(level) < limit() / 2) | ~jnp.isfinite(speed) for level, speed in pairs]


def checked_shares(mode: Mode, levels: Rows, is_exact: bool) -> tuple[PerTransition, Array]:
    """The intensities, and which are wrong by more than an error in the levels explains."""
    shares = mode.at(levels).intensities()
    slack: Array | float = 0.0
    if not is_exact and mode.wiring.degree(rule.law for rule in mode.wiring.rules):
        slack = jnp.nan_to_num(abs(mode.at(curved.perturbed(levels)).intensities() - shares))
    is_lawful = (shares >= -slack) & (shares < jnp.finfo(shares.dtype).max / (len(shares) + 1))
    return jnp.maximum(shares, 0), ~is_lawful


def _nudged(mode: Mode, speeds: Rows) -> Rows:
    """The sides, with those on an edge moved one step the way that the levels are heading."""

    def nudged(edge: int, side: PerReplica) -> PerReplica:
        slope = mode.slope(edge, mode.fluid.levels, speeds)
        heading = jnp.where(jnp.isnan(slope), side, jnp.sign(slope))
        return jnp.where(abs(side) < 2, side + jnp.sign(heading - side), side)

    return tuple(nudged(edge, side) for edge, side in enumerate(mode.fluid.sides))


def _any(flags: list[Flags]) -> Flags:
    return reduce(jnp.logical_or, flags, jnp.array(False))
