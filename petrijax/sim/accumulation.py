"""The questions `accumulated` and `passage`, put to the simulator."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import fail_if, located
from petrijax.model import Net, check_kinds, check_times
from petrijax.model.arguments import check_count, check_horizons
from petrijax.model.cone_of_influence import ONE, system_of, unused_name
from petrijax.model.expressions import Call, Expression, Name
from petrijax.model.firing import without_deadlock
from petrijax.model.observers import stopping
from petrijax.results import PASSAGE_FIGURES, with_gap
from petrijax.sim.estimators.driver import answer, attempt
from petrijax.sim.estimators.integrals import FirstPassage, Totals
from petrijax.sim.faults import check_faults, describe
from petrijax.sim.kernels import KINDS
from petrijax.sim.kernels.loop import FOR_EVER, MAX_EVENTS
from petrijax.sim.results import Estimate, PassageEstimate
from petrijax.sim.runtime.blocks import Tiling, check_tiling
from petrijax.sim.transients import grid, kernel_over_time

_CUT_SHORT = ("exhausted", "stiff", "overflow", "runaway", "clocks")  # a run that may have no end
_FEW, _SHORT_RUN = 64, 200_000  # replicas and firings of each: a fraction of a second


def accumulated(
    net: Net,
    times: Any,
    until: str | None = None,
    *,
    key: Any,
    replicas: int = 4096,
    method: str = "direct",
    tolerance: float | None = None,
    max_events: int = MAX_EVENTS,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> Estimate:
    """The mean totals from time 0 to each of `times`, with standard errors.

    Args:
        net: Any net.
        times: Times that are not negative, in any order. With `until` they may be infinite.
        until: A condition that stops the count when it first holds, in a vanishing marking too.
        key: A JAX key or an integer. The same key gives the same answer.
        replicas: How many independent runs to average.
        method, tolerance: "leap" approximates large populations quickly; see `steady`.
        max_events: The most firings of one replica between two of the times.
        devices, block: Where and how many at once to simulate; see `transient`.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        The integral of each place and measure, and each transition's number of firings, with time
        along the first axis.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=0)
        >>> pj.sim.accumulated(net, [np.inf], "up == 1", key=0)["fail"].round().tolist()
        [2.0]
    """
    times, replicas = check_horizons(times, until), check_count(replicas, "replicas", least=2)
    check_kinds(net.wiring, (*KINDS, "time"), "the simulator")
    counted, runs = net, None
    if until is not None:
        held = (*net.places, *net.names.levels)
        totals = dict(zip(net.names.measures, net.wiring.measures, strict=True))
        totals |= {unused_name(net, f"total {i}"): Name(name) for i, name in enumerate(held)}
        counted, runs = stopping(net, [_condition(net, until, "until")], totals, throw)
    timed, kernel = kernel_over_time(counted, method, tolerance, throw, runs, averages=True)
    estimator = Totals(kernel, replicas, check_tiling(replicas, block, devices), int(bool(runs)))
    found, faults = attempt(
        estimator, timed, grid(times.clip(max=FOR_EVER), key, max_events), throw
    )
    if "exhausted" in faults and until is not None:
        message = (
            f"until: some replicas had not met {until!r} after max_events={max_events:,} firings, "
            "and may never do. Ask for finite times, raise max_events, or use the exact engine"
        )
        is_endless = faults["exhausted"].any() & (times == np.inf).any()
        found = fail_if(found, is_endless, message, throw=throw)
    found = check_faults(found, faults, timed.wiring, throw=throw)

    def own(values: Any) -> Any:
        """The totals under the net's own names."""
        ends = np.cumsum([len(net.names.measures), len(net.places)])
        measures, marking, levels = values.measures, values.marking, values.levels
        if until is not None:
            measures, marking, levels = jnp.split(measures, ends, axis=-1)
        return replace(
            values,
            names=net.names,
            marking=marking,
            levels=levels[..., : len(net.names.levels)] if net.names.levels else None,
            throughput=values.throughput[..., : len(net.transitions)],
            measures=measures,
        )

    return replace(own(found), stderr=own(found.stderr), times=jnp.asarray(times))


