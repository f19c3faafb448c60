"""From the means over cycles to a system's figures.

A cycle runs from the regeneration state back to it. Any long-run share is then a ratio of two
means over a cycle (Crane and Iglehart, 1975). The MTTF is the time up before a failure or the
cycle's end, over the chance of a failure.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from petrijax.errors import AnalysisError, ModelError, listing
from petrijax.model import CompiledNet, Net
from petrijax.model.tokens import with_whole_tokens
from petrijax.results import Reliability
from petrijax.sim.estimators.driver import without_gradient
from petrijax.sim.rare.cycles import BATCHES, BUDGET, CycleSampler
from petrijax.sim.rare.importance_function import ImportanceFunction
from petrijax.sim.rare.regeneration_state import regeneration_state, survey
from petrijax.sim.rare.renewal import curves
from petrijax.sim.rare.zero_variance import PLAIN, ValueToGo, explore, lost_markings, values_to_go
from petrijax.sim.results import ReliabilityEstimate, long_run_figures
from petrijax.sim.runtime.philox import Seed, seed_from
from petrijax.support.arithmetic import mean_time
from petrijax.support.progress import progress
from petrijax.support.staging import is_eager
from petrijax.support.statistics import Fields, jackknife

KINDS = ("rate", "hazard", "weight", "traced tokens")  # the cycles are those of a Markov chain
_FIGURES = ("availability", "unavailability", "mttf", "mut", "mdt", "mtbf")
_CURVES = ("reliability", "point_availability")
_COUNTS = ("events", "failures", "replicas")

_FIRST_CYCLES = 512  # eight in each batch; each further round doubles them
_MOST_AT_ONCE = 2**21  # cycles times places and transitions, which bounds the memory
_ENOUGH_CYCLES = 8192  # if the budget allows; fewer may miss a path of high weight
_AIM, _WORST = 0.005, 0.05  # relative standard errors: where to stop, and the most to be believed


class _Limits(NamedTuple):
    cycles: int
    max_events: int
    throw: bool


def estimate(
    system: Net, times: Any, key: Array, cycles: int, max_events: int, throw: bool
) -> ReliabilityEstimate:
    if system.names.levels:
        raise AnalysisError(
            f"rare=True needs a discrete net, and `up` depends on the fluid place "
            f"{listing([repr(name) for name in system.names.levels])}; use rare=False"
        )
    grid = np.zeros(0) if times is None else times
    arguments = with_whole_tokens(system, throw=throw), grid, seed_from(key)
    run = partial(_on_host, _Limits(cycles, max_events, throw))
    if is_eager(arguments):
        values, errors, counts = run(*arguments)
        if jax.config.read("jax_enable_x64"):  # else 32 bits would round them
            values, errors = jax.tree.map(jnp.asarray, (values, errors))
    else:
        shapes = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, _blank(len(grid))))
        traced = partial(jax.pure_callback, run, shapes, vmap_method="sequential")
        refusal = "rare=True has no gradient; use the exact engine, or compare values with one key"
        values, errors, counts = without_gradient(traced, refusal)(*arguments)
    if times is None:
        values, errors = ({name: each[name] for name in _FIGURES} for each in (values, errors))
    stderr = Reliability(**errors, times=times)
    return ReliabilityEstimate(
        **values, **counts, times=times, stderr=stderr, rare=True, freedom=BATCHES - 1
    )


def _blank(times: int, fill: float = np.nan) -> tuple[Fields, Fields, Fields]:
    figures = {name: np.full(times if name in _CURVES else (), fill) for name in _FIGURES + _CURVES}
    return figures, dict(figures), {name: np.zeros(()) for name in _COUNTS}


def _on_host(
    limits: _Limits, net: CompiledNet, times: Any, seed: Seed
) -> tuple[Fields, Fields, Fields]:
    net, times = net.on_host(), np.asarray(times, np.float64)
    # With throw=False a wrong parameter arrives as NaN, which a guard would just read as false.
    if np.isnan([*net.params, *net.rates]).any():
        return _blank(len(times))
    try:
        with progress("Simulating rare failures"):
            return _simulate(limits, net, times, np.random.default_rng(np.asarray(seed)))
    except (AnalysisError, ModelError):
        if limits.throw:
            raise
        return _blank(len(times))


def _simulate(
    limits: _Limits, net: CompiledNet, times: np.ndarray, random: np.random.Generator
) -> tuple[Fields, Fields, Fields]:
    regeneration = regeneration_state(net, random)
    seen = survey(net, regeneration, random)
    importance = ImportanceFunction(net, regeneration, seen)
    subchain = explore(net, regeneration, importance)
    values, errors, counts = _blank(len(times), 0.0)
    if subchain.chain.is_up.any() and not (subchain.is_frontier | subchain.chain.is_down).any():
        # The subchain is the whole system, and so proves that it never fails.
        values |= long_run_figures(np.ones(()), 0.0, 0.0) | {"mttf": np.array(np.inf)}
        return values | dict.fromkeys(_CURVES, np.ones(len(times))), errors, counts

    is_lost = lost_markings(net, subchain)
    sampler = CycleSampler(net, subchain, is_lost, importance, times, limits.max_events, random)
    living, failing = values_to_go(subchain, is_lost, seen.longest_stay)
    sample = partial(_sample, sampler, limits.cycles, counts)
    means = sample(regeneration, failing, ("failed", "down", "failures"))
    ups = sample(regeneration, living, ("life", "up"))
    means |= {name: ups[name] for name in ("life", "up", "away squared") if name in ups}
    means["first life"] = means["first failed"] = np.zeros(BATCHES)
    if (regeneration != (start := np.asarray(net.marking))).any():
        means["first life"] = sample(start, living, ("life",), is_first=True)["life"]
        means["first failed"] = sample(start, failing, (), is_first=True)["failed"]

    is_final = bool(is_lost.any() or means["lost"].any())
    found, found_errors = jackknife(partial(_figures, is_final), means)
    for name, value in found.items():
        # With one way to fail all the cycles agree, and only rounding is left.
        errors[name] = np.maximum(found_errors[name], 1e-14 * np.nan_to_num(value, posinf=0))
    values |= found
    if len(times):
        shapes, shape_errors = curves(
            means, times, subchain.chain.hold[subchain.regeneration], is_final
        )
        values, errors = values | shapes, errors | shape_errors
    return values, errors, counts


def _figures(is_final: bool, means: Fields) -> Fields:
    regenerates = np.maximum(1 - means["first failed"], 0)
    mttf = means["first life"] + regenerates * mean_time(means["life"], means["failed"])
    if is_final:
        return long_run_figures(0 * mttf, 1.0, 0.0) | {"mttf": mttf}
    return long_run_figures(means["up"], means["down"], means["failures"]) | {"mttf": mttf}


def _sample(
    sampler: CycleSampler,
    least: int,
    counts: Fields,
    start: np.ndarray,
    to_go: ValueToGo,
    watched: tuple[str, ...],
    is_first: bool = False,
) -> Fields:
    """Batch means over more and more walks, until the `watched` are precise or the budget ends."""
    sums: Fields = {}
    cycles, work, error, width = 0, 0.0, np.inf, len(start) + len(sampler.net.rates) + 32
    # The time up is the easier part, and gets the smaller part of the budget.
    budget = BUDGET if to_go.to_failure and not is_first else BUDGET / 4
    while cycles < least or ((error > _AIM or cycles < _ENOUGH_CYCLES) and work < budget / 2):
        count = min(max(cycles, _FIRST_CYCLES), BATCHES * max(_MOST_AT_ONCE // BATCHES // width, 1))
        walked = sampler.walk(start, to_go, count)
        sums = {name: sums.get(name, 0) + each for name, each in walked.sums.items()}
        cycles, work = cycles + count, work + walked.work
        error = max((_relative_error(sums[name]) for name in watched), default=0)
        if to_go.to_failure and not is_first and not sums["failed"].any():
            error = np.inf
        for name, more in zip(_COUNTS, (walked.events, walked.failures, count), strict=True):
            counts[name] = counts[name] + more
    if error == np.inf:
        raise AnalysisError(
            f"rare=True saw no failure in {cycles:,} steered cycles, which does not show that "
            "there is none. It steers best where components seldom fail and `up` compares sums of "
            f"places with numbers; {PLAIN}"
        )
    if error > _WORST and not is_first:
        raise AnalysisError(
            f"rare=True cannot be trusted here: a few of its {cycles:,} cycles outweigh the rest, "
            f"and leave an error of {error:.0%} that is itself in doubt. Raise replicas, or {PLAIN}"
        )
    return {name: each * BATCHES / cycles for name, each in sums.items()}


def _relative_error(batches: np.ndarray) -> float:
    return (batches / batches.mean()).std() / BATCHES**0.5 if batches.any() else 0.0
