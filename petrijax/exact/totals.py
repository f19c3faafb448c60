"""Totals from time 0: rewards on the time spent in each marking, and on each firing."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.errors import is_traced
from petrijax.exact.absorption import later_stays, where_met
from petrijax.exact.counters import edge_gains, measures_with_counts
from petrijax.exact.ctmc import CTMC, rate_matrix
from petrijax.exact.distributions import accumulate
from petrijax.exact.process import MarkingProcess
from petrijax.exact.results import ExactTotals
from petrijax.exact.traced import Mask, Path, Times, TracedCTMC
from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.expressions import Call, Expression, Name, Number
from petrijax.support.arithmetic import mean_time

_TAGGED = 1e-20  # a chance so small that no run is tagged twice, and within the range of 32 bits


class _Rows(NamedTuple):
    """A row for each time."""

    marking: Float[Array, "times places"]
    throughput: Float[Array, "times transitions"]
    measures: Float[Array, "times measures"]
    counts: Float[Array, "times counters"]  # the integrals of what has been added to them
    edge: Float[Array, "times 1"]


def totals(
    process: MarkingProcess,
    until: Expression,
    times: Times,
    kinds: tuple[bool, bool],
    whole: Wiring,
) -> tuple[ExactTotals, tuple[Bool[Array, ""], Bool[Array, " measures"]]]:
    """The totals of the net `whole`, and whether `until` or a measure is undefined somewhere.

    The process stops at `until`, and may leave counters out. `kinds` says whether some of the times
    may be finite, and whether some may be infinite.
    """
    net, xp, (has_stopped, is_undefined) = process.net, process.xp, where_met(process, until)
    is_dropped = np.array(getattr(net.wiring, "dropped", [False] * len(net.marking)))
    gains, runs = edge_gains(whole, is_dropped, process.graph, xp), process.timed & ~has_stopped
    is_finite, parts = times < np.inf, []
    if kinds[0]:
        parts.append(_by(process, runs, gains, xp.where(is_finite, times, 0)))
    if kinds[1]:
        parts.append(_for_ever(process, runs, gains))
    (first, undefined), (last, also_undefined) = parts[0], parts[-1]
    rows = _Rows(*(xp.where(is_finite[:, None], *pair) for pair in zip(first, last, strict=True)))
    marking, measures = rows.marking, rows.measures
    if is_dropped.any():
        counts = xp.where(is_dropped, rows.counts[:, np.cumsum(is_dropped) - 1], 0)
        marking = marking + counts
        measures = measures_with_counts(net, measures, net.marking + counts, is_dropped)
        zero, endless = xp.zeros(measures.shape), net.marking + 1.0 * xp.isinf(counts)
        measures = _unless_endless(measures, measures_with_counts(net, zero, endless, is_dropped))
    result = ExactTotals(
        net.names,
        marking,
        rows.throughput,
        measures,
        engine="exact",
        times=times,
        is_accumulated=True,
        edge=rows.edge[:, 0],
    )
    return result, (is_undefined, undefined | also_undefined)


def _rewards(process: MarkingProcess, visits: Path, runs: Mask) -> tuple[list[Array], Array]:
    """Those of the places, transitions and measures; and the measures that are undefined."""
    stays = (visits[:1] if process.net.wiring.delayed else visits) * runs
    measures, undefined = process.measures(stays)
    return [process.tokens(stays)[0], process.throughputs(visits), measures], undefined


def _by(process: MarkingProcess, runs: Mask, gains: Array, times: Times) -> tuple[_Rows, Array]:
    path, stays = process.accumulated(times)
    rewards, undefined = _rewards(process, stays, runs)
    counts = [_integral_of_count(process, gain, times) @ runs for gain in gains]
    columns = process.xp.array(counts).reshape(-1, len(times)).T
    return _Rows(*rewards, columns, path @ process.edge.rim[:, None]), undefined  # type: ignore[call-arg]


def _integral_of_count(process: MarkingProcess, gain: Array, times: Times) -> Path:
    """The integral of a counter's gains so far, over the time spent in each state.

    Each token counted moves the chain to a second copy with a tiny chance, so that the chance of
    being in that copy is in proportion to the count.
    """
    xp, size, (_, source, target, _) = process.xp, len(process.timed), process.graph
    rates, timed = process.edge_rates(), process.xp.tile(process.timed, 2)
    moves = xp.where((source == target) | (rates < 0), 0, rates)
    edges = (
        xp.concatenate([source, source + size, source]),
        xp.concatenate([target, target + size, target + size]),
        xp.concatenate([moves, moves, _TAGGED * gain * rates]),
    )
    chain: Any = (
        CTMC(rate_matrix(*edges, range(2 * size), 2 * size), timed)
        if xp is np
        else TracedCTMC(*edges, timed, process.ctmc.throw)
    )
    return accumulate(replace(chain, is_doubled=True), times)[1][:, size:] / _TAGGED


def _for_ever(process: MarkingProcess, runs: Mask, gains: Array) -> tuple[_Rows, Array]:
    """A total is infinite if a closed class in which the count runs on adds to it."""
    xp, (visits, closed) = process.xp, process.until_absorbed()
    visits, runs_on = visits * ~closed, runs & closed
    may_run_on = xp is not np or (runs_on & process.counted).any()
    limit = process.long_run() if may_run_on else 0 * visits
    (before, undefined), (after, also) = (_rewards(process, each, runs) for each in (visits, limit))
    counts = []
    for gain in gains:
        added = process.ctmc.total(process.firings(visits) * gain, process.graph.target)
        held = later_stays(process, closed, added)
        counts.append(_unless_endless(held @ runs, held @ runs_on + process.firings(limit) @ gain))
    rim = process.edge.rim
    edge = xp.maximum(mean_time(visits[0] @ rim, visits[0] @ runs), limit[0] @ rim)
    rewards = map(_unless_endless, before, after)
    return _Rows(*rewards, xp.array(counts)[None], edge[None, None]), undefined | also  # type: ignore[call-arg]


def _unless_endless(total: Any, rate: Any) -> Any:
    """The total, or an infinity of the sign of any rate at which it goes on growing."""
    xp: Any = jnp if is_traced((total, rate)) else np
    return xp.where(rate == 0, total, xp.where(rate > 0, np.inf, -np.inf))


def metered(net: CompiledNet) -> CompiledNet:
    """The net with transitions that change nothing, and whose firings are its integrals.

    There is one for each place, and then for the part of each measure above zero, and below it. So
    a measure that reads the time is followed as any rate that does.
    """
    wiring, zero = net.wiring, Number(0.0)
    signs = [(Call("<", (measure, zero)), measure) for measure in wiring.measures]
    laws: list[Expression] = [*map(Name, net.names.places)]
    laws += [Call("if", (is_negative, zero, each)) for is_negative, each in signs]
    laws += [Call("if", (is_negative, Call("neg", (each,)), zero)) for is_negative, each in signs]
    meters = (
        Rule(position, "hazard", (), (), (), None, law, False, 1)
        for position, law in enumerate(laws, len(wiring.rules))
    )
    labels = (f"total of {name}" for name in (*net.names.places, *net.names.measures * 2))
    names = net.names._replace(transitions=(*net.names.transitions, *labels))

    def extended(values: Any) -> Any:
        return (jnp if is_traced(values) else np).append(values, np.ones(len(laws)))

    wiring = replace(wiring, names=names, rules=(*wiring.rules, *meters), measures=())
    return replace(net, wiring=wiring, rates=extended(net.rates), servers=extended(net.servers))


def metered_totals(
    process: MarkingProcess, until: Expression, times: Times, _: Any, whole: Wiring
) -> tuple[ExactTotals, tuple[Bool[Array, ""], Bool[Array, " measures"]]]:
    """`totals` at finite times, from the process of the `metered` net."""
    xp, names, fired = process.xp, whole.names, process.graph.transition
    gains = 1.0 * (fired == np.arange(len(process.net.rates))[:, None])
    path, counts = process.transient(times, gains)
    ends = np.cumsum([len(names.transitions), len(names.places), len(names.measures)])
    throughput, marking, above, below = xp.split(counts, ends, axis=1)
    result = ExactTotals(
        names,
        marking,
        throughput,
        above - below,
        engine="exact",
        times=times,
        is_accumulated=True,
        edge=path @ process.edge.rim,
    )
    return result, (where_met(process, until)[1], xp.zeros(len(names.measures), bool))
