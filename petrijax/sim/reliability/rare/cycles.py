"""Walks from a marking until home, steered by a guide and weighted to undo the steering."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from petrijax.errors import AnalysisError
from petrijax.model import CompiledNet
from petrijax.sim.reliability.rare.chart import NO_RETURN, PLAIN, Chart, Flags, Guide, Keys
from petrijax.sim.reliability.rare.jumps import Indices, Jumps, Markings, jumps_from, keys_of
from petrijax.sim.reliability.rare.nearness import Nearness

Sums = dict[str, Any]  # arrays by name, with the batches on their last axis

BATCHES = 64
# Work is counted, not timed, so that a key always gives one answer. A unit is some nanoseconds.
BUDGET = 4e9

_UNSTEERED = 0.04  # the share of each choice that is left to the net, in case the guide is wrong
_SLIGHT = 0.1  # a walker that has less than this share of a cycle to add may be dropped


class Walked(NamedTuple):
    """Weighted sums over the walks, in batches. `_tally` names them."""

    sums: Sums
    events: int
    failures: int
    work: float


class _Walkers(NamedTuple):
    batch: Indices
    at: Indices  # in the list of distinct markings
    weight: Float[np.ndarray, " walkers"]
    clock: Float[np.ndarray, " walkers"]  # since leaving the first marking
    was_up: Flags
    has_failed: Flags

    def only(self, kept: Flags) -> "_Walkers":
        return self if kept.all() else _Walkers(*(field[kept] for field in self))


@dataclass(frozen=True)
class Course:
    """All that walks share."""

    net: CompiledNet
    chart: Chart
    is_lost: Flags
    nearness: Nearness
    times: Float[np.ndarray, " times"]
    max_events: int
    random: np.random.Generator

    def walk(self, start: np.ndarray, guide: Guide, count: int) -> Walked:
        incidence, chart, random = self.net.wiring.incidence, self.chart, self.random
        changes, markings = keys_of(incidence), start[:, None]
        keys, has_failed = keys_of(markings), np.zeros(1, bool)
        whole = guide.on_chart[chart.find(keys)[0][0]]
        units = np.divide(1, whole, out=np.zeros(2), where=whole > 0)
        yes, zero = np.ones(count, bool), np.zeros(count)
        walkers = _Walkers(np.arange(count) % BATCHES, 0 * yes, 1 + zero, zero, yes, ~yes)
        sums: Sums = {}
        events = failures = work = 0
        for step in range(self.max_events):
            jumps = jumps_from(self.net, markings)
            is_lost = self._is_lost(keys, jumps)
            failures += int(np.count_nonzero(jumps.is_down[walkers.at] & walkers.was_up))
            walkers = self._tally(sums, walkers, jumps, is_lost, is_first=step == 0)
            walkers = walkers.only(~is_lost[walkers.at])

            targets = keys[jumps.source] + changes[jumps.fired]
            is_after = (has_failed | jumps.is_down)[jumps.source]
            values, uncharted = self._values(guide, markings, jumps, targets)
            worth = values[:, 1] * units[1] + np.where(is_after, 0, values[:, 0] * units[0])
            steered = jumps.normalised(jumps.probability * worth)
            shares = (1 - _UNSTEERED) * steered + _UNSTEERED * jumps.probability
            edge = jumps.draw(shares, walkers.at, random)
            weight = walkers.weight * (jumps.probability / shares)[edge]
            events += len(edge)
            work += (
                40 * len(edge) + 15 * len(targets) + (4000 + 3 * len(keys)) * (len(changes) + 12)
            )
            work += (uncharted + 2000 * bool(uncharted)) * (4 * self.nearness.size + len(start))

            # A steered walker hardly ever goes home; Russian roulette ends it without bias.
            survival = np.clip(weight * worth[edge] / _SLIGHT, 0.1, 1)
            goes_on = targets[edge] != chart.keys[chart.home]
            goes_on &= random.random(len(edge)) < survival
            walkers = walkers._replace(at=edge, weight=weight / survival).only(goes_on)
            if not len(walkers.at):
                return Walked(sums, events, failures, work)
            if work > BUDGET:
                break

            # Walkers that meet share the work of the next step.
            _, first, at = np.unique(
                (targets + is_after)[walkers.at], return_index=True, return_inverse=True
            )
            taken, walkers = walkers.at[first], walkers._replace(at=at)
            markings = markings[:, jumps.source[taken]] + incidence[:, jumps.fired[taken]]
            keys, has_failed = targets[taken], is_after[taken]
        raise AnalysisError(
            f"rare=True cannot be trusted here: after {step + 1:,} firings some cycles have not "
            "returned to the system's usual marking. What decides `up` is too busy, too large or "
            f"not repairable, so {PLAIN}"
        )

    def _is_lost(self, keys: Keys, jumps: Jumps) -> Flags:
        is_dead = jumps.hold == np.inf
        if (is_dead & jumps.is_up).any():
            raise AnalysisError(NO_RETURN)
        index, is_charted = self.chart.find(keys)
        return (is_dead | (self.is_lost[index] & is_charted)) & jumps.is_down

    def _values(
        self, guide: Guide, markings: Markings, jumps: Jumps, targets: Keys
    ) -> tuple[Float[np.ndarray, "edges 2"], int]:
        """The guide at the end of each edge, and for how many markings it needed their nearness."""
        index, is_charted = self.chart.find(targets)
        values = np.where(is_charted[:, None], guide.on_chart[index], guide.off_chart)
        values[is_charted & (index == self.chart.home)] = 0
        uncharted = np.flatnonzero(~is_charted & guide.to_failure)
        size = 2**21 // len(markings)  # to bound the memory
        for start in range(0, len(uncharted), size):
            edges = uncharted[start : start + size]
            changes = self.net.wiring.incidence[:, jumps.fired[edges]]
            values[edges] *= self.nearness(markings[:, jumps.source[edges]] + changes)[:, None]
        return values, len(uncharted)

    def _tally(
        self, sums: Sums, walkers: _Walkers, jumps: Jumps, is_lost: Flags, is_first: bool
    ) -> _Walkers:
        """Add each walker's stay in its marking to the sums. Means take the place of drawn times
        wherever they can."""
        at, clock = walkers.at, walkers.clock
        is_up, is_down, hold = (
            jumps.is_up[at],
            jumps.is_down[at],
            np.where(is_lost, 0, jumps.hold)[at],
        )
        is_failing = is_down & ~walkers.has_failed
        gains = {
            "life": hold * (is_up & ~walkers.has_failed),
            "up": hold * is_up,
            "failed": is_failing,
            "down": hold * is_down,
            "failures": is_down & walkers.was_up,
            "lost": is_lost[at],
        }
        if len(self.times):
            stay = hold * self.random.exponential(size=len(at)) * (not is_first)
            gains["climb"] = clock * is_failing
            gains["away squared"] = stay * (2 * clock + stay)
            down = np.flatnonzero(is_down)
            since = np.maximum(self.times[:, None] - clock[down], 0)
            weights = np.eye(BATCHES)[walkers.batch[down]] * walkers.weight[down, None]
            curves = {
                "since failure": since * is_failing[down],
                "down by": since.clip(0, stay[down]),
            }
            for name, curve in curves.items():
                sums[name] = sums.get(name, 0) + curve @ weights
            clock = clock + stay
        for name, gain in gains.items():
            sums[name] = sums.get(name, 0) + np.bincount(
                walkers.batch, walkers.weight * gain, BATCHES
            )
        return walkers._replace(
            clock=clock,
            was_up=is_up | (walkers.was_up & ~is_down),
            has_failed=walkers.has_failed | is_down,
        )
