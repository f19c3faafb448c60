"""The leap condition: how far places may move before a rate changes much, or anything is enabled.

Hazards and guards are bounded over a box of markings by interval arithmetic, so a steep law, a
threshold and a shift in time are all seen before a leap can reach them.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Rule
from petrijax.model.expressions import TIME, Call, Name, Number
from petrijax.model.intervals import Interval, enclose
from petrijax.sim.kernels.interface import Marking, PerReplica, PerTransition
from petrijax.sim.kernels.states import state_of

LEAPS_A_BOX = 8  # a leap's mean and deviation are within this part of the box, so few leave it
# Over the whole box a rate may change by this many tolerances, as a product of three places does.
_SMOOTH = 3 * 2 * LEAPS_A_BOX
_ABRUPT = 4  # and jump or bend by this many, about what it may change in one leap


def strain(
    net: CompiledNet, marking: Marking, box: Marking, span: PerReplica, tolerance: float
) -> PerTransition:
    """How much each rate changes within `box` of the marking and `span` of the time.

    Up to 1 is acceptable. The enabling degree is left out, since it changes as its places do.
    """
    later = net if net.time is None else replace(net, time=net.time + span)
    low, high = state_of(net, marking - box), state_of(later, marking + box)

    def bounds(name: Name | Call) -> Any:
        is_place = isinstance(name, Name) and net.wiring.slots.get(name.name, "-")[0] == "place"
        value = low.lookup(name)
        return Interval(value, high.lookup(name)) if is_place or name == TIME else value

    def of_rule(rule: Rule) -> Float[Array, "..."]:
        # Fewer tokens lift an inhibitor, so `low` and `high` are its extremes.
        arcs = rule._replace(guard=None)
        always, ever = high.enabled(arcs), low.enabled(arcs)
        if rule.guard:
            holds = enclose(Call("!=", (rule.guard, Number(0.0))), bounds, jnp)
            always, ever = always & (holds.low > 0), ever & (holds.high > 0)
        smooth: Any = 0.0
        if rule.law and rule.kind == "hazard":
            least, most, hidden = enclose(rule.law, bounds, jnp)
            change = jnp.maximum((most - least) / _SMOOTH, hidden / _ABRUPT) / tolerance
            size = reduce(jnp.maximum, map(abs, (least, most)))
            smooth = jnp.where(least == most, 0, jnp.nan_to_num(change / size, nan=jnp.inf))
        return jnp.where(always, smooth, jnp.where(ever, jnp.inf, 0))

    return low.for_all(of_rule)