def passage(
    net: Net,
    target: str,
    times: Any = None,
    avoid: str | None = None,
    *,
    key: Any,
    replicas: int = 4096,
    max_events: int = 2_000_000,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> PassageEstimate:
    """The chance of reaching `target` before `avoid`, and the time that it takes.

    Each replica runs until it meets one of them or comes to rest. If one uses up `max_events`
    first, only the `cdf` is known.

    Args:
        net: Any net.
        target: An expression or a measure's name. It is read in vanishing markings too.
        times: Where to give the `cdf`, if anywhere.
        avoid: A condition that ends a run in vain, unless `target` holds with it.
        key: A JAX key or an integer. The same key gives the same answer.
        replicas: How many independent runs to make.
        max_events: The most firings of one replica.
        devices, block: Where and how many at once to simulate; see `transient`.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        The `probability`, `mean` and `conditional_mean`, and any `cdf`, with their `stderr`.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=2)
        >>> print(f"{pj.sim.passage(net, 'down == 1', key=0).mean:.1f}")
        0.3
    """
    ends = [_condition(net, target, "target")]
    ends += [] if avoid is None else [_condition(net, avoid, "avoid")]
    times = None if times is None else check_times(times)
    replicas = check_count(replicas, "replicas", least=2)
    check_kinds(net.wiring, (*KINDS, "time"), "the simulator")
    system = system_of(net, Call("or", (*ends, ends[0])), throw=throw, keep_loops=True)
    tiling = check_tiling(replicas, block, devices)
    estimator, timed = _first_passage(system, ends, replicas, tiling, throw)

    found: Any
    found, faults = attempt(estimator, timed, grid([FOR_EVER], key, max_events), throw)
    found = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, found)
    if times is not None:
        by_then: Any = answer(estimator, timed, grid(times, key, max_events), throw)
        found = replace(
            found,
            times=jnp.asarray(times),
            cdf=by_then.probability,
            stderr=replace(found.stderr, times=jnp.asarray(times), cdf=by_then.stderr.probability),
            events=found.events + by_then.events,
        )
    cuts = {kind: faults.pop(kind) for kind in _CUT_SHORT if kind in faults}
    found = check_faults(found, faults, timed.wiring, throw=throw)
    is_exhausted, (flags, reasons, _) = cuts.pop("exhausted").any(), describe(cuts, timed.wiring)
    flags = jnp.append(flags, is_exhausted)
    reasons.append(
        f"some replicas had not reached the target after max_events={max_events:,} firings, and "
        "may never do. Say when to give up with avoid (--avoid), raise max_events, or use the "
        "exact engine"
    )
    if times is None:
        found = fail_if(found, flags, reasons, throw=throw)
    return with_gap(found, PASSAGE_FIGURES, flags, reasons)


def is_ever_met(net: Net, condition: Expression, key: Any) -> bool:
    """Whether one of a few replicas meets a condition, in a vanishing marking or not."""
    estimator, timed = _first_passage(net, [condition], _FEW, check_tiling(_FEW), False)
    found: Any = attempt(estimator, timed, grid([FOR_EVER], key, _SHORT_RUN), False)[0]
    return bool(found.probability[0] > 0)


def _first_passage(
    net: Net, ends: list[Expression], replicas: int, tiling: Tiling, throw: bool
) -> tuple[FirstPassage, Net]:
    stopped, runs = stopping(net, ends, {unused_name(net, "runs"): ONE}, throw)
    timed, kernel = kernel_over_time(stopped, "direct", None, throw, runs, averages=True)
    return FirstPassage(kernel, replicas, tiling, len(ends)), timed


def _condition(net: Net, text: str, argument: str) -> Expression:
    with located(argument):
        return without_deadlock(net.wiring.expression(text), net.wiring)
