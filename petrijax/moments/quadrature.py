"""The mean of a pulse in one place, by the trapezoidal rule over that place's normal distribution.

An expansion about the mean fails once the tokens are spread wider than the pulse. On a smooth
integrand this rule converges exponentially (Trefethen and Weideman, 2014).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import TIME, Expression
from petrijax.model.intervals import Interval, enclose
from petrijax.moments.normal import Covariance, Normal

# In standard deviations. They resolve a pulse as narrow as a twentieth of one.
REACH = 6.0
_NODES = np.linspace(-REACH, REACH, 241)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def integrate(
    net: CompiledNet, pulse: Expression, places: Normal, covariance: Covariance
) -> Normal:
    place, nodes = _place_and_nodes(net, pulse, places, covariance)
    weights, spread = jnp.asarray(_WEIGHTS, float), place.spread(covariance)
    points = jnp.concatenate([jnp.arange(2.0), jnp.maximum(nodes, 0)])
    values = Evaluator(
        lambda name: _lookup(net, name, points), jnp, points.dtype, net.wiring.parameters
    ).number(pulse)
    # Negative tokens get the line through 0 and 1, so that a hazard vanishes with its place's mean.
    values = values[2:] + jnp.minimum(nodes, 0) * (values[1] - values[0])
    mean = weights @ values
    along = (weights * jnp.asarray(_NODES, float)) @ (values - mean)
    noise = jnp.maximum(weights @ (values - mean) ** 2 - along**2, 0)
    return Normal(mean, along / spread * place.slope, noise)


def is_unresolved(
    net: CompiledNet, pulse: Expression, places: Normal, covariance: Covariance
) -> Bool[Array, ""]:
    """Whether the largest part of the mean may lie hidden between two nodes."""
    nodes = jnp.maximum(_place_and_nodes(net, pulse, places, covariance)[1], 0)
    cells = enclose(pulse, lambda name: _lookup(net, name, Interval(nodes[:-1], nodes[1:])), jnp)
    heights = jnp.maximum(jnp.abs(cells.low), jnp.abs(cells.high))
    peak = jnp.argmax(heights * jnp.asarray(_WEIGHTS[1:], float))
    # The far tail of any pulse is steep, and is the largest part only at the ends of the range.
    is_central = jnp.abs(jnp.asarray(_NODES, float)[peak]) < REACH / 2
    return is_central & (jnp.broadcast_to(cells.hidden, heights.shape)[peak] > 0.9 * heights[peak])


def _place_and_nodes(
    net: CompiledNet, pulse: Expression, places: Normal, covariance: Covariance
) -> tuple[Normal, Float[Array, " nodes"]]:
    (index,) = net.wiring.places_in(pulse)
    place = Normal(*(each[index] for each in places))
    return place, place.mean + place.spread(covariance) * jnp.asarray(_NODES, float)


def _lookup(net: CompiledNet, name: Any, tokens: Any) -> Any:
    if name == TIME:
        return net.time
    kind, index = net.wiring.slots[name.name]
    return tokens if kind == "place" else net.parameter(index)
