import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.exact.nets import queue, retrying
from tests.support import CASES


def case(about):
    return pj.loads(next(case["model"] for case in CASES if case["about"].startswith(about)))


def test_a_queue():
    chain = pj.exact.chain(queue(cap=2))
    assert chain.markings.tolist() == [[0], [1], [2]]
    assert_allclose(chain.generator.toarray(), [[-1, 1, 0], [2, -3, 1], [0, 2, -2]])
    assert_allclose(chain.probabilities, [4 / 7, 2 / 7, 1 / 7])
    assert_allclose(chain.sojourn, [1, 1 / 3, 1 / 2])
    assert (chain.bounds, chain.live, chain.reversible) == ({"Q": 2}, True, True)
    assert chain.deadlocks.shape == (0, 1)
    assert "0.57143" in str(chain.table())


def test_vanishing_markings_are_eliminated():
    chain = pj.exact.chain(case("A loop of immediate"))
    assert (chain.states, chain.vanishing, chain.bounds["V"]) == (2, 2, 1)
    assert_allclose(chain.generator.toarray(), [[-1, 1], [2, -2]])
    larger = pj.exact.chain(retrying(4))
    assert_allclose(larger.probabilities @ larger.generator, 0, atol=1e-14)


def test_a_deadlock():
    chain = pj.exact.chain(case("The initial marking is vanishing"))
    assert chain.deadlocks.tolist() == [[0, 0, 0, 1]]
    assert_allclose(chain.initial @ chain.markings, [0, 0.25, 0.75, 0])
    assert chain.sojourn.max() == np.inf
    assert "1 deadlocks, not live" in repr(chain)


def test_live_and_reversible_are_independent():
    assert pj.exact.chain(retrying()).not_live == ("lose", "keep")
    merging = pj.Net(
        places={"A": 2, "B": 0},
        transitions={
            "there": {"arcs": "A -> B", "rate": 1},
            "back": {"arcs": "2 B -> A + B", "rate": 1},
        },
    )
    chain = pj.exact.chain(merging)
    assert (chain.live, chain.reversible) == (True, False)
    chain = pj.exact.chain(queue(cap=0))
    assert (chain.live, chain.reversible) == (False, True)


def test_a_self_loop_is_live_but_does_not_end_a_sojourn():
    chain = pj.exact.chain(case("A transition that leaves"))
    assert chain.live
    assert_allclose(chain.sojourn, [1 / 2, 1 / 6])


def test_a_timeless_trap_has_bounds_but_no_generator():
    chain = pj.exact.chain(case("A priority closes"))
    assert chain.bounds == {"Idle": 1, "U": 1, "V": 1}
    with pytest.raises(pj.AnalysisError, match="'back'"):
        chain.table()


def test_tracing_is_refused():
    with pytest.raises(pj.ModelError, match="traced"):
        jax.jit(pj.exact.chain)(queue())
