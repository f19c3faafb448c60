"""Pointing to tau-leaping, when the first replicas show that the direct method will be slow."""

import numpy as np

from petrijax.errors import warn
from petrijax.model import CompiledNet
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.kernels import event_cost
from petrijax.sim.kernels.direct import DirectMethod
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.kernels.states import origin

_MINUTES = 3e11  # events times their `event_cost`: about two minutes of one core
_LEAST_COST = 15  # which the random numbers of an event take
_MANY_TOKENS = 2000  # from which on leaps are the quicker


def advise_leaping(kernel: Kernel, net: CompiledNet, first: Statistics, replicas: int) -> None:
    if not isinstance(kernel, DirectMethod) or kernel.method != "direct":
        return
    events = float(first.events) * replicas / first.sample.count.max()
    if events * max(event_cost(net.wiring), _LEAST_COST) < _MINUTES:
        return
    tokens = first.sample.split(first.sample.mean)["tokens"] + origin(net)
    if np.delete(tokens, net.wiring.counters, axis=-1).max(initial=0) >= _MANY_TOKENS:
        warn(
            f"this simulation needs about {events:.1e} events, which may take minutes. With so "
            'many tokens, method="leap" (--method leap) is far quicker, at a small error'
        )
