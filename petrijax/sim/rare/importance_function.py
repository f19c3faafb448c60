"""The importance function: a rough chance of failing soon, from the condition and the arcs.

The chances of an `or` add, and those of an `and` multiply. A comparison is a number of firings
from holding. The transitions that bring it nearer are its *failures* and those that set it back
its *repairs*, and each step has the odds of the one to the other. A failure that is not enabled
must first come to be, which is another condition.

In doubt the chance errs upwards: too high a chance wastes effort, but too low a one hides a way
to fail. No estimate's mean depends on it.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from petrijax.model import CompiledNet
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import COMPARISONS, Call, Expression, Name, Number, names_in
from petrijax.model.firing import enabling
from petrijax.sim.rare.regeneration_state import Survey
from petrijax.statespace import Markings

Chance = Callable[[Evaluator], Any]
Transitions = Bool[np.ndarray, " transitions"]

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_CONDITIONS = (*COMPARISONS, "and", "or", "not")
_DEEPEST = 8  # how far back to follow "this must first be enabled"; deeper adds only cost
_MOST_STEPS = 4096  # of one comparison; further ones count as that far
_CHUNK = 8192  # markings, which stay in cache


class ImportanceFunction:
    """Call it with markings. `size` counts the comparisons that this evaluates."""

    def __init__(self, net: CompiledNet, regeneration: np.ndarray, survey: Survey) -> None:
        self._net, self._survey = net, survey
        self._regeneration, self._seen = net.at(regeneration), net.at(survey.markings)
        self._names = net.names.places + net.wiring.parameters
        self._is_immediate = net.wiring.is_immediate
        self._paces = survey.paces.max(axis=1)
        nothing, sizes = np.zeros(len(net.rates), bool), []
        for depth in range(_DEEPEST):
            self.size = 0
            self._chance = self._of(net.wiring.measures[0], False, nothing, depth)
            sizes.append(self.size)
            if sizes.count(self.size) > 1 or self.size > 4 * len(net.rates) + 50:
                break

    def __call__(self, markings: Markings) -> Float[np.ndarray, " markings"]:
        chances = np.empty(markings.shape[1])
        for start in range(0, len(chances), _CHUNK):
            part = slice(start, start + _CHUNK)
            rows = *np.ascontiguousarray(markings[:, part], float), *self._net.params
            chances[part] = self._chance(_evaluator(dict(zip(self._names, rows, strict=True))))
        return np.maximum(chances, 1e-150)

    def _of(self, condition: Expression, wanted: bool, barred: Transitions, depth: int) -> Chance:
        """The chance that the condition's truth comes to be as `wanted`."""

        def joined(is_all: bool, *conditions: Expression) -> Chance:
            parts = [self._of(each, wanted, barred, depth) for each in conditions]
            join = np.multiply if is_all == wanted else np.add
            return lambda state: np.minimum(reduce(join, (part(state) for part in parts)), 1)

        match condition:
            case Call("not", (inner,)):
                return self._of(inner, not wanted, barred, depth)
            case Call("and" | "or" as op, conditions):
                return joined(op == "and", *conditions)
            case Call("==", sides):
                return joined(True, Call("<=", sides), Call(">=", sides))
            case Call("!=", sides):
                return joined(False, Call("<", sides), Call(">", sides))
            case Call(op, (Call("min" | "max" as extreme, each), bound)) if op in COMPARISONS:
                is_all = (extreme == "min") == (op in (">", ">="))
                return joined(is_all, *(Call(op, (one, bound)) for one in each))
            case Call(op, (left, right)) if op in COMPARISONS:
                op = op if wanted else _OPPOSITE[op]
                more, less = (left, right) if op in (">", ">=") else (right, left)
                excess = Call("+", (more, Call("neg", (less,))))
                return self._of_excess(excess, op in ("<", ">"), barred, depth)
        return self._of(Call("!=", (condition, Number(0.0))), wanted, barred, depth)

    def _of_excess(
        self, excess: Expression, is_strict: bool, barred: Transitions, depth: int
    ) -> Chance:
        """The chance that `excess` rises to 0, or above it if `is_strict`."""
        self.size += 1
        terms = self._terms(excess, 1.0)
        if terms is None:
            return lambda state: 1.0
        wiring = self._net.wiring
        gains = np.zeros(len(wiring.rules))
        votes: dict[float, list[Chance]] = defaultdict(list)
        for factor, term in terms:
            if isinstance(term, Name):
                gains += factor * wiring.incidence[wiring.slots[term.name][1]]
            else:
                votes[abs(factor)].append(self._vote(term, factor > 0, barred, depth))
        repairs = gains < 0
        failures = (gains > 0) & ~barred & (self._net.rates > 0)

        def steps(gain: float, value: Any) -> Any:
            needed = np.floor(-value / gain) + 1 if is_strict else np.ceil(-value / gain)
            return np.clip(needed, 0, _MOST_STEPS).astype(int)

        ways = []
        for gain in {*gains[failures], *votes}:
            chosen = np.flatnonzero(failures & (gains == gain)).tolist()
            delays = self._delays(excess, repairs, partial(steps, gain))
            odds = [self._odds(index, delays[0], barred | repairs, depth) for index in chosen]
            # Only a race against repairs gets harder as they pile up.
            is_race = not votes[gain] and not self._is_immediate[chosen].any()
            ways.append((gain, odds + votes[gain], is_race * np.log(delays[1])))

        def chance(state: Evaluator) -> Any:
            value = state.number(excess)
            total = value > 0 if is_strict else value >= 0
            if not ways or np.all(total):
                return 1.0 * total
            for gain, odds, hindrance in ways:
                needed, each = steps(gain, value), sum(one(state) for one in odds)
                with np.errstate(over="ignore"):
                    total = total + np.exp(needed * np.log(each + 1e-300) - hindrance[needed])
            return np.minimum(total, 1)

        return chance

    def _vote(self, condition: Expression, wanted: bool, barred: Transitions, depth: int) -> Chance:
        """The odds that a condition in a sum turns, where it has yet to."""
        turns = self._of(condition, wanted, barred, depth)
        return lambda state: turns(state) * (state.holds(condition) != wanted)

    def _odds(self, index: int, repair_time: float, barred: Transitions, depth: int) -> Chance:
        """The odds that a transition fires before a repair does."""
        pace = self._paces[index] * (1 if self._is_immediate[index] else repair_time)
        odds = pace or 1.0  # if it was never seen enabled
        if depth == 0:
            return lambda state: odds
        barred = barred | (np.arange(len(barred)) == index)
        wiring = self._net.wiring
        enabled = self._of(enabling(wiring.rules[index], wiring), True, barred, depth - 1)
        return lambda state: odds * enabled(state)

    def _delays(
        self, excess: Expression, repairs: Transitions, steps: Callable[[Any], Any]
    ) -> tuple[float, np.ndarray]:
        """The longest mean wait for a repair, and how many times shorter the last n waits are."""
        rates = self._survey.paces[repairs & ~self._is_immediate].sum(axis=0)
        if not rates.any():
            return self._survey.longest_stay, np.ones(_MOST_STEPS + 1)
        slowest = np.full(_MOST_STEPS + 1, np.inf)
        np.minimum.at(slowest, steps(self._seen.value(excess))[rates > 0], rates[rates > 0])
        slowest = np.minimum.accumulate(slowest)
        slowest = np.minimum(slowest, slowest[slowest < np.inf].max())
        with np.errstate(over="ignore"):
            return 1 / slowest[-1], np.cumprod([1, *slowest[1:] / slowest[-1]]).clip(max=1e300)

    def _terms(self, part: Expression, factor: float) -> list[tuple[float, Expression]] | None:
        """The multiples of places and conditions that add up to it; `None` if it is not linear."""
        if not self._varies(part):
            return []
        match part:
            case Call("neg", (inner,)):
                return self._terms(inner, -factor)
            case Call("+", parts):
                each = [self._terms(one, factor) for one in parts]
                return None if None in each else [term for one in each for term in one or ()]
            case Call("*", parts) if sum(map(self._varies, parts)) == 1:
                *constants, varying = sorted(parts, key=self._varies)
                return self._terms(
                    varying, factor * np.prod([*map(self._regeneration.value, constants)])
                )
            case Call("/", (top, bottom)) if not self._varies(bottom):
                return self._terms(top, factor / float(self._regeneration.value(bottom)))
            case Call(op) if op not in _CONDITIONS:
                return None
        return [(factor, part)] if factor else []

    def _varies(self, part: Expression) -> bool:
        return any(self._net.wiring.slots[name][0] == "place" for name in names_in(part))


def _evaluator(values: dict[str, Any]) -> Evaluator:
    return Evaluator(lambda name: values[name.name])  # type: ignore[union-attr]
