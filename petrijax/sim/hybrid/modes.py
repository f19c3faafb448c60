"""The fluid part of a block's state: the levels, and where each stands beside its edges.

The edges are each level's lower bound, then each upper bound, then the net's switches. A side is
±2 away from the edge and 0 on it. It is ±1 where the level is on the edge but moving off: there
`L > 6` holds though L is 6, which lets a strict threshold fire at the instant of crossing.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet, State
from petrijax.sim.firing import Marking, PerReplica
from petrijax.sim.hybrid.switches import SwitchedWiring
from petrijax.sim.staging import once
from petrijax.sim.states import state_of
from petrijax.support.arithmetic import largest, rounding

Row = TypeVar("Row")
Flags = Bool[Array, " replicas"]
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

    def at(self, levels: Rows) -> State:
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

    def blur(self, edge: int, levels: Rows) -> PerReplica:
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

    def moved(self, levels: Rows, hits: Sequence[Flags]) -> "Mode":
        """The mode after a step. A level that has hit a constant takes its very value."""
        count, snapped = len(levels), list(levels)
        subjects = [*range(count), *range(count), *(each.level for each in self.wiring.switches)]
        for edge, (level, hit) in enumerate(zip(subjects, hits, strict=True)):
            if level is not None:
                snapped[level] = jnp.where(hit, self.operands(edge, levels)[1], snapped[level])
        levels, fluid = once(self.clip(snapped)), self.fluid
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
            is_on = abs(gap) <= mode.blur(edge, levels)
            side = once(jnp.where(is_on, jnp.where(abs(side) == 1, side, 0), 2 * jnp.sign(gap)))
            mode = mode.with_side(edge, side)
            misses.append(jnp.where(abs(side) < 2, self.fluid.misses[edge], 0))
        return mode._replace(fluid=mode.fluid._replace(misses=tuple(misses)))


def initial_fluid(net: CompiledNet, replicas: int) -> Fluid | None:
    """The levels at time 0, if the net has any. A walk reads their sides."""
    if not isinstance(net.wiring, SwitchedWiring):
        return None
    zero = jnp.zeros(replicas)
    edges = (zero,) * (2 * len(net.levels) + len(net.wiring.switches))
    return Fluid(
        tuple(level + zero for level in net.levels), edges, edges, zero + limit() ** -0.6, zero
    )


def with_levels(net: CompiledNet, fluid: Fluid | None) -> CompiledNet:
    """The net as seen at an instant, when a level that is moving off an edge is still on it."""
    if fluid is None:
        return net
    sides = tuple(jnp.where(abs(side) == 1, 0, side) for side in fluid.sides)
    return _with_rows(net, fluid.levels, fluid.levels, sides)


def net_sum(terms: Sequence[PerReplica]) -> PerReplica:
    """A sum that is exactly 0 where its terms cancel, as 0.1 + 0.2 - 0.3 should."""
    whole = sum(terms[1:], terms[0])
    if len(terms) == 1:
        return whole
    return jnp.where(abs(whole) < rounding() * sum(map(abs, terms)), 0, whole)


def select(condition: Flags, chosen: Rows, otherwise: Rows) -> Rows:
    return tuple(jnp.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True))


def with_row(rows: tuple[Row, ...], index: int, row: Row) -> tuple[Row, ...]:
    return (*rows[:index], row, *rows[index + 1 :])


def _with_rows(net: CompiledNet, levels: Rows, anchors: Rows, sides: Rows) -> CompiledNet:
    return replace(net, levels=(*levels, *anchors, *sides[2 * len(levels) :]))  # type: ignore[arg-type]


def lowest(rows: Sequence[Array] | Array) -> Array:
    return reduce(jnp.minimum, rows)


def highest(rows: Sequence[Array] | Array) -> Array:
    return reduce(jnp.maximum, rows)
