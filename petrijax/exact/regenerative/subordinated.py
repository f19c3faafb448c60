"""The chain that runs while one clock does, integrated against the clock's distribution.

From the markings in which the clock starts, it gives two rows: the chance that it runs out in each
marking, and the mean stay in each. Both are linear in the starts, and are applied through one plan
of segments, so the dense matrices need not be formed.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import diags_array

from petrijax.errors import AnalysisError
from petrijax.exact import series
from petrijax.exact.ctmc import rate_matrix
from petrijax.exact.linear import Vector, factor_for_many, outflow
from petrijax.exact.regenerative.quadrature import Nodes, Quadrature
from petrijax.exact.series import Edges, EdgeValues, Segment, Series, Step, Tape
from petrijax.exact.uniformisation import GROWTH, MOST_SEGMENTS, TOLERANCE, Evolution
from petrijax.model.distributions import Distribution

Starts = Float[np.ndarray, " entries"]
Outcome = Float[np.ndarray, "2 states"]  # the stays, and the chances of running out
Arguments = Float[np.ndarray, "3"]  # a delay's two, and its shift

_BOTH = np.arange(2)
# A Chebyshev series errs in proportion to the mass at its start. So that a clock which is nearly
# always lost keeps the digits of its chance, that mass may fall only so far in one segment, until
# it is too small to matter.
_STEEPEST_FALL, _LEAST_MASS = 1e-4, 1e-40
_RARE = 1e-25  # a chance whose changes do not keep a chain from counting as settled


class Subordinated:
    """A clock's markings and the edges that leave them. Those that lose it lead to one more state.

    The chain is followed until the clock has run out but for a chance of `tail`, or it has
    settled, and is then held still. If it `is_dense`, each start's outcome is kept in a `matrix`.
    """

    def __init__(
        self,
        name: str,
        delay: Distribution,
        edges: tuple[Edges, Edges, EdgeValues],
        timed: Bool[np.ndarray, " states"],
        entries: Int[np.ndarray, " entries"],
        is_dense: bool,
        tail: float,
    ) -> None:
        self.name, self.delay, self.entries = name, delay, entries
        self.source, self.target, rates = edges
        self.timed = np.append(timed, True)
        self.evolution = Evolution(self._matrix(rates), self.timed, factor=factor_for_many)
        self.quadrature = Quadrature(delay, self.evolution.fastest)
        self._may_settle = rates.all()  # The derivative by a rate of zero never does.
        self.plan: list[tuple[Segment, Nodes]] = []
        # Random starts excite every mode, so a plan that serves them serves any.
        probes = np.random.default_rng(0).exponential(size=(len(entries), 1))
        probes = np.eye(len(entries)) if is_dense else probes / probes.sum()
        outcome = self._lay_plan(self._placed(probes), tail)
        self.matrix = np.maximum(self._filled(outcome)[:, :-1], 0) if is_dense else None

    def shortened(self, tail: float) -> "Subordinated":
        """The chain of a delay that is cut off at this chance, if that saves most of the work."""
        jumps = (self.delay.shift + self.quadrature.horizon(tail)) * self.evolution.fastest
        if 3 * (jumps + 50) > sum(segment.weights.shape[1] for segment, _ in self.plan):
            return self
        short = copy.copy(self)
        short.plan = []
        short._lay_plan(self._placed(np.ones(len(self.entries)) / len(self.entries)), tail)
        short.plan[-1][0].weights[0] = 0  # It fires at the cut, so that no mass is made or lost.
        return short

    def run(self, starts: Starts) -> Outcome:
        if self.matrix is not None:
            return self.matrix @ starts
        return self._filled(self._follow(starts)[0])[:, :-1]

    def pull(self, values: Outcome) -> Starts:
        """The transpose of `run`."""
        if self.matrix is not None:
            return np.tensordot(values, self.matrix)
        values, value = self._unfilled(values)[0], np.zeros(len(self.timed))
        for segment, _ in reversed(self.plan):
            value = segment.pull(np.vstack([values, value]))
        return value[self.entries]

    def tangent(self, starts: Starts, rates: EdgeValues, arguments: Arguments) -> Outcome:
        """The outcome's change with changes of the edges' rates and the delay's arguments."""
        outcome, tape = self._follow(starts)
        dq = self._matrix(rates)
        dq_t = (dq - diags_array(outflow(dq))).T
        change, dp = np.zeros_like(outcome), np.zeros(len(self.timed))
        for segment, start in tape if rates.any() else ():
            changes, _ = segment.run(dp, (dq_t @ spent for spent in segment.exposures(start)))
            change, dp = change + changes[:-1], changes[-1]
        if arguments.any():
            change += np.tensordot(arguments, self._by_arguments(tape), 1)
        return self._filled(change, dq_t @ self._filled(outcome)[0])[:, :-1]

    def adjoint(self, starts: Starts, values: Outcome) -> tuple[EdgeValues, Arguments]:
        """The gradient of sum(values * outcome) in the edges' rates and the delay's arguments."""
        (outcome, tape), (values, worth) = self._follow(starts), self._unfilled(values)
        by_edge = series.adjoint(tape, self.source, self.target, values)[0]
        by_edge += self._filled(outcome)[0, self.source] * (worth[self.target] - worth[self.source])
        return by_edge, np.tensordot(self._by_arguments(tape), values)

    def _follow(self, starts: Starts) -> tuple[Outcome, Tape]:
        p, tape, outcome = self._placed(starts), [], np.zeros((2, len(self.timed)))
        for segment, _ in self.plan:
            tape.append((segment, p))
            outputs, _ = segment.run(p)
            outcome, p = outcome + outputs[:-1], outputs[-1]
        return outcome, tape

    def _by_arguments(self, tape: Tape) -> Float[np.ndarray, "3 2 states"]:
        pairs = zip(tape, self._slopes, strict=True)
        changes = sum(segment._replace(weights=w).run(start)[0] for (segment, start), w in pairs)
        return np.reshape(changes, (3, 2, -1))

    @cached_property
    def _slopes(self) -> list[Float[np.ndarray, "6 terms"]]:
        """For each segment, the weights' derivatives: a longer delay lets the chain run on."""
        slopes, now = [], -float(self.delay.shift)
        for segment, (draws, chances) in self.plan:
            moves = self.quadrature.slopes(draws) * chances
            rows = [moves @ segment.series.weights(draws - now, order) for order in (0, 1)]
            slopes.append(np.stack(rows, axis=1).reshape(6, -1))
            now += segment.series.span
        return slopes

    def _lay_plan(self, p: Any, tail: float) -> Any:
        """Choose segments on which the series hold for the starts `p`, and give their outcome."""
        evolution, quadrature = self.evolution, self.quadrature
        mean, now, covered = float(self.delay.mean), -float(self.delay.shift), -np.inf
        breaks, outcome = quadrature.breaks(quadrature.horizon(tail)), np.zeros((2, *p.shape))
        self._check_tail()
        trusted, growth = np.inf, 1.0
        # A factorisation is paid for only once here. Its solves cost more, the denser the graph.
        degree = evolution.rates.nnz / len(p)
        break_even = min(evolution.break_even, 1_000 + 400 * degree**2)
        for _ in range(MOST_SEGMENTS):
            ahead = breaks[0] - now
            span = min(trusted, GROWTH * (now + float(self.delay.shift)), ahead)
            implicit = span * evolution.fastest > break_even
            if not implicit:
                span = min(ahead, evolution.most_jumps / evolution.fastest)
            end = breaks[0] if span == ahead else now + span
            segment, nodes = self._segment(implicit, now, end, covered)
            allowed = TOLERANCE * np.array([mean, 1, 1])
            # The weights alone may show that the density is too steep, before any factorisation.
            is_good: Any = not implicit or np.all(np.abs(segment.weights[:, -4:]).max(1) < allowed)
            if is_good:
                if implicit:
                    segment = segment._replace(series=evolution.implicit(end - now))
                outputs, errors = segment.run(p)
                is_good = not implicit or (np.all(errors < allowed) and _is_gentle(p, outputs[-1]))
            if not is_good:
                trusted, growth = span / 4, 1.0
                continue
            self.plan.append((segment, nodes))
            is_settled = self._may_settle and _is_settled(
                p, outputs[-1], span / max(mean, span, 1e-300)
            )
            outcome, p, now, covered = outcome + outputs[:-1], outputs[-1], end, end
            growth = min(1.5 * growth, GROWTH) if implicit else 1.0
            trusted = trusted * growth if implicit else trusted + span / 2
            breaks = [each for each in breaks if each > now]
            if is_settled or not breaks:
                self.plan.append(self._held_still(now))
                return outcome + self.plan[-1][0].run(p)[0][:-1]
        raise AnalysisError(
            f"transition {self.name!r}: the net keeps oscillating over too many firings within "
            "this delay for the exact engine; use simulation (pj.sim, --engine sim)"
        )

    def _segment(
        self, implicit: bool, now: float, end: float, covered: float
    ) -> tuple[Segment, Nodes]:
        """The segment between two draws. An implicit one lacks its step as yet."""
        span, rate = end - now, self.evolution.fastest
        if implicit:
            expansion = Series(self._still, span)
            cuts = span * np.append(0.5 ** np.arange(24), np.arange(1, 16) / 16)
        else:
            # In the root of the mean, every Poisson weight is a bump of the same width.
            expansion = self.evolution.explicit(span)
            cuts = np.arange(np.sqrt(rate * span)) ** 2 / rate
        draws, chances = nodes = self.quadrature.nodes(covered, end, now + cuts)
        offsets = np.append(draws - now, span)
        stays = np.append(chances, self.quadrature.survival(end)) @ expansion.weights(offsets, -1)
        points = expansion.weights(offsets)
        return Segment(
            expansion, np.array([stays, chances @ points[:-1], points[-1]]), _BOTH
        ), nodes

    def _held_still(self, now: float) -> tuple[Segment, Nodes]:
        """The rest of the delay, which a heavy tail may give much of the mean."""
        draws, chances = nodes = self.quadrature.nodes(now, np.inf)
        weights = np.array([[chances @ (draws - now)], [chances.sum()], [1]])
        return Segment(Series(self._still, np.inf, 0.0), weights, _BOTH), nodes

    def _check_tail(self) -> None:
        draws, chances = self.quadrature.nodes(-np.inf, np.inf)
        missed = abs(chances @ draws + self.delay.shift - self.delay.mean)
        if not missed <= 1e-7 * self.delay.mean:
            raise AnalysisError(
                f"transition {self.name!r}: the tail of its delay is too heavy to be integrated, "
                "as part of the mean lies beyond the range of floating-point numbers"
            )

    @property
    def _still(self) -> Step:
        return Step(self.timed, None, None, 0.0, 0.0)

    def _matrix(self, rates: EdgeValues) -> Any:
        size = len(self.timed)
        return rate_matrix(self.source, self.target, rates, range(size), size)

    def _placed(self, starts: Any) -> Any:
        p = np.zeros((len(self.timed), *starts.shape[1:]))
        p[self.entries] = starts
        return p

    def _filled(self, outcome: Any, source: Any = 0.0) -> Any:
        """The outcome with the stays in vanishing states, which `source` feeds as well."""
        if self.timed.all():
            return outcome
        inflow, outcome = self.evolution.rates.T @ outcome[0] + source, outcome.copy()
        inflow[self.timed] = 0
        outcome[0, ~self.timed] = self.evolution.passage.solve(inflow)[~self.timed]
        return outcome

    def _unfilled(self, values: Outcome) -> tuple[Outcome, Vector]:
        """The transpose of `_filled`: the values of the outcome, and of the source."""
        values = np.pad(values, [(0, 0), (0, 1)])
        worth = values[0] * ~self.timed
        if not self.timed.all():
            worth = self.evolution.passage.solve(worth, True) * ~self.timed
            values[0] += self.evolution.rates @ worth
        return values * self.timed, worth


def _is_gentle(before: Any, after: Any) -> bool:
    start, end = (np.abs(p[:-1]).sum(axis=0) for p in (before, after))
    return bool(np.all((end >= _STEEPEST_FALL * start) | (start < _LEAST_MASS)))


def _is_settled(before: Any, after: Any, share: float) -> bool:
    """Whether no state would change within the mean delay, of which this was a `share`."""
    change = np.abs(after - before)[:-1] / (np.abs(before[:-1]) + _RARE)
    return bool(change.max() < TOLERANCE * share)
