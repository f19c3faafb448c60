"""Paths up to the next regeneration, sampled by importance and weighted by likelihood ratios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from petrijax.errors import AnalysisError
from petrijax.model import CompiledNet
from petrijax.model.firing import fire
from petrijax.sim.rare.embedded_chain import EmbeddedChain, Indices, embedded_chain
from petrijax.sim.rare.importance_function import ImportanceFunction
from petrijax.sim.rare.zero_variance import NO_RETURN, PLAIN, Flags, Keys, Subchain, ValueToGo
from petrijax.statespace import Markings, keys_of
from petrijax.support.statistics import Fields

BATCHES = 64  # enough for a standard error that is itself good to a tenth
# Work is counted, not timed, so that a key always gives one answer. A unit is some nanoseconds.
BUDGET = 4e9

_UNSTEERED = 0.04  # of each choice follows the net's own odds, so that no weight grows over 25-fold
_SLIGHT = 0.1  # a walker that has less than this share of a cycle to add may be dropped


class Walked(NamedTuple):
    """Weighted sums over the walks, in batches. `_tally` names them."""

    sums: Fields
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
class CycleSampler:
    """Samples cycles side by side. A walker is one cycle in progress."""

    net: CompiledNet
    subchain: Subchain
    is_lost: Flags
    importance: ImportanceFunction
    times: Float[np.ndarray, " times"]
    max_events: int
    random: np.random.Generator

    def walk(self, start: np.ndarray, to_go: ValueToGo, count: int) -> Walked:
        wiring, subchain, random = self.net.wiring, self.subchain, self.random
        changes, markings = keys_of(wiring.incidence), start[:, None]
        keys, has_failed = keys_of(markings), np.zeros(1, bool)
        whole = to_go.inside[subchain.find(keys)[0][0]]
        units = np.divide(1, whole, out=np.zeros(2), where=whole > 0)
        yes, zero = np.ones(count, bool), np.zeros(count)
        walkers = _Walkers(np.arange(count) % BATCHES, 0 * yes, 1 + zero, zero, yes, ~yes)
        sums: Fields = {}
        events = failures = work = 0
        for step in range(self.max_events):
            chain = embedded_chain(self.net, markings)
            is_lost = self._is_lost(keys, chain)
            failures += int(np.count_nonzero(chain.is_down[walkers.at] & walkers.was_up))
            walkers = self._tally(sums, walkers, chain, is_lost, is_first=step == 0)
            walkers = walkers.only(~is_lost[walkers.at])

            targets = keys[chain.source] + changes[chain.fired]
            is_after = (has_failed | chain.is_down)[chain.source]
            values, outside = self._values(to_go, markings, chain, targets)
            worth = values[:, 1] * units[1] + np.where(is_after, 0, values[:, 0] * units[0])
            steered = chain.normalised(chain.probability * worth)
            shares = (1 - _UNSTEERED) * steered + _UNSTEERED * chain.probability
            edge = chain.draw(shares, walkers.at, random)
            weight = walkers.weight * (chain.probability / shares)[edge]
            events += len(edge)
            # The factors are the relative costs of the array operations above.
            work += (
                40 * len(edge) + 15 * len(targets) + (4000 + 3 * len(keys)) * (len(changes) + 12)
            )
            work += (outside + 2000 * bool(outside)) * (4 * self.importance.size + len(start))

            # A steered path hardly ever regenerates; Russian roulette ends it without bias.
            survival = np.clip(weight * worth[edge] / _SLIGHT, 0.1, 1)
            goes_on = targets[edge] != subchain.keys[subchain.regeneration]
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
            markings = fire(wiring, markings[:, chain.source[taken]], chain.fired[taken])
            keys, has_failed = targets[taken], is_after[taken]
        raise AnalysisError(
            f"rare=True cannot be trusted here: after {step + 1:,} firings some cycles have not "
            "returned to the system's usual marking. What decides `up` is too busy, too large or "
            f"not repairable, so {PLAIN}"
        )

    def _is_lost(self, keys: Keys, chain: EmbeddedChain) -> Flags:
        is_dead = chain.hold == np.inf
        if (is_dead & chain.is_up).any():
            raise AnalysisError(NO_RETURN)
        index, is_inside = self.subchain.find(keys)
        return (is_dead | (self.is_lost[index] & is_inside)) & chain.is_down

    def _values(
        self, to_go: ValueToGo, markings: Markings, chain: EmbeddedChain, targets: Keys
    ) -> tuple[Float[np.ndarray, "edges 2"], int]:
        """The value to go after each edge, and how many of them lead out of the subchain."""
        index, is_inside = self.subchain.find(targets)
        values = np.where(is_inside[:, None], to_go.inside[index], to_go.outside)
        values[is_inside & (index == self.subchain.regeneration)] = 0
        outside = np.flatnonzero(~is_inside & to_go.to_failure)
        size = 2**21 // len(markings)  # to bound the memory
        for start in range(0, len(outside), size):
            edges = outside[start : start + size]
            after = fire(self.net.wiring, markings[:, chain.source[edges]], chain.fired[edges])
            values[edges] *= self.importance(after)[:, None]
        return values, len(outside)

    def _tally(
        self, sums: Fields, walkers: _Walkers, chain: EmbeddedChain, is_lost: Flags, is_first: bool
    ) -> _Walkers:
        """Add each walker's stay in its marking to the sums. Means take the place of drawn times
        wherever they can."""
        at, clock = walkers.at, walkers.clock
        is_up, is_down, hold = (
            chain.is_up[at],
            chain.is_down[at],
            np.where(is_lost, 0, chain.hold)[at],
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
