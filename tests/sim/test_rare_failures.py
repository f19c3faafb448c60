import jax
import numpy as np
import pytest

import petrijax as pj
from benchmarks._systems import independent_groups, random_system
from tests.sim.nets import assert_agrees

TRIPLE = pj.example("redundancy", n=3, failure=1e-4, repair=1)


def assert_close(estimate, exact):
    for name in ("unavailability", "mttf"):
        assert abs(estimate[name] - exact[name]) <= 4.5 * estimate.stderr[name], name
        assert 1.96 * estimate.stderr[name] < 0.05 * exact[name], name


@pytest.mark.parametrize("seed", range(8))
def test_classes_with_unequal_rates_and_shared_crews(seed):
    net = random_system(seed)
    exact = pj.exact.reliability(net, "works")
    assert exact.unavailability < 1e-9
    assert_close(pj.sim.reliability(net, "works", key=0, rare=True), exact)


def test_a_block_inside_a_busy_line():
    net = pj.example("workshop", k=2, failure=1e-5)
    estimate = pj.sim.reliability(net, "available", key=0, rare=True)
    assert_close(estimate, pj.exact.reliability(net, "available"))


def test_a_system_too_large_to_chart():
    net, unavailability = independent_groups(groups=10, size=4, need=1, ratio=5e-4)
    estimate = pj.sim.reliability(net, "works", key=0, rare=True)
    assert_agrees(estimate, {"unavailability": unavailability}, slack=0)


def test_curves():
    times = np.array([0, 1e3, 1e11, 1e12])
    estimate = pj.sim.reliability(TRIPLE, "available", times, key=0, rare=True)
    exact = pj.exact.reliability(TRIPLE, "available", times)
    assert_agrees(estimate, {"reliability": exact.reliability})


def test_the_key_decides_the_answer_under_jit_too():
    def unavailability(failure, key=0):
        net = TRIPLE.with_params(failure=failure)
        return pj.sim.reliability(net, "available", key=key, rare=True).unavailability

    assert jax.jit(unavailability)(1e-4) == unavailability(1e-4) != unavailability(1e-4, key=1)
    with pytest.raises(pj.AnalysisError, match="no gradient"):
        jax.grad(unavailability)(1e-4)


def test_a_system_that_cannot_fail_is_proved_so():
    estimate = pj.sim.reliability(TRIPLE, "up + down == 3", key=0, rare=True)
    assert (estimate.unavailability, estimate.mttf) == (0, np.inf)


def test_fluid_places_are_refused():
    with pytest.raises(pj.AnalysisError, match="fluid place 'L'"):
        pj.sim.reliability(pj.example("tank_fspn"), "RUNNING == 1", key=0, rare=True)
