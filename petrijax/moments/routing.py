"""Which immediate transitions the moments cover, and the net that is left without their places.

They must be in free choice: each takes one token from one place, which is therefore empty whenever
time passes. A token that enters such a place is routed on at random, whatever other tokens do, so
the immediate firings form a multitype branching process.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import shortest_path

from petrijax.errors import AnalysisError
from petrijax.model import Rule, Wiring

_MOST_GATED = 6  # transitions out of one place; every pattern of open and shut gates is listed


@dataclass(frozen=True, eq=False)
class Routing:
    """The static part of the branching process. Its types are the `places`."""

    places: tuple[int, ...]
    takes: Bool[np.ndarray, "types transitions"]  # the immediate transitions out of each place
    leads_to: Bool[np.ndarray, "types types"]  # by one firing or more
    # The gated transitions out of each place; a shorter row is padded with -1.
    gated: Int[np.ndarray, "types gates"]
    # Bit b of a pattern's number says whether each place's gate b is open.
    may_fire: Bool[np.ndarray, "patterns transitions"]
    is_dependent: Bool[np.ndarray, " types"]  # whether the choice reads the marking
    # What each firing changes, if every routed token then takes one fixed way out. The routing
    # places' rows are zero, and the columns span exactly the changes between tangible markings.
    incidence: Int[np.ndarray, "places transitions"]

    def reached_by(self, tokens: Int[np.ndarray, "places *n"]) -> Bool[np.ndarray, "types *n"]:
        """The routing places that these tokens are in, or may come to."""
        is_marked = tokens[list(self.places)] > 0
        return is_marked | (self.leads_to.T @ is_marked)


def is_gated(rule: Rule) -> bool:
    return bool(rule.inhibitors or rule.guard)


@lru_cache(maxsize=64)
def routing(wiring: Wiring) -> Routing:
    """Raises `AnalysisError` for an immediate transition that is not covered."""
    choices = _choices(wiring)
    places = tuple(choices)
    takes = (wiring.pre[list(places)] > 0) & wiring.is_immediate
    gates = [[rule.position for rule in rules if is_gated(rule)] for rules in choices.values()]
    width = max(map(len, gates), default=0)
    gated = np.array([row + [-1] * (width - len(row)) for row in gates], np.int32)
    may_fire = np.zeros((2**width, len(wiring.rules)), bool)
    for rules, row in zip(choices.values(), gates, strict=True):
        for pattern in range(2**width):
            shut = [position for bit, position in enumerate(row) if not pattern >> bit & 1]
            enabled = [rule for rule in rules if rule.position not in shut]
            top = max(rule.priority for rule in enabled)
            may_fire[pattern, [rule.position for rule in enabled if rule.priority == top]] = True
    is_live = may_fire.sum(axis=0) > 0
    steps = (takes & is_live) @ (wiring.post[list(places)] > 0).T
    found = Routing(
        places,
        takes,
        leads_to=steps @ np.isfinite(shortest_path(steps.astype(float))) if places else steps,
        gated=gated.reshape(len(places), width),
        may_fire=may_fire,
        is_dependent=takes @ np.array([bool(_reads(wiring, r)) for r in wiring.rules], bool),
        incidence=_routed_incidence(wiring, choices, is_live),
    )
    for rule in wiring.rules:
        if rule.kind != "weight":
            check_arrival(wiring, found, wiring.post[:, rule.position])
    return found


def check_arrival(wiring: Wiring, found: Routing, tokens: Int[np.ndarray, " places"]) -> None:
    """Refuse a choice that reads a place which may change between these tokens' arrival and it."""
    places, is_reached = list(found.places), found.reached_by(tokens)
    fires = (is_reached @ found.takes) & found.may_fire.any(axis=0)
    is_alone = tokens[places].sum() <= 1 and (wiring.post[places][:, fires].sum(axis=0) <= 1).all()
    for kind in np.flatnonzero(is_reached & found.is_dependent):
        earlier = fires & (found.leads_to[:, kind] @ wiring.post[places] > 0) if is_alone else fires
        earlier |= fires & (wiring.post[places[kind]] > 0)
        is_changed = np.count_nonzero(wiring.incidence[:, earlier], axis=1) > 0
        is_changed[places] = is_reached & (not is_alone)
        for rule in (wiring.rules[position] for position in np.flatnonzero(found.takes[kind])):
            for place in filter(is_changed.__getitem__, sorted(_reads(wiring, rule))):
                name = wiring.names.places[place]
                raise _refusal(
                    wiring, rule, f"reads {name!r}, which immediate firings may change before it"
                )


def _choices(wiring: Wiring) -> dict[int, list[Rule]]:
    """The immediate transitions by their input place."""
    choices: dict[int, list[Rule]] = {}
    for rule in (wiring.rules[position] for position in wiring.immediate):
        if [weight for _, weight in rule.inputs] != [1]:
            raise _refusal(wiring, rule, "does not take exactly one token")
        choices.setdefault(rule.inputs[0][0], []).append(rule)
    for place, rules in choices.items():
        gated, name = list(filter(is_gated, rules)), wiring.names.places[place]
        if len(gated) == len(rules):
            raise _refusal(wiring, gated[0], f"has a condition, so tokens may wait in {name!r}")
        if len(gated) > _MOST_GATED:
            raise _refusal(wiring, gated[-1], f"is one of over {_MOST_GATED} with a condition")
        for first, second in combinations(gated, 2):  # their gates are taken to be independent
            if _gate_reads(wiring, first) & _gate_reads(wiring, second):
                raise _refusal(wiring, second, "has a condition on the same place as its rival")
    return choices


def _routed_incidence(
    wiring: Wiring, choices: dict[int, list[Rule]], is_live: Bool[np.ndarray, " transitions"]
) -> Int[np.ndarray, "places transitions"]:
    incidence = wiring.incidence * (is_live | ~wiring.is_immediate)
    pending = dict(choices)
    while pending:
        exits = {
            place: rule
            for place, rules in pending.items()
            for rule in rules
            if is_live[rule.position] and not any(output in pending for output, _ in rule.outputs)
        }
        if not exits:
            trapped = next(r for rules in pending.values() for r in rules if is_live[r.position])
            raise AnalysisError(endless(wiring.names.transitions[trapped.position]))
        for place, rule in exits.items():
            incidence = incidence + np.outer(incidence[:, rule.position], incidence[place])
            del pending[place]
    return incidence


def endless(transition: str) -> str:
    return (
        f"immediate transition {transition!r} leads to a loop of immediate firings that need not "
        "end, so time may never pass"
    )


def _gate_reads(wiring: Wiring, rule: Rule) -> set[int]:
    return wiring.places_in(rule.guard) | {place for place, _ in rule.inhibitors}


def _reads(wiring: Wiring, rule: Rule) -> set[int]:
    return _gate_reads(wiring, rule) | wiring.places_in(rule.law)


def _refusal(wiring: Wiring, rule: Rule, reason: str) -> AnalysisError:
    return AnalysisError(
        f"immediate transition {wiring.names.transitions[rule.position]!r} {reason}; the moments "
        "cover immediate transitions in free choice only, so use pj.fluid, pj.exact or pj.sim "
        "(--engine fluid, exact or sim)"
    )
