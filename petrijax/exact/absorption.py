"""The first passage to a target, in a chain that stops there."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from petrijax.exact.process import MarkingProcess
from petrijax.exact.results import ExactPassage
from petrijax.exact.traced import Mask, Path, Times
from petrijax.exact.truncation.widening import TOLERANCE
from petrijax.model import CompiledNet
from petrijax.model.expressions import Call, Expression
from petrijax.results import PASSAGE_FIGURES
from petrijax.support.arithmetic import mean_time


def stopped_at(net: CompiledNet, *conditions: Expression) -> CompiledNet:
    """The net in which nothing fires once a condition holds, so that no such marking vanishes."""
    goes_on = tuple(Call("not", (condition,)) for condition in conditions)
    rules = [
        rule._replace(guard=guards[0] if len(guards) == 1 else Call("and", guards))
        for rule in net.wiring.rules
        for guards in [(*goes_on, rule.guard) if rule.guard else goes_on]
    ]
    return replace(net, wiring=replace(net.wiring, rules=tuple(rules)))


def where_met(process: MarkingProcess, condition: Expression) -> tuple[Mask, Bool[Array, ""]]:
    """The markings in which a condition holds, and whether it is NaN in one that counts."""
    value = process.values(lambda state: state.value(condition))
    return value != 0, (process.xp.isnan(value) & process.counted).any()


def later_stays(process: MarkingProcess, closed: Mask, masses: Any) -> Any:
    """The time that these masses spend in each state, or how much of them ends in a closed one."""
    return process.ctmc.only_from(~closed).occupancy(closed * 1.0, masses[None], keeps_rare=True)[0]


def first_passage(
    process: MarkingProcess, conditions: tuple[Expression, ...], times: Times | None
) -> tuple[ExactPassage, Bool[Array, " conditions"]]:
    """The passage to the first of the `conditions`, and which of them are NaN somewhere.

    What the process does not give is zero here, and is marked as missing afterwards.
    """
    xp, wiring, zero = process.xp, process.net.wiring, process.xp.zeros(())
    found: dict[str, Any] = dict.fromkeys((*PASSAGE_FIGURES, "edge"), zero)
    is_hit = where_met(process, conditions[0])[0] & ~process.edge.sink
    if not wiring.readers_of_time:
        found = _in_the_end(process, is_hit)
    if times is not None and wiring.delayed:
        found["cdf"] = xp.zeros_like(times)
    elif times is not None:
        path: Path = process.absorbed(times, is_hit & False)
        found["cdf"] = path @ is_hit / xp.maximum(path.sum(axis=1), 1)
        if wiring.readers_of_time:
            found["edge"] = (path @ process.edge.rim).max()
    undefined = xp.stack([where_met(process, condition)[1] for condition in conditions])
    return ExactPassage(times=times, engine="exact", **found), undefined


def _in_the_end(process: MarkingProcess, is_hit: Mask) -> dict[str, Any]:
    xp, sink, ((visits, *_), closed) = process.xp, process.edge.sink, process.until_absorbed()
    is_miss, stays = closed & ~is_hit & ~sink, visits * (process.timed & ~closed)
    reached, escaped = visits @ is_hit, visits @ sink
    # An escape that widening did not make negligible is one to infinity.
    escapes = escaped > TOLERANCE * reached
    may_miss = (is_miss & process.counted).any() | escapes
    conditional = mean = stays.sum()
    if not process.net.wiring.delayed and (xp is not np or may_miss):
        # Each moment counts as far as the target is reached after it.
        conditional = later_stays(process, closed, stays) @ is_hit / xp.where(reached, reached, 1)
    return {
        "probability": mean_time(reached, reached + visits @ is_miss + escapes * escaped),
        "mean": xp.where(may_miss, np.inf, mean),
        "conditional_mean": xp.where(may_miss, xp.where(reached > 0, conditional, np.inf), mean),
        "edge": escaped,
    }
