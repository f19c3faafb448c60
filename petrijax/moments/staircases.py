"""The conditions of a guard that read a single place, as a step function of its tokens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Wiring
from petrijax.model.expressions import Call, Expression, Number, walk
from petrijax.moments.shapes import jumps


class Steps(NamedTuple):
    """The gate changes only from each of `starts` to one token more, from `below` to `above`."""

    place: int
    starts: Float[Array, " steps"]
    below: Float[Array, " steps"]
    above: Float[Array, " steps"]


def is_staircase(wiring: Wiring, gate: Expression) -> bool:
    """Whether this part of one of `Wiring.ramps` is made of plain ramps of one place."""
    return len(wiring.places_in(gate)) == 1 and not jumps(wiring, gate)


def steps(net: CompiledNet, gate: Expression) -> Steps:
    (place,) = net.wiring.places_in(gate)

    def at(counts: Array, expression: Expression) -> Array:
        markings = jnp.zeros((len(net.marking), len(counts))).at[place].set(counts)
        return jax.lax.stop_gradient(net.at(markings, continuous=True).value(expression))

    # Each argument is c + tokens or c - tokens, and its ramp starts where it is 0 or 1.
    arguments = dict.fromkeys(filter(None, map(ramp_argument, walk(gate))))
    first, second = jnp.stack([at(jnp.arange(2.0), each) for each in arguments], axis=1)
    starts = jnp.where(second > first, -first, first - 1)
    return Steps(place, starts, *jnp.split(at(jnp.concatenate([starts, starts + 1]), gate), 2))


def ramp_argument(part: Expression) -> Expression | None:
    """x, if `part` is clip(x, 0, 1)."""
    match part:
        case Call("max", (Number(0.0), Call("min", (Number(1.0), argument)))):
            return argument
    return None
