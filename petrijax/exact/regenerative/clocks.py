"""Which clocks run in a marking, and what may fire there if the engine follows only one."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import State


def running(state: State) -> Float[Array, "clocks markings"]:
    """How many clocks each delay has. They are kept or lost in vanishing markings too."""
    wiring, xp = state.net.wiring, state.xp
    counts = (state.clocks(wiring.rules[index]) for index in wiring.delayed)
    return xp.stack([xp.broadcast_to(count, state.shape) for count in counts])


def expiring(state: State) -> Bool[Array, "transitions markings"]:
    """The delays that may run out next."""
    wiring = state.net.wiring
    may_fire: Any = [np.zeros(state.shape, bool)] * len(wiring.rules)
    is_tangible = ~state.vanishing()
    for index in wiring.delayed:
        rule = wiring.rules[index]
        may_fire[index] = is_tangible & state.enabled(rule) & ~state.has_invalid_arc(rule)
    return state.xp.stack(may_fire)


def moves(state: State) -> Bool[np.ndarray, "transitions markings"]:
    """What may fire, on the host. The search stops where clocks overlap, which is refused."""
    may_fire: Any = state.intensities() > 0
    if not state.net.wiring.delayed:
        return may_fire
    expires = expiring(state)
    is_instant = expires[state.net.rates == np.inf].any(axis=0)
    is_crowded = (running(state).sum(axis=0) > 1) & ~state.vanishing()
    return ((may_fire & ~is_instant) | expires) & ~is_crowded
