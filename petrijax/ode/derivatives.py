"""Trajectories and limits, with derivatives that serve both modes of differentiation.

diffrax's loops can be differentiated forwards only, unless they store every step. So the rules here
take the whole Jacobian forwards and multiply by it, which JAX can transpose.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from petrijax.errors import is_traced
from petrijax.ode.equilibria import null_spaces, row_scales
from petrijax.ode.integration import FINE, ORDINARY, ROUGH, Outcome, Status, follow, settle
from petrijax.ode.matrices import invert, unbatched
from petrijax.ode.system import State, System, first_units, flows_and_slopes, linearise
from petrijax.support.arithmetic import in_full_precision

Problem = tuple[System, State]


@in_full_precision
def trajectory(
    system: System, y0: State, times: Float[Array, " times"], *, max_steps: int = 100_000
) -> tuple[Float[Array, "times state"], Outcome]:
    """The states at `times`, which are not negative and may come in any order."""
    if not system.directions.any():
        return jnp.broadcast_to(y0, (len(times), len(y0))), Outcome.at(y0)
    fixed_times = jax.lax.stop_gradient(times)
    states, outcome = _trajectory((system, y0), fixed_times, max_steps=max_steps)
    return _shifted(system, states, times - fixed_times), outcome


@in_full_precision
def limit(
    system: System,
    y0: State,
    *,
    max_steps: int = 40_000,
    rough_first: bool = False,
    known: Outcome | None = None,
) -> Outcome:
    """The state to which the system tends from `y0`, to the precision of the arithmetic.

    The path is followed to 1e-8, and again with more care if it ends on a continuum of equilibria.
    `rough_first` makes that 1e-4, which is several times faster. It suits a system that neither
    oscillates faintly nor passes close to the edge of a basin.

    Given the `known` outcome of the same call, this only supplies its derivatives. They compile
    with no solver at all if `Outcome.as_known` found it isolated.
    """
    if not system.directions.any():
        return Outcome.at(y0)
    problem = system, y0
    if known is None:
        known = settle(
            *jax.lax.stop_gradient(problem), max_steps, ROUGH if rough_first else ORDINARY
        )
    return known._replace(state=_limit(problem, known, max_steps=max_steps))


def value_first(solve: Callable[..., tuple], *args: Any) -> tuple:
    """`solve(*args, known)`, which passes `known` to `limit` and returns the outcome last.

    Under `grad` with no `jit` the values are concrete. The code of a plain call then finds the
    limit, and the solver's derivative, which is slow to compile, is needed only on a continuum.
    """
    traced, concrete = eqx.partition(args, is_traced)
    values = eqx.combine(jax.lax.stop_gradient(traced), concrete)
    if is_traced(args) and not is_traced(values):
        return solve(*args, solve(*values, None)[-1].as_known())
    return solve(*args, None)


@eqx.filter_custom_jvp
def _trajectory(problem: Problem, times: Array, *, max_steps: int) -> tuple[Array, Outcome]:
    return follow(*problem, times, max_steps)


@_trajectory.def_jvp
@in_full_precision
def _trajectory_jvp(primals: Any, tangents: Any, *, max_steps: int) -> tuple[Any, Any]:
    problem, times = primals

    def solve(problem: Problem) -> tuple[Array, tuple[Array, Outcome]]:
        states, outcome = follow(*problem, times, max_steps)
        return states, (states, outcome)

    change, solution = _push_forward(solve, problem, tangents[0])
    return solution, (change, Outcome(None, None, None, None))  # type: ignore[arg-type]


@eqx.filter_custom_jvp
def _shifted(system: System, states: Array, delays: Float[Array, " times"]) -> Array:
    """The states after `delays` that are zero, but may have derivatives."""
    return states


@_shifted.def_jvp
@in_full_precision
def _shifted_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (system, states, delays), (_, change, lags) = primals, tangents
    states = _shifted(system, states, delays)
    change = jnp.zeros_like(states) if change is None else change
    if lags is None:
        return states, change
    velocities = jax.vmap(system.flows)(states) @ jnp.asarray(system.directions.T, float)
    return states, change + lags[:, None] * velocities


@eqx.filter_custom_jvp
def _limit(problem: Problem, outcome: Outcome, *, max_steps: int) -> State:
    return outcome.state


@_limit.def_jvp
@in_full_precision
def _limit_jvp(primals: Any, tangents: Any, *, max_steps: int) -> tuple[State, State]:
    """The implicit function theorem, in every direction but those along a continuum of equilibria.

    Where on the continuum the limit lies depends on the path, so there that is differentiated too.
    """
    (problem, outcome), (tangent, _) = primals, tangents
    system, y = problem[0], _limit(problem, outcome, max_steps=max_steps)

    def path(problem: Problem) -> tuple[State, None]:
        if outcome.on_continuum is None:
            return problem[1], None
        wanted = outcome.on_continuum & (outcome.status == Status.SOLVED)
        return settle(*problem, max_steps, FINE, wanted).state, None

    moved, _ = _push_forward(path, problem, tangent)
    _, flow_changes = eqx.filter_jvp(
        lambda system, y: system.flows(y), (system, y), (tangent[0], moved)
    )

    units = jnp.maximum(first_units(system, problem[1]), first_units(system, y))
    here = linearise(system, y, *flows_and_slopes(system, y), units)
    left, right, is_null = null_spaces(here)
    sizes = row_scales(here)[:, None]
    inverse = invert(here.jacobian / sizes + left @ right.T) / sizes.T
    # Relaxing to equilibrium leaves these combinations of the coordinates as they are.
    kept = (left / sizes).T
    kept /= jnp.where(is_null, jnp.abs(kept).max(axis=1), 1)[:, None]
    inverse -= right @ unbatched(jnp.linalg.pinv)(kept @ right) @ kept @ inverse
    return y, moved - here.basis @ (inverse @ (here.mixing @ flow_changes))


def _push_forward(
    function: Callable[[Problem], tuple[Array, Any]], problem: Problem, tangent: Any
) -> tuple[Array, Any]:
    """The tangent of a function's first result, and its second result as it is."""
    is_varied = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=lambda x: x is None)
    varied, fixed = eqx.partition(problem, is_varied)
    flat, unravel = ravel_pytree(varied)
    jacobian, extra = jax.jacfwd(lambda x: function(eqx.combine(unravel(x), fixed)), has_aux=True)(
        flat
    )
    return jacobian @ ravel_pytree(tangent)[0], extra
