"""Scouts on a net with delays.

Scouts ignore time. So they may fire only what can come before any clock, or they would report
markings that the timing rules out.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from petrijax.errors import is_traced
from petrijax.model import CompiledNet
from petrijax.model.markovian import with_mean_rates


def for_scouts(net: CompiledNet) -> CompiledNet:
    """A net of rates, whose every firing is one that `net` can make.

    A delay fires if it has no least length. One of 0 gets a negative rate, which turns scouts back.
    """
    if not net.wiring.delayed:
        return net
    xp: Any = jnp if is_traced(net) else np
    must_wait: list[Any] = [False] * len(net.rates)
    for index, delay in zip(net.wiring.delayed, net.delays, strict=True):
        must_wait[index] = delay.support[0] > 0
    rates = xp.where(net.rates == np.inf, -1, xp.where(xp.array(must_wait), 0, net.rates))
    return with_mean_rates(replace(net, rates=rates), throw=False)
