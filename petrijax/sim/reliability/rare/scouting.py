"""Short first walks that show a system's usual marking and the pace of its transitions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.reliability.rare.jumps import Markings, jumps_from, keys_of

_WALKERS, _STEPS = 64, 256


class Survey(NamedTuple):
    """Markings met on the way from home to failure, however unlikely."""

    markings: Markings
    paces: Float[np.ndarray, "transitions markings"]  # rates; an immediate's chance of being next
    longest_stay: float  # away from home


def usual_marking(net: CompiledNet, random: np.random.Generator) -> Int[np.ndarray, " places"]:
    """Home: an up marking that is visited often, so that cycles are short, and kept long."""
    visited = _wander(net, np.asarray(net.marking), random, is_blind=False)
    _, first, which = np.unique(keys_of(visited), return_index=True, return_inverse=True)
    jumps = jumps_from(net, visited[:, first])
    # Early visits count only if there are no late ones, since the start may be left for good.
    is_late = np.arange(len(which)) >= len(which) // 2
    visits = np.bincount(which, np.where(is_late, 1, 1e-9)) * jumps.is_up
    is_frequent = visits >= visits.max() / 4
    time = visits * np.nan_to_num(jumps.hold, posinf=0)
    return visited[:, first[np.argmax(np.where(is_frequent, time, -1))]]


def survey(net: CompiledNet, home: np.ndarray, random: np.random.Generator) -> Survey:
    visited = _wander(net, home, random, is_blind=True)
    markings = visited[:, np.unique(keys_of(visited), return_index=True)[1]]
    jumps = jumps_from(net, markings)
    paces = np.zeros((len(net.rates), len(jumps.hold)))
    hold = jumps.hold[jumps.source]
    paces[jumps.fired, jumps.source] = jumps.probability / np.where(hold > 0, hold, 1)
    stays = jumps.hold[(markings != home[:, None]).any(axis=0) & (jumps.hold < np.inf)]
    return Survey(markings, paces, stays.max(initial=0) or 1 / paces.max(initial=1e-300))


def _wander(
    net: CompiledNet, start: np.ndarray, random: np.random.Generator, is_blind: bool
) -> Markings:
    """The markings visited, in order of time.

    Blind walkers take each enabled transition as readily as another, and start again once down.
    """
    markings, visited = np.repeat(start[:, None], _WALKERS, axis=1), []
    for _ in range(_STEPS):
        visited.append(markings.copy())
        jumps = jumps_from(net, markings)
        moving = np.flatnonzero(jumps.hold < np.inf)
        shares = jumps.normalised(np.ones(len(jumps.source))) if is_blind else jumps.probability
        markings[:, moving] += net.wiring.incidence[
            :, jumps.fired[jumps.draw(shares, moving, random)]
        ]
        if is_blind:
            markings[:, jumps.is_down] = start[:, None]
    return np.hstack(visited)
