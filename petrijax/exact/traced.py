"""A Markov chain with traced rates: `CTMC` on the host, with implicit derivatives.

The solvers are never differentiated. A solution's derivative solves the same linear system again,
and in reverse mode its transpose: the adjoint method.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array, diags_array

from petrijax.exact.callbacks import linear_map, on_host
from petrijax.exact.ctmc import CTMC, rate_matrix
from petrijax.exact.linear import Solver, factor, outflow
from petrijax.exact.metastable import respond

Vector = Float[Array, " states"]
Mask = Bool[Array, " states"]
Labels = Int[Array, " states"]
Times = Float[Array, " times"]
Path = Float[Array, "times states"]


@jax.tree_util.register_dataclass
@dataclass
class TracedCTMC:
    """The methods of `CTMC`, on a list of edges. A self-loop must have a rate of 0."""

    source: Int[Array, " edges"]
    target: Int[Array, " edges"]
    rates: Float[Array, " edges"]
    timed: Mask
    throw: bool = field(metadata={"static": True})
    is_doubled: bool = field(default=False, metadata={"static": True})
    xp: ClassVar[Any] = jnp

    def total(self, values: Float[Array, " values"], states: Int[Array, " values"]) -> Vector:
        return jax.ops.segment_sum(values, states, len(self.timed))

    def inflow(self, masses: Path) -> Path:
        return jnp.zeros_like(masses).at[:, self.target].add(masses[:, self.source] * self.rates)

    def drift(self, masses: Path) -> Path:
        """The flow into each state less that out of it."""
        return self._imbalance(masses[:, self.source] * self.rates)

    def _imbalance(self, flows: Float[Array, "*rows edges"]) -> Float[Array, "*rows states"]:
        zero = jnp.zeros((*flows.shape[:-1], len(self.timed)), flows.dtype)
        return zero.at[..., self.target].add(flows).at[..., self.source].add(-flows)

    def only_from(self, states: Mask) -> "TracedCTMC":
        return replace(self, rates=self.rates * states[self.source])

    def restarted(self, ends: Mask) -> "TracedCTMC":
        others = jnp.arange(1, len(ends), dtype=self.source.dtype)
        source, target = jnp.append(self.source, others), jnp.append(self.target, 0 * others)
        rates = jnp.append(self.only_from(~ends).rates, ends[1:])
        return TracedCTMC(source, target, rates, self.timed | ends, self.throw)

    def classify(self) -> tuple[Mask, Mask]:
        return self.ask(CTMC.classify, (self.timed, self.timed))

    def destinations(self) -> tuple[Labels, Mask]:
        return self.ask(CTMC.destinations, (jnp.zeros(len(self.timed), np.int32), self.timed))

    def stationary(self) -> tuple[Vector, Labels, Mask]:
        like = jnp.zeros(len(self.timed)), jnp.zeros(len(self.timed), np.int32), self.timed
        relative, reference, closed = self.ask(CTMC.stationary, like)
        return _balanced(self, relative, reference), reference, closed

    def occupancy(self, exits: Vector, masses: Path, *, keeps_rare: bool = False) -> Path:
        def solve(transpose: bool, _: Any, rows: Path) -> Path:
            host = partial(CTMC.occupancy, transpose=transpose, keeps_rare=keeps_rare)
            return self.ask(host, rows, exits, rows)

        return jax.lax.custom_linear_solve(
            lambda times: times * exits - self.drift(times),
            masses,
            partial(solve, False),
            partial(solve, True),
        )

    def response(self, exits: Vector, relative: Vector, flows: Float[Array, " edges"]) -> Vector:
        """The occupancy that offsets further `flows`, in a chain that is stationary at `relative`.

        The flows are unknowns too, so that the host sees each one, and not only their rounded sums.
        """
        size = len(exits)

        def apply(both: Array) -> Array:
            times, flows = both[:size], both[size:]
            moved = self._imbalance(times[self.source] * self.rates + flows)
            return jnp.concatenate([times * exits - moved, flows])

        def solve(transpose: bool, _: Any, both: Array) -> Array:
            edges, given = (self.source, self.target), (both[:size], both[size:])
            host = partial(respond, transpose=transpose)
            return jnp.concatenate(self.ask(host, given, exits, relative, edges, given))

        both = jnp.pad(flows, (size, 0))
        solved = jax.lax.custom_linear_solve(
            apply, both, partial(solve, False), partial(solve, True)
        )
        return solved[:size]

    def path(self, start: Vector, times: Times, accumulates: bool = False) -> Path:
        return _path(accumulates, self, start, times)

    def ask(self, method: Callable[..., Any], like: Any, *args: Any) -> Any:
        """A method of `CTMC`, called on the host, with no derivative."""
        args = jax.lax.stop_gradient((self, *args))
        return on_host(
            lambda it, *args: method(it.concrete(), *args), like, *args, throw=self.throw
        )

    def concrete(self) -> CTMC:
        """The same chain, once its arrays are NumPy's."""
        arrays: Any = self.source, self.target, self.rates
        matrix = rate_matrix(*arrays, range(len(self.timed)), len(self.timed))  # type: ignore[call-arg]
        return CTMC(matrix, np.asarray(self.timed), _factor_once, self.is_doubled)


