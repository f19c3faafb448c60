"""The pulses and jumps of measures that are integrated along a net's path."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.expressions import Expression
from petrijax.model.firing import without_deadlock
from petrijax.ode.switches import Switches, find_switches


def with_integrands(
    found: Switches | None,
    flows: int,
    net: CompiledNet,
    measures: tuple[Expression, ...],
    step: tuple[Float[Array, "points places"], Float[Array, " places"], Any],
) -> Switches | None:
    """The switches `found` in a system's first `flows`, and those of `measures` that follow them.

    The `step` has the arguments of `find_switches`.
    """
    rates = jnp.append(net.rates, jnp.ones(len(measures)))
    both = find_switches(replace(net, wiring=_metered(net.wiring, measures), rates=rates), *step)
    if both is None:
        return found and found._replace(hidden=_padded(found.hidden, flows + len(measures)))
    own = _padded(found.hidden if found else jnp.zeros(0), flows)
    hidden = jnp.append(own, both.hidden[len(net.rates) :])
    return both._replace(hidden=hidden, overrun=found.overrun if found else 0.0)


def _padded(values: Array, length: int) -> Array:
    return jnp.pad(values, (0, length - len(values)))


@lru_cache(maxsize=64)
def _metered(wiring: Wiring, measures: tuple[Expression, ...]) -> Wiring:
    """The wiring with a transition for each measure, which flows at its value."""
    meters = (
        Rule(position, "net_rate", (), (), (), None, without_deadlock(measure, wiring), False, 1)
        for position, measure in enumerate(measures, len(wiring.rules))
    )
    return replace(wiring, rules=(*wiring.rules, *meters))
