"""Telling whether a net has settled, and if not how long to run it next.

A run is long enough when no mean drifts between the halves of its horizon, each half is longer
than the places take to relax, no replica has lately deadlocked while others live, and every
transition that waits enabled has had the time to fire, in however few replicas it waits.
Only counts of events and ratios enter, so the net's time unit does not matter.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet
from petrijax.model.boundedness import measures_reading, open_counters
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.estimators.time_average import WATCHED
from petrijax.sim.faults import Faults
from petrijax.sim.kernels import event_cost
from petrijax.sim.kernels.clocks.capacity import extra_width
from petrijax.sim.kernels.states import variable_arcs
from petrijax.sim.run_length.counters import inflow_signs

_FEWEST_EVENTS = 1000  # in the busiest replica, unless all deadlock
_FEWEST_SLOW_FIRINGS = 0.15  # in each replica: enough in all of them for a drift to show
_ALLOWED_WIDTH = 50  # places and transitions; a wider net's pilots get fewer events


class Verdict(NamedTuple):
    doubts: Faults
    is_short: Bool[Array, ""]  # too few events to show anything
    longer: Float[Array, ""]  # the time to try next
    is_affordable: Bool[Array, ""]


def check_stationarity(
    net: CompiledNet,
    statistics: Statistics,
    time: Array,
    is_pilot: Array,
    is_strict: Array,
    max_events: Array,
    xp: Any,
) -> Verdict:
    """The verdict on replicas that ran for `time`, computed with the array module `xp`.

    Unless it `is_strict`, only strong evidence counts: a measurement's horizon, for one, may be
    short by choice.
    """
    sample = statistics.sample
    means, errors = sample.split(sample.mean), sample.split(sample.stderr)
    rounding = 100 * xp.finfo(sample.mean.dtype).eps
    false_alarms = xp.where(is_strict, 0.02, 1e-7)
    bound = xp.sqrt(2 * xp.log(sum(means[name].size + 1 for name in WATCHED) / false_alarms))

    def drifts(name: str) -> Bool[Array, " names"]:
        chance = bound * errors[f"drift {name}"] + rounding * abs(means[name])
        return abs(means[f"drift {name}"]) > chance

    wanders = means["wander"] > 1.5 * errors["wander"] + rounding * means["squares"]
    is_enabled = means["enabled"] > 0
    firings = xp.maximum(means["flows"], means["rates"]) * time
    waits = (means["enabled"] > 0.05) & (firings < _FEWEST_SLOW_FIRINGS * means["enabled"])
    if net.wiring.delayed:  # a timeout that is always restarted need never fire
        is_delay = np.isin(np.arange(len(net.rates)), net.wiring.delayed)
        waits = xp.where(is_delay, means["outlasts"] > 0, waits)
    # A transition lingers if some replicas have it enabled throughout, and too slowly to fire.
    # Its flows in the two halves are then correlated, which brief visits never make them.
    spread, change = (errors[name] * time for name in ("flows", "drift flows"))
    expected = means["flows"] * time
    lingers = (3 * change**2 < spread**2) & (sample.count * spread**2 + expected**2 < expected)
    # A counter may grow for ever. What must settle is whether it is still being filled.
    is_open = open_counters(net.wiring)
    is_level = np.zeros(len(net.names.levels), bool)
    _, is_fading = inflow_signs(net.wiring, means)
    moves = drifts("tokens") | drifts("squares") | (is_strict & wanders)
    has_effect = (net.wiring.fixed_incidence | variable_arcs(net.wiring)).any(axis=0)
    doubts = {
        "drifting place": xp.where(
            np.append(is_open, is_level), is_strict & xp.append(is_fading, is_level), moves
        ),
        "drifting transition": drifts("flows"),
        "drifting measure": drifts("measures") & ~measures_reading(net.wiring, is_open),
        "dying": (means["died"] > 0) & is_enabled,
        "slow": is_pilot & (waits | lingers) & has_effect,
    }

    longest = xp.maximum(statistics.longest, 1).astype(np.float32)
    room = room_to_grow(net, statistics, max_events, xp)
    growth = xp.where(doubts["slow"].any(), 8, xp.clip(1.2 * _FEWEST_EVENTS / longest, 2, 8))
    pace = means.get("pace", 0)
    speed = means["rates"].sum() + pace
    first = 8 / xp.where(speed > 0, speed, 1)
    is_live = is_enabled.any() | ((pace > 0) & (means["flows"] > 0).any())
    longer = xp.where(time > 0, time * xp.clip(room, 2, growth), first)
    return Verdict(
        doubts,
        is_short=(time == 0) | (is_live & (longest < _FEWEST_EVENTS)),
        longer=longer,
        is_affordable=((time == 0) | (room > 2)) & (longer > time) & (64 * longer < np.inf),
    )


def room_to_grow(net: CompiledNet, statistics: Statistics, max_events: Array, xp: Any) -> Array:
    """How many times longer a pilot may be than this run.

    It may use a tenth of the events allowed, since the measurement is several times longer.
    """
    width = max(event_cost(net.wiring) + extra_width(net), _ALLOWED_WIDTH)
    return max_events / 10 * _ALLOWED_WIDTH / width / xp.maximum(statistics.longest, 1)
