"""The linear equations of a step in a wide system, which are solved by iteration while that pays.

BiCGSTAB (van der Vorst, 1992) costs in proportion to the arcs. It slows as steps grow stiff, and
then the dense inverse takes over as its preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Bool, Float

from petrijax.ode.matrices import invert
from petrijax.ode.rosenbrock import GAMMA, STAGES, Step, stages_of
from petrijax.ode.sparse import Sparse, dense, diagonal_of_product, product
from petrijax.ode.system import Flows, State, System, conservation_laws, flow_sizes
from petrijax.ode.units import FLOOR
from petrijax.support.arithmetic import rounding

# An iteration takes about as long for each entry as so many of the n³ terms of an inverse do.
_TERMS_AN_ENTRY = 100


class SparseLinearisation(NamedTuple):
    """A system near one state, in its own coordinates, on a clock whose unit of time is `unit`."""

    flows: Flows
    slopes: Sparse
    units: State | float
    unit: Float[Array, ""]
    directions: Sparse
    sizes: Flows

    @classmethod
    def of(
        cls,
        system: System,
        y: State,
        flows: Flows,
        slopes: Sparse,
        units: State | float,
        unit: Array,
    ) -> "SparseLinearisation":
        return cls(flows, slopes, units, unit, system.matrix, flow_sizes(y, flows, slopes))

    @property
    def noise(self) -> State:
        return rounding() * (abs(self.directions) @ self.sizes)

    def is_at_rest(self) -> Bool[Array, ""]:
        """Whether this is an equilibrium but for rounding, or has all but decayed to zero."""
        units = jnp.broadcast_to(self.units, self.noise.shape)
        least = rounding() ** 2 * (abs(self.directions) @ (abs(self.slopes) @ units))
        return jnp.all(jnp.abs(self.directions @ self.flows) <= self.noise + least)


def take_sparse_step(
    system: System, y0: State, here: SparseLinearisation, step: Float[Array, ""]
) -> Step:
    directions, slopes, time = here.directions, here.slopes, step * here.unit
    fixed, room = jax.lax.stop_gradient((slopes, FLOOR * here.units + jnp.abs(y0)))
    stiffness = jax.lax.stop_gradient(
        time * GAMMA * diagonal_of_product(abs(directions), abs(fixed))
    )
    # The rounding term keeps the matrix regular on a continuum of equilibria, at any step.
    diagonal, scale = 1 + rounding() * stiffness, 1 / (1 + stiffness) / room
    conserving = _conserving(system, jax.lax.stop_gradient(here.noise))

    def apply(x: State) -> State:
        """In rows and columns of one size, so that small coordinates are solved for as well."""
        return scale * (diagonal * room * x - time * GAMMA * (directions @ (slopes @ (room * x))))

    def solve(side: State, most: int, guess: Callable[[State], State] | None = None) -> State:
        """NaN unless it converges, so that the step is rejected."""
        size = jax.lax.stop_gradient(jnp.abs(scale * side).max()) + jnp.finfo(side.dtype).tiny
        side = scale * side / size
        x, _ = bicgstab(apply, side, tol=rounding() ** 0.8, maxiter=most, M=guess)
        holds = jnp.abs(apply(x) - side).max() <= rounding() ** 0.6 * (1 + jnp.abs(x).max())
        return jnp.where(holds, GAMMA * size * room * x, jnp.nan)

    def with_solver(solve: Callable[[State], State], noise: State) -> Step:
        def increment(y: State, earlier: State) -> State:
            return solve(time * conserving(directions @ system.flows(y)) + earlier)

        stages, last = stages_of(y0, len(y0), lambda move: move, increment)
        error = jnp.maximum(jnp.abs(stages[-1]) - jnp.abs(noise), 0)
        return Step(last + stages[-1], error, jnp.abs(noise), stages[0])

    def by_inverse() -> Step:
        jacobian = jax.lax.stop_gradient(time * GAMMA * dense(product(directions, fixed)))
        inverse = invert(scale[:, None] * (jnp.diag(diagonal) - jacobian) * room[None, :])
        noise = GAMMA * room * (jnp.abs(inverse) @ (scale * time * here.noise))
        return with_solver(lambda side: solve(side, 2, lambda x: inverse @ x), noise)

    entries = len(directions.values) + len(slopes.values)
    most = max(len(y0) ** 3 // (_TERMS_AN_ENTRY * STAGES * entries), 4)
    # The first stage shows whether iteration is going to converge in time.
    trial = solve(time * (jnp.abs(directions @ here.flows) + here.noise), most)
    noise = GAMMA * time * here.noise / (1 + stiffness) ** 0.5
    return jax.lax.cond(
        jnp.isfinite(jax.lax.stop_gradient(trial)).all(),
        lambda: with_solver(lambda side: solve(side, 4 * most), noise),
        by_inverse,
    )


def _conserving(system: System, noise: State) -> Callable[[State], State]:
    """What rids a velocity of the rounding by which a long step would change conserved sums."""
    laws = jnp.asarray(conservation_laws(system.directions), float)
    if not len(laws):
        return lambda velocity: velocity
    gram = (laws * noise[None, :]) @ laws.T
    scale = jnp.where(jnp.diag(gram) > 0, jax.lax.rsqrt(jnp.diag(gram)), 0)
    inverse = invert(scale[:, None] * gram * scale[None, :] + rounding() * jnp.eye(len(laws)))
    return lambda velocity: (
        velocity - noise * ((scale * (inverse @ (scale * (laws @ velocity)))) @ laws)
    )
