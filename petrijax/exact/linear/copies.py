"""A chain of two equal copies, of which the first leaks a trace of its mass into the second."""

import numpy as np
from scipy.sparse import csr_array

from petrijax.exact.linear.choice import factor
from petrijax.exact.linear.system import Vector


class TwoCopies:
    """Solves one copy after the other. An iteration on both would not resolve the second."""

    def __init__(self, rates: csr_array, exits: Vector) -> None:
        half = len(exits) // 2
        self.solver, self.leak = factor(rates[half:, half:], exits[half:]), rates[:half, half:]

    def solve(self, b: Vector, transpose: bool = False) -> Vector:
        first, second = np.split(b, 2)
        if transpose:
            second = self.solver.solve(second, True)
            return np.concatenate([self.solver.solve(first + self.leak @ second, True), second])
        first = self.solver.solve(first)
        return np.concatenate([first, self.solver.solve(second + self.leak.T @ first)])

    def solve_positive(self, b: Vector, guess: Vector | None = None) -> Vector:
        return self.solve(b)
