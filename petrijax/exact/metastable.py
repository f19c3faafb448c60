"""How the stationary distribution responds to a change of the flows along the edges.

In a nearly decomposable chain the adjoint solution is huge and nearly constant on each metastable
set, so its differences along the edges, which make the gradient, are lost to rounding. Therefore
a busy state of each such set, a *well*, is made absorbing. What is left is well conditioned, and
the small chain on the wells is solved for the differences themselves.
"""

from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from petrijax.errors import AnalysisError
from petrijax.exact import linear
from petrijax.exact.ctmc import CTMC
from petrijax.exact.linear import Solver, Vector, outflow
from petrijax.exact.series import Edges, EdgeValues

_SLOW = 1e9  # mean jumps to a reference state; a derivative loses as many of its 16 digits
_SLOWEST_FOR_ITERATION = 1e20  # beyond which it cannot resolve the chance of leaving a well
_MOST_WELLS = 200  # each costs a factorisation, and their differences the cube of their number

# By the solver of the whole system, since each row of a Jacobian asks again.
_found: WeakKeyDictionary[Solver, "_Wells | None"] = WeakKeyDictionary()


def respond(
    ctmc: CTMC,
    exits: Vector,
    relative: Vector,
    edges: tuple[Edges, Edges],
    given: tuple[Vector, EdgeValues],
    transpose: bool,
) -> tuple[Vector, EdgeValues]:
    """The occupancy that `given` masses and flows cause, and those flows again.

    The transpose gives the adjoint solution, and the given values plus its rise along each edge.
    `relative` is the stationary distribution, whose reference states have the `exits`.
    """
    (source, target), (masses, flows) = edges, given
    if not (np.isfinite(relative).all() and np.isfinite(masses).all() and np.isfinite(flows).all()):
        return masses * np.nan, flows * np.nan
    wells = _wells(ctmc, exits, relative) if masses.any() or flows.any() else None
    if transpose and wells:
        worth, rises = wells.adjoint(masses, source, target)
        return worth, flows + rises
    if transpose:
        [worth] = ctmc.occupancy(exits, masses[None], True)
        return worth, flows + (worth[target] - worth[source])
    imbalance = masses + (ctmc.total(flows, target) - ctmc.total(flows, source))
    if wells:
        return wells.tangent(imbalance, masses, flows, source, target), flows
    return ctmc.occupancy(exits, imbalance[None])[0], flows


@np.errstate(all="ignore")
def _wells(ctmc: CTMC, exits: Vector, relative: Vector) -> "_Wells | None":
    """Add wells until every state soon reaches one, or a reference state."""
    visits = relative * outflow(ctmc.matrix)
    if not visits.any():
        return None
    solver = whole = ctmc.factor(ctmc.matrix, exits)
    if whole in _found:
        return _found[whole]
    is_well, factor = np.zeros(len(exits), bool), linear.factor
    is_resolved = visits > 1e-200 * visits.max()
    for _ in range(_MOST_WELLS):
        # These are the mean jumps of the chain run backwards, which is as slow to leave any set.
        jumps = np.where(is_resolved & ~is_well, solver.solve_positive(visits) / relative, 0)
        if not jumps.max() > _SLOW:
            _found[whole] = _Wells(ctmc, exits, is_well, solver) if is_well.any() else None
            return _found[whole]
        is_well[np.argmax(visits * (jumps >= jumps.max() / 10))] = True
        factor = linear.eliminate if jumps.max() > _SLOWEST_FOR_ITERATION else factor
        solver = factor(ctmc.only_from(~is_well).matrix, exits + is_well)
    raise AnalysisError(
        f"the chain has over {_MOST_WELLS} parts that exchange probability over 1e9 times as "
        "slowly as they mix, so rounding would spoil its derivatives; take finite differences"
    )


class _Wells:
    """The chain on the wells, with the exits as one more, the last. `solver` stops at them all."""

    def __init__(self, ctmc: CTMC, exits: Vector, is_well: Vector, solver: Solver) -> None:
        self.solver, self.is_well, self.onward = solver, is_well, ctmc.matrix[is_well]
        ends = [np.eye(1, len(exits), int(well))[0] for well in np.flatnonzero(is_well)] + [exits]
        # From each state, the chance that each well is reached first, and the likeliest well.
        self.chances = np.maximum([solver.solve(end, True) for end in ends], 0)
        self.home = self.chances.argmax(axis=0)
        self.differences = _differences(self.onward @ self.chances.T)

    def adjoint(self, values: Vector, source: Edges, target: Edges) -> tuple[Vector, EdgeValues]:
        local = self.solver.solve(values * ~self.is_well, True) * ~self.is_well
        differences = self.differences @ (values[self.is_well] + self.onward @ local)
        rises, home = local[target] - local[source], self.home[source]
        for chance, above in zip(self.chances, differences, strict=True):
            rises += (chance[target] - chance[source]) * above[home]
        return local + differences[:, -1] @ self.chances, rises

    def tangent(
        self, imbalance: Vector, masses: Vector, flows: EdgeValues, source: Edges, target: Edges
    ) -> Vector:
        """The transpose of `adjoint`."""
        home, count = self.home[source], len(self.chances)
        gains = (flows * (chance[target] - chance[source]) for chance in self.chances)
        moved = np.array([np.bincount(home, gain, count) for gain in gains])
        moved[:, -1] += self.chances @ masses
        in_wells = np.tensordot(moved, self.differences)
        stays = self.solver.solve((imbalance + in_wells @ self.onward) * ~self.is_well)
        stays[self.is_well] = in_wells
        return stays


def _differences(rates: Float[np.ndarray, "wells ends"]) -> Float[np.ndarray, "ends ends wells"]:
    """How much longer is spent in each well from one start than from another.

    It is elimination without subtraction, whose back substitution runs on the differences.
    """
    count = len(rates)
    stays, differences = np.eye(count), np.zeros((count + 1, count + 1, count))
    for k in range(count):
        later = slice(k + 1, None)
        leaving = rates[k, later].sum()
        rates[k, later] /= leaving
        stays[k] /= leaving
        stays[later] += np.outer(rates[later, k], stays[k])
        rates[later, later] += np.outer(rates[later, k], rates[k, later])
    for k in reversed(range(count)):
        later = slice(k + 1, None)
        differences[k, later] = stays[k] + np.tensordot(
            rates[k, later], differences[later, later], 1
        )
        differences[later, k] = -differences[k, later]
    return differences
