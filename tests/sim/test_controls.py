import jax
import numpy as np
import pytest

import petrijax as pj
from petrijax.sim.estimators.control_variates import Controls
from tests.sim.nets import MODES, QUEUE, assert_agrees

STEADY = jax.jit(lambda net: pj.sim.steady(net, key=0))


def test_each_degree_divides_the_variance():
    net = pj.example("workshop", k=5)
    exact, variance = pj.exact.steady(net), {}
    for controls in "none", "linear", "quadratic":
        estimate = pj.sim.steady(net, key=0, warmup=100, horizon=500, controls=controls)
        assert_agrees(estimate, exact)
        assert estimate.controls == controls
        variance[controls] = (estimate.stderr.marking**2).sum()
    assert variance["none"] > 20 * variance["linear"] > 50 * variance["quadratic"]


@pytest.mark.parametrize(("replicas", "count"), [(2, 0), (69, 0), (70, 5), (219, 5), (220, 20)])
def test_few_replicas_get_few_controls(replicas, count):
    assert Controls.best(pj.example("workshop").wiring, replicas, "quadratic", True).count == count


def test_a_transition_that_seldom_fires_is_no_control():
    # Its martingale would explain its throughput in full, and correct it to the firings seen.
    estimate = pj.sim.steady(MODES.with_rates({"ac": 1e-9}), key=0, warmup=10, horizon=100)
    assert estimate["ac"] == pytest.approx(0.5e-9, rel=0.01)


@pytest.mark.parametrize("precision", [None, 0.1])
def test_linear_controls_are_kept_where_they_will_do(precision):
    net, window = pj.example("workshop", k=5), {"warmup": 100, "horizon": 500}
    assert pj.sim.steady(net, key=0, precision=precision, **window).controls == "linear"


@pytest.mark.slow
@pytest.mark.parametrize(("room", "kind"), [(1, "linear"), (20, "quadratic")])
def test_compiled_code_chooses_its_controls_as_python_does(room, kind):
    # With room for one, the queue's length is all there is to know.
    estimate = pj.sim.steady(QUEUE.with_params(room=room), key=0)
    compiled = STEADY(QUEUE.with_params(room=room))
    assert (estimate.controls, compiled.controls) == (kind, "auto")
    np.testing.assert_allclose(compiled["Q"], estimate["Q"], rtol=1e-9)
    np.testing.assert_allclose(compiled.stderr["Q"], estimate.stderr["Q"], rtol=1e-6)


def test_precision_is_reached():
    estimate = pj.sim.steady(QUEUE, key=0, precision=5e-5)
    assert estimate.replicas > 1024
    assert estimate.controls == "quadratic"
    assert_agrees(estimate, {"Q": 1, "busy": 0.5})
    for name in estimate:
        low, high = estimate.interval(name)
        assert (high - low) / 2 <= estimate.precision * estimate[name] + 1e-15
    assert estimate.precision <= 5e-5


def test_precision_stops_at_the_budget():
    with pytest.warns(UserWarning, match="budget.*gave a precision"):
        estimate = pj.sim.steady(QUEUE, key=0, precision=1e-7, budget=2e7)
    assert estimate.events == pytest.approx(2e7, rel=0.2)
    assert estimate.precision > 1e-7


def test_a_quantity_near_zero_does_not_hold_precision_up():
    net = MODES.with_rates({"ac": 1e-5, "ca": 1})
    estimate = pj.sim.steady(net, key=0, warmup=10, horizon=1000, precision=2e-3, budget=1e8)
    assert estimate.events < 1e7
    assert 2 * estimate.stderr["C"] > 0.1 * estimate["C"]
    assert np.diff(estimate.interval("A")) / 2 < 2e-3 * estimate["A"]
