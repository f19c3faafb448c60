import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import null_space

import petrijax as pj
from petrijax import structure
from tests.support import REFERENCE


def net_of(incidence):
    places, transitions = np.shape(incidence)
    pre, post = np.maximum(np.negative(incidence), 0), np.maximum(incidence, 0)
    return pj.Net.from_matrices(pre, post, np.ones(places), np.ones(transitions))


def diamonds(count):
    """A ring with two places between neighbours, and so 2**count minimal P-semiflows."""
    ring = np.roll(np.eye(count, dtype=int), 1, axis=0) - np.eye(count, dtype=int)
    return np.vstack([ring, ring])


def minimal_supports(matrix):
    """By brute force: the sets of rows whose only dependency is a positive one."""
    rows = range(len(matrix))
    for support in itertools.chain(*(itertools.combinations(rows, n + 1) for n in rows)):
        kernel = null_space(matrix[list(support)].T)
        if kernel.shape[1] == 1 and (kernel * np.sign(kernel[0]) > 1e-9).all():
            yield support


def test_the_examples_match_the_reference():
    julvez, line = pj.example("julvez"), pj.example("manufacturing")
    expected = REFERENCE["semiflows"]
    assert structure.p_semiflows(julvez).tolist() == expected["julvez"]["p"]
    assert structure.t_semiflows(julvez).tolist() == expected["julvez"]["t"]
    assert structure.t_semiflows(line).tolist() == expected["manufacturing"]["t"]
    assert len(structure.p_semiflows(line)) == expected["manufacturing"]["p_count"]


@pytest.mark.parametrize("seed", range(30))
def test_semiflows_are_the_minimal_ones(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.choice([-2, -1, -1, 0, 0, 0, 1, 1, 3], (9, rng.integers(1, 6)))
    net = net_of(matrix)
    found = structure.p_semiflows(net)
    assert sorted(tuple(np.flatnonzero(row)) for row in found) == sorted(minimal_supports(matrix))
    assert (found >= 0).all()
    assert not (found @ matrix).any()
    assert (np.gcd.reduce(found, axis=1) == 1).all()
    assert_array_equal(structure.t_semiflows(net_of(matrix.T)), found)
    laws = structure.conservation_laws(net)
    if len(found):
        assert len(laws) == np.linalg.matrix_rank(found) == np.linalg.matrix_rank([*laws, *found])
    else:
        assert laws.shape == (0, 9)


def test_large_weights_do_not_overflow():
    chain = 1000 * np.eye(31, 30, -1, dtype=int) - 3 * np.eye(31, 30, dtype=int)
    (found,) = structure.p_semiflows(net_of(chain))
    assert found.tolist() == [1000 ** (30 - i) * 3**i for i in range(31)]
    assert structure.is_conservative(net_of(chain))


@pytest.mark.parametrize(
    ("net", "classes"),
    [
        (pj.example("manufacturing"), (True, True, True)),
        (pj.example("workshop"), (True, True, False)),
        (net_of([[1, -1]]), (False, True, False)),
        (net_of([[-1], [1]]), (True, False, False)),
        (net_of([[-(10**9), 10**9], [10**9, -(10**9) - 1]]), (False, False, False)),
        (pj.Net(places={"A": 1}), (True, True, False)),
    ],
)
def test_classes(net, classes):
    summary = structure.summary(net)
    assert (summary.conservative, summary.consistent, summary.mono_t_semiflow) == classes


def test_many_semiflows_are_listed_up_to_the_limit():
    assert len(structure.p_semiflows(net_of(diamonds(12)))) == 2**12
    with pytest.raises(pj.AnalysisError, match="limit of 100 vectors"):
        structure.p_semiflows(net_of(diamonds(12)), limit=100)


def test_a_summary_leaves_out_lists_that_are_exponentially_long():
    summary = structure.summary(net_of(diamonds(200)))
    assert summary.mono_t_semiflow
    assert summary.p_semiflows is summary.regions is None
    assert summary.to_dict()["region_count"] == 2**200
    assert summary.to_dict()["t_semiflows"] == [[1] * 200]
    assert "left out" in repr(summary)
    assert "1.61e+60" in repr(summary)


def test_the_linear_program_finds_the_place_that_no_semiflow_covers():
    net = net_of(np.vstack([diamonds(40), np.eye(1, 40, dtype=int)]))
    assert not structure.is_conservative(net)
    assert structure.conservation_laws(net).any(axis=0).tolist() == [True] * 80 + [False]
