"""A step in closed form, for nets whose flows and hazards are constant between events."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from petrijax.model.switches import SwitchedWiring
from petrijax.sim.kernels.fluid.modes import Mode, Rows
from petrijax.sim.kernels.interface import Flags, PerReplica
from petrijax.sim.kernels.selection import total
from petrijax.support.compiling import barrier

_NODES = 2  # of Gauss's rule, which then integrates cubics exactly


class Move(NamedTuple):
    """The passing of time up to the next event, or a part of the way."""

    time: PerReplica
    path: Callable[[float], Rows]  # the levels after a share of `time`
    hazard: PerReplica  # the integral of the total rate
    fires: Flags  # whether that has reached the next timed firing
    hits: tuple[Flags, ...]  # the edges reached
    stride: PerReplica
    nodes: int  # how many Gauss's rule needs along the path


def applies(wiring: SwitchedWiring, averages_measures: bool) -> bool:
    hazards = [rule.law for rule in wiring.rules if rule.kind == "hazard"]
    return (
        wiring.degree([*hazards, *(flow.rate for flow in wiring.flows)]) == 0
        and wiring.degree(part for switch in wiring.switches for part in switch[:2]) <= 1
        and not (averages_measures and wiring.degree(wiring.measures) >= 2 * _NODES)
    )


def move(mode: Mode, speeds: Rows, hazard_left: PerReplica, left: PerReplica) -> Move:
    """Go on until an edge is reached, `hazard_left` is used up, or the time `left` is over."""
    levels = mode.fluid.levels

    def time_to(edge: int, side: PerReplica) -> PerReplica:
        slope = mode.slope(edge, levels, speeds)
        is_nearing = (abs(side) == 2) & (side * slope < 0)
        return jnp.where(is_nearing, -mode.gap(edge, levels) / slope, np.inf)

    arrivals = [time_to(edge, side) for edge, side in enumerate(mode.fluid.sides)]
    rate = barrier(total(mode.at(levels).rates()))
    wait = jnp.where(rate > 0, hazard_left / rate, np.inf)
    time = barrier(reduce(jnp.minimum, arrivals, jnp.minimum(wait, left)))

    def path(share: float) -> Rows:
        return tuple(x + share * time * speed for x, speed in zip(levels, speeds, strict=True))

    hits = tuple(arrival <= time for arrival in arrivals)
    return Move(time, path, rate * time, wait <= time, hits, mode.fluid.stride, _NODES)
