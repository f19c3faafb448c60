"""The learned continuous net as a differential equation."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import is_traced
from petrijax.fit.learned.baseline import Flows, Marking
from petrijax.fit.learned.law import FlowLaw, Shares, moment
from petrijax.model import CompiledNet
from petrijax.model.boundedness import limits_of_measures, measures_reading
from petrijax.results import Result
from petrijax.support.compiling import jit_with_options

# A learned net that settles takes some hundreds of steps, and one that does not should say so soon.
_MOST_STEPS = 4000
_TRACE = 1e-12  # the tokens at which places that empty for good are cleared, so that the net rests
_TIMES_AT_ONCE = 32  # times are padded to a multiple of it, so that like grids share compiled code


class LearnedNet(ode.System):
    """dm/dt = W x(m, θ). The `endless` places only count, for ever, and are left out of it."""

    net: CompiledNet
    law: FlowLaw
    shares: Shares
    endless: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def directions(self) -> Float[np.ndarray, "places transitions"]:
        return self.net.wiring.incidence * ~self._is_endless[:, None]

    @property
    def accuracy(self) -> float:
        return 1e-8

    @property
    def start(self) -> Marking:
        return self.law.start(self.net, self.shares)

    def flows(self, y: Marking) -> Flows:
        return self.law.flows(self.net, y, self.shares)

    def project(self, y: Marking) -> Marking:
        y, spent = jnp.maximum(y, 0), self.law.scales.spent
        return jnp.where((spent > 0) & ((y * spent).sum() < _TRACE), 0, y)

    def result_at(self, y: Marking) -> Result:
        shown = jnp.where(self._is_endless, jnp.inf, y)
        measures = self.law.measures(self.net, y, self.shares)
        if self.endless:
            limits = limits_of_measures(self.net, shown, None, self._is_endless)  # type: ignore[arg-type]
            reads_endless = measures_reading(self.net.wiring, self._is_endless)
            measures = jnp.where(reads_endless, limits, measures)
        return Result(self.net.names, shown, self.flows(y), measures, engine="learned")

    @property
    def _is_endless(self) -> Bool[np.ndarray, " places"]:
        return np.isin(np.arange(len(self.net.marking)), self.endless)


@jit_with_options
def settle(
    equation: LearnedNet, known: ode.Outcome | None
) -> tuple[Result, Bool[Array, ""], ode.Outcome]:
    """The steady state, and whether the search for it failed."""
    start = equation.start
    outcome = ode.limit(equation, start, max_steps=_MOST_STEPS, rough_first=True, known=known)
    return equation.result_at(outcome.state), outcome.status != ode.Status.SOLVED, outcome


def follow(equation: LearnedNet, times: Float[Array, " times"]) -> tuple[Result, Bool[Array, ""]]:
    """The transient, and whether it failed."""
    xp: Any = jnp if is_traced(times) else np
    result, failed = _follow(equation, xp.pad(times, (0, -len(times) % _TIMES_AT_ONCE), "edge"))
    return replace(jax.tree.map(lambda leaf: leaf[: len(times)], result), times=times), failed


@jit_with_options
def _follow(equation: LearnedNet, times: Float[Array, " times"]) -> tuple[Result, Bool[Array, ""]]:
    # The immediate transitions' flows show only once the vanishing places have filled.
    soonest = 30 * moment(equation.law.scales.usual) if equation.net.wiring.immediate else 0
    start, is_early = equation.start, times < soonest
    markings, outcome = ode.trajectory(equation, start, jnp.where(is_early, soonest, times))
    result = jax.vmap(equation.result_at)(markings)
    result = replace(result, marking=jnp.where(is_early[:, None], start, markings))
    return result, outcome.status != ode.Status.SOLVED
