"""Reliability by plain simulation: runs to the first failure, a long run, and a transient."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.errors import fail_if, is_traced, listing
from petrijax.model import Net
from petrijax.model.observers import Watched, alternating, remembering, with_time_as_level
from petrijax.results import LONG_RUN_FIGURES, Reliability, with_gap
from petrijax.sim.dependability.first_passage import Lifetimes, lifetimes
from petrijax.sim.estimators.control_variates import Controls
from petrijax.sim.estimators.driver import answer, attempt
from petrijax.sim.estimators.time_average import TimeAverage
from petrijax.sim.faults import OF_THE_MODEL, Faults, any_fault, check_faults, describe
from petrijax.sim.kernels import choose_kernel
from petrijax.sim.results import Estimate, ReliabilityEstimate, error_of_share, long_run_figures
from petrijax.sim.run_length.pilot_runs import Inputs
from petrijax.sim.run_length.rounds import SteadyState
from petrijax.sim.runtime.blocks import check_tiling
from petrijax.sim.runtime.philox import seed_from
from petrijax.sim.transients import transient
from petrijax.support.staging import is_eager
from petrijax.support.statistics import Fields, jackknife
from petrijax.support.threads import in_threads

_BATCHES = 32  # independent, so that a ratio's error allows for how its two parts vary together
_PILOT_REPLICAS = 256  # the fewest whose measurement is itself checked for drift
_ENOUGH_FAILURES = 100  # in all the replicas; a horizon too short for them is lengthened
_ENOUGH_RECOVERIES = 500  # in the pilot, for its window to be trusted

_RARE = "use rare=True (--rare), which is made for rare failures, or the exact engine"


class Doubts(NamedTuple):
    flags: Bool[Array, " reasons"]
    reasons: list[str]


class Options(NamedTuple):
    replicas: int
    warmup: Any
    horizon: Any
    max_events: int
    throw: bool


def estimate(
    system: Net, times: Any, key: Array, options: Options, on_lives: Callable[[Any], None]
) -> ReliabilityEstimate:
    """`on_lives` is told whether no replica failed, before that is made an error."""
    keys, throw = jax.random.split(key, 3 + min(_BATCHES, options.replicas // 2)), options.throw
    each = -(-options.replicas // len(keys[3:]))
    replicas = each * len(keys[3:])

    readers, system = system.wiring.readers_of_time, with_time_as_level(system, throw)
    lives = lifetimes(system, keys[0], replicas, options.max_events, throw)
    unseen = f"the simulation saw no failure, which does not show that there is none; {_RARE}"
    is_blind = (lives.failed == 0) & (not _is_constant(system))
    on_lives(is_blind)
    lives = fail_if(lives, is_blind, unseen, throw=throw)
    faults: Faults = {}
    if readers:
        watched, (result, of_window) = system, _no_long_run(readers[0])
    else:
        alternates = alternating(system, throw)
        watched = alternates.net
        result, of_window, faults = _long_run(system, alternates, keys, lives, options, each)
    values, errors = {"mttf": lives.mean}, {"mttf": lives.stderr}
    spent = result.events + lives.events
    if times is not None:
        curves, events = _curves(system, times, keys[2], replicas, options)
        values, spent = values | curves, spent + events
        errors |= {name: error_of_share(share, replicas) for name, share in curves.items()}

    result = replace(
        result,
        **jax.tree.map(jnp.asarray, values),
        times=times,
        stderr=replace(result.stderr, **jax.lax.stop_gradient(errors), times=times),  # type: ignore[type-var]
        events=spent,
        replicas=jnp.int32(replicas),
        freedom=len(keys[3:]) - 1,
    )
    result = fail_if(result, is_blind, unseen, throw=throw)
    wrong = {kind: flags for kind, flags in faults.items() if kind in OF_THE_MODEL}
    result = check_faults(result, wrong, watched.wiring, throw=throw)
    return _with_gaps(result, _doubts_about_lives(lives, system, options), of_window, options)


def _long_run(
    system: Net, watched: Watched, keys: Array, lives: Lifetimes, options: Options, each: int
) -> tuple[ReliabilityEstimate, Doubts, Faults]:
    """The long-run figures, the doubts about them, and the pilot's faults.

    Every key after the third gives a batch of `each` replicas.
    """
    warmup, horizon, spent, faults = _window(watched, keys[1], lives, options)
    runs = _batches(watched, keys[3:], options._replace(replicas=each), warmup, horizon)
    batches = {"down": runs[watched.down], "fails": runs[watched.fails]}
    values, errors = jackknife(_figures, batches)
    for name in ("availability", "unavailability"):
        # What no replica did may still have a small chance.
        least = 0 if _is_constant(system) else 1 / (each * len(keys[3:]))
        errors[name] = jnp.where(errors[name] == 0, least, errors[name])
    result = ReliabilityEstimate(
        **jax.tree.map(jnp.asarray, values),
        mttf=lives.mean,
        stderr=Reliability(**jax.lax.stop_gradient(errors), mttf=lives.stderr),
        events=spent + runs.events.sum(),
        failures=jnp.round(batches["fails"].sum() * jnp.nan_to_num(horizon) * each),
        warmup=warmup,
        horizon=horizon,
    )
    return result, _doubts_about_window(result, watched, runs, faults, options), faults


def _no_long_run(reader: str) -> tuple[ReliabilityEstimate, Doubts]:
    unknown: Fields = dict.fromkeys((*LONG_RUN_FIGURES, "mttf"), jnp.array(np.nan))
    zero, reason = jnp.int32(0), f"{reader} reads the time, so the net has no steady state"
    result = ReliabilityEstimate(
        **unknown, stderr=Reliability(**unknown), events=zero, failures=zero
    )
    return result, Doubts(np.ones(1, bool), [reason])  # type: ignore[arg-type]


def _figures(means: Fields) -> Fields:
    # Averages of 1 differ from it by their rounding.
    up = 1 - means["down"]
    up *= up > 100 * jnp.finfo(up.dtype).eps
    return long_run_figures(up, means["down"], means["fails"])


def _is_constant(system: Net) -> bool:
    return not system.transitions and not system.wiring.flows


def _doubts_about_lives(lives: Lifetimes, system: Net, options: Options) -> Doubts:
    slow = (
        "few replicas or none reach the mode with another number of tokens in {}, where the system "
        f"lasts so long that it may weigh on the MTTF. Raise replicas, or {_RARE}"
    )
    cut = (
        f"some replicas saw no failure in max_events={options.max_events:,} firings, and to leave "
        f"them out would bias the MTTF, which may be infinite. Raise max_events, or {_RARE}"
    )
    names = [repr(name) for name in system.places]
    flags = lives.slow_places & (lives.mean < np.inf)
    if not is_traced(flags):  # one message can name them all
        names, flags = [listing(list(compress(names, np.asarray(flags))))], flags.any()
    faults, causes = lives.causes or (np.zeros(0, bool), [])
    flags = jnp.hstack([faults, flags, lives.is_cut_short])
    return Doubts(flags, [*causes, *map(slow.format, names), cut])


def _window(
    watched: Watched, key: Array, lives: Lifetimes, options: Options
) -> tuple[Any, Any, Any, Faults]:
    """The warm-up and the horizon, the events spent on choosing them, and the pilot's faults."""
    net, mttf = jax.lax.stop_gradient((watched.net, jnp.nan_to_num(lives.mean, posinf=0)))
    warmup, horizon = options.warmup, options.horizon
    if horizon is not None:
        horizon = jnp.maximum(horizon, _ENOUGH_FAILURES * mttf / options.replicas)
        if warmup is not None:
            return jnp.asarray(warmup), horizon, 0, {}
    tiling = check_tiling(_PILOT_REPLICAS)
    averages = TimeAverage(choose_kernel(net.wiring, averages_measures=True), Controls(), ())
    estimator = SteadyState(net.wiring, _PILOT_REPLICAS, averages, tiling)
    inputs = Inputs(seed_from(key), warmup, None, None, np.int32(options.max_events))
    pilot: Any
    pilot, faults = attempt(estimator, net, inputs, options.throw)
    # A pilot that saw few recoveries cannot tell whether failures are final, or how long they last.
    is_blind = pilot[watched.recovers] * pilot.horizon * _PILOT_REPLICAS < _ENOUGH_RECOVERIES
    pace = pilot.events / _PILOT_REPLICAS / (pilot.warmup + pilot.horizon)
    least = jnp.minimum(is_blind * 20 * mttf, options.max_events / 4 / pace)
    warmup = jnp.maximum(pilot.warmup, least) if warmup is None else jnp.asarray(warmup)
    horizon = jnp.maximum(pilot.horizon, least / 4) if horizon is None else horizon
    # After a failed pilot the long run is missing anyway, so no time is spent on it.
    warmup, horizon = (jnp.where(any_fault(faults), np.nan, each) for each in (warmup, horizon))
    return warmup, horizon, pilot.events, faults


