"""An equation dy/dt = directions @ flows(y), and its reduced coordinates."""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

State = Float[Array, " state"]


def rounding() -> float:
    """The relative size under which a difference is put down to rounding."""
    return 16 * float(jnp.finfo(float).eps)


class System(eqx.Module):
    """The autonomous equation dy/dt = directions @ flows(y).

    Solutions are differentiable with respect to a subclass's array fields. No tolerance assumes a
    time unit, but states count tokens: absolute tolerances are small fractions of 1.
    """

    @property
    @abc.abstractmethod
    def directions(self) -> Float[np.ndarray, "state flows"]:
        """The change of state that one unit of each flow makes."""

    @abc.abstractmethod
    def flows(self, y: State) -> Float[Array, " flows"]:
        """The flows in the state `y`."""

    def admits(self, y: State) -> Bool[Array, ""]:
        """Whether `y` is a meaningful state. Solving stops where it is not."""
        return jnp.array(True)


class Linearisation(NamedTuple):
    """The reduced equation in one state."""

    rates: Float[Array, " reduced"]
    noise: Float[Array, " reduced"]  # how much of each rate may be rounding error
    jacobian: Float[Array, "reduced reduced"]
    gross: Float[Array, " reduced"]  # the size of each row of the Jacobian, if nothing cancelled

    def is_at_rest(self) -> Bool[Array, ""]:
        """Whether this is an equilibrium but for rounding. A merely slow drift does not pass."""
        return jnp.all(jnp.abs(self.rates) <= self.noise)


class Reduced(diffrax.AbstractTerm):
    """A system as dy/dt = basis @ mixing @ flows(y), where the basis has full rank.

    Conserved quantities then leave no zero eigenvalue in the Jacobian. Only increments are reduced:
    the state keeps its own coordinates, so that a nearly empty place keeps its digits.
    """

    system: System
    basis: Float[Array, "state reduced"]
    mixing: Float[Array, "reduced flows"]
    shortest: Float[Array, ""]  # the shortest time scale at the start

    def vf(self, t: Any, y: State, args: Any) -> Float[Array, " reduced"]:
        return self.mixing @ self.system.flows(y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Float[Array, " reduced"], control: Any) -> State:
        return self.basis @ (vf * control)

    def in_units_of(self, time: Float[Array, ""]) -> "Reduced":
        """The same equation on a clock whose unit is `time`."""
        return replace(self, mixing=self.mixing * time, shortest=self.shortest / time)

    def linearise(self, y: State) -> Linearisation:
        flows, slopes = flows_and_slopes(self.system, y)
        # The floor lets a state that decays to zero arrive.
        uncancelled = jnp.abs(flows) + jnp.abs(slopes) @ (jnp.abs(y) + rounding())
        return Linearisation(
            rates=self.mixing @ flows,
            noise=rounding() * jnp.abs(self.mixing) @ uncancelled,
            jacobian=self.mixing @ (slopes @ self.basis),
            gross=jnp.abs(self.mixing) @ (jnp.abs(slopes) @ jnp.abs(self.basis).sum(axis=1)),
        )


def reduce(system: System, y: State) -> Reduced:
    """Coordinates that part the time scales in the state `y`.

    The basis is the fastest independent flows. The rate of a slow coordinate then involves no fast
    flow, whose rounding error could drown it.
    """
    flows, slopes = flows_and_slopes(*jax.lax.stop_gradient((system, y)))
    paces = jnp.abs(slopes).sum(axis=1) + jnp.abs(flows) / (1 + jnp.abs(y).max())

    def eliminate(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        column = rest[:, jnp.argmax(jnp.where(rest.any(axis=0), paces, -1))]
        pivot = jnp.argmax(jnp.abs(column))
        row = rest[pivot] / column[pivot]
        left = rest - jnp.outer(column, row)
        return jnp.where(jnp.abs(left) <= 8 * rounding() * jnp.abs(rest), 0, left), (column, row)

    rank = int(np.linalg.matrix_rank(system.directions))
    _, (columns, rows) = jax.lax.scan(eliminate, jnp.asarray(system.directions, float), length=rank)
    return Reduced(system, columns.T, rows, 1 / jnp.where(paces.max() > 0, paces.max(), 1))


def flows_and_slopes(
    system: System, y: State
) -> tuple[Float[Array, " flows"], Float[Array, "flows state"]]:
    """The flows in the state `y`, and their Jacobian."""
    slopes, flows = jax.jacfwd(lambda y: (system.flows(y),) * 2, has_aux=True)(y)
    # A square root is infinitely steep at an empty place; an explicit step leaves it.
    return flows, jnp.where(jnp.isfinite(slopes), slopes, 0)
