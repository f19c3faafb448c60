"""What can go wrong in a simulation: flags inside compiled code, errors outside it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from petrijax.errors import AnalysisError, LawError, fail_if, is_traced, listing
from petrijax.model import Wiring
from petrijax.model.boundedness import may_grow

Tree = TypeVar("Tree")
Faults = dict[str, Bool[Array, " names"]]  # for each kind of fault, a flag for each name


class Fault(NamedTuple):
    group: str  # a field of `Names`, "parameters", or "holders" for places and then levels
    message: str  # {} stands for the names flagged; `describe` fills in the other fields
    error: type[Exception] = AnalysisError


_BY_HAND = "pass warmup= and horizon= to average over a window of your choice"
_UNSETTLED = (
    "after the longest warm-up that max_events allows. The net {why}: use a transient or another "
    f"engine, raise max_events, or {_BY_HAND}"
)

# In order of precedence, since a cause brings its consequences with it.
KINDS = {
    "runaway": Fault(
        "levels",
        "the level of {} runs to infinity, or a flow at it is not finite; give it a min and max, "
        "guard its flows, or shorten the time",
    ),
    "arc": Fault(
        "transitions",
        "an arc weight of {} is negative or fractional in a marking that the net reaches; round "
        "it, or rule that marking out with a guard",
        LawError,
    ),
    "law": Fault(
        "transitions",
        "the rate, hazard or weight of {} is negative or not finite in a marking that the net "
        "reaches; correct it, or rule that marking out with a guard",
        LawError,
    ),
    "weightless": Fault(
        "transitions",
        "time cannot pass: the immediate transitions enabled ({}) all have weight 0 in a marking "
        "that the net reaches; give one a positive weight, or add a guard",
        LawError,
    ),
    "overflow": Fault(
        "places",
        "the tokens of {} outgrow the simulator's integers; shorten the time, or count them in "
        "larger units",
    ),
    "clocks": Fault(
        "transitions",
        "the clocks of {} may grow without bound: more run at once than there is room for, which "
        "is 2,048, or 128 under jit. If they do not, give it more servers than it ever needs, "
        "which sets that room",
    ),
    "timeless": Fault(
        "transitions",
        "time cannot pass: {instant} ({}) fire on and on. Give the loop a way out or "
        "a timed transition; if it does end, raise max_events",
    ),
    "chatter": Fault(
        "transitions",
        "time cannot pass: transitions ({}) fire on and on, in a loop or chattering about a "
        "threshold. Set the thresholds apart, or give the loop a way out or a timed transition; "
        "if it does end, raise max_events",
    ),
    "stalled": Fault(
        "levels",
        "time cannot pass: the level of {} runs to infinity, or its flows are undefined or switch "
        "without end; look at their rates and guards",
    ),
    "stiff": Fault(
        "levels",
        "a replica used up max_events in following the level of {}, whose flows are far quicker "
        "than the time asked for; shorten the time, or raise max_events",
    ),
    "exhausted": Fault(
        "transitions",
        "a replica used up max_events before its time was over, firing {}. The net may explode or "
        "be stiff: shorten the time, raise max_events, or use the exact or the fluid engine. "
        'Where places hold thousands of tokens, method="leap" (--method leap) is far quicker',
    ),
    "measure": Fault(
        "measures", "the measure {} is not finite in a marking that the net reaches", LawError
    ),
    "drifting place": Fault("holders", "the contents of {} still drift " + _UNSETTLED),
    "drifting transition": Fault("transitions", "the throughput of {} still drifts " + _UNSETTLED),
    "drifting measure": Fault("measures", "the measure {} still drifts " + _UNSETTLED),
    "dying": Fault(
        "transitions", "some replicas deadlock while others still fire {} " + _UNSETTLED
    ),
    "slow": Fault(
        "transitions",
        "the long run depends on {}, too slow beside the rest of the net to be seen firing: use "
        f"the exact engine, raise max_events, or {_BY_HAND}",
    ),
    "slow mode": Fault(
        "places",
        "the net can reach a mode in which the tokens of {} stay far from their usual level for "
        "longer than max_events allows to wait: a rare state that is slow to leave, a second "
        "stable level, or dying out. So the level seen may not be the long run: use the exact "
        f"engine, raise max_events, or {_BY_HAND}",
    ),
    "stretched": Fault(
        "transitions",
        "simulation has no gradient for the rate of {}: it moves an end of the range of its delay. "
        "Use the exact engine, or compare its values with one key",
    ),
    "zero rate": Fault(
        "transitions",
        "simulation has no gradient where the rate or weight of {} is 0, since it never fires; "
        "use a small positive value, or the exact engine",
    ),
    "zero law": Fault(
        "parameters",
        "simulation has no gradient for {} here: it moves a hazard or weight that is 0, or an "
        "expression with no derivative; use a nearby value, or the exact engine",
    ),
}

# These show that the net is wrong, where others show only that one question has no answer.
OF_THE_MODEL = ("arc", "law", "weightless", "timeless", "chatter", "stalled", "measure")


def any_fault(faults: Faults) -> Bool[Array, ""]:
    xp: Any = jnp if is_traced(faults) else np
    return xp.concatenate([np.zeros(0, bool), *faults.values()]).any()


def either(first: Faults, second: Faults) -> Faults:
    return first | {kind: first.get(kind, False) | flags for kind, flags in second.items()}


def first_faults(faults: Faults) -> Faults:
    """Of faults stacked phase by phase, those of the first phase that has any."""
    phase = jnp.argmax(jax.vmap(any_fault)(faults))
    return {kind: flags[phase] for kind, flags in faults.items()}


def check_faults(tree: Tree, faults: Mapping[str, Any], wiring: Wiring, *, throw: bool) -> Tree:
    """Return `tree` unless a fault is flagged. Call it outside compiled code, as `fail_if`."""
    flags, messages, errors = describe(faults, wiring)
    return fail_if(tree, flags, messages, throw=throw, error=errors)


def describe(
    faults: Mapping[str, Any], wiring: Wiring
) -> tuple[Bool[Array, " messages"], list[str], list[type[Exception]]]:
    """A flag, a message and a type of error for each fault that is flagged, or may be."""
    groups = wiring.names._asdict() | {"parameters": wiring.parameters}
    groups["holders"] = wiring.names.places + wiring.names.levels
    xp: Any = jnp if is_traced(faults) else np
    flags: list[Any] = [np.zeros(0, bool)]
    messages, errors = [], []
    instant = "immediate transitions" + " or delays of 0" * bool(wiring.delayed)
    for kind in sorted(faults, key=list(KINDS).index):
        names = [repr(name) for name in groups[KINDS[kind].group]]
        if xp is np:  # one message can name them all
            flagged = [names[index] for index in np.flatnonzero(faults[kind])]
            names = [listing(flagged)] if flagged else []
        flags.append(np.ones(len(names), bool) if xp is np else faults[kind])
        why = _cause_of_drift(wiring) if names and "{why}" in KINDS[kind].message else ""
        messages += [KINDS[kind].message.format(name, why=why, instant=instant) for name in names]
        errors += [KINDS[kind].error] * len(names)
    return xp.concatenate(flags), messages, errors


def _cause_of_drift(wiring: Wiring) -> str:
    if np.delete(may_grow(wiring), wiring.counters).any():
        delays = (wiring.rules[index] for index in wiring.delayed)
        names = [
            repr(wiring.names.transitions[rule.position])
            for rule in delays
            if rule.inputs and not rule.has_servers
            if all(may_grow(wiring)[place] for place, _ in rule.inputs)
        ]
        clocks = f", with ever more clocks of {listing(names)}" if names else ""
        return f"may be unbounded{clocks}, or slow to settle"
    return "is slow to settle" + (", or a level grows for ever" if wiring.names.levels else "")
