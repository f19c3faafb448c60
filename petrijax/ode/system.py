"""An equation dy/dt = directions @ flows(y), and its reduced coordinates."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.support.arithmetic import rounding

State = Float[Array, " state"]


def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivative of `x`."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))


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

    def project(self, y: State) -> State:
        """The nearest state that the true solution could be in. It is taken after each step."""
        return y


class Linearisation(NamedTuple):
    """A system near one state, as dy/dt = basis @ mixing @ flows(y) with a basis of full rank.

    Conserved quantities then leave no zero eigenvalue in the Jacobian. Only increments are reduced:
    the state keeps its own coordinates, so that a nearly empty place keeps its digits.
    """

    basis: Float[Array, "state reduced"]
    mixing: Float[Array, "reduced flows"]
    rates: Float[Array, " reduced"]
    noise: Float[Array, " reduced"]  # how much of each rate may be rounding error
    jacobian: Float[Array, "reduced reduced"]
    gross: Float[Array, " reduced"]  # the size of each row of the Jacobian, if nothing cancelled

    def is_at_rest(self) -> Bool[Array, ""]:
        """Whether this is an equilibrium but for rounding. A merely slow drift does not pass."""
        return jnp.all(jnp.abs(self.rates) <= self.noise)


def linearise(system: System, y: State, unit: Float[Array, ""] | float = 1.0) -> Linearisation:
    """The reduced equation in the state `y`, on a clock whose unit of time is `unit`."""
    flows, slopes = flows_and_slopes(system, y)
    # The floor lets a state that decays to zero arrive.
    sizes = jnp.abs(flows) + jnp.abs(slopes) @ (jnp.abs(y) + rounding())
    basis, mixing = _factorise(system.directions, jax.lax.stop_gradient(sizes))
    mixing *= unit
    return Linearisation(
        basis,
        mixing,
        rates=mixing @ flows,
        noise=rounding() * (jnp.abs(mixing) @ sizes),
        jacobian=mixing @ (slopes @ basis),
        gross=jnp.abs(mixing) @ (jnp.abs(slopes) @ jnp.abs(basis).sum(axis=1)),
    )


def _factorise(
    directions: Float[np.ndarray, "state flows"], sizes: Float[Array, " flows"]
) -> tuple[Float[Array, "state reduced"], Float[Array, "reduced flows"]]:
    """directions = basis @ mixing, by an elimination that takes the largest flows first.

    The rate of a slow coordinate then involves no large flow, whose rounding error could drown it.
    """

    def eliminate(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        column = rest[:, jnp.argmax(jnp.where(rest.any(axis=0), sizes, -1))]
        pivot = jnp.argmax(jnp.abs(column))
        row = rest[pivot] / column[pivot]
        left = rest - jnp.outer(column, row)
        return jnp.where(jnp.abs(left) <= 8 * rounding() * jnp.abs(rest), 0, left), (column, row)

    rank = int(np.linalg.matrix_rank(directions))
    _, (columns, rows) = jax.lax.scan(eliminate, jnp.asarray(directions, float), length=rank)
    return columns.T, rows


def shortest_time(system: System, y: State) -> Float[Array, ""]:
    """The shortest time scale in the state `y`, or 1 if nothing flows."""
    system, y = jax.lax.stop_gradient((system, y))
    flows, slopes = flows_and_slopes(system, y)
    pace = jnp.max(jnp.abs(slopes).sum(axis=1) + jnp.abs(flows) / (1 + jnp.abs(y).max()))
    return 1 / jnp.where(pace > 0, pace, 1)


def flows_and_slopes(
    system: System, y: State
) -> tuple[Float[Array, " flows"], Float[Array, "flows state"]]:
    """The flows in the state `y`, and their Jacobian."""
    slopes, flows = jax.jacfwd(lambda y: (system.flows(y),) * 2, has_aux=True)(y)
    # A square root is infinitely steep at an empty place; an explicit step leaves it.
    return flows, jnp.where(jnp.isfinite(slopes), slopes, 0)
