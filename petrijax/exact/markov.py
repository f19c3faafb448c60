"""Long-run and transient distributions of a Markov chain, differentiable in its rates.

The same code runs on NumPy arrays and on traced ones. The linear algebra is on the host in both
cases, and derivatives come from the adjoint equations, never through an iteration.

A vanishing state has weights where a timed one has rates. Its "probability" is then the rate at
which it is visited over its total weight, which balances like any other, so nothing needs to be
eliminated: such states are only left out where probabilities are summed.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array, diags_array

from petrijax.errors import is_traced
from petrijax.exact import classes
from petrijax.exact.host import linear_map, on_host
from petrijax.exact.linear import Solver, factor, outflow, reachable, restrict
from petrijax.exact.stepping import Evolution

Vector = Float[Array, " states"]
Mask = Bool[Array, " states"]
Times = Float[Array, " times"]
Path = Float[Array, "times states"]


@jax.tree_util.register_dataclass
@dataclass
class Jumps:
    """A chain that starts in its first state. Time passes only in the `timed` ones."""

    source: Int[Array, " edges"]
    target: Int[Array, " edges"]
    rates: Float[Array, " edges"]
    timed: Mask
    throw: bool = field(metadata={"static": True})

    @property
    def xp(self) -> Any:
        return jnp if is_traced(self) else np

    @cached_property
    def matrix(self) -> csr_array:
        """The rates between different states; they must be concrete."""
        moves = (self.source != self.target) & (self.rates != 0)
        edges = slice(None) if moves.all() else moves
        entries = self.rates[edges], (self.source[edges], self.target[edges])
        return csr_array(entries, shape=(len(self.timed),) * 2)

    def total(self, values: Array, states: Int[Array, " values"]) -> Vector:
        """The sum of the values that belong to each state."""
        if is_traced(self):
            return jax.ops.segment_sum(values, states, len(self.timed))
        return np.bincount(states, values, len(self.timed))  # type: ignore[return-value]

    def inflow(self, masses: Path) -> Path:
        """The flow into each state from the others."""
        if not is_traced(self):
            return masses @ self.matrix
        return jnp.zeros_like(masses).at[:, self.target].add(masses[:, self.source] * self.moves)

    def outflow(self) -> Vector:
        """The rate at which each state is left."""
        return self.total(self.moves, self.source) if is_traced(self) else outflow(self.matrix)  # type: ignore[return-value]

    def only_from(self, states: Mask) -> "Jumps":
        """The chain with every other state made absorbing."""
        return replace(self, rates=self.rates * states[self.source])

    def restarted(self, ends: Mask) -> "Jumps":
        """The chain that waits a time of 1 in any of `ends`, and then starts afresh."""
        xp, states = self.xp, np.arange(len(ends), dtype=np.int32)
        source, target = xp.append(self.source, states), xp.append(self.target, 0 * states)
        rates = xp.append(self.only_from(~ends).rates, ends)
        return Jumps(source, target, rates, self.timed | ends, self.throw)

    def ask(self, function: Any, like: Any, *args: Any) -> Any:
        """`function(self, *args)` on the host, with no derivative."""
        if not is_traced(self):
            return function(self, *args)
        return on_host(function, like, *jax.lax.stop_gradient((self, *args)), throw=self.throw)

    @property
    def moves(self) -> Float[Array, " edges"]:
        """The rates, with zero for the edges that go nowhere."""
        return self.rates * (self.source != self.target)


def limit(jumps: Jumps) -> Vector:
    """The long-run distribution: each closed class's own, times the chance of ending there."""
    within, anchor, closed = _stationary(jumps)
    if not is_traced(jumps) and np.ptp(anchor) == 0:
        return within
    # Restarting makes the chances a long-run question too. Solved directly, their derivatives
    # would cancel to noise where absorption is rare.
    ends = _stationary(jumps.restarted(closed))[0] * closed
    return within * jumps.total(ends, anchor)[anchor] / ends.sum()


def _stationary(jumps: Jumps) -> tuple[Vector, Int[Array, " states"], Mask]:
    """The distribution within each closed class, and `classes.anchors`."""
    xp, states = jumps.xp, np.arange(len(jumps.timed), dtype=np.int32)
    anchor, closed = jumps.ask(lambda jumps: classes.anchors(jumps.matrix), (states, jumps.timed))
    # What leaves an anchor by this exit is put back, so the solution is 1 there.
    leaving = jumps.outflow()
    exits = (anchor == states) * xp.where(leaving > 0, leaving, 1)
    exits = jax.lax.stop_gradient(exits) if is_traced(exits) else exits
    relative = _occupancy(jumps, exits, exits[None])[0]
    return relative / jumps.total(relative * jumps.timed, anchor)[anchor], anchor, closed


