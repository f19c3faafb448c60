"""A net with each delay taken for an exponential one of the same mean."""

from dataclasses import replace
from functools import lru_cache

import equinox as eqx
import numpy as np

from petrijax.errors import fail_if, is_traced
from petrijax.model.compiled import CompiledNet
from petrijax.model.wiring import Wiring


def with_mean_rates(net: CompiledNet, *, throw: bool = True) -> CompiledNet:
    """The net in which a delay is a rate of 1 / its mean."""
    if not net.wiring.delayed:
        return net
    messages = [
        f"transition {name!r} has a delay of 0, and so no rate in a continuous net; make it "
        "immediate, with weight = 1"
        for name in net.names.transitions
    ]
    traced, concrete = eqx.partition(net, is_traced)
    traced = fail_if(traced, net.rates == np.inf, messages, throw=throw or not is_traced(net))
    return replace(eqx.combine(traced, concrete), wiring=_markovian(net.wiring), delays=())


def delayed_names(wiring: Wiring) -> tuple[str, ...]:
    return tuple(wiring.names.transitions[index] for index in wiring.delayed)


@lru_cache(maxsize=64)
def _markovian(wiring: Wiring) -> Wiring:
    rules = (
        rule._replace(kind="rate", family=None, memory="enabling", priority=1)
        if rule.kind == "delay"
        else rule
        for rule in wiring.rules
    )
    return replace(wiring, rules=tuple(rules))
