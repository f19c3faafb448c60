"""Reachable markings far from where the replicas are, found by short walks that ignore the odds.

Each scout pushes one place up or down, among otherwise random firings, and keeps the marking in
which it got furthest. From Python this runs in NumPy, so that nothing is compiled for it.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import is_traced
from petrijax.model import CompiledNet, Wiring
from petrijax.model.firing import fire, invalid

SCOUTS = 64  # one block of a CPU
_STEPS = 32  # a leap shrinks a place by a factor of e on average, so this empties one of 1e7
_PUSH = 3.0  # the log-odds of a firing that helps the scout's aim, against one that is neutral
_TASTE = 1.5  # the spread of each scout's own log-odds for each transition


class Found(NamedTuple):
    markings: Int[Array, "places scouts"]  # tangible, and with valid rates
    has_fired: Bool[Array, " transitions"]  # in any scout


class _Plan(NamedTuple):
    aim: Float[np.ndarray, "places scouts"]  # a scout maximises this times the marking
    liking: Float[np.ndarray, "transitions scouts"]  # log-odds
    contrariness: Float[np.ndarray, " scouts"]  # the power of its rate that a firing's odds lose
    boldness: Float[np.ndarray, " scouts"]  # its share of the reach
    draws: Float[np.ndarray, "steps 2 scouts"]


class _Walk(NamedTuple):
    marking: Int[Array, "places scouts"]
    before: Int[Array, "places scouts"]
    leapt: Bool[Array, "transitions scouts"]  # the transition just fired many times over, if any
    best: Int[Array, "places scouts"]
    has_fired: Bool[Array, " transitions"]


def scout(
    net: CompiledNet,
    origins: Int[Array, "places scouts"],
    levels: Float[Array, "levels scouts"] | None = None,
    reach: Any = None,
    barred: int | None = None,
) -> Found:
    """Walk from tangible `origins`, with the fluid levels held still.

    With a `reach`, scouts may leap, firing one transition many times over, while no place moves
    by more than that. They never mark the place `barred`.
    """
    is_on_host = not is_traced((net, origins, levels, reach))
    xp: Any = np if is_on_host else jnp
    net = net.on_host() if is_on_host else replace(net, is_on_host=False)
    wiring, plan = net.wiring, _plan(net.wiring)
    incidence = xp.asarray(wiring.fixed_incidence, origins.dtype)
    is_read = ~np.isin(np.arange(len(origins)), wiring.counters)[:, None]
    rows = np.arange(len(wiring.rules))[:, None]

    def step(now: _Walk, draws: Any) -> tuple[_Walk, None]:
        state = net.at(now.marking, levels)
        rates, is_vanishing = state.intensities(), state.vanishing()
        # A leap stands if its transition can fire at both ends.
        is_valid = ~(invalid(rates) | (now.leapt & (rates == 0))).any(axis=0)
        if barred is not None:
            is_valid &= now.marking[barred] == 0
        is_further = ((now.marking - now.best) * plan.aim).sum(axis=0) >= 0
        best = xp.where(is_valid & ~is_vanishing & is_further, now.marking, now.best)

        can_fire = (rates > 0) & is_valid
        odds = plan.liking - plan.contrariness * xp.log(xp.where(can_fire, rates, 1))
        top = xp.where(can_fire, odds, -np.inf).max(axis=0)
        running = xp.cumsum(xp.where(can_fire, xp.exp(odds - top), 0), axis=0)
        fired = (running <= draws[0] * running[-1]).sum(axis=0).clip(max=len(rows) - 1)
        is_fired = (rows == fired) & can_fire
        change, may_leap = incidence[:, fired], ~is_vanishing
        if wiring.variable:
            change = (fire(wiring, now.marking, fired) - now.marking).astype(origins.dtype)
            may_leap &= ~xp.isin(fired, np.array(wiring.variable))
        change = change * is_fired.any(axis=0)

        times = xp.ones_like(fired)
        if reach is not None:
            room = plan.boldness * reach - abs(now.marking - origins)
            times = _leap(xp, now.marking, change * is_read, room, draws[1]) * may_leap
        moved = now.marking + change * xp.maximum(times, 1).astype(origins.dtype)
        retreat = xp.where(now.leapt.any(axis=0), now.before, best)
        marking, has_fired = xp.where(is_valid, moved, retreat), is_fired.any(axis=1)
        return _Walk(
            marking, now.marking, is_fired & (times > 1), best, now.has_fired | has_fired
        ), None

    nothing = np.zeros((len(rows), SCOUTS), bool)
    walk = _Walk(origins, origins, nothing, origins, nothing[:, 0])  # type: ignore[arg-type]
    if wiring.rules and is_on_host:
        with np.errstate(all="ignore"):
            for draws in plan.draws:
                walk, _ = step(walk, draws)
                if not walk.has_fired.any():
                    break
    elif wiring.rules:
        walk, _ = jax.lax.scan(step, walk, plan.draws)
    return Found(walk.best, walk.has_fired)


def _leap(
    xp: Any, marking: Array, change: Array, room: Array, share: Array
) -> Int[Array, " scouts"]:
    """How often to fire: a `share` of what empties an input or, without one, doubles an output."""
    size = xp.maximum(abs(change), 1)
    emptying = xp.where(change < 0, marking / size, np.inf).min(axis=0)
    doubling = xp.where(change > 0, (marking + 2) / size, 0).max(axis=0)
    most = xp.where(change != 0, room / size, np.inf).min(axis=0)
    return xp.floor(xp.minimum(share * xp.where(emptying < np.inf, emptying, doubling), most))


@lru_cache(maxsize=64)
def _plan(wiring: Wiring) -> _Plan:
    """The same for every key, since any far marking serves."""
    random, number = np.random.default_rng(0), np.arange(SCOUTS)
    effects = wiring.fixed_incidence.copy()
    for (transition, _), change in wiring.variable_changes.items():
        effects[:, transition] += change
    is_target: Any = wiring.directions.any(axis=1)
    is_target[list(wiring.counters)] = False
    # Even scouts raise a place and odd ones lower it. In a wide net each has several.
    turns = min(max(is_target.sum(), 1), SCOUTS // 2)
    is_aimed = (np.cumsum(is_target)[:, None] % turns == number // 2 % turns) & is_target[:, None]
    aim = is_aimed * (1.0 - 2 * (number % 2))
    liking = _PUSH * np.sign(effects.T @ aim)
    liking += _TASTE * random.standard_normal(liking.shape)
    # The first scout of each aim is the boldest. Those that prefer slow firings pile up failures.
    boldness, contrariness = 0.25 ** (number // (2 * turns) % 4), random.choice([0, 0.25], SCOUTS)
    draws = random.random((_STEPS, 2, SCOUTS), np.float32)
    return _Plan(aim, liking, contrariness, boldness, draws)
