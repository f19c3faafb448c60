"""How fast the levels move, given the edges that they are on.

An empty level passes on only what flows in, and a full one takes in only what flows out. The
flows that it limits are cut in proportion, at both their ends, so no fluid is made or lost.

Where the flows on both sides of a switch push towards it, the levels slide along it under the
blend of the two that keeps them there, as in Filippov's solution (1960). Such a switch is a valve.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from petrijax.sim.kernels.fluid.modes import Mode, Rows, net_sum, with_row
from petrijax.sim.kernels.interface import Flags, PerReplica
from petrijax.support.arithmetic import rounding

_MOST_SWEEPS = 10_000  # a ring of empty levels that passes on 99.6% still settles in 64 bits


class _Limits(NamedTuple):
    giving: Rows  # the share of its outflows that each level allows
    taking: Rows  # and of its inflows
    blends: tuple[Rows, ...]  # what sliding along each valve adds to each flow
    pressures: Rows  # see `motion`


def velocity(mode: Mode, levels: Rows) -> Rows:
    """The rate of change of each level; NaN for a level whose limits cannot be resolved."""
    return motion(mode, levels)[0]


def motion(mode: Mode, levels: Rows) -> tuple[Rows, Rows]:
    """The velocity, and how fast the flows push against each edge that holds the levels.

    There is a pressure for each level's bounds, then two for each switch that flows read. The
    levels stay on the edge while it is positive.
    """
    network, wiring = _Network(mode, levels), mode.wiring
    one = jnp.ones_like(levels[0])
    blends = ((0 * one,) * len(wiring.flows),) * len(wiring.valve_edges)
    pressures = (0 * one,) * (len(levels) + 2 * len(blends))
    limits = _Limits((one,) * len(levels), (one,) * len(levels), blends, pressures)
    if len(wiring.valve_edges) <= 1 and not any(
        flow.source and flow.target for flow in wiring.flows
    ):
        limits = network.sweep(limits)
        return network.velocity(limits), limits.pressures

    def goes_on(carry: tuple[_Limits, Array, Int[Array, ""]]) -> Bool[Array, ""]:
        return carry[1].any() & (carry[2] < _MOST_SWEEPS)

    def sweep(carry: tuple[_Limits, Array, Int[Array, ""]]) -> tuple[_Limits, Array, Array]:
        old, is_open, count = carry
        # A replica keeps its first settled limits, whichever others share its block.
        new = jax.tree.map(lambda a, b: jnp.where(is_open, a, b), network.sweep(old), old)
        return new, network.differ(old, new), count + 1

    limits, is_open, _ = jax.lax.while_loop(goes_on, sweep, (limits, one > 0, jnp.int32(0)))
    return tuple(jnp.where(is_open, np.nan, v) for v in network.velocity(limits)), limits.pressures


class _Network:
    """The flows at given levels. A negative one runs from its target to its source."""

    def __init__(self, mode: Mode, levels: Rows) -> None:
        self.mode, self.levels, wiring = mode, levels, mode.wiring
        self.ends = [
            [wiring.slots[name][1] if name else None for name in (flow.source, flow.target)]
            for flow in wiring.flows
        ]
        self.rates = self._rates(mode)
        self.edges = wiring.valve_edges
        self.either_side = [
            [self._rates(mode.with_side(edge, jnp.full_like(levels[0], side))) for side in (-1, 1)]
            for edge in self.edges
        ]

    def velocity(self, limits: _Limits) -> Rows:
        speeds = self._balance(self._limited(self._blended(limits), limits))
        is_held = map(jnp.minimum, limits.giving, limits.taking)
        return tuple(jnp.where(held < 1, 0, v) for held, v in zip(is_held, speeds, strict=True))

    def sweep(self, limits: _Limits) -> _Limits:
        """Each limit in turn, set as the others now stand."""
        on_bounds, on_switches = [], []
        for valve in range(len(self.edges)):
            blend, pressures = self._blend(valve, limits)
            limits = limits._replace(blends=with_row(limits.blends, valve, blend))
            on_switches += list(pressures)
        for level in range(len(self.levels)):
            giving, taking, pressure = self._shares(level, limits)
            limits = _with_shares(limits, level, giving, taking)
            on_bounds.append(pressure)
        return limits._replace(pressures=(*on_bounds, *on_switches))

    def differ(self, old: _Limits, new: _Limits) -> Flags:
        before, after = (self._limited(self._blended(each), each) for each in (old, new))
        sizes = map(jnp.maximum, map(abs, self.rates), map(abs, after))
        changes = map(abs, map(jnp.subtract, before, after))
        flags = (
            change > rounding() / 4 * size for change, size in zip(changes, sizes, strict=True)
        )
        return reduce(jnp.logical_or, flags)

    def _shares(self, level: int, limits: _Limits) -> Rows:
        zero = jnp.zeros_like(self.levels[0])
        free = _with_shares(limits, level, zero + 1, zero + 1)
        gains = self._gains(self._limited(self._blended(limits), free), level)
        inflow = sum((jnp.maximum(gain, 0) for gain in gains), zero)
        outflow = sum((jnp.maximum(-gain, 0) for gain in gains), zero)
        sides = self.mode.fluid.sides
        is_empty, is_full = sides[level] == 0, sides[len(self.levels) + level] == 0
        return (
            jnp.where(is_empty & (outflow > inflow), inflow / outflow, 1),
            jnp.where(is_full & (inflow > outflow), outflow / inflow, 1),
            (1.0 * is_empty - 1.0 * is_full) * (outflow - inflow),
        )

    def _blend(self, valve: int, limits: _Limits) -> tuple[Rows, Rows]:
        edge, own = self.edges[valve], limits.blends[valve]
        others = tuple(map(jnp.subtract, self._blended(limits), own))
        below, above = (tuple(map(jnp.subtract, r, self.rates)) for r in self.either_side[valve])

        def slope(change: Rows) -> PerReplica:
            flows = self._limited(tuple(map(jnp.add, others, change)), limits)
            return self.mode.slope(edge, self.levels, self._balance(flows))

        rise, fall = slope(below), -slope(above)
        slides = (self.mode.fluid.sides[edge] == 0) & (rise >= 0) & (fall >= 0) & (rise + fall > 0)
        blend = tuple(
            jnp.where(slides, (fall * low + rise * high) / (rise + fall), 0)
            for low, high in zip(below, above, strict=True)
        )
        return blend, (jnp.where(slides, rise, 0), jnp.where(slides, fall, 0))

    def _rates(self, mode: Mode) -> Rows:
        return tuple(map(mode.at(self.levels).flow, mode.wiring.flows))

    def _blended(self, limits: _Limits) -> Rows:
        return tuple(
            sum(rest, rate) for rate, *rest in zip(self.rates, *limits.blends, strict=True)
        )

    def _limited(self, rates: Rows, limits: _Limits) -> Rows:
        def share(source: int | None, target: int | None) -> PerReplica | int:
            giving = 1 if source is None else limits.giving[source]
            return giving * (1 if target is None else limits.taking[target])

        return tuple(
            rate * jnp.where(rate > 0, share(*ends), share(*reversed(ends)))
            for rate, ends in zip(rates, self.ends, strict=True)
        )

    def _gains(self, flows: Rows, level: int) -> list[PerReplica]:
        """What each flow that touches a level adds to it."""
        return [
            flow if target == level else -flow
            for flow, (source, target) in zip(flows, self.ends, strict=True)
            if (source == level) != (target == level)
        ]

    def _balance(self, flows: Rows) -> Rows:
        return tuple(
            net_sum(self._gains(flows, index) or [jnp.zeros_like(level)])
            for index, level in enumerate(self.levels)
        )


def _with_shares(limits: _Limits, level: int, giving: PerReplica, taking: PerReplica) -> _Limits:
    return limits._replace(
        giving=with_row(limits.giving, level, giving), taking=with_row(limits.taking, level, taking)
    )
