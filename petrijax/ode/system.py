"""An equation dy/dt = directions @ flows(y), and its linearisation in reduced coordinates."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array

from petrijax.ode.sparse import Pattern, Sparse, dense, value_and_jacobian
from petrijax.ode.switches import Switches
from petrijax.ode.units import FLOOR, Units
from petrijax.support.arithmetic import rounding

State = Float[Array, " state"]
Flows = Float[Array, " flows"]
Slopes = Float[Array, "flows state"]
Mask = Bool[np.ndarray, " state"]


def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivative of `x`."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))


class System(eqx.Module):
    """The autonomous equation dy/dt = directions @ flows(y).

    Solutions are differentiable with respect to a subclass's array fields. No tolerance assumes a
    time unit. Absolute tolerances are small fractions of a token, if it `counts_tokens`.
    Only `directions` and `flows` must be given.
    """

    @property
    @abc.abstractmethod
    def directions(self) -> Float[np.ndarray, "state flows"]:
        """The change of state that one unit of each flow makes."""

    @abc.abstractmethod
    def flows(self, y: State) -> Flows:
        """The flows in the state `y`."""

    @property
    def reads(self) -> Bool[np.ndarray, "flows state"] | None:
        """What each flow depends on, if the system is wide enough for that to be worth using."""
        return None

    @property
    def matrix(self) -> Any:
        """The `directions` in JAX, which are `Sparse` if it has `reads`."""
        is_wide = self.reads is not None
        return Sparse.of(self.directions) if is_wide else jnp.asarray(self.directions, float)

    @property
    def accuracy(self) -> float:
        """Paths are followed no more closely than this. It suits an approximate system."""
        return 0.0

    @property
    def counts_tokens(self) -> bool:
        """If not, its coordinates may have any size and sign, and the solver finds their units."""
        return True

    @property
    def amounts(self) -> Mask:
        """The coordinates that keep their relative accuracy when small.

        In tokens they are never negative. If there are any, a limit is also tested for stability.
        """
        return np.zeros(len(self.directions), bool)

    @property
    def seeds(self) -> Mask:
        """Those `amounts` whose least trace can matter later, because it can multiply."""
        return np.zeros(len(self.directions), bool)

    @property
    def step_limit(self) -> Any:
        """The most steps in which to seek a limit. Unlike `max_steps`, it is not compiled in."""
        return np.inf

    def emptied(self, slopes: Any) -> Bool[Array, " state"] | bool:
        """The `amounts` that count as 0 where the flows have these slopes, whatever is left."""
        return False

    def admits(self, y: State) -> Bool[Array, ""]:
        """Whether `y` is a meaningful state. Solving stops where it is not."""
        return jnp.array(True)

    def doubts(self, y: State) -> Bool[Array, " doubts"]:
        """Flags that do not stop a solve. Its outcome has those raised anywhere along the path."""
        return jnp.zeros(0, bool)

    def project(self, y: State) -> State:
        """The nearest state that the true solution could be in. It is taken after each step."""
        return y

    def switches(
        self, points: Float[Array, "points state"], velocity: State, times: Any = None
    ) -> Switches | None:
        """The pulses, kinks and jumps of the flows in a step. See `ode.find_switches`."""
        return None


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
    row_sizes: Float[Array, " reduced"]  # of the Jacobian, if nothing in it cancelled
    stiffness: Float[Array, " reduced"]  # the rate that scales the rounding error of each row

    def is_at_rest(self) -> Bool[Array, ""]:
        """Whether this is an equilibrium but for rounding. A merely slow drift does not pass."""
        # The second term lets a state that decays to zero arrive.
        return jnp.all(jnp.abs(self.rates) <= self.noise + rounding() ** 2 * self.row_sizes)


def first_units(system: System, y: State) -> State | float:
    """Each coordinate's unit, as far as the one state `y` tells."""
    return 1.0 if system.counts_tokens else Units.at(y).sizes


