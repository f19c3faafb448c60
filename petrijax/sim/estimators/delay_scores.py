"""The likelihood ratio for the arguments of delays.

A draw scores by its density. If its clock is dropped, that score is exchanged for the survival's
when the slot is next filled. Both have mean 0, but the second has far less variance.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from petrijax.errors import AnalysisError, is_traced, listing
from petrijax.model import CompiledNet, Net
from petrijax.model.distributions import Distribution, TruncatedExponential
from petrijax.model.expressions import names_in
from petrijax.model.tunables import given_rates
from petrijax.sim.kernels.clocks.capacity import ClockedNet
from petrijax.sim.kernels.clocks.sampling import by_family
from petrijax.sim.kernels.interface import Draw, PerReplica, Step
from petrijax.support.arithmetic import rounding
from petrijax.support.compiling import barrier

# The arguments that leave a family's support where it is. The score misses a moving end.
_SMOOTH = dict.fromkeys(("gamma", "weibull", "lognormal", "normal"), "ab")
_SMOOTH |= {"exponential": "a", "truncated_exponential": "a", "erlang": "b", "pareto": "b"}


def with_scored_arguments(
    net: Net, compiled: CompiledNet, moved: list[str], moves_rates: bool
) -> tuple[CompiledNet, Bool[np.ndarray, " transitions"]]:
    """The net marked with the arguments that move, and the delays that move if they are stretched.

    It raises if one of the parameters `moved` sets an end of a delay's range.
    """
    free, scored = set(moved).difference(net.declaration.structural), []
    stretches, is_given = np.zeros(len(net.transitions), bool), given_rates(net)[1]
    for index in net.wiring.delayed:
        transition = net.declaration.transitions[index]
        assert transition.delay is not None
        smooth, parts = _SMOOTH.get(transition.delay.family, ""), transition.delay.args
        arguments = dict(zip("ab", parts, strict=False))
        ends = [part for key, part in arguments.items() if key not in smooth]
        if refused := [repr(n) for n in names_in(transition.delay.shift, *ends) if n in free]:
            raise AnalysisError(
                f"simulation has no gradient for the parameter {listing(refused)}: it sets a fixed "
                f"time, a number of stages or an end of the range of the delay of "
                f"{transition.name!r}. Use the exact engine, or compare its values with one key"
            )
        own = [key for key in smooth if free.intersection(names_in(arguments[key]))]
        stretches[index] = (moves_rates or bool(own)) and (is_traced(is_given) or is_given[index])
        scored.append(smooth if stretches[index] else "".join(own))
    return replace(compiled, scored=tuple(scored)) if any(scored) else compiled, stretches  # type: ignore[call-arg]


def has_ends(net: CompiledNet) -> Bool[Array, " transitions"]:
    """The delays whose support moves when they are stretched."""
    flags: list[Any] = [False] * len(net.rates)
    for index, delay in zip(net.wiring.delayed, net.delays, strict=True):
        low, high = delay.support
        flags[index] = (low > 0) | ((high > 0) & (high < np.inf))
    return jnp.array(flags)


def scored_arguments(net: CompiledNet) -> list[tuple[int, str]]:
    """The directions that delays add to a gradient: each a delay's number, and "a" or "b"."""
    scored = net.scored if isinstance(net, ClockedNet) else ()
    return [(which, key) for which, keys in enumerate(scored) for key in keys]


def delay_scores(net: CompiledNet, step: Step) -> list[PerReplica]:
    """One step's part of the score, for each of the `scored_arguments`."""
    directions, draw = scored_arguments(net), step.draw
    if draw is None:
        return [jnp.zeros_like(step.time)] * len(directions)
    delays, slopes, rows = by_family(net, draw.which), {}, []
    for which, key in directions:
        family = str(net.wiring.rules[net.wiring.delayed[which]].family)
        if (family, key) not in slopes:
            delay, is_own = delays[family]
            slopes[family, key] = barrier(_slope(barrier(delay), key, draw, is_own))
        rows.append(jnp.where(draw.which == which, slopes[family, key], 0))
    return rows


def _slope(delay: Distribution, key: str, draw: Draw, is_own: Array) -> PerReplica:
    is_own &= draw.dropped < np.inf  # as it is where nothing was drawn
    length, dropped = (jnp.where(is_own, each, 0) for each in (draw.length, draw.dropped))
    age = jnp.where(dropped > 0, dropped - draw.unspent, 0)

    def log_likelihood(value: PerReplica) -> PerReplica:
        moved = replace(delay, shift=0 * delay.shift, **{key: value})
        longest = moved.support[1]

        def survival(time: PerReplica) -> PerReplica:
            return moved.log_survival(jnp.minimum(time, longest * (1 - rounding())))

        def density(time: PerReplica) -> PerReplica:
            if not isinstance(moved, TruncatedExponential):  # the one smooth family with an atom
                return moved.log_density(time)
            return jnp.where(time < longest, moved.log_density(time), survival(time))

        return density(length) - density(dropped) + survival(age)

    value = getattr(delay, key)
    return jax.jvp(log_likelihood, (value,), (jnp.ones_like(value),))[1]
