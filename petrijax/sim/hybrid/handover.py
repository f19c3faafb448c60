"""What the simulator's questions call, to serve nets with and without fluid places alike."""

from dataclasses import replace
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from petrijax.errors import AnalysisError, listing
from petrijax.model import CompiledNet, Net, Wiring
from petrijax.model.expressions import names_in
from petrijax.sim.draws import Block
from petrijax.sim.firing import Marking, PerReplica
from petrijax.sim.hybrid.flows import velocity
from petrijax.sim.hybrid.modes import Fluid, Mode, limit
from petrijax.sim.hybrid.switches import SwitchedWiring, with_switches
from petrijax.sim.hybrid.walk import fluid_walk
from petrijax.sim.walk import Tally, Walk
from petrijax.sim.walk import walk as plain_walk


def switched(net: CompiledNet) -> CompiledNet:
    """The net as `walk` takes it. Read its states only through `with_levels`."""
    return replace(net, wiring=with_switches(net.wiring)) if net.names.levels else net


def has_thresholds(wiring: Wiring) -> bool:
    return isinstance(wiring, SwitchedWiring) and wiring.has_thresholds


def walk(
    net: CompiledNet,
    marking: Marking,
    fluid: Fluid | None,
    block: Block,
    duration: Float[Array, "..."],
    max_events: Int[Array, ""],
    tally: Tally,
    chunk: int = 32,
    window: Float[Array, ""] | None = None,
) -> Walk:
    if fluid is None:
        return plain_walk(net, marking, block, duration, max_events, tally, chunk)
    return fluid_walk(net, marking, fluid, block, duration, max_events, tally, window)


def pace(net: CompiledNet, marking: Marking, fluid: Fluid) -> PerReplica:
    """The reciprocal of the shortest time in which a level moves as far as one of its edges."""
    mode, levels = Mode(net, marking, fluid), fluid.levels
    speeds = velocity(mode, levels)
    paces = [
        jnp.where(
            (abs(side) == 2) & (abs(gap) < limit() / 2), mode.slope(edge, levels, speeds) / gap, 0
        )
        for edge, (side, gap) in enumerate(zip(fluid.sides, mode.gaps(levels), strict=True))
    ]
    return reduce(jnp.fmax, map(abs, paces))


def refuse_fluid_gradients(net: Net, moved: list[str]) -> None:
    """The likelihood ratio is blind to a parameter that moves the levels themselves."""
    given = (part for each in net.declaration.levels for part in (each.level, each.low, each.high))
    read = names_in(*given, *(flow.rate for flow in net.wiring.flows))
    if refused := [repr(name) for name in moved if name in read]:
        raise AnalysisError(
            f"simulation has no gradient for the parameter {listing(refused)}: it sets a flow, an "
            "initial level or a bound. Compare its values with one key instead"
        )
