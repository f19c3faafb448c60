"""Finding how long a net takes to settle, by pilot runs of growing length.

Each run warms up for a quarter of its length and compares the two halves of the rest. It is long
enough when nothing drifts between them, no replica has lately deadlocked, and every transition
that waits enabled has had the time to fire. Only counts of events and ratios enter, so the net's
time unit does not matter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.faults import Faults, any_fault
from petrijax.sim.samples import Outcome, Sample, counter_type
from petrijax.sim.staging import iterate, tuned_jit
from petrijax.sim.windows import WATCHED

REPLICAS = 512
_FEWEST_EVENTS = 1000  # in the busiest replica, unless all deadlock
_FEWEST_SLOW_FIRINGS = 0.15  # in each replica: enough in all of them for a drift to show
_MOST_ROUNDS = 100


class Pilot(NamedTuple):
    time: Float[Array, ""]
    longest: Int[Array, ""]  # the events of the busiest replica in that time
    events: Array
    faults: Faults


class _Round(NamedTuple):
    time: Float[Array, ""]
    number: Int[Array, ""]
    events: Array


def find_warmup(
    run: Callable[[Array, Array], Outcome], net: CompiledNet, max_events: Array, must_settle: bool
) -> Pilot:
    """Repeat `run(warmup, horizon)` for longer until the net has settled, or cannot be afforded.

    Unless it `must_settle`, a run need only be long enough to show the net's time scale.
    """

    def run_round(now: _Round, _: Any) -> tuple[_Round, Pilot, Array]:
        return _judge(must_settle, net, now, run(now.time / 4, now.time * 0.75), max_events)

    # The first run takes no time: it only shows the rates that the net starts with.
    return iterate(run_round, _Round(jnp.zeros(()), jnp.int32(0), jnp.zeros((), counter_type())))


def drift_faults(sample: Sample, false_alarms: float) -> Faults:
    """What differs between the halves of the horizon by more than chance and rounding."""
    means, errors = sample.split(sample.mean), sample.split(sample.stderr)
    bound = math.sqrt(2 * math.log(sum(means[name].size + 1 for name in WATCHED) / false_alarms))

    def drifts(name: str) -> Bool[Array, " names"]:
        rounding = 100 * jnp.finfo(sample.mean.dtype).eps * abs(means[name])
        return abs(means[f"drift {name}"]) > bound * errors[f"drift {name}"] + rounding

    return {
        "drifting place": drifts("tokens") | drifts("squares"),
        "drifting transition": drifts("flows"),
        "drifting measure": drifts("measures"),
        "dying": (means["died"] > 0) & (means["enabled"] > 0),
    }


@tuned_jit
def _judge(
    must_settle: bool, net: CompiledNet, now: _Round, outcome: Outcome, max_events: Array
) -> tuple[_Round, Pilot, Array]:
    means = outcome.sample.split(outcome.sample.mean)
    is_alive = (means["enabled"] > 0).any()
    matters = (means["enabled"] > 0.05) & net.wiring.incidence.any(axis=0)
    firings = jnp.maximum(means["flows"], means["rates"]) * now.time
    doubts = drift_faults(outcome.sample, false_alarms=0.02)
    doubts["slow"] = matters & (firings < _FEWEST_SLOW_FIRINGS * means["enabled"])
    doubts = {kind: flags & must_settle for kind, flags in doubts.items()}

    # Choosing a warm-up may cost a tenth of the events allowed, and less on a wide net.
    width = len(net.marking) + len(net.rates)
    longest = jnp.maximum(outcome.longest, 1)
    room = max_events / 10 * min(50 / max(width, 1), 1) / longest
    is_short = is_alive & (outcome.longest < _FEWEST_EVENTS)
    growth = jnp.clip(1.2 * _FEWEST_EVENTS / longest, jnp.where(doubts["slow"].any(), 8, 2), 8)
    first = 1 / jnp.where(is_alive, means["rates"].sum(), 1)
    longer = jnp.where(now.number == 0, first, now.time * jnp.clip(room, 2, growth))
    wants_more = is_short | any_fault(doubts) | (now.number == 0)
    can_afford = (
        ((room > 2) | (now.number == 0)) & (now.number < _MOST_ROUNDS) & (64 * longer < np.inf)
    )
    again = wants_more & can_afford & ~any_fault(outcome.faults)

    events = now.events + outcome.events
    pilot = Pilot(now.time, outcome.longest, events, outcome.faults | doubts)
    return _Round(longer, now.number + 1, events), pilot, again
