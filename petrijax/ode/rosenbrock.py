"""A stiff solver for diffrax that needs no Newton iteration, which would stumble on a minimum.

The coefficients are those of Rodas5P, by G. Steinebach.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.ode.matrices import invert
from petrijax.ode.system import (
    Linearisation,
    State,
    System,
    linearise,
    with_value,
)
from petrijax.support.arithmetic import largest, rounding

# A solver can end a solve only with one of diffrax's failures, so this one stands for a halt.
HALTED = diffrax.RESULTS.dt_min_reached

FLOOR = 1e-3  # tokens; the error of a smaller state is measured against this
_VISIBLE_MOVE = 1e-4


def _strictly_lower(*rows: list[float]) -> Float[np.ndarray, "stage stage"]:
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in ([], *rows)])


_GAMMA = 0.21193756319429014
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


class SystemTerm(diffrax.AbstractTerm):
    """A system as diffrax takes it, on a clock whose unit of time is `unit`."""

    system: System
    unit: Float[Array, ""]

    def vf(self, t: Any, y: State, args: Any) -> Float[Array, " flows"]:
        return self.unit * self.system.flows(y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Float[Array, " flows"], control: Any) -> State:
        return jnp.asarray(self.system.directions, float) @ (vf * control)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """An L-stable method of order 5 for a `SystemTerm`.

    It halts in a state that is not viable and, if `settles`, in one at rest: checks which a
    `diffrax.Event` could make only with a second Jacobian. Its own state is the time at which the
    last visible move ended.
    """

    term_structure: ClassVar = SystemTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    tolerance: Float[Array, ""]
    settles: bool

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> Float[Array, ""]:
        return jnp.zeros_like(t0)

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[State, State, dict[str, State], Float[Array, ""], diffrax.RESULTS]:
        system = terms.term.system
        here = linearise(system, y0, terms.term.unit)
        y1, error, euler_move = _step(system, y0, here, t1 - t0)
        # The method's stages overshoot, and could circle an equilibrium near a kink for ever. A
        # long Euler step is Newton's, and lands on it. Where time counts it only saves a failure.
        allowance = self.tolerance * (FLOOR + jnp.abs(y0))
        is_close = jnp.all(jnp.abs(euler_move) <= allowance)
        is_close &= self.settles | ~jnp.all(error <= allowance / 2)
        y1, error = jnp.where(is_close, y0 + euler_move, y1), jnp.where(is_close, 0, error)
        projected = system.project(y1)
        y1, error = with_value(y1, projected), jnp.maximum(error, jnp.abs(projected - y1))

        at_rest = here.is_at_rest()
        is_viable = system.admits(y0) & jnp.isfinite(here.rates).all() & ~is_huge(y0)
        halts = ~is_viable | (at_rest & self.settles)
        # Rounding must not carry a state along a continuum of equilibria. Its tangents go on.
        y1 = jnp.where(at_rest, with_value(y1, y0), y1)
        y1 = jnp.where(halts, y0, y1)
        error = jnp.where(halts | at_rest, 0, error)

        moved = jnp.any(jnp.abs(y1 - y0) > _VISIBLE_MOVE * (1 + jnp.abs(y0)))
        result = diffrax.RESULTS.where(halts, HALTED, diffrax.RESULTS.successful)
        return y1, error, {"y0": y0, "y1": y1}, jnp.where(moved, t1, solver_state), result


def is_huge(y: State) -> Bool[Array, ""]:
    """Whether a state is past any limit that could be meant, though still far from overflow."""
    return jnp.abs(y).max() > largest() ** 0.1 * 1e10


def _step(
    system: System, y0: State, here: Linearisation, step: Float[Array, ""]
) -> tuple[State, State, State]:
    """The next state, its error beyond rounding, and the move of an implicit Euler step."""
    stiffness = jax.lax.stop_gradient(step * _GAMMA * here.gross)
    # The rounding term keeps the matrix regular on a continuum of equilibria, at any step.
    matrix = jnp.diag(1 + rounding() * stiffness) - step * _GAMMA * here.jacobian
    # Rows of one size let the pivoting see slow coordinates beside fast ones.
    scale = 1 / (1 + stiffness)
    inverse = invert(scale[:, None] * matrix) * (_GAMMA * scale)[None, :]

    def stage(carry: tuple[Array, State], row: tuple[Array, ...]) -> tuple[Any, None]:
        (stages, _), (index, a, c) = carry, row
        y = y0 + here.basis @ (a @ stages)
        increment = inverse @ (step * (here.mixing @ system.flows(y)) + c @ stages)
        return (stages.at[index].set(increment), y), None

    # Without a type, JAX would keep the one it first gave them, though `enable_x64` had changed.
    tableau = jnp.arange(len(_A)), jnp.asarray(_A, float), jnp.asarray(_C, float)
    (stages, last), _ = jax.lax.scan(stage, (jnp.zeros((len(_A), len(scale))), y0), tableau)
    correction = here.basis @ stages[-1]
    noise = jnp.abs(here.basis) @ (jnp.abs(inverse) @ (step * here.noise))
    euler_move = here.basis @ stages[0]
    return last + correction, jnp.maximum(jnp.abs(correction) - noise, 0), euler_move
