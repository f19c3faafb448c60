"""One step of the forward equation, explicit or implicit, with an estimate of its error."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from petrijax.exact.inhomogeneous.equation import Equation, Rates, State

Nodes = Float[np.ndarray, " stages"]
_STAGES = 6, 4  # of the two Radau rules, whose orders are 11 and 7


class DormandPrince:
    """Their method of order 8, with the error estimates of Hairer's DOP853."""

    order = 8

    def __init__(self) -> None:
        from scipy.integrate import DOP853  # slow to import, and few nets get here

        self.tableau: Any = DOP853
        self.nodes: Nodes = self.tableau.C

    def step(
        self, equation: Equation, state: State, h: float, rates: Sequence[Rates]
    ) -> tuple[State, State]:
        tableau, slopes = self.tableau, np.empty((len(rates), state.size))
        for stage, each in enumerate(rates):
            moved = state + (h * tableau.A[stage, :stage] @ slopes[:stage]).reshape(state.shape)
            slopes[stage] = equation.settle(moved, each)[1].ravel()
        weights = h * np.array([tableau.B, tableau.E5[:-1], tableau.E3[:-1]])
        change, fifth, third = (weights @ slopes).reshape(3, *state.shape)
        return state + change, fifth * (fifth / (np.hypot(fifth, third / 10) + 1e-300))


class Radau:
    """Radau IIA collocation (Hairer and Wanner, 1996), beside a rule of fewer stages.

    The equation is linear, so a step is one sparse system. The stays in vanishing markings are its
    algebraic unknowns, and the derivatives share its factors.
    """

    order = 6  # between what the lesser rule has on stiff equations and on others

    def __init__(self) -> None:
        self.nodes: Nodes = np.concatenate([_radau(stages)[0] for stages in _STAGES])

    def step(
        self, equation: Equation, state: State, h: float, rates: Sequence[Rates]
    ) -> tuple[State, State]:
        parts = rates[: _STAGES[0]], rates[_STAGES[0] :]
        better, lesser = (_collocate(equation, state, h, each) for each in parts)
        return state + better, better - lesser


def _collocate(equation: Equation, state: State, h: float, rates: Sequence[Rates]) -> State:
    """The change over a step. Solving for changes keeps rounding small near an equilibrium."""
    stages, size, changes = len(rates), len(state), equation.changes
    held, stage = np.flatnonzero(equation.holds)[:, None, None], np.arange(stages)
    entries = [
        np.broadcast_arrays(
            _radau(stages)[1] / h, stage[:, None] * size + held, stage * size + held
        )
    ]
    for first, each in zip(stage * size, rates, strict=True):
        flows = -changes.data * each.values[changes.col]
        stuck = first + equation.vanishing[equation.passage(each).stuck]
        entries.append((flows, first + changes.row, first + equation.source[changes.col]))
        entries.append((np.ones(len(stuck)), stuck, stuck))
    values, rows, columns = (np.concatenate(each, axis=None) for each in zip(*entries, strict=True))
    solver = splu(csc_array((values, (rows, columns)), (stages * size,) * 2))
    moves = np.zeros((stages, *state.shape))
    # The derivatives at the stages need the probabilities there.
    for part in [slice(1), slice(1, None)][: state.shape[1]]:
        pairs = zip(moves, rates, strict=True)
        drifts = np.vstack([equation.drift(state + move, each)[:, part] for move, each in pairs])
        moves[..., part] = solver.solve(drifts).reshape(stages, size, -1)
    return moves[-1] * equation.holds[:, None]


@cache
def _radau(stages: int) -> tuple[Nodes, Float[np.ndarray, "stages stages"]]:
    """The nodes, and the matrix that gives the slopes there from the changes."""
    # Newer NumPy gives even real roots as complex numbers.
    nodes = (1 + np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1]).real) / 2
    powers = np.arange(1, stages + 1)
    values, slopes = nodes[:, None] ** powers, powers * nodes[:, None] ** (powers - 1)
    return nodes, slopes @ np.linalg.inv(values)
