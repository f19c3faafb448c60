"""The rate equation of a kinetic net, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import petrijax as pj

# Everything but V is in proportion to `size`, and A is all that starts above 0 unless V does.
MODEL = """
kinetic = true
parameters = { size = 1, start = 1, k = 2, v0 = 60 }
places = { A = "start*size", B = 0, C = 0, Debt = 0, Idle = 0 }
fluid.V = { level = "v0", min = -inf }
flows.drift = { to = "V", rate = "A/size - V - 1" }
measures.twice = "2*V"
[transitions]
turn = { arcs = "A -> 0.5 B", net_rate = "k*A" }
feed = { arcs = "-> C", hazard = "size*50*(1 - C/size)/(1.1 - C/size)" }
owe = { arcs = "Debt ->", hazard = "size + Debt" }
breed = { arcs = "Idle -> 2 Idle", hazard = "90*Idle" }
"""
NET = pj.loads(MODEL)
TIMES = np.array([0.01, 0.025, 1, 30])


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
@pytest.mark.parametrize(("start", "v0"), [(1, 60), (0, 60), (0, 0)])
def test_any_units_and_either_sign(size, start, v0):
    result = pj.fluid.transient(NET.with_params(size=size, start=start, v0=v0), TIMES)
    left, slow = start * np.exp(-2 * TIMES), np.exp(-TIMES)
    expected = {
        "A": size * left,
        "B": size * (start - left) / 2,
        "C": size * (1 - 0.1 * lambertw(10 * np.exp(10 - 500 * TIMES)).real),
        "Debt": size * (slow - 1),
        "Idle": 0 * TIMES,
        "V": (v0 + 1 + start) * slow - 1 - left,
        "turn": 2 * size * left,
    }
    for name, values in (expected | {"twice": 2 * expected["V"]}).items():
        assert_allclose(result[name], values, rtol=1e-5, err_msg=name)
    assert result.names == NET.names


def test_speeds_are_for_the_transitions():
    result = pj.fluid.transient(NET, TIMES, speeds={"turn": 0.5})
    assert_allclose(result["A"], np.exp(-TIMES), rtol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (", min = -inf", "", "'V' has a bound"),
        ('hazard = "90*Idle"', "weight = 1", "'breed' has a weight"),
        ('hazard = "90*Idle"', 'rate = 1, guard = "V > 0"', "'breed' reads a fluid place"),
    ],
)
def test_refusals(old, new, cause):
    with pytest.raises(pj.AnalysisError, match=cause):
        pj.fluid.transient(pj.loads(MODEL.replace(old, new)), TIMES)


def test_net_rate_needs_a_kinetic_net():
    with pytest.raises(pj.ModelError, match="needs kinetic = true"):
        pj.loads(MODEL.replace("kinetic = true", ""))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_steady_state_and_its_gradient(size):
    def limit(start):
        return pj.fluid.steady(NET.with_params(size=size, start=start))

    assert_allclose(limit(3).marking / size, [0, 1.5, 1, -1, 0], atol=1e-8)
    assert limit(3)["V"] == pytest.approx(-1)
    assert jax.grad(lambda start: limit(start)["B"])(3.0) / size == pytest.approx(0.5)


@pytest.mark.slow
def test_sweep_and_calibration():
    net = NET.with_params(size=1e-20)
    rates = np.linspace(1, 2, 16)
    sweep = pj.sweep(net, {"k": rates, "start": [1, 0.5]}, engine="fluid", times=[1])
    assert_allclose(sweep["A"][..., 0], 1e-20 * np.outer(np.exp(-rates), [1, 0.5]), rtol=1e-7)
    times = np.array([0.1, 0.5, 1])
    observed = {"A": 0.7e-20 * np.exp(-3 * times)}
    fit = pj.fit.params(net, observed, ["k", "start"], times, engine="fluid")
    assert fit.params == pytest.approx({"k": 3, "start": 0.7})


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_late_pulse_into_roots_of_empty_places(size):
    net = pj.loads(
        """
        kinetic = true
        parameters.size = 1
        places = { Dose = 0, Free = 0, Trace = 1e-30 }
        transitions.give = { arcs = "-> Dose", hazard = "100*size if 50 < time < 50.01 else 0" }
        transitions.use = { arcs = "Dose ->", hazard = "size*sqrt(Dose/size)*(time > 60)" }
        transitions.make = { arcs = "-> Free", hazard = "size/(1 + (Dose/size)**2.5)*(time > 70)" }
        """,
        size=size,
    )
    result = pj.fluid.transient(net, [55, 61, 80])
    assert_allclose(result["Dose"] / size, [1, 0.25, 0], atol=1e-7)
    assert result["Free"][-1] / size == pytest.approx(10)


@pytest.mark.slow
def test_fractional_marking_of_an_ordinary_net():
    net = pj.loads('places.A = 0.5\ntransitions.t = { arcs = "A ->", rate = 1 }')
    assert pj.fluid.transient(net, [1])["A"][0] == pytest.approx(0.5 / np.e)
