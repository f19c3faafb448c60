"""The long run of a net with places that only count, and so may grow for ever.

Nothing reads such a place, so it can be given a drain without changing the rest. It then comes to
rest: above zero if it is filled for ever, and at zero if its total is finite.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from petrijax.errors import is_traced
from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.boundedness import limits_of_measures, measures_reading, open_counters
from petrijax.moments.result import MomentsResult
from petrijax.support.arithmetic import rounding


def unbounded_counters(wiring: Wiring) -> list[int]:
    return np.flatnonzero(open_counters(wiring)).tolist()


def steady(
    net: CompiledNet, solve: Callable[[CompiledNet], tuple[MomentsResult, Any]]
) -> tuple[MomentsResult, Any]:
    """What `solve` gives for the drained net, with infinity for each counter that keeps growing."""
    counters = np.array(unbounded_counters(net.wiring), np.int32)
    everywhere = np.ones(len(counters), bool)
    result, flags = solve(_drained(net, everywhere))
    grows = ~(jax.lax.stop_gradient(result.marking)[counters] < rounding() ** 0.5)
    if is_traced(grows) or not grows.all():
        result, flags = solve(_drained(net, grows))
    return _without_drains(net, result, grows), flags


@lru_cache(maxsize=64)
def drained_wiring(wiring: Wiring) -> Wiring:
    """The wiring with a transition that empties each unbounded counter."""
    counters, first = unbounded_counters(wiring), len(wiring.rules)
    drains = (
        Rule(first + index, "rate", ((place, 1),), (), (), None, None, False, 0)
        for index, place in enumerate(counters)
    )
    names = (*wiring.names.transitions, *(f"{wiring.names.places[p]} ->" for p in counters))
    return replace(
        wiring, names=wiring.names._replace(transitions=names), rules=(*wiring.rules, *drains)
    )


def _drained(net: CompiledNet, is_open: Bool[Any, " counters"]) -> CompiledNet:
    # The slowest rate keeps the net's own unit of time, and makes the equation no stiffer.
    rates = jnp.where(net.wiring.is_immediate, 0, jax.lax.stop_gradient(net.rates))
    pace = jnp.where(rates > 0, rates, rates.max()).min()
    return replace(
        net,
        wiring=drained_wiring(net.wiring),
        rates=jnp.concatenate([net.rates, pace * is_open]),
        servers=jnp.concatenate([net.servers, jnp.ones(len(is_open))]),
    )


def _without_drains(net: CompiledNet, result: MomentsResult, grows: Array) -> MomentsResult:
    wiring, places = net.wiring, np.arange(len(net.marking))
    is_infinite = (grows & (places[:, None] == unbounded_counters(wiring))).any(axis=1)
    marking = jnp.where(is_infinite, jnp.inf, result.marking)
    limits = limits_of_measures(net, marking, None, is_infinite)
    crosses = is_infinite[:, None] | is_infinite
    assert result.std is not None
    return replace(
        result,
        names=wiring.names,
        marking=marking,
        throughput=result.throughput[: len(wiring.rules)],
        measures=jnp.where(measures_reading(wiring, is_infinite), limits, result.measures),
        std=replace(
            result.std,
            names=wiring.names,
            marking=jnp.where(is_infinite, jnp.inf, result.std.marking),
        ),
        covariance=jnp.where(
            crosses, jnp.where(places[:, None] == places, jnp.inf, jnp.nan), result.covariance
        ),
    )
