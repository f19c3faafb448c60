"""Pilot walks that choose the regeneration state, and show the rates of the transitions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from petrijax.model import CompiledNet
from petrijax.model.firing import fire
from petrijax.sim.rare.embedded_chain import embedded_chain
from petrijax.statespace import Markings, keys_of

_WALKERS, _STEPS = 64, 256  # few, since they affect only the variance


class Survey(NamedTuple):
    """Markings met on the way from regeneration to failure, however unlikely."""

    markings: Markings
    paces: Float[np.ndarray, "transitions markings"]  # rates; an immediate's chance of being next
    longest_stay: float  # in any marking but the regeneration state


def regeneration_state(net: CompiledNet, random: np.random.Generator) -> Int[np.ndarray, " places"]:
    """An up marking that is visited often, so that cycles are short, and kept long."""
    visited = _random_walks(net, np.asarray(net.marking), random, is_uniform=False)
    _, first, which = np.unique(keys_of(visited), return_index=True, return_inverse=True)
    chain = embedded_chain(net, visited[:, first])
    # Early visits count only if there are no late ones, since the start may be left for good.
    is_late = np.arange(len(which)) >= len(which) // 2
    visits = np.bincount(which, np.where(is_late, 1, 1e-9)) * chain.is_up
    is_frequent = visits >= visits.max() / 4
    time = visits * np.nan_to_num(chain.hold, posinf=0)
    return visited[:, first[np.argmax(np.where(is_frequent, time, -1))]]


def survey(net: CompiledNet, regeneration: np.ndarray, random: np.random.Generator) -> Survey:
    visited = _random_walks(net, regeneration, random, is_uniform=True)
    markings = visited[:, np.unique(keys_of(visited), return_index=True)[1]]
    chain = embedded_chain(net, markings)
    paces = np.zeros((len(net.rates), len(chain.hold)))
    hold = chain.hold[chain.source]
    paces[chain.fired, chain.source] = chain.probability / np.where(hold > 0, hold, 1)
    stays = chain.hold[(markings != regeneration[:, None]).any(axis=0) & (chain.hold < np.inf)]
    return Survey(markings, paces, stays.max(initial=0) or 1 / paces.max(initial=1e-300))


def _random_walks(
    net: CompiledNet, start: np.ndarray, random: np.random.Generator, is_uniform: bool
) -> Markings:
    """The markings visited, in order of time.

    Uniform walks take each enabled transition as readily as another, and start again once down.
    """
    markings, visited = np.repeat(start[:, None], _WALKERS, axis=1), []
    for _ in range(_STEPS):
        visited.append(markings.copy())
        chain = embedded_chain(net, markings)
        moving = np.flatnonzero(chain.hold < np.inf)
        shares = chain.normalised(np.ones(len(chain.source))) if is_uniform else chain.probability
        fired = chain.fired[chain.draw(shares, moving, random)]
        markings[:, moving] = fire(net.wiring, markings[:, moving], fired)
        if is_uniform:
            markings[:, chain.is_down] = start[:, None]
    return np.hstack(visited)
