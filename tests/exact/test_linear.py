import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import petrijax as pj
from petrijax.exact.linear import choice, factor
from petrijax.exact.linear.bicgstab import BiCGSTAB, NoConvergence
from petrijax.exact.linear.gth import GTH


def system(size, decades, seed=0):
    """A ring with random short cuts, rates spread over `decades`, and one exit."""
    rng = np.random.default_rng(seed)
    source = np.tile(np.arange(size, dtype=np.int32), 4)
    steps = np.append(np.ones(size, np.int32), rng.integers(1, size, 3 * size, np.int32))
    rates = 10 ** rng.uniform(-decades, 0, len(source))
    return csr_array((rates, (source, (source + steps) % size))), np.eye(1, size)[0]


@pytest.mark.parametrize("solver", [GTH, factor, BiCGSTAB])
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
    assert_allclose(BiCGSTAB(rates, exits).solve_positive(exits), expected, rtol=1e-8)


def test_a_failed_iteration_is_replaced_or_refused(monkeypatch):
    def fail(*_):
        raise NoConvergence

    rates, exits = system(600, 1)
    monkeypatch.setattr(BiCGSTAB, "solve", fail)
    monkeypatch.setattr(choice, "DIRECT_STATES", 10)
    assert_allclose(factor(rates, exits).solve(exits), GTH(rates, exits).solve(exits))
    monkeypatch.setattr(choice, "MOST_DENSE_STATES", 10)
    with pytest.raises(pj.AnalysisError, match="did not converge"):
        factor(rates, exits).solve(exits)
