"""Availability, mean times and reliability, from a chain split into up and down markings."""

from dataclasses import replace
from typing import Any

from jaxtyping import Array, Bool

from petrijax.exact.distributions import pass_vanishing
from petrijax.exact.process import MarkingProcess
from petrijax.exact.results import ExactReliability
from petrijax.exact.traced import Mask, Times
from petrijax.model import CompiledNet
from petrijax.model.expressions import Call, Expression
from petrijax.model.firing import enabling
from petrijax.results import LONG_RUN_FIGURES
from petrijax.support.arithmetic import mean_time

CURVES = ("reliability", "point_availability")
SCALARS = (*LONG_RUN_FIGURES, "mttf")


def figures(
    process: MarkingProcess, condition: Expression, times: Times | None
) -> tuple[ExactReliability, tuple[Bool[Array, ""], Bool[Array, ""]]]:
    """The figures; whether the condition is NaN somewhere; and if only vanishing markings fail.

    Each small quantity is summed on its own, never found as a difference from 1.
    """
    xp, value = process.xp, process.values(lambda state: state.value(condition))
    up, down = process.timed & (value != 0), process.timed & (value == 0)
    # What the process does not give is zero here, and is marked as missing afterwards.
    found: dict[str, Any] = dict.fromkeys((*SCALARS, "edge"), xp.zeros(()))
    if not process.net.wiring.readers_of_time:
        found = _long_run(process, up, down)
    if times is not None and process.net.wiring.delayed:
        found |= dict.fromkeys(CURVES, xp.zeros_like(times))
    elif times is not None:
        for name, ends in zip(CURVES, (down, down & False), strict=True):
            path = process.absorbed(times, ends)
            found[name] = _share(xp, path, up, down)
            found["edge"] = xp.maximum(found["edge"], (path @ process.edge.rim).max())
    answer = ExactReliability(times=times, engine="exact", **found)
    is_unseen = (process.reached & (value == 0)).any() & ~(process.counted & down).any()
    return answer, ((xp.isnan(value) & process.counted).any(), is_unseen)


def _long_run(process: MarkingProcess, up: Mask, down: Mask) -> dict[str, Any]:
    long_run = process.long_run()
    available, unavailable = long_run[0] @ up, long_run[0] @ down
    failures = pass_vanishing(process.ctmc, process.inflow(long_run * up))[0] @ down
    # Let each failure cost a time of 1, and then restart the net. By the renewal-reward theorem,
    # the long-run times up and down are then in the ratio of the MTTF to 1.
    renewed = process.long_run(down)[0]
    return {
        "edge": process.xp.maximum(long_run[0] @ process.edge.rim, renewed @ process.edge.rim),
        "availability": available,
        "unavailability": unavailable,
        "mttf": mean_time(renewed @ up, renewed @ down),
        "mut": mean_time(available, failures),
        "mdt": mean_time(unavailable, failures),
        "mtbf": mean_time(process.xp.ones_like(failures), failures),
    }


def stopped_at_failure(net: CompiledNet, is_up: Expression) -> CompiledNet:
    """The net in which nothing fires once a tangible marking is down."""
    wiring = net.wiring
    # A clock outlasts a vanishing marking that is down.
    passing = [enabling(wiring.rules[index], wiring) for index in wiring.immediate]
    goes_on = Call("or", (is_up, *passing)) if passing and wiring.delayed else is_up
    rules = [
        rule
        if rule.kind == "weight"
        else rule._replace(guard=Call("and", (goes_on, rule.guard)) if rule.guard else goes_on)
        for rule in wiring.rules
    ]
    return replace(net, wiring=replace(wiring, rules=tuple(rules)))


def _share(xp: Any, path: Any, up: Any, down: Any) -> Times:
    """The probability of up, from whichever side is smaller: its derivative is the more exact."""
    return xp.where(path @ down < 0.5, 1 - path @ down, path @ up)
