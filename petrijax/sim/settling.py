"""Telling whether a net has settled, and if not how long to run it next.

A run is long enough when no mean drifts between the halves of its horizon, each half is longer
than the places take to relax, no replica has lately deadlocked while others live, and every
transition that waits enabled has had the time to fire.
Only counts of events and ratios enter, so the net's time unit does not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet
from petrijax.sim.faults import Faults
from petrijax.sim.samples import Outcome
from petrijax.sim.windows import WATCHED

_FEWEST_EVENTS = 1000  # in the busiest replica, unless all deadlock
_FEWEST_SLOW_FIRINGS = 0.15  # in each replica: enough in all of them for a drift to show
_ALLOWED_WIDTH = 50  # places and transitions; a wider net's pilots get fewer events


class Verdict(NamedTuple):
    doubts: Faults
    is_short: Bool[Array, ""]  # too few events to show anything
    longer: Float[Array, ""]  # the time to try next
    is_affordable: Bool[Array, ""]


def judge(
    net: CompiledNet, outcome: Outcome, time: Array, is_pilot: Array, max_events: Array
) -> Verdict:
    """The verdict on replicas that ran for `time`.

    A measurement, whose horizon may be short by choice, is doubted only on strong evidence.
    """
    sample = outcome.sample
    means, errors = sample.split(sample.mean), sample.split(sample.stderr)
    rounding = 100 * jnp.finfo(sample.mean.dtype).eps
    false_alarms = jnp.where(is_pilot, 0.02, 1e-7)
    bound = jnp.sqrt(2 * jnp.log(sum(means[name].size + 1 for name in WATCHED) / false_alarms))

    def drifts(name: str) -> Bool[Array, " names"]:
        chance = bound * errors[f"drift {name}"] + rounding * abs(means[name])
        return abs(means[f"drift {name}"]) > chance

    wanders = means["wander"] > 1.5 * errors["wander"] + rounding * means["squares"]
    is_enabled = means["enabled"] > 0
    waits = (means["enabled"] > 0.05) & net.wiring.incidence.any(axis=0)
    firings = jnp.maximum(means["flows"], means["rates"]) * time
    doubts = {
        "drifting place": drifts("tokens") | drifts("squares") | (is_pilot & wanders),
        "drifting transition": drifts("flows"),
        "drifting measure": drifts("measures"),
        "dying": (means["died"] > 0) & is_enabled,
        "slow": is_pilot & waits & (firings < _FEWEST_SLOW_FIRINGS * means["enabled"]),
    }

    # A pilot may use a tenth of the events allowed, since the measurement is several times longer.
    width = max(len(net.marking) + len(net.rates), _ALLOWED_WIDTH)
    longest = jnp.maximum(outcome.longest, 1)
    room = max_events / 10 * _ALLOWED_WIDTH / width / longest
    growth = jnp.where(doubts["slow"].any(), 8, jnp.clip(1.2 * _FEWEST_EVENTS / longest, 2, 8))
    pace = means.get("pace", 0)
    speed = means["rates"].sum() + pace
    first = 8 / jnp.where(speed > 0, speed, 1)
    is_live = is_enabled.any() | ((pace > 0) & (means["flows"] > 0).any())
    longer = jnp.where(time > 0, time * jnp.clip(room, 2, growth), first)
    return Verdict(
        doubts,
        is_short=(time == 0) | (is_live & (longest < _FEWEST_EVENTS)),
        longer=longer,
        is_affordable=((time == 0) | (room > 2)) & (longer > time) & (64 * longer < np.inf),
    )
