import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

import petrijax as pj
from petrijax.exact.linear import aggregation, choice, factor, sweeps
from petrijax.exact.linear.gth import GTH
from petrijax.exact.linear.iteration import Iteration, NoConvergence


def system(size, decades, seed=0):
    """A ring with random short cuts, rates spread over `decades`, and one exit."""
    rng = np.random.default_rng(seed)
    source = np.tile(np.arange(size, dtype=np.int32), 4)
    steps = np.append(np.ones(size, np.int32), rng.integers(1, size, 3 * size, np.int32))
    rates = 10 ** rng.uniform(-decades, 0, len(source))
    return csr_array((rates, (source, (source + steps) % size))), np.eye(1, size)[0]


@pytest.mark.parametrize("solver", [GTH, factor, Iteration])
@pytest.mark.parametrize("transpose", [False, True])
def test_each_solver_agrees_with_numpy(solver, transpose):
    rates, exits = system(600, 1)
    matrix = np.diag(rates.sum(axis=1) + exits) - rates.toarray()
    b = np.random.default_rng(1).normal(size=600)
    expected = np.linalg.solve(matrix if transpose else matrix.T, b)
    assert_allclose(solver(rates, exits).solve(b, transpose), expected, rtol=1e-8)


@pytest.mark.parametrize("decades", [4, 12, 30])
def test_iteration_agrees_with_elimination_entry_by_entry(decades):
    rates, exits = system(1_000, decades)
    expected = GTH(rates, exits).solve(exits)
    assert_allclose(Iteration(rates, exits).solve_positive(exits), expected, rtol=1e-8)


@pytest.mark.parametrize("transpose", [False, True])
def test_halves_and_blocks_change_no_answer(monkeypatch, transpose):
    monkeypatch.setattr(sweeps, "SHARED", 100)
    monkeypatch.setattr(sweeps, "BLOCK", 300)
    monkeypatch.setattr(aggregation, "BLOCK", 300)
    rates, exits = system(600, 4)
    b, direct, solver = np.cos(np.arange(600)), GTH(rates, exits), Iteration(rates, exits)
    assert len(solver.level.jumps.halves) == 2
    assert_allclose(solver.solve(b, transpose), direct.solve(b, transpose), rtol=1e-8)
    assert_allclose(solver.solve_positive(exits), direct.solve(exits), rtol=1e-9)


def landscape(width, depth, slope=0):
    """A grid whose rates follow a hilly potential: many wells, and no detailed balance."""
    rng, grid = np.random.default_rng(0), np.arange(width**2, dtype=np.int32).reshape(width, -1)
    height = gaussian_filter(rng.normal(size=grid.shape), 3).ravel()
    height = depth / height.std() * height + slope * (grid // width + grid % width).ravel()
    near, far = np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])
    source, target = np.append(near, far), np.append(far, near)
    rates = np.exp((height[source] - height[target]) / 2) * rng.uniform(0.5, 2, len(source))
    return csr_array((rates, (source, target)))


def ridge(height, width):
    """Two wells, in which each state's fastest jump leads up, and many slower ones down."""
    level = np.repeat(np.arange(-height, height + 1), width)
    step = np.abs(level) - np.abs(level[:, None])
    is_near = np.abs(level - level[:, None]) == 1
    is_above = np.abs(np.subtract.outer(*[np.arange(len(level))] * 2)) == width
    down = np.random.default_rng(0).uniform(0.8, 1.2, step.shape) * (is_near & (step == 1))
    return csr_array(down + (2.6 + 0.1 * np.sign(level)) * (is_above & (step == -1)))


@pytest.mark.parametrize(
    "rates",
    [landscape(30, 3), landscape(30, 40), ridge(8, 20), ridge(20, 10)],
    ids=["hills", "mountains", "ridge", "high ridge"],
)
def test_iteration_shares_the_mass_among_wells(rates):
    exits = 1e-250 * rates.sum(axis=1)
    b = np.full(len(exits), 1e-125)
    expected = GTH(rates, exits).solve(b)
    assert_allclose(Iteration(rates, exits).solve_positive(b), expected, rtol=1e-8)


def test_a_transposed_solution_keeps_tiny_entries():
    """The time spent in the rarest state, before the busiest is reached, as a gradient needs it."""
    rates = landscape(30, 1, slope=5)
    stays = GTH(rates, 1e-250 * rates.sum(axis=1)).solve(np.ones(900))
    exits, b = np.eye(900)[[stays.argmax(), stays.argmin()]]
    expected = GTH(rates, exits).solve(b, True)
    assert expected.min() < 1e-60 * expected.max()
    assert_allclose(Iteration(rates, exits).solve(b, True), expected, rtol=1e-7)


def test_a_failed_iteration_is_replaced_or_refused(monkeypatch):
    def fail(*_):
        raise NoConvergence

    rates, exits = system(600, 1)
    monkeypatch.setattr(Iteration, "solve", fail)
    monkeypatch.setattr(choice, "DIRECT_STATES", 10)
    assert_allclose(factor(rates, exits).solve(exits), GTH(rates, exits).solve(exits))
    monkeypatch.setattr(choice, "MOST_DENSE_STATES", 10)
    with pytest.raises(pj.AnalysisError, match="did not converge"):
        factor(rates, exits).solve(exits)
