"""Reliability by plain simulation: runs to the first failure, a long run, and a transient."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import fail_if
from petrijax.model import Net
from petrijax.results import Reliability
from petrijax.sim.estimate import Estimate
from petrijax.sim.long_run import steady
from petrijax.sim.reliability.estimate import ReliabilityEstimate, jackknife, long_run_figures
from petrijax.sim.reliability.lifetimes import Lifetimes, lifetimes
from petrijax.sim.reliability.observers import Watched, alternating, remembering
from petrijax.sim.samples import Fields
from petrijax.sim.staging import is_eager
from petrijax.sim.transients import transient
from petrijax.support.threads import in_threads

_BATCHES = 32  # independent, so that a ratio's error allows for how its two parts vary together
_PILOT_REPLICAS = 256
_ENOUGH_FAILURES = 100  # in all the replicas; a horizon too short for them is lengthened
_ENOUGH_RECOVERIES = 500  # in the pilot, for its window to be trusted

_RARE = "use rare=True (--rare), which is made for rare failures, or the exact engine"


class Options(NamedTuple):
    replicas: int
    warmup: Any
    horizon: Any
    max_events: int
    throw: bool


def estimate(system: Net, times: Any, key: Array, options: Options) -> ReliabilityEstimate:
    keys, throw = jax.random.split(key, 3 + min(_BATCHES, options.replicas // 2)), options.throw
    each = -(-options.replicas // len(keys[3:]))
    replicas = each * len(keys[3:])

    lives = lifetimes(system, keys[0], replicas, options.max_events, throw)
    lives = _refuse_lives(lives, system, options)
    watched = alternating(system, throw)
    warmup, horizon, spent = _window(watched, keys[1], lives, options)
    runs = _batches(watched, keys[3:], options._replace(replicas=each), warmup, horizon)
    batches = {"down": runs[watched.down], "fails": runs[watched.fails]}
    values, errors = jackknife(_figures, batches)
    values["mttf"], errors["mttf"] = lives.mean, lives.stderr
    spent += lives.events + runs.events.sum()
    for name in ("availability", "unavailability"):
        # What no replica did may still have a small chance.
        unseen = 0 if _is_constant(system) else 1 / replicas
        errors[name] = jnp.where(errors[name] == 0, unseen, errors[name])
    if times is not None:
        curves, events = _curves(system, times, keys[2], replicas, options)
        values, spent = values | curves, spent + events
        errors |= {name: _error_of_share(share, replicas) for name, share in curves.items()}

    failures = jnp.round(batches["fails"].sum() * horizon * each)
    result = ReliabilityEstimate(
        **jax.tree.map(jnp.asarray, values),
        times=times,
        stderr=Reliability(**jax.lax.stop_gradient(errors), times=times),
        events=spent,
        failures=failures,
        replicas=jnp.int32(replicas),
        warmup=warmup,
        horizon=horizon,
        freedom=len(keys[3:]) - 1,
    )
    return _refuse_window(result, watched, runs, options)


def _figures(means: Fields) -> Fields:
    # Averages of 1 differ from it by their rounding.
    up = 1 - means["down"]
    up *= up > 100 * jnp.finfo(up.dtype).eps
    return long_run_figures(up, means["down"], means["fails"])


def _is_constant(system: Net) -> bool:
    return not system.transitions and not system.wiring.flows


def _refuse_lives(lives: Lifetimes, system: Net, options: Options) -> Lifetimes:
    unseen = (lives.failed == 0) & (not _is_constant(system))
    messages = [
        f"the simulation saw no failure, which does not show that there is none; {_RARE}",
        f"some replicas saw no failure in max_events={options.max_events:,} firings, and to leave "
        f"them out would bias the MTTF, which may be infinite. Raise max_events, or {_RARE}",
    ]
    return fail_if(lives, jnp.stack([unseen, lives.is_cut_short]), messages, throw=options.throw)


def _window(watched: Watched, key: Array, lives: Lifetimes, options: Options) -> tuple[Any, ...]:
    """The warm-up and the horizon, and the events spent on choosing them."""
    net, mttf = jax.lax.stop_gradient((watched.net, jnp.nan_to_num(lives.mean, posinf=0)))
    warmup, horizon = options.warmup, options.horizon
    if horizon is not None:
        horizon = jnp.maximum(horizon, _ENOUGH_FAILURES * mttf / options.replicas)
        if warmup is not None:
            return jnp.asarray(warmup), horizon, 0
    pilot: Any = _steady(net, options._replace(replicas=_PILOT_REPLICAS, horizon=None), key)
    # A pilot that saw few recoveries cannot tell whether failures are final, or how long they last.
    is_blind = pilot[watched.recovers] * pilot.horizon * _PILOT_REPLICAS < _ENOUGH_RECOVERIES
    pace = pilot.events / _PILOT_REPLICAS / (pilot.warmup + pilot.horizon)
    least = jnp.minimum(is_blind * 20 * mttf, options.max_events / 4 / pace)
    warmup = jnp.maximum(pilot.warmup, least) if warmup is None else jnp.asarray(warmup)
    horizon = jnp.maximum(pilot.horizon, least / 4) if horizon is None else horizon
    return warmup, horizon, pilot.events


def _steady(net: Net, options: Options, key: Array) -> Estimate:
    return steady(net, key=key, controls="none", **options._asdict())


def _batches(watched: Watched, keys: Array, options: Options, warmup: Any, horizon: Any) -> Any:
    """A steady state for each key, along a first axis."""
    # With throw=False a failed pilot leaves NaN, which spoils the answer in the end.
    warmup, horizon = jnp.nan_to_num(warmup), jnp.nan_to_num(horizon, nan=1e-30)
    run = partial(_steady, watched.net, options._replace(warmup=warmup, horizon=horizon))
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


def _error_of_share(share: Float[Array, " times"], replicas: int) -> Float[Array, " times"]:
    """Agresti and Coull's standard error, which holds when few replicas or none are on one side."""
    padded = (share * replicas + 2) / (replicas + 4)
    return jnp.sqrt(padded * (1 - padded) / (replicas + 4))


def _refuse_window(
    result: ReliabilityEstimate, watched: Watched, runs: Estimate, options: Options
) -> ReliabilityEstimate:
    """No failure within the horizon is an answer only if the net has stopped changing sides."""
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
    }
    result = fail_if(result, jnp.stack([*problems.values()]), [*problems], throw=options.throw)
    parts = [result.mttf, result.mtbf, result.warmup, result.horizon, result.reliability]
    is_spoilt = jnp.isnan(jnp.hstack([part for part in parts if part is not None])).any()
    return fail_if(result, is_spoilt, "the net's times overflow", throw=options.throw)
