"""The likelihood of a log: Σ log(rate of each firing) − ∫ total rate dt, as a sum of terms.

One replay reduces the log to what each term needs. A term gives its log-likelihood, and the numbers
of firings that it expects in some cells; those are Poisson or multinomial, so that Fisher's
information is Σ ∇e ∇eᵀ / e (Andersen, Borgan, Gill and Keiding, 1993).

All is in NumPy, whose 64 bits a sum over millions of firings needs whatever JAX is set to.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from petrijax.errors import ModelError
from petrijax.fit.data.firings.clocks import check_ages, clocks_of
from petrijax.fit.data.firings.log import END, Log
from petrijax.fit.data.firings.replay import replay
from petrijax.fit.data.firings.spells import Points, joined, places_read, waits
from petrijax.model import CompiledNet, Net, Rule
from petrijax.model.expressions import names_in, reads_time

PerTransition = Float[np.ndarray, " transitions"]
Evaluated = tuple[float, Float[np.ndarray, "..."]]


class Term(NamedTuple):
    """`positions` are the transitions along the first axis of its cells, or the one of them all."""

    evaluate: Callable[[CompiledNet], Evaluated]
    positions: list[int]
    reads: Collection[str]  # the free names on which it may depend


class Likelihood(NamedTuple):
    terms: list[Term]
    counts: PerTransition
    mean_marking: Float[np.ndarray, " places"]
    duration: float


class _Rates(NamedTuple):
    """Transitions whose rates are their entries in the net's, times something known."""

    positions: list[int]
    counts: Float[np.ndarray, " positions"]
    exposures: Float[np.ndarray, " positions"]
    constant: float

    def evaluate(self, net: CompiledNet) -> Evaluated:
        rates = np.asarray(net.rates)[self.positions]
        expected = rates * self.exposures
        return self.constant + np.sum(xlogy(self.counts, rates) - expected), expected


class _Hazard(NamedTuple):
    rule: Rule
    firings: Points
    waits: Points

    def evaluate(self, net: CompiledNet) -> Evaluated:
        expected = self.waits.weights * self.waits.state(net).rate(self.rule)
        logs = self.firings.weights * np.log(self.firings.state(net).rate(self.rule))
        return logs.sum() - expected.sum() if (expected >= 0).all() else -np.inf, expected


class _Choices(NamedTuple):
    """How often each immediate transition was chosen, in each vanishing marking."""

    chosen: Points

    def evaluate(self, net: CompiledNet) -> Evaluated:
        weights = np.asarray(self.chosen.state(net).weights())[list(net.wiring.immediate)]
        chances, counts = weights / weights.sum(axis=0), self.chosen.weights
        value = xlogy(counts, chances).sum() if (weights >= 0).all() else -np.inf
        return value, chances * counts.sum(axis=0)


@np.errstate(all="ignore")
def likelihood_of(net: Net, log: Log, free: Collection[str]) -> Likelihood:
    """The terms, for any values of the `free` names. Integrals over time suit the net's own."""
    compiled, wiring = net.compile().on_host(), net.wiring
    reads = [
        {each.name, *names_in(rule.law or each.timing)} & set(free)
        for each, rule in zip(net.declaration.transitions, wiring.rules, strict=True)
    ]
    timed = [rule for rule in wiring.rules if rule.kind in ("rate", "hazard")]
    is_plain = {rule.position: set(names_in(rule.law)).isdisjoint(free) for rule in timed}
    unit = replace(compiled, rates=np.ones(len(wiring.rules)))  # type: ignore[arg-type]
    # Without a start, the first firing only tells when the observation began.
    is_counted = (log.fired != END) & (log.knows_start | ~log.is_first)
    exposures, constant, token_time = np.zeros(len(wiring.rules)), 0.0, np.zeros(len(net.places))
    parts: dict[Any, list[Any]] = {}
    for rows, state, is_vanishing, _ in replay(compiled, log):
        begins, ends, fired = log.begins[rows], log.times[rows], log.fired[rows]
        token_time += state.marking @ (ends - begins)
        for rule in timed:
            index, has_fired = rule.position, (fired == rule.position) & is_counted[rows]
            is_timely = reads_time(rule.law, rule.guard)
            if is_timely or not is_plain[index]:
                waited = waits(compiled, rule, state.marking, begins, ends)  # type: ignore[arg-type]
            if not is_plain[index]:
                firings = _points(state, [rule], has_fired, np.ones(len(fired)))
                parts.setdefault(index, []).append((firings, waited))
                continue
            bases = np.broadcast_to(
                replace(unit, time=state.net.time).at(state.marking).rate(rule), ends.shape
            )
            constant += np.log(bases[has_fired]).sum()
            if is_timely:
                exposures[index] += np.sum(waited.weights * waited.state(unit).rate(rule))
            else:
                exposures[index] += np.sum(bases * (ends - begins), where=ends > begins)
        if wiring.immediate:
            rules = [wiring.rules[index] for index in wiring.immediate]
            chosen = np.equal.outer(wiring.immediate, fired).astype(float)
            choices = _points(state, rules, is_vanishing & (fired != END), chosen)
            parts.setdefault("choices", []).append(choices)
        for index in wiring.delayed:
            clocks = np.minimum(state.clocks(wiring.rules[index]), 2).astype(np.int8)
            parts.setdefault(index, []).append(np.broadcast_to(clocks, ends.shape))

    counts = np.bincount(log.fired[is_counted], minlength=len(wiring.rules)).astype(float)
    plain = [index for index in is_plain if is_plain[index]]
    terms = [Term(_Rates(plain, counts[plain], exposures[plain], constant).evaluate, plain, free)]
    for rule in (rule for rule in timed if not is_plain[rule.position]):
        hazard = _Hazard(rule, *map(joined, zip(*parts.pop(rule.position), strict=True)))
        terms.append(Term(hazard.evaluate, [rule.position], reads[rule.position]))
    if wiring.immediate:
        terms.append(
            Term(_Choices(joined(parts["choices"])).evaluate, list(wiring.immediate), free)
        )
    for index in wiring.delayed:
        terms += _delay(compiled, log, index, np.concatenate(parts[index]), reads[index])
    duration = float(np.sum(log.times - log.begins))
    return Likelihood(terms, counts, token_time / duration, duration)


def _points(state: Any, rules: list[Rule], mask: Any, weights: Any) -> Points:
    places = places_read(state.net.wiring, rules)
    is_timely = any(reads_time(rule.law, rule.guard) for rule in rules)
    times = state.net.time[mask] if is_timely else None
    return Points(places, state.marking[places][:, mask], times, weights[..., mask]).merged()


def _delay(net: CompiledNet, log: Log, index: int, running: Any, reads: set[str]) -> list[Term]:
    """A delay that is not fitted has no term, as it may have no density. It is only checked."""
    rule, name = net.wiring.rules[index], net.names.transitions[index]
    obstacle = "its guard reads the time" if reads_time(rule.guard) else ""
    if (running > 1).any():
        line = log.lines[np.argmax(running > 1)]
        obstacle = f"before row {line} it has several clocks, and a log does not say which fires"
    if obstacle and reads:
        raise ModelError(f"the delay of transition {name!r} cannot be fitted: {obstacle}")
    if obstacle:
        return []
    clocks = clocks_of(rule, log, running > 0)
    check_ages(net, clocks, log.resolution, is_fitted=bool(reads))
    return [Term(clocks.evaluate, [index], reads)] if reads else []
