"""The course of an inhomogeneous chain from time 0, on the host."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from petrijax.errors import AnalysisError
from petrijax.exact.ctmc import rate_matrix
from petrijax.exact.inhomogeneous import switches
from petrijax.exact.inhomogeneous.equation import Equation, Rates, State
from petrijax.exact.inhomogeneous.laws import Laws, Table, Times, may_act, without_time
from petrijax.exact.inhomogeneous.runge_kutta import DormandPrince, Radau
from petrijax.exact.linear import reachable
from petrijax.exact.process import has_invalid_arc, invalid_laws
from petrijax.model import CompiledNet
from petrijax.model.expressions import TIME, Name
from petrijax.statespace import Graph

# The error allowed in a step, relative to each probability, and beside that. A thousand steps then
# stay within 1e-6 even if their errors all add up.
RELATIVE, ABSOLUTE = 1e-9, 1e-14
MOST_STEPS = 200_000  # beyond those that end at a switch or an output
MOST_IMPLICIT_STATES = 5_000  # beyond it, one factorisation may take minutes and gigabytes
# Rates are read from this share of the horizon on, as a Weibull hazard may be infinite at 0.
_EARLIEST = 1e-60
_PRESENT = 1e-13  # a probability that rounding cannot have made


class Wanted(NamedTuple):
    """The derivatives to find, in the order of their columns."""

    parameters: tuple[str, ...] = ()
    rates: bool = False
    times: bool = False


class Course(NamedTuple):
    """`faults` flags the transitions with invalid arcs or laws, and those in timeless loops."""

    states: Float[np.ndarray, "times rows columns"]
    reached: Bool[np.ndarray, " states"]
    faults: Bool[np.ndarray, "3 transitions"]


class _Faulty(Exception):
    """The net has turned out to have no meaning, as its flags say."""


@np.errstate(all="ignore")  # A step that overflows is taken again, and an invalid law is flagged.
def follow(
    net: CompiledNet,
    graph: Graph,
    times: Times,
    gains: Float[np.ndarray, "counters edges"],
    ends: Bool[np.ndarray, " states"] | None,
    *,
    wanted: Wanted,
) -> Course:
    """The state at each time, with its stays in vanishing markings unless it absorbs in `ends`."""
    if not np.isfinite([*times, *net.rates, *net.params]).all():
        raise AnalysisError("a rate, a parameter or a time is not a number")
    is_used = graph.transition < len(net.wiring.rules)
    if ends is not None:
        is_used &= ~ends[graph.source]
    graph = Graph(graph.markings, *(each[is_used] for each in graph[1:]))
    solver = _Integration(net, graph, gains[:, is_used], wanted, times.max())
    states = np.zeros((len(times), len(solver.equation.holds), len(solver.sizes) + wanted.times))
    with contextlib.suppress(_Faulty):
        for time in solver.run(np.unique(times)):
            states[times == time] = solver.output(time, ends is None)
    return Course(states, *solver.findings())


class _Integration:
    def __init__(
        self, net: CompiledNet, graph: Graph, gains: Any, wanted: Wanted, horizon: float
    ) -> None:
        self.net, self.graph, self.wanted, self.horizon = net, graph, wanted, horizon
        self.static = replace(net, wiring=without_time(net.wiring)).at(graph.markings.astype(int))
        timed, rates = ~np.asarray(self.static.vanishing()), np.asarray(net.rates)
        self.laws = Laws(net, graph, [Name(name) for name in wanted.parameters])
        self.equation = Equation(graph, self.laws, rates, timed, gains)
        if wanted.times:
            self.by_time = Equation(graph, Laws(net, graph, [TIME]), rates, timed, gains)
        values = [net.params[net.wiring.slots[name][1]] for name in wanted.parameters]
        sizes = np.abs(np.array([1.0, *values, *(rates if wanted.rates else ())]))
        self.sizes = np.where(sizes > 0, sizes, 1)
        self.state: State = np.zeros((len(self.equation.holds), len(sizes)))
        self.is_undefined = np.zeros(len(sizes), bool)
        self.faults = np.zeros((3, len(rates)), bool)
        self.peaks = np.zeros(self.laws.table(np.zeros(1)).shape[1])
        self.explicit, self.implicit = DormandPrince(), Radau()
        # An implicit step costs about this many explicit ones.
        self.patience = 4 + len(timed) / 20 if len(timed) <= MOST_IMPLICIT_STATES else np.inf
        self.now, self.h, self.stiff_steps, self.steps_left = 0.0, np.inf, 0, MOST_STEPS

    def run(self, times: Times) -> Any:
        """Advance to each of these rising times, and yield it."""
        start = np.zeros_like(self.state)
        start[0, 0] = 1
        table = self.laws.table(np.zeros(1))
        (rates,) = self._rates(table)
        stays, self.state = self.equation.settle(self.state, rates, start)
        self._check(table, [rates], stays[:, 0] != 0)
        if times[0] == 0:
            yield 0.0
        if self.horizon == 0:
            return
        earliest = _EARLIEST * self.horizon
        first = self.laws.table(np.array([earliest]))
        first[first[..., 0] * earliest > 1e-7] = np.inf  # Its integral would be out, or infinite.
        self._check(first, self._rates(first), self.state[:, 0] * self.equation.holds > 0)

        brackets = switches.locate(self.laws, earliest, self.horizon)
        starts, ends = np.append(earliest, brackets[:, 1]), np.append(brackets[:, 0], self.horizon)
        instants = brackets.mean(axis=1)
        cuts = switches.pulses(self.laws, starts, np.maximum(starts, ends), self.sizes)
        stops, outputs = np.unique(np.concatenate([instants, cuts, times])), set(times)
        for stop in stops[(stops > 0) & (stops <= self.horizon)]:
            piece = np.searchsorted(instants, stop)
            self._advance(stop, starts[piece], ends[piece])
            if stop in outputs:
                yield stop
            if self.wanted.parameters and stop in instants[piece : piece + 1]:
                self._cross(brackets[piece])

    def output(self, time: float, has_flows: bool) -> State:
        """The present state, and last its derivative by the time if that is wanted."""
        table = self.laws.table(np.array([time]))
        (rates,) = self._rates(table)
        state, change = self.equation.settle(self.state, rates)
        if has_flows:
            self._check(table, [rates], state[:, 0] > _PRESENT)
        state = np.where(self.is_undefined, np.nan, state)
        state[:, 0] = np.maximum(state[:, 0], 0)
        if not self.wanted.times:
            return state
        moving = self.by_time.rates(_valid(self.by_time.laws.table(np.array([time])))[0])
        velocity = self.by_time.settle(np.column_stack([state[:, 0], change[:, 0]]), moving)[0]
        return np.column_stack([state, velocity[:, 1]])

    def findings(self) -> tuple[Any, Any]:
        """The markings that were reached, and the faults."""
        (markings, source, target, _), size = self.graph, self.graph.markings.shape[1]
        used = self.equation.rates(np.maximum(self.peaks, 0)[:, None]).values
        reached = reachable(
            rate_matrix(source, target, used, range(size), size), np.arange(size) == 0
        )
        counts = reached & may_act(self.net.wiring, self.net.params, markings, self.horizon)
        for row, flags in enumerate((has_invalid_arc, invalid_laws)):
            self.faults[row] |= (np.asarray(flags(self.static)) & counts).any(axis=1)
        return reached, self.faults

    def _advance(self, stop: float, earliest: float, latest: float) -> None:
        """Step to `stop`, reading the rates only between two times, where they are smooth."""
        self.steps_left += 1
        while self.now < stop:
            least, ahead = 8 * np.spacing(self.now), stop - self.now
            end = stop if 1.01 * max(self.h, least) >= ahead else self.now + max(self.h, least)
            h, is_implicit = end - self.now, self.stiff_steps >= self.patience
            method = self.implicit if is_implicit else self.explicit
            table = self.laws.table(np.clip(self.now + h * method.nodes, earliest, latest))
            rates = self._rates(table)
            state, error = method.step(self.equation, self.state, h, rates)
            # Near a pole, the rounding of the time shows in the rates, and no shorter step helps.
            noise = 4 * least * self.equation.fastest(np.abs(rates[-1].values - rates[0].values))
            excess = self._excess(state, error, ABSOLUTE + min(noise, 100 * RELATIVE))
            fastest = self.equation.fastest(rates[-1].values)
            proposal = h * np.clip(0.8 * (excess + 1e-300) ** (-1 / method.order), 0.1, 6)
            is_accepted = excess <= 1 or (h <= 2 * least and h * fastest < 1)
            self.h = max(self.h, proposal) if is_accepted and end == stop else proposal
            if is_accepted:
                after = self.equation.with_stays(state[:, :1], rates[-1])
                self._check(table, rates, np.maximum(self.state[:, 0], after[:, 0]) > _PRESENT)
                self.state, self.now = state, end
            self._choose_method(is_implicit, is_accepted, fastest, stop - self.now)

    def _choose_method(
        self, is_implicit: bool, has_moved: bool, fastest: float, ahead: float
    ) -> None:
        """Explicit steps are stable only up to about 3 jumps, so longer ones must be implicit."""
        jumps, is_far = self.h * fastest, ahead * fastest > 6 * self.patience
        if is_implicit and jumps < 1.5 * self.patience:
            self.stiff_steps, self.h = 0, min(self.h, 3 / (fastest or 1e-300))
        elif not is_implicit and has_moved:
            self.stiff_steps = (self.stiff_steps + 1) * (jumps > 1.5 and is_far)
            self.h *= 2 * self.patience if self.stiff_steps >= self.patience else 1
        self.steps_left -= 1
        is_hopeless = self.patience == np.inf and 1.5 < jumps < 10 and ahead > self.h * MOST_STEPS
        if self.steps_left < 0 or (has_moved and is_hopeless):
            raise AnalysisError(
                f"this net reads the time, and has rates up to {fastest:.3g} at time "
                f"{self.now:.3g}; following it would take over {MOST_STEPS:,} steps. Ask for "
                "earlier times, make the fastest transitions immediate, or use pj.sim"
            )

    def _excess(self, state: State, error: State, floor: float) -> float:
        """The error of a step over what is allowed. A derivative's is relative to its column."""
        sizes = np.maximum(np.abs(state), np.abs(self.state))
        sizes[:, 1:] += 10 * sizes[: len(self.equation.timed), 1:].max(axis=0)
        floors = floor / self.sizes * np.where(np.arange(len(self.sizes)), 100, 1)
        excess = np.abs(error) / (RELATIVE * sizes + floors)
        return np.nan_to_num(excess[:, ~self.is_undefined].max(), nan=1e300)

    def _rates(self, table: Table) -> list[Rates]:
        return [self.equation.rates(factors) for factors in _valid(table)]

    def _check(self, table: Table, rates: Sequence[Rates], is_present: Any) -> None:
        """Flag what is invalid in the markings that hold probability."""
        equation, values = self.equation, table[..., 0]
        self.peaks = np.maximum(self.peaks, _valid(table)[..., 0].max(axis=0))
        # A factor that comes down to zero may be rounded below it.
        is_invalid = ~((values >= -1e-12 * self.peaks) & (values < np.inf)).all(axis=0)
        is_steep = ~np.isfinite(table[..., 1:]).all(axis=0)
        if is_invalid.any() or is_steep.any():
            edges = np.flatnonzero(is_present[equation.source] & (self.laws.busy > 0))
            rows = self.laws.row[edges]
            self.faults[1, equation.transition[edges[is_invalid[rows]]]] = True
            self.is_undefined[1 : table.shape[-1]] |= is_steep[rows].any(axis=0)
        for each in rates if len(equation.vanishing) else ():
            stuck = equation.vanishing[equation.passage(each).stuck]
            if len(stuck := stuck[is_present[stuck]]):
                has_weight = np.isin(stuck, equation.source[each.values > 0])
                enabled = np.asarray(self.static.intensities())[:, stuck] > 0
                self.faults[1] |= enabled[:, ~has_weight].any(axis=1)
                self.faults[2] |= enabled[:, has_weight].any(axis=1)
        if self.faults.any():
            raise _Faulty

    def _cross(self, around: Times) -> None:
        """Add to the derivatives the effect of a later switch: flows before less flows after."""
        table, equation = _valid(self.laws.table(around)), self.equation
        speeds, is_routing = np.zeros(table[0, :, 1:].shape), False
        for factor in self.laws.varying:
            speeds[factor.rows] = switches.speeds(factor, self.laws, around)
            before, after = table[:, factor.rows, 0]
            is_routing |= factor.rule.kind == "weight" and not np.allclose(before, after, 1e-6, 0)
        # At the edge of a root or a pole, the derivative changes even within the bracket.
        unseen = np.abs(table[..., 1:]) * np.ptp(around) / np.abs(speeds)
        nearby = self.now * (1 + np.array([-0.1, -1e-3, 1e-3, 0.1]))
        typical = _valid(self.laws.table(nearby))[..., :1].max(axis=0)
        is_singular = unseen > 1e-5 * np.maximum(table[..., :1], typical)
        speeds[is_singular.any(axis=0) & (speeds != 0)] = np.nan

        def flows(factors: Any) -> Any:
            return equation.settle(self.state[:, :1], equation.rates(factors[:, None]))[1][:, 0]

        before, after = table[..., 0]
        jumps = ~np.isclose(before, after, 1e-6, 0)
        for column, speed in enumerate(speeds.T, 1):
            if np.isnan(speed).any() or (
                is_routing and np.ptp(speed[jumps]) > 1e-6 * abs(speed).max()
            ):
                self.is_undefined[column] = True
            elif is_routing:
                self.state[:, column] += speed[jumps][0] * (flows(before) - flows(after))
            elif speed.any():
                # Flows are linear in the rates of timed transitions.
                moved = np.where(self._routes, before, speed * (before - after))
                self.state[:, column] += flows(moved) - flows(before * self._routes)

    @property
    def _routes(self) -> Bool[np.ndarray, " cases"]:
        """The rows of the table that are weights, or the factor of 1 that weights share."""
        is_route = np.arange(len(self.peaks)) == 0
        is_route[self.laws.row[self.equation.is_weight]] = True
        return is_route


def _valid(table: Table) -> Table:
    """The table with zero for what is negative or not finite."""
    is_valid = (table[..., :1] >= 0) & (table[..., :1] < np.inf)
    return np.where(is_valid & np.isfinite(table), table, 0)