def _factor_once(rates: csr_array, exits: Any) -> Solver:
    """`factor`, remembering the last systems, which their solutions' derivatives ask for again."""
    indices = rates.indices.astype(np.int32), rates.indptr.astype(np.int32)
    return _factor_bytes(*(array.tobytes() for array in (exits, rates.data, *indices)))


@lru_cache(maxsize=2)
def _factor_bytes(exits: bytes, data: bytes, *indices: bytes) -> Solver:
    entries = np.frombuffer(data), *(np.frombuffer(each, np.int32) for each in indices)
    return factor(csr_array(entries, shape=(len(exits) // 8,) * 2), np.frombuffer(exits))


@jax.custom_jvp
def _balanced(ctmc: TracedCTMC, relative: Vector, reference: Labels) -> Vector:
    """`relative`, with the derivative that keeps it stationary, and 1 at the reference states."""
    return relative


@_balanced.defjvp
def _balanced_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    (ctmc, _, reference), relative = primals, _balanced(*primals)
    leaving = jax.lax.stop_gradient(ctmc.total(ctmc.rates, ctmc.source))
    exits = (reference == jnp.arange(len(reference))) * jnp.where(leaving > 0, leaving, 1)
    return relative, ctmc.response(exits, relative, relative[ctmc.source] * tangents[0].rates)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _path(accumulates: bool, ctmc: TracedCTMC, start: Vector, times: Times) -> Path:
    like = jax.ShapeDtypeStruct(((1 + accumulates) * len(times), len(start)), start.dtype)
    return ctmc.ask(partial(CTMC.path, accumulates=accumulates), like, start, times)


@_path.defjvp
def _path_jvp(accumulates: bool, primals: Any, tangents: Any) -> tuple[Path, Path]:
    path, throw = _path(accumulates, *primals), primals[0].throw
    like = jax.ShapeDtypeStruct(path.shape, path.dtype)

    def forward(fixed: Any, *changes: Any) -> Any:
        return on_host(partial(_tangent, accumulates), [like], *fixed, *changes, throw=throw)

    def backward(fixed: Any, values: Any) -> Any:
        ctmc, start, times = fixed
        inputs = [ctmc.rates, start, times]
        return on_host(partial(_adjoint, accumulates), inputs, *fixed, values, throw=throw)

    return path, linear_map(forward, backward, primals, [tangents[0].rates, *tangents[1:]])[0]


def _tangent(accumulates: bool, ctmc: Any, start: Any, times: Any, rates: Any, *others: Any) -> Any:
    change = replace(ctmc, rates=rates).concrete().matrix
    generator = change - diags_array(outflow(change))
    return ctmc.concrete().evolution(accumulates).tangent(start, times, generator, *others)


def _adjoint(accumulates: bool, ctmc: Any, start: Any, times: Any, values: Any) -> Any:
    evolution = ctmc.concrete().evolution(accumulates)
    return evolution.adjoint(start, times, ctmc.source, ctmc.target, values)