def _steady(net: Net, options: Options, may_stagger: bool, key: Array) -> Estimate:
    kernel, replicas = choose_kernel(net.wiring, averages_measures=True), options.replicas
    averages = TimeAverage(kernel, Controls(), (), may_stagger=may_stagger)
    estimator = SteadyState(net.wiring, replicas, averages, check_tiling(replicas))
    window = options.warmup, options.horizon
    inputs = Inputs(seed_from(key), *window, None, np.int32(options.max_events))
    return answer(estimator, net, inputs, options.throw)


def _batches(watched: Watched, keys: Array, options: Options, warmup: Any, horizon: Any) -> Any:
    """A steady state for each key, along a first axis."""
    # A failed pilot leaves NaN, for which the long-run figures are marked in the end.
    warmup, horizon = jnp.nan_to_num(warmup), jnp.nan_to_num(horizon, nan=1e-30)
    may_stagger = options.warmup is None and bool(watched.net.wiring.delayed)
    window = options._replace(warmup=warmup, horizon=horizon)
    run = partial(_steady, watched.net, window, may_stagger)
    if not is_eager(watched.net, keys, warmup, horizon):
        return jax.vmap(run)(keys)
    first = run(keys[0])  # alone, so that the threads do not each compile
    others = in_threads(lambda key: jax.device_get(run(key)), list(keys[1:]), "Simulating")
    return jax.tree.map(lambda *leaves: np.stack(leaves), first, *others)


