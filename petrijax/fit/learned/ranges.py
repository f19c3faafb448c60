"""The ranges of parameters over which flows are learned."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import ModelError, is_traced, listing, located
from petrijax.model import Net, float_array
from petrijax.model.expressions import names_in
from petrijax.model.tunables import current_values, with_values

_MOST_CORNERS = 16


class Range(NamedTuple):
    """The values of a parameter, or of a transition's rate. Positive ones are spread in ratio."""

    name: str
    low: float
    high: float
    is_whole: bool

    def share(self, value: Any) -> Any:
        """Where a value lies, from 0 at the low end to 1 at the high one."""
        if self.low <= 0:
            return (value - self.low) / (self.high - self.low)
        # Far below the range the logarithm would not be finite.
        xp: Any = jnp if is_traced(value) else np
        return xp.log(xp.maximum(value / self.low, 1e-3)) / np.log(self.high / self.low)

    def value(self, share: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        low, high = (self.low - 0.5, self.high + 0.5) if self.is_whole else (self.low, self.high)
        # Halfway between even steps and even ratios, so that neither end is left bare.
        values = low + share * (high - low)
        if low > 0:
            values = (values + low * (high / low) ** share) / 2
        return np.clip(values.round() if self.is_whole else values, self.low, self.high)


Ranges = tuple[Range, ...]


def read_ranges(net: Net, vary: Any) -> Ranges:
    """Check the `vary` that a user gave."""
    if not isinstance(vary, Mapping | None):
        raise ModelError(f'vary must be like {{"repair": (0.1, 0.4)}}, got {vary!r:.60}')
    if not vary:
        return ()
    servers = (transition.servers for transition in net.declaration.transitions)
    delays = (transition.delay for transition in net.declaration.transitions)
    stages = (delay.args[0] for delay in delays if delay and delay.family == "erlang")
    counts = {*net.declaration.structural, *names_in(*servers, *stages)}
    ranges = []
    for name, given in zip(current_values(net, list(vary)), vary.values(), strict=True):
        ends = float_array(given, f"the range of {name!r}")
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ModelError(
                f"the range of {name!r} must be (low, high) with low < high, got {given!r:.60}"
            )
        is_whole = name in counts and bool((ends == ends.round()).all())
        ranges.append(Range(name, float(ends[0]), float(ends[1]), is_whole))
        check_incidence(net, name, ends.tolist())
        for end in ends.tolist() if name in net.declaration.structural else ():
            with located(f"at {name}={end:g}"):
                if fraction := with_values(net, {name: end}).wiring.fractions:
                    raise ModelError(f"{fraction}, so there is no stochastic net to learn from")
    return tuple(ranges)


def check_incidence(net: Net, name: str, values: list[Any]) -> None:
    """Refuse values of a parameter that change the incidence matrix."""
    arcs = (arc for each in net.declaration.transitions for arc in (*each.inputs, *each.outputs))
    if name not in names_in(*(arc.weight for arc in arcs)):
        return
    for value in values:
        changed = (with_values(net, {name: value}).incidence != net.incidence).any(axis=0)
        for transition in itertools.compress(net.transitions, changed):
            raise ModelError(
                f"{name!r} changes how many tokens transition {transition!r} moves, so one "
                "continuous net cannot cover its values; fit each of them apart"
            )


def corners(ranges: Ranges) -> Float[np.ndarray, "points varied"]:
    """The corners of the ranges, or only the lowest and the highest where there are many."""
    ends = [(each.low, each.high) for each in ranges]
    if 2 ** len(ranges) > _MOST_CORNERS:
        return np.transpose(ends)
    return np.array(list(itertools.product(*ends)))


def scatter(ranges: Ranges, count: int, seed: int) -> Float[np.ndarray, "points varied"]:
    """Points spread evenly over the ranges, by a scrambled Sobol sequence."""
    from scipy.stats import qmc  # slow to import

    shares = qmc.Sobol(len(ranges), seed=seed).random_base2(int(np.ceil(np.log2(count))))[:count]
    return np.transpose([each.value(share) for each, share in zip(ranges, shares.T, strict=True)])


def named(ranges: Ranges, values: Any) -> dict[str, Any]:
    return {each.name: values[index] for index, each in enumerate(ranges)}


def where(ranges: Ranges, values: Any) -> str:
    """Words for a point, to go after others in a message; none if nothing varies."""
    settings = [f"{name}={value:.4g}" for name, value in named(ranges, values).items()]
    return f" at {listing(settings)}" if settings else ""


def shares_of(ranges: Ranges, values: Mapping[str, Any]) -> Float[Array, " varied"]:
    return float_array([each.share(values[each.name]) for each in ranges], "values")
