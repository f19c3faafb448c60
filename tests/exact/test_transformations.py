import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.exact.nets import ARRIVALS, queue, queue_mean, retrying, switching
from tests.support import central_difference

TIMES = np.array([0.4, 0.0, 3.0])


def everything(result):
    return jnp.hstack([result.marking, result.throughput, result.measures, result.std.marking])


def steady_retrying(go):
    return everything(pj.exact.steady(retrying().with_params(go=go, again=3 * go)))


def transient_retrying(go):
    net = retrying().with_params(go=go, again=3 * go)
    return everything(pj.exact.transient(net, TIMES * go))


@pytest.mark.parametrize("figures", [steady_retrying, transient_retrying])
def test_jit_vmap_and_both_modes_of_derivative(figures):
    points = np.array([0.7, 1.3])
    slopes = [central_difference(figures, point) for point in points]
    reverse, values = jax.jit(jax.vmap(jax.jacrev(lambda x: (figures(x),) * 2, has_aux=True)))(
        points
    )
    assert_allclose(values, [figures(x) for x in points], atol=1e-12)
    assert_allclose(jax.jit(jax.jacfwd(figures))(0.7), slopes[0], atol=1e-8)
    assert_allclose(reverse, slopes, atol=1e-8)


@pytest.mark.slow
def test_gradient_of_a_batch_of_stiff_transients():
    def total(switches):
        def fast(switch):
            return pj.exact.transient(switching(2, 1).with_params(switch=switch), [2e8])["fast"]

        return jax.vmap(fast)(switches).sum()

    switches = np.array([1e-9, 3e-9])
    assert_allclose(jax.grad(total)(switches), 2e8 * np.exp(-8e8 * switches), rtol=1e-6)


def test_second_derivative():
    def mean(lam):
        return pj.exact.steady(queue("inhibitor").with_params(lam=lam))["Q"]

    expected = central_difference(jax.grad(lambda lam: queue_mean(lam / 2, 4)), 1.0)
    assert jax.jit(jax.hessian(mean))(1.0) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_gradients_of_a_large_chain():
    net = pj.example("workshop", k=7)

    def throughput(repair):
        return pj.exact.steady(net.with_params(repair=repair))["T5"]

    expected = central_difference(throughput, 0.1, step=1e-4)
    assert jax.grad(throughput)(0.1) == pytest.approx(expected, rel=1e-6)
    assert jax.jit(jax.jacfwd(throughput))(0.1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("bound", ["guard", "hazard"])
def test_a_traced_parameter_may_bound_the_net(bound):
    def mean(lam, cap):
        result = pj.exact.steady(queue(bound).with_params(lam=lam, cap=cap))
        return result["Q"], result.states

    caps = [0, 3, 40]
    batch = jax.jit(jax.vmap(jax.value_and_grad(mean, has_aux=True), (None, 0)))
    (means, states), slopes = batch(1.0, np.array(caps, float))
    assert_allclose(states, np.add(caps, 1))
    assert_allclose(means, [queue_mean(0.5, cap) for cap in caps])
    assert_allclose(slopes, [jax.grad(queue_mean)(0.5, cap) / 2 for cap in caps])


@pytest.mark.slow
def test_a_traced_guard_may_decide_what_pre_empts():
    net = pj.Net(
        parameters={"cap": 1},
        places={"A": 3, "B": 0},
        transitions={
            "fill": {"arcs": "A -> B", "hazard": "A * sqrt(cap - B + 1/2)"},
            "empty": {"arcs": "B -> A", "rate": 1},
            "spill": {"arcs": "B -> A", "guard": "B > cap", "weight": 1},
        },
    )

    def spilt(cap):
        return pj.exact.steady(net.with_params(cap=cap))["spill"]

    caps = np.array([0.25, 1.25, 3.25])
    values, slopes = jax.vmap(jax.value_and_grad(spilt))(caps)
    assert_allclose(values, [spilt(cap) for cap in caps])
    assert_allclose(slopes, [central_difference(spilt, cap) for cap in caps], atol=1e-8)


@pytest.mark.parametrize("bound", ARRIVALS)
def test_the_derivative_at_a_rate_of_zero(bound):
    slope = jax.grad(lambda net: pj.exact.steady(net)["Q"])(queue(bound, lam=0))
    assert slope.params["lam"] == pytest.approx(0.5)


def test_new_values_do_not_recompile(caplog):
    net = queue("inhibitor")
    slope = jax.grad(lambda net: pj.exact.steady(net)["Q"])
    slope(net)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        slope(net.with_params(lam=3.0))
        slope(net.with_rates([2.0, 5.0]))
    assert not caplog.records


def test_a_batch_of_results_gives_its_distributions():
    batch = jax.vmap(lambda lam: pj.exact.steady(queue().with_params(lam=lam)))(np.array([2.0, 0]))
    assert_allclose(batch.distribution("Q"), [[0.2] * 5, [1, 0, 0, 0, 0]])
    assert_allclose(batch.states, [5, 1])
