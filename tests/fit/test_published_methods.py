import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import petrijax as pj
from tests.support import REFERENCE, example_of, label

JULVEZ = pj.example("julvez")
MEAN = pj.exact.steady(JULVEZ)
HOMOTHETY = REFERENCE["homothety"]
LEFEBVRE = example_of(HOMOTHETY)


@pytest.mark.parametrize("entry", REFERENCE["closed_form"], ids=label)
def test_closed_form(entry):
    net = example_of(entry)
    fit = pj.fit.closed_form(net, pj.exact.steady(net))
    assert fit.to_dict()["speeds"] == pytest.approx(entry["speeds"], rel=1e-8)
    assert_allclose([fit.ratio, fit.loss], [entry["ratio"], entry["loss"]], atol=1e-4)


def test_noise_does_not_tip_the_closed_form_off_its_edge():
    for noise in np.random.default_rng(0).normal(1, 1e-4, (4, 4)):
        estimate = pj.Result(JULVEZ.names, MEAN.marking, MEAN.throughput * noise)
        assert_allclose(pj.fit.closed_form(JULVEZ, estimate).ratio, 1.6581, atol=2e-3)


def test_adaptation_follows_its_law():
    def law(_, state):
        marking, speeds = state[:5], state[5:]
        ratios = np.where(JULVEZ.pre > 0, marking[:, None] / np.maximum(JULVEZ.pre, 1), np.inf)
        flows = speeds * ratios.min(axis=0)
        drive = JULVEZ.incidence.T @ (goal - marking) + goal_flows - flows
        change = np.where((speeds <= 0) & (drive < 0), 0, 0.1 * rates * drive)
        return np.concatenate([JULVEZ.incidence @ flows, change])

    goal, goal_flows, rates = map(np.asarray, (MEAN.marking, MEAN.throughput, JULVEZ.rates))
    fit = pj.fit.adapt(JULVEZ, MEAN)
    times = np.asarray(fit.path.times)
    start = [*JULVEZ.marking, *rates]
    expected = solve_ivp(law, (0, times[-1]), start, t_eval=times, rtol=1e-8, atol=1e-10).y.T
    assert_allclose(np.hstack([fit.path.marking, fit.speed_path]), expected, atol=1e-4)
    assert_allclose(fit.path.marking[-1], goal, atol=1e-3)
    assert fit.path_loss < 1e-20
    # Held from the start, the final speeds are the closed form, which misses.
    assert_allclose(fit.loss, 5.2743, atol=1e-4)
    assert len(json.loads(json.dumps(fit.to_dict()))["path"]["speeds"]["T1"]) == len(times)


@pytest.mark.parametrize("eta", [0, -1, np.nan, "fast", [1, 2]])
def test_a_wrong_eta(eta):
    with pytest.raises(pj.ModelError, match="eta must be"):
        pj.fit.adapt(JULVEZ, MEAN, eta)


def test_lefebvres_homothety():
    target = pj.exact.steady(LEFEBVRE)
    fit = pj.fit.homothety(LEFEBVRE, target, HOMOTHETY["alpha"])
    assert fit.free == ("P1", "P2", "P3")
    assert_allclose(fit.interval, HOMOTHETY["interval"], atol=5e-3)
    assert_allclose(fit.speeds / fit.speeds[-1], HOMOTHETY["speeds_up_to_scale"], atol=1e-2)
    assert_allclose(fit.result.marking[:3], HOMOTHETY["free_marking"], atol=1e-3)
    assert_allclose(fit.recovered, target.marking, atol=1e-9)
    assert json.dumps(fit.to_dict())


@pytest.mark.parametrize("free", [None, ["P2", "P3", "P1"]])
def test_homothety_by_default(free):
    fit = pj.fit.homothety(JULVEZ, MEAN, free=free)
    first, second, third = MEAN.marking[:3]
    shared = first + second + 2 * third
    assert_allclose(fit.interval, [5 / (first + shared), 5 / shared])
    assert_allclose(fit.recovered, MEAN.marking, atol=1e-9)


def test_homothety_names_the_condition_that_fails():
    with pytest.raises(pj.ModelError, match=r"alpha must lie between 1\.658\d* and 2\.51"):
        pj.fit.homothety(JULVEZ, MEAN, 1.2)
    with pytest.raises(pj.AnalysisError, match="empties place 'P4'"):
        pj.fit.homothety(JULVEZ, MEAN, pj.fit.homothety(JULVEZ, MEAN).interval[1])
    with pytest.raises(pj.ModelError, match="free must name 3 places"):
        pj.fit.homothety(JULVEZ, MEAN, free=["P1", "P4", "P5"])
    choice = pj.Net.from_matrices([[1, 1, 0], [0, 0, 1]], [[0, 0, 1], [1, 1, 0]], [2, 0], [1, 1, 1])
    for net, message in [
        (pj.example("manufacturing"), "needs a target in a critical region"),
        (pj.example("kanban"), "'enter' has servers"),
        (choice, "needs an initial marking in a region that is not critical"),
    ]:
        with pytest.raises(pj.AnalysisError, match=message):
            pj.fit.homothety(net, pj.exact.steady(net))


@pytest.mark.parametrize("net", [pj.example("manufacturing"), JULVEZ])
def test_acceleration_leaves_an_exact_answer_alone(net):
    exact = pj.exact.steady(net)
    result = pj.fit.accelerate(net, exact)
    assert_allclose(result.marking, exact.marking, atol=1e-8)
    assert_allclose(result.throughput, exact.throughput, atol=1e-8)


def test_acceleration_removes_all_the_noise_of_a_linear_net():
    net = pj.Net.from_matrices([[1, 0], [0, 1]], [[0, 1], [1, 0]], [3, 0], [1, 2])
    marking = np.array([2.1, 0.9])
    result = pj.fit.accelerate(net, pj.Result(net.names, marking, marking * net.rates))
    assert_allclose(result.marking, [2, 1])