def settle(jumps: Jumps, masses: Path) -> Path:
    """Pass each row on through the vanishing states: what lands, and their "probability"."""
    return _occupancy(jumps.only_from(~jumps.timed), jumps.timed * 1.0, masses)


def _occupancy(jumps: Jumps, exits: Vector, masses: Path) -> Path:
    """The time that each row's mass spends in each state, before it leaves by `exits`."""
    if not is_traced(jumps):
        return _solve(jumps, exits, masses, False, factor)

    def apply(times: Path) -> Path:
        flows = times[:, jumps.source] * jumps.moves
        return (times * exits).at[:, jumps.source].add(flows).at[:, jumps.target].add(-flows)

    def solve(_: Any, rows: Path, transpose: bool) -> Path:
        function = partial(_solve, transpose=transpose, factor=_factor_once)
        return jumps.ask(function, rows, exits, rows)

    return jax.lax.custom_linear_solve(
        apply, masses, partial(solve, transpose=False), partial(solve, transpose=True)
    )


def _solve(jumps: Jumps, exits: Any, rows: Any, transpose: bool, factor: Any) -> Any:
    rates = jumps.matrix
    if not np.isfinite(rows).all():
        return np.full(rows.shape, np.nan)
    # Leaving out what no mass can reach saves work, and keeps its zeros exact.
    used = np.ones(len(exits), bool) if transpose else reachable(rates, rows.any(axis=0))
    solutions = np.zeros(rows.shape)
    if used.any():
        solver = factor(restrict(rates, used), exits[used])
        for solution, row in zip(solutions, rows, strict=True):
            solution[used] = solver.solve(row[used], transpose)
    return solutions


def _factor_once(rates: csr_array, exits: Any) -> Solver:
    """`factor`, remembering the last system, which the derivatives of a solution ask for again."""
    indices = (rates.indices.astype(np.int32), rates.indptr.astype(np.int32))
    return _factor_bytes(*(array.tobytes() for array in (exits, rates.data, *indices)))


@lru_cache(maxsize=2)
def _factor_bytes(exits: bytes, data: bytes, *indices: bytes) -> Solver:
    entries = np.frombuffer(data), *(np.frombuffer(each, np.int32) for each in indices)
    return factor(csr_array(entries, shape=(len(exits) // 8,) * 2), np.frombuffer(exits))


def initial(jumps: Jumps) -> Vector:
    """The distribution at time 0, once any immediate transitions have fired."""
    return settle(jumps, jumps.xp.eye(1, len(jumps.timed)))[0] * jumps.timed


def evolve(jumps: Jumps, times: Times) -> Path:
    """The distribution over the timed states at each time."""
    return (_evolve if is_traced(jumps) else _path)(jumps, initial(jumps), times)


def _evolution(jumps: Jumps) -> Evolution:
    return Evolution(jumps.matrix, np.asarray(jumps.timed))


def _path(jumps: Jumps, start: Any, times: Any) -> Any:
    return _evolution(jumps).path(start, times)


@jax.custom_jvp
def _evolve(jumps: Jumps, start: Vector, times: Times) -> Path:
    like = jax.ShapeDtypeStruct((len(times), len(start)), start.dtype)
    return jumps.ask(_path, like, start, times)


@_evolve.defjvp
def _evolve_jvp(primals: Any, tangents: Any) -> tuple[Path, Path]:
    path = _evolve(*primals)
    like = jax.ShapeDtypeStruct(path.shape, path.dtype)

    def tangent(jumps: Jumps, start: Any, times: Any, rates: Any, *others: Any) -> Any:
        change = replace(jumps, rates=rates).matrix
        return _evolution(jumps).tangent(
            start, times, change - diags_array(outflow(change)), *others
        )

    def adjoint(jumps: Jumps, start: Any, times: Any, values: Any) -> Any:
        return _evolution(jumps).adjoint(start, times, jumps.source, jumps.target, values)

    def forward(fixed: Any, *changes: Any) -> Any:
        return on_host(tangent, [like], *fixed, *changes, throw=fixed[0].throw)

    def backward(fixed: Any, values: Any) -> Any:
        jumps, start, times = fixed
        return on_host(adjoint, [jumps.rates, start, times], *fixed, values, throw=jumps.throw)

    return path, linear_map(forward, backward, primals, [tangents[0].rates, *tangents[1:]])[0]
