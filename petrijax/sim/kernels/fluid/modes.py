"""The fluid part of a block's state: the levels, and where each stands beside its edges.

An edge is a surface on which the equations change: each level's lower bound, then each upper bound,
then each comparison that reads a level. Its gap is the difference of what it compares. A side is
±2 away from the edge and 0 on it. It is ±1 where the level is on the edge but moving off: there
`L > 6` holds though L is 6, which lets a strict threshold fire at the instant of crossing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet
from petrijax.model.switches import SwitchedWiring
from petrijax.sim.kernels.interface import Flags, Marking, PerReplica
from petrijax.sim.kernels.states import SharingState, state_of
from petrijax.support.arithmetic import largest, rounding
from petrijax.support.compiling import barrier

Row = TypeVar("Row")
Rows = tuple[PerReplica, ...]  # one for each level, edge or flow; they fuse better than a matrix


def limit() -> float:
    """A level this large counts as infinite. Its square can still be summed."""
    return largest() ** 0.4


class Fluid(NamedTuple):
    levels: Rows
    sides: Rows
    misses: Rows  # by how much each edge was missed when its crossing was located
    peak: PerReplica  # the largest level so far, and never quite 0
    stride: PerReplica  # the length of step to try next, or 0 before the first


class Mode(NamedTuple):
    """All that stays fixed during a step. Its methods take the levels at some time in the step."""

    net: CompiledNet
    marking: Marking
    fluid: Fluid

    @property
    def wiring(self) -> SwitchedWiring:
        return cast(SwitchedWiring, self.net.wiring)

    @property
    def bounds(self) -> tuple[Float[Array, " levels"], Float[Array, " levels"]]:
        return jnp.maximum(self.net.low, -limit()), jnp.minimum(self.net.high, limit())

    def net_at(self, levels: Rows) -> CompiledNet:
        return _with_rows(self.net, levels, self.fluid.levels, self.fluid.sides)

    def net_at_instant(self) -> CompiledNet:
        """The net as an observer sees it: a level that is leaving an edge is still on it."""
        sides = tuple(jnp.where(abs(side) == 1, 0, side) for side in self.fluid.sides)
        return _with_rows(self.net, self.fluid.levels, self.fluid.levels, sides)

    def at(self, levels: Rows) -> SharingState:
        return state_of(self.net_at(levels), self.marking)

    def clip(self, levels: Sequence[PerReplica]) -> Rows:
        return tuple(map(jnp.clip, levels, *self.bounds))

    def with_side(self, edge: int, side: PerReplica) -> "Mode":
        sides = with_row(self.fluid.sides, edge, side)
        return self._replace(fluid=self.fluid._replace(sides=sides))

    def operands(self, edge: int, levels: Rows) -> tuple[PerReplica, PerReplica]:
        """What an edge compares."""
        count = len(levels)
        if edge < 2 * count:
            return levels[edge % count], self.bounds[edge // count][edge % count]
        switch, state = self.wiring.switches[edge - 2 * count], self.at(levels)
        return state.value(switch.left), state.value(switch.right)

    def gap(self, edge: int, levels: Rows) -> PerReplica:
        return jnp.subtract(*self.operands(edge, levels))

    def gaps(self, levels: Rows) -> Rows:
        return tuple(self.gap(edge, levels) for edge in range(len(self.fluid.sides)))

    def event_tolerance(self, edge: int, levels: Rows) -> PerReplica:
        """The gap within which the levels are on an edge."""
        size = sum(map(abs, self.operands(edge, levels)))
        return self.fluid.misses[edge] + jnp.where(size < np.inf, rounding() * size, 0)

    def slope(self, edge: int, levels: Rows, velocity: Rows) -> PerReplica:
        """How fast a gap grows: 0 if the terms of that cancel but for rounding."""

        def term(index: int) -> PerReplica:
            def gap(level: PerReplica) -> PerReplica:
                return self.gap(edge, with_row(levels, index, level))

            change = jax.jvp(gap, (levels[index],), (velocity[index],))[1]
            return jnp.where(velocity[index] == 0, 0, change)

        return net_sum([term(index) for index in self.wiring.levels_of_edges[edge]])

    def sides_ahead(self, speeds: Rows) -> Rows:
        """The sides, with each that is on an edge moved by 1 the way the levels are heading."""

        def ahead(edge: int, side: PerReplica) -> PerReplica:
            slope = self.slope(edge, self.fluid.levels, speeds)
            heading = jnp.where(jnp.isnan(slope), side, jnp.sign(slope))
            return jnp.where(abs(side) < 2, side + jnp.sign(heading - side), side)

        return tuple(ahead(edge, side) for edge, side in enumerate(self.fluid.sides))

    def runaways(self, speeds: Rows) -> list[Flags]:
        """For each level, whether it or its velocity is no longer finite."""
        pairs = zip(self.fluid.levels, speeds, strict=True)
        return [~(abs(level) < limit() / 2) | ~jnp.isfinite(speed) for level, speed in pairs]

    def moved(self, levels: Rows, hits: Sequence[Flags]) -> "Mode":
        """The mode after a step. A level that has hit a constant takes its very value."""
        count, snapped = len(levels), list(levels)
        subjects = [*range(count), *range(count), *(each.level for each in self.wiring.switches)]
        for edge, (level, hit) in enumerate(zip(subjects, hits, strict=True)):
            if level is not None:
                snapped[level] = jnp.where(hit, self.operands(edge, levels)[1], snapped[level])
        levels, fluid = barrier(self.clip(snapped)), self.fluid
        misses = (abs(gap) for gap in self.gaps(levels))
        fluid = fluid._replace(
            levels=levels,
            sides=tuple(
                jnp.where(hit, 0, side) for hit, side in zip(hits, fluid.sides, strict=True)
            ),
            misses=tuple(map(jnp.where, hits, misses, fluid.misses)),
        )
        return self._replace(fluid=fluid)

    def refreshed(self) -> "Mode":
        """The mode with its sides read anew, after levels or tokens have changed."""
        mode, levels, misses = self, self.fluid.levels, []
        for edge, side in enumerate(self.fluid.sides):
            gap = mode.gap(edge, levels)
            is_on = abs(gap) <= mode.event_tolerance(edge, levels)
            side = barrier(jnp.where(is_on, jnp.where(abs(side) == 1, side, 0), 2 * jnp.sign(gap)))
            mode = mode.with_side(edge, side)
            misses.append(jnp.where(abs(side) < 2, self.fluid.misses[edge], 0))
        return mode._replace(fluid=mode.fluid._replace(misses=tuple(misses)))


def initial_fluid(net: CompiledNet, zero: PerReplica) -> Fluid:
    """The levels at time 0. Their sides have yet to be read, by `Mode.refreshed`."""
    edges = (zero,) * (2 * len(net.levels) + len(cast(SwitchedWiring, net.wiring).switches))
    peak = zero + limit() ** -0.6  # a floor so low that it matters only while all levels are 0
    return Fluid(tuple(level + zero for level in net.levels), edges, edges, peak, zero)


def net_sum(terms: Sequence[PerReplica]) -> PerReplica:
    """A sum that is exactly 0 where its terms cancel, as 0.1 + 0.2 - 0.3 should."""
    whole = sum(terms[1:], terms[0])
    if len(terms) == 1:
        return whole
    return jnp.where(abs(whole) < rounding() * sum(map(abs, terms)), 0, whole)


def any_of(flags: Iterable[Flags]) -> Flags:
    return reduce(jnp.logical_or, flags, jnp.array(False))


def with_row(rows: tuple[Row, ...], index: int, row: Row) -> tuple[Row, ...]:
    return (*rows[:index], row, *rows[index + 1 :])


def _with_rows(net: CompiledNet, levels: Rows, anchors: Rows, sides: Rows) -> CompiledNet:
    return replace(net, levels=(*levels, *anchors, *sides[2 * len(levels) :]))  # type: ignore[arg-type]


def lowest(rows: Sequence[Array] | Array) -> Array:
    return reduce(jnp.minimum, rows)


def highest(rows: Sequence[Array] | Array) -> Array:
    return reduce(jnp.maximum, rows)
