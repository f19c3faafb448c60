"""The `StochasticPetriNet` blocks that ProM and pm4py put in PNML.

The two share the names of distributions, but neither their parameters nor the way in which a
conflict between timed transitions is settled.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

from petrijax.errors import ModelError, located
from petrijax.formats.draft import ONE, Transition
from petrijax.formats.formulas import number
from petrijax.formats.markup import Element
from petrijax.formats.pages import Pages
from petrijax.formats.source import one_of, unsupported
from petrijax.model.declaration import Delay
from petrijax.model.expressions import Call, Expression, Number

_BLOCK = "toolspecific[@tool='StochasticPetriNet']"
_AGE, _RESAMPLING, _PRESELECTION = "race (age memory)", "race (resampling)", "global preselection"
_POLICIES = ("race (enabling memory)", _AGE, _RESAMPLING, _PRESELECTION)

# The numbers of parameters that each type may have. A third is pm4py's shift.
_COUNTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("DETERMINISTIC", "EXPONENTIAL"), (1,)),
    **dict.fromkeys(("UNIFORM", "NORMAL", "WEIBULL"), (2,)),
    **dict.fromkeys(("LOGNORMAL", "GAMMA"), (2, 3)),
}
_LACKED = {
    "BETA": "beta distributions",
    "STUDENT_T": "Student's t distributions",
    "HISTOGRAM": "histograms as delays",
    "GAUSSIAN_KERNEL": "kernel density estimates as delays",
    "LOGSPLINE": "log-spline densities",
    "BERNSTEIN_EXPOLYNOMIAL": "expolynomial densities",
    **dict.fromkeys(("SINUSOIDAL_SERIES", "ARMA_SERIES"), "time series as delays"),
}
_FITTING_ERROR = 1e-6  # as a share of the width: pm4py's fit of a lower end of 0 falls just below


class Blocks:
    """Reads the block of each transition, and then applies the net's execution policy."""

    def __init__(self, pages: Pages) -> None:
        self.draft = pages.draft
        self.weights: dict[str, Expression] = {}  # of the timed transitions that state one
        blocks = pages.net.children(f".//{_BLOCK}")
        # pm4py writes version 0.2, with no block on the net and no training data.
        self.is_prom = bool(pages.net.children(_BLOCK)) or any(
            block.get("version") == "0.1" or block.children("property[@key='trainingData']")
            for block in blocks
        )
        given = _properties(pages.net)
        with located(f"line {pages.net.line}"):
            self.policy = one_of(given.get("executionPolicy", _POLICIES[0]), _POLICIES, "policy")
        if (unit := given.get("timeUnit", "unspecified")) != "unspecified":
            self.draft.about = f"{self.draft.about} Times are in {unit}.".lstrip()

    def transition(self, name: str, node: Element) -> Transition:
        given = _properties(node)
        kinds = ("UNDEFINED", "IMMEDIATE", *_COUNTS, *_LACKED)
        kind = one_of(given.get("distributionType", "UNDEFINED"), kinds, "distribution")
        weight = number(given["weight"]) if "weight" in given else None
        if kind == "IMMEDIATE":
            return Transition("weight", weight, priority=number(given.get("priority", "0")))
        if kind in _LACKED:
            raise unsupported(_LACKED[kind], kind)
        if weight:
            self.weights[name] = weight
        if kind == "UNDEFINED":
            return Transition()
        texts = given.get("distributionParameters", "").rstrip(";").split(";")
        if len(values := [number(text).value for text in texts]) not in _COUNTS[kind]:
            counts = " or ".join(map(str, _COUNTS[kind]))
            raise ModelError(f"{kind} takes {counts} parameter(s), not {len(values)}")
        if kind == "EXPONENTIAL":
            return Transition("rate", self._rate(name, Number(values[0])), ONE)
        if self.policy == _RESAMPLING:
            raise unsupported("delays that are drawn anew after every firing", _RESAMPLING)
        family, args, shift = self._delay(name, kind, values)
        if shift < 0 or (family == "uniform" and args[0] < 0):
            raise unsupported("delays that may be negative", f"{kind} {';'.join(texts):.60}")
        delay = Delay(family, tuple(map(Number, args)), Number(shift)).expression
        return Transition("delay", delay, ONE, memory="age" if self.policy == _AGE else "enabling")

    def apply_policy(self) -> None:
        """Settle how timed transitions compete, once they have their arcs."""
        transitions = self.draft.transitions
        timed = [name for name, each in transitions.items() if each.kind != "weight"]
        priorities = [
            each.priority.value
            for each in transitions.values()
            if each.kind == "weight" and isinstance(each.priority, Number)
        ] or [1]
        if self.policy == _PRESELECTION and timed:
            self._preselect({"undecided": timed}, min(priorities) - 1, "ProM's global preselection")
            return
        takers = defaultdict(list)
        for name, transition in transitions.items():
            for place in transition.inputs:
                takers[place].append(name)
        conflicts = {
            f"{place}_undecided": rivals
            for place, rivals in takers.items()
            if len(rivals) > 1 and any(name in self.weights for name in rivals)
        }
        has_weights = any(weight != ONE for weight in self.weights.values())
        if has_weights and not self.is_prom:
            self._preselect(conflicts, max(priorities), "pm4py")
        elif has_weights or not self.is_prom:
            for name in (n for rivals in conflicts.values() for n in rivals if n in self.weights):
                self.draft.note("Timed transitions race, which leaves unused the weight of", name)

    def _rate(self, name: str, value: Number) -> Expression:
        if not self.is_prom:
            return value
        self.draft.note("As in ProM, the exponential parameter is the mean delay of", name)
        return Call("/", (ONE, value))

    def _delay(self, name: str, kind: str, values: list[float]) -> tuple[str, list[float], float]:
        """Our family, its arguments and the shift."""
        match kind, values:
            case "UNIFORM", _ if self.is_prom:
                self.draft.note("As in ProM, the uniform parameters are both ends for", name)
            case "UNIFORM", [low, width]:
                self.draft.note("As in pm4py, the uniform parameters are start and width for", name)
                start = 0 if -_FITTING_ERROR * width < low < 0 else low
                return "uniform", [start, low + width], 0
            case ("DETERMINISTIC", [value]) | ("NORMAL", [value, 0]):
                return "det", [value], 0
            case "NORMAL", _:
                self.draft.note("A normal delay is drawn again while it is negative, in", name)
            case "WEIBULL", _:
                self.draft.note("The Weibull parameters are taken for shape and scale in", name)
            case ("GAMMA", [_, *_, scale]) | ("LOGNORMAL", [_, _, scale]) if scale <= 0:
                raise ModelError(f"the scale of {kind} must be above 0, got {scale}")
            case "GAMMA", [shape, *shift, scale]:
                return "gamma", [shape, 1 / scale], sum(shift)
            case "LOGNORMAL", [sigma, offset, scale]:
                return "lognormal", [math.log(scale), sigma], offset
        return kind.lower(), values, 0

    def _preselect(self, conflicts: dict[str, list[str]], priority: float, tool: str) -> None:
        """Choose by weight among the rivals of each conflict, before any delay starts.

        A conflict gets a place with one token. A timed rival gets an immediate transition, which
        holds that token for it until it has fired. The net's own tokens stay where they are.
        """
        draft, turns = self.draft, defaultdict(list)
        for conflict, rivals in conflicts.items():
            place = draft.add_place(conflict, ONE, beside=rivals[0])
            for name in rivals:
                turns[name].append(place)
        for name, places in turns.items():
            transition = draft.transitions[name]
            if transition.kind == "weight":
                transition.reads |= _one_each(places)
                continue
            chosen = draft.add_place(f"{name}_chosen", Number(0), beside=name)
            choice = Transition("weight", self.weights.get(name, ONE), priority=Number(priority))
            choice.inputs, choice.outputs = _one_each(places), {chosen: ONE}
            for place, weight in (*transition.inputs.items(), *transition.reads.items()):
                draft.connect(choice, "reads", place, weight)
            choice.inhibitors, choice.guards = transition.inhibitors, transition.guards
            transition.reads, transition.inhibitors, transition.guards = {}, {}, []
            transition.inputs[chosen] = ONE
            transition.outputs |= _one_each(places)
            draft.add_transition(f"choose_{name}", choice, beside=name)
            draft.note(
                f"As in {tool}, weights and not a race choose among timed transitions, for which "
                "places and immediate transitions are added to",
                name,
            )


def _one_each(places: Iterable[str]) -> dict[str, Expression]:
    return dict.fromkeys(places, ONE)


def _properties(node: Element) -> dict[str | None, str]:
    found = node.children(f"{_BLOCK}/property")
    return {each.get("key"): text for each in found if (text := (each.text or "").strip())}
