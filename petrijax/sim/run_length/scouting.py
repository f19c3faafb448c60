"""Scouts on nets with delays or arc weights that read the marking.

Scouts ignore time. So they may fire only what can come before any clock, or they would report
markings that the timing rules out.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from petrijax.errors import is_traced
from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.firing import enabling


def for_scouts(net: CompiledNet) -> CompiledNet:
    """A net of rates and fixed arcs, whose every firing is one that `net` can make.

    A delay fires if it can be as short as any other. One of 0 gets a negative rate, from which
    scouts turn back. A transition whose weights read the marking is enabled as ever, but is idle.
    """
    wiring = net.wiring
    if not wiring.delayed and not wiring.variable:
        return net
    factors: list[Any] = [0.0 if rule.variable else 1.0 for rule in wiring.rules]
    xp: Any = jnp if is_traced(net) else np
    for index, delay in zip(wiring.delayed, net.delays, strict=True):
        factors[index] = xp.where(delay.support[0] > 0, 0, factors[index])
    is_instant = net.rates == np.inf
    rates = xp.where(is_instant, -1, xp.where(is_instant, 0, net.rates) * xp.array(factors))
    return replace(net, wiring=_markovian(wiring), rates=rates, delays=())


@lru_cache(maxsize=64)
def _markovian(wiring: Wiring) -> Wiring:
    def plain(rule: Rule) -> Rule:
        if rule.variable:
            rule = rule._replace(guard=enabling(rule, wiring), variable=None)
        return rule._replace(kind="rate", family=None) if rule.kind == "delay" else rule

    return replace(wiring, rules=tuple(map(plain, wiring.rules)))