def linearise(
    system: System,
    y: State,
    flows: Flows,
    slopes: Slopes,
    units: State | float,
    unit: Float[Array, ""] | float = 1.0,
) -> Linearisation:
    """The reduced equation in the state `y`, on a clock whose unit of time is `unit`."""
    sizes = flow_sizes(y, flows, slopes)
    # Among empty places, the steepest flow counts as the largest.
    order = sizes + jnp.finfo(y.dtype).tiny * jnp.abs(slopes).sum(axis=1)
    if system.reads is None:
        basis, mixing = _factorise(system.directions, jax.lax.stop_gradient(order))
    else:  # that elimination would cost many times more than all the rest
        free, others = _reduction(system.directions)
        basis, mixing = jnp.asarray(others, float), dense(system.matrix)[free]
    mixing *= unit
    if not system.counts_tokens:
        # A reduced coordinate of 1 moves no coordinate by more than its own size.
        room = jax.lax.stop_gradient(FLOOR * units + jnp.abs(y))
        widths = (room[:, None] / jnp.abs(basis)).min(axis=0)
        basis, mixing = basis * widths[None, :], mixing / widths[:, None]
    stiffness = row_sizes = jnp.abs(mixing) @ (jnp.abs(slopes) @ jnp.abs(basis).sum(axis=1))
    if not system.counts_tokens:  # Only the diagonal is the same in any units.
        stiffness = (jnp.abs(mixing).T * (jnp.abs(slopes) @ jnp.abs(basis))).sum(axis=0)
    return Linearisation(
        basis,
        mixing,
        rates=mixing @ flows,
        noise=rounding() * (jnp.abs(mixing) @ sizes),
        jacobian=mixing @ (slopes @ basis),
        row_sizes=row_sizes,
        stiffness=stiffness,
    )


def flow_sizes(y: State, flows: Flows, slopes: Any) -> Flows:
    """How large each flow would be if nothing in it cancelled, which scales its rounding error."""
    return jnp.abs(flows) + abs(slopes) @ jnp.abs(y)


def _factorise(
    directions: Float[np.ndarray, "state flows"], sizes: Flows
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

    rank = int(np.linalg.matrix_rank(_scaled(directions)[0]))
    _, (columns, rows) = jax.lax.scan(eliminate, jnp.asarray(directions, float), length=rank)
    return columns.T, rows


def _scaled(directions: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "state 1"]]:
    """With columns and then rows of size 1, or a weight of 1e-20 would pass for rounding."""
    scaled = np.asarray(directions, float)
    for axis in (0, 1):
        largest = np.abs(scaled).max(axis=axis, keepdims=True, initial=0)
        sizes = np.where(largest > 0, largest, 1)
        scaled = scaled / sizes
    return scaled, sizes


def _reduction(
    directions: np.ndarray,
) -> tuple[Int[np.ndarray, " reduced"], Float[np.ndarray, "state reduced"]]:
    """Coordinates that determine the others, and how they do, by a Cholesky factor with pivots."""
    scaled, sizes = _scaled(directions)
    gram = (csr_array(scaled) @ csr_array(scaled.T)).toarray()
    factor, order, rank, _ = dpstrf(gram, tol=1e-9 * gram.max())
    free, tied = (order[:rank] - 1).astype(np.int32), order[rank:] - 1
    basis = np.zeros((len(gram), rank))
    basis[free, np.arange(rank)] = 1
    basis[tied] = solve_triangular(factor[:rank, :rank], factor[:rank, rank:]).T
    basis = np.where(abs(basis) < 1e-8, 0, basis) * sizes / sizes[free].T
    return free, np.where(abs(basis - basis.round()) < 1e-8 * abs(basis), basis.round(), basis)


def conservation_laws(directions: np.ndarray) -> Float[np.ndarray, "laws state"]:
    """Sums that no flow changes, and that span all such."""
    free, basis = _reduction(directions)
    laws = np.eye(len(basis))
    laws[:, free] -= basis
    return np.delete(laws, free, axis=0)


def shortest_time(system: System, y: State) -> Float[Array, ""]:
    """The shortest time scale in the state `y`, or 1 if nothing flows."""
    system, y = jax.lax.stop_gradient((system, y))
    flows, slopes = local_slopes(system, y)
    if system.counts_tokens:
        pace = jnp.max(abs(slopes) @ jnp.ones(len(y)) + jnp.abs(flows) / (1 + jnp.abs(y).max()))
    else:
        units, weights = Units.at(y).sizes, abs(system.matrix)
        pace = jnp.max(weights @ flow_sizes(units, flows, slopes) / units)
    return 1 / jnp.where(pace > 0, pace, 1)


def local_slopes(system: System, y: State) -> tuple[Flows, Any]:
    """`flows_and_slopes`, with a Jacobian that is `Sparse` if the system has `reads`."""
    if (reads := system.reads) is None:
        return flows_and_slopes(system, y)
    flows, slopes = value_and_jacobian(system.flows, y, Pattern.of(reads))
    return flows, Sparse(slopes.pattern, jnp.where(jnp.isfinite(slopes.values), slopes.values, 0))


def flows_and_slopes(system: System, y: State) -> tuple[Flows, Slopes]:
    """The flows in the state `y`, and their Jacobian."""
    slopes, flows = jax.jacfwd(lambda y: (system.flows(y),) * 2, has_aux=True)(y)
    # Where a flow is infinitely steep, a slope of 0 makes the step explicit, which gets away.
    return flows, jnp.where(jnp.isfinite(slopes), slopes, 0)
