"""A stiff method that needs no Newton iteration, which would stumble on a minimum.

It is Rodas5P, an L-stable Rosenbrock method of order 5 (G. Steinebach, BIT 63, 2023).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.ode.matrices import invert
from petrijax.ode.system import Linearisation, State, System
from petrijax.support.arithmetic import rounding


def _strictly_lower(*rows: list[float]) -> Float[np.ndarray, "stage stage"]:
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in ([], *rows)])


GAMMA = 0.21193756319429014
# fmt: off
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098,
          -0.18268767659942256, 0.030198172008377946]
_A = _strictly_lower(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524,
     -0.04721187230404641],
    _SIXTH,
    [*_SIXTH, 1.0],
    [*_SIXTH, 1.0, 1.0],
)
_C = _strictly_lower(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603,
     -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768,
     5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892,
     34.28646028294783, -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327,
     66.9347231244047, -40.06618937091002, -54.66780262877968,
     -9.48861652309627],
)
# fmt: on
STAGES = len(_A)


class Step(NamedTuple):
    """One step of the method."""

    state: State
    error: State  # as far as rounding cannot explain it
    noise: State  # the rounding error
    # The move of an implicit Euler step that is `GAMMA` times as long.
    euler_move: State


def take_step(system: System, y0: State, here: Linearisation, step: Float[Array, ""]) -> Step:
    """A step from `y0`, where the system's linearisation is `here`."""
    stiffness = jax.lax.stop_gradient(step * GAMMA * here.stiffness)
    # The rounding term keeps the matrix regular on a continuum of equilibria, at any step.
    matrix = jnp.diag(1 + rounding() * stiffness) - step * GAMMA * here.jacobian
    # Rows of one size let the pivoting see slow coordinates beside fast ones.
    scale = 1 / (1 + jax.lax.stop_gradient(step * GAMMA * here.row_sizes))
    inverse = invert(scale[:, None] * matrix) * (GAMMA * scale)[None, :]

    def increment(y: State, earlier: Array) -> Array:
        return inverse @ (step * (here.mixing @ system.flows(y)) + earlier)

    stages, last = stages_of(y0, len(scale), lambda move: here.basis @ move, increment)
    correction = here.basis @ stages[-1]
    noise = jnp.abs(here.basis) @ (jnp.abs(inverse) @ (step * here.noise))
    error = jnp.maximum(jnp.abs(correction) - noise, 0)
    return Step(last + correction, error, noise, here.basis @ stages[0])


def stages_of(
    y0: State, size: int, to_state: Callable[[Array], State], increment: Callable[..., Array]
) -> tuple[Float[Array, "stages size"], State]:
    """The stages, and the last one's state. `increment` solves for one, from its state and past."""

    def stage(carry: tuple[Array, State], row: tuple[Array, ...]) -> tuple[Any, None]:
        (stages, _), (index, a, c) = carry, row
        y = y0 + to_state(a @ stages)
        return (stages.at[index].set(increment(y, c @ stages)), y), None

    # Without a type, JAX would keep the one it first gave them, though `enable_x64` had changed.
    tableau = jnp.arange(STAGES), jnp.asarray(_A, float), jnp.asarray(_C, float)
    return jax.lax.scan(stage, (jnp.zeros((STAGES, size)), y0), tableau)[0]
