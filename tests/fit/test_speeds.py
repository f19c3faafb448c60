import json

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.fluid.nets import RATES, only, scipy_markings

JULVEZ = pj.example("julvez")
MEAN = pj.exact.steady(JULVEZ)


def scipy_loss(net, speeds, target):
    marking = scipy_markings(net, speeds, [1e4])[-1]
    ratios = np.where(net.pre > 0, marking[:, None] / np.maximum(net.pre, 1), np.inf)
    errors = [*(marking - target.marking), *(speeds * ratios.min(axis=0) - target.throughput)]
    return np.sum(np.square(errors))


@pytest.mark.parametrize("net", [pj.example("manufacturing"), pj.example("workshop", k=5)])
def test_descent_from_the_rates_reaches_the_target(net):
    target = pj.exact.steady(net)
    fit = pj.fit.speeds(net, target, start=net.rates)
    assert fit.loss < 1e-12
    assert scipy_loss(net, fit.speeds, target) < 1e-12
    assert fit.history[0] > 0.1
    assert (np.diff(fit.history) <= 0).all()


def test_the_loss_in_a_critical_region_is_that_of_a_replay():
    fit = pj.fit.speeds(JULVEZ, MEAN)
    assert fit.loss < 0.65
    assert_allclose(fit.loss, scipy_loss(JULVEZ, fit.speeds, MEAN), rtol=1e-6)
    assert_allclose(fit.result.marking, pj.fluid.steady(JULVEZ, fit.speeds).marking)
    assert list(json.loads(json.dumps(fit.to_dict()))["speeds"]) == list(JULVEZ.transitions)
    assert "T4" in repr(fit)


def test_an_optimizer_replaces_the_default():
    still = pj.fit.speeds(JULVEZ, MEAN, {"T1": 4}, optimizer=optax.sgd(0.0), steps=3)
    assert_allclose(still.speeds, [4, 1, 1, 10])
    moved = pj.fit.speeds(JULVEZ, MEAN, {"T1": 4}, optimizer=optax.adam(0.05), steps=50)
    assert moved.loss < still.loss / 2


def test_a_start_that_never_settles():
    target = pj.fluid.steady(RATES, {"arrive": 1, "serve": 1})
    with pytest.raises(pj.AnalysisError, match="'Q' grows without bound"):
        pj.fit.speeds(RATES, target, start=only(RATES, arrive=5, serve=1))


@pytest.mark.parametrize("rates", [[3, 1, 1, 10], [6, 2, 3, 0.5], [2e-5, 9e-5, 1e-5, 4e-6]])
def test_two_phases_reach_what_constant_speeds_cannot(rates):
    net = JULVEZ.with_rates(rates)
    target = pj.exact.steady(net)
    fit = pj.fit.speeds(net, target, phases=2)
    (switch,) = fit.switch_times.tolist()
    marking = scipy_markings(net, fit.speeds[0], [switch])[-1]
    marking = scipy_markings(net, fit.speeds[1], [100 * switch], marking)[-1]
    assert_allclose(marking, target.marking, atol=1e-6)
    replay = pj.fluid.steady(net, fit.speeds, switch_times=fit.switch_times)
    assert_allclose(replay.marking, target.marking, atol=1e-6)
    assert fit.to_dict()["switch_times"] == [switch]
    assert "phase 2" in repr(fit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phases": 0}, "phases must be a whole number"),
        ({"steps": 1.5}, "steps must be a whole number"),
        ({"optimizer": "adam"}, "optimizer must be like"),
        ({"start": [1, 1, -1, 1]}, "'T3' must be finite and not negative"),
    ],
)
def test_wrong_options(arguments, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.fit.speeds(JULVEZ, MEAN, **arguments)


@pytest.mark.parametrize(
    "method", [pj.fit.speeds, pj.fit.closed_form, pj.fit.adapt, pj.fit.homothety, pj.fit.accelerate]
)
def test_wrong_targets(method):
    names, marking, throughput = JULVEZ.names, np.array(MEAN.marking), np.array(MEAN.throughput)
    wrong = {
        "must be a steady-state result": {"P1": 1},
        "its places or transitions differ": pj.exact.steady(pj.example("redundancy")),
        "breaks a conservation law": pj.exact.steady(pj.example("julvez", k=2)),
        "not a transient": pj.Result(names, marking[None], throughput[None]),
        "'T1' is not a finite number": pj.Result(names, marking, throughput * np.nan),
    }
    for message, target in wrong.items():
        with pytest.raises(pj.ModelError, match=message):
            method(JULVEZ, target)
    with pytest.raises(pj.AnalysisError, match="under jit"):
        jax.jit(method)(JULVEZ, MEAN)