def _curves(
    system: Net, times: Float[Array, " times"], key: Array, replicas: int, options: Options
) -> tuple[Fields, Array]:
    watched, up = remembering(system, options.throw), system.names.measures[0]
    limits: dict[str, Any] = {"max_events": options.max_events, "throw": options.throw}
    path = transient(watched.net, times, key=key, replicas=replicas, **limits)
    return {"reliability": 1 - path[watched.down], "point_availability": path[up]}, path.events


def _doubts_about_window(
    result: ReliabilityEstimate, watched: Watched, runs: Estimate, faults: Faults, options: Options
) -> Doubts:
    """No failure within the horizon is an answer only if the net has stopped changing sides."""
    flags, reasons, _ = describe(faults, watched.net.wiring)
    is_still = ~jnp.any(runs.throughput > 0)
    has_recovered = jnp.any(runs[watched.recovers] > 0)
    is_chosen = options.horizon is None
    stays_down = (result.availability == 0) | (is_chosen & (result.unavailability > 0))
    is_unseen = (result.failures == 0) & ~is_still & (has_recovered | ~stays_down)
    is_unsettled = (result.failures > 0) & ~has_recovered & (is_chosen & (options.warmup is None))
    problems = {
        "the simulation saw no failure within its horizon, which does not show that there is none; "
        f"raise horizon or replicas, or {_RARE}": is_unseen,
        "replicas still fail and none recovers, so the long run is not reached; raise max_events, "
        f"or {_RARE}": is_unsettled,
        "the net's times overflow": jnp.isnan(
            jnp.array([result.mtbf, result.warmup, result.horizon])
        ).any(),
    }
    return Doubts(jnp.append(flags, jnp.stack([*problems.values()])), [*reasons, *problems])


def _with_gaps(
    result: ReliabilityEstimate, of_lives: Doubts, of_window: Doubts, options: Options
) -> ReliabilityEstimate:
    """Mark the figures that are in doubt. If that leaves none, it is an error."""
    is_empty = of_lives.flags.any() & of_window.flags.any() & (result.times is None)
    first, second = (of_lives, of_window) if result.horizon is None else (of_window, of_lives)
    flags = jnp.append(first.flags, second.flags) & is_empty
    result = fail_if(result, flags, first.reasons + second.reasons, throw=options.throw)
    return with_gap(with_gap(result, ["mttf"], *of_lives), LONG_RUN_FIGURES, *of_window)
