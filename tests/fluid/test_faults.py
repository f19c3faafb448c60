"""Pulses, troughs, unstable points and counters. Speeds switch on the parts of one net."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.fluid.nets import only

NET = pj.loads("""
parameters = { opens = 50, width = 1, threshold = 5 }
places = { T = 0, X = 0, S = 999, I = 1, R = 0, A = 5, Idle = 1, Busy = 0, Made = 0 }
[transitions]
tick = { arcs = "-> T", rate = 1 }
dose = { arcs = "-> X", hazard = "10 if opens < T < opens + width else 0" }
pulse = { arcs = "-> X", hazard = "exp(-(T - 100)^2)" }
gated = { arcs = "-> X", rate = 1, guard = "T == 30" }
infect = { arcs = "S + I -> 2 I", hazard = "0.5*S*I/1000" }
recover = { arcs = "I -> R", rate = 0.1 }
wane = { arcs = "R -> S", rate = 1e-4 }
grow = { arcs = "-> A", hazard = "A*A*(10 + threshold)" }
shrink = { arcs = "A ->", hazard = "A^3 + 10*threshold*A" }
start = { arcs = "Idle -> Busy", rate = 1 }
finish = { arcs = "Busy -> Idle + Made", rate = 3 }
quit = { arcs = "Idle ->", rate = 1 }
[measures]
income = "2*Made"
""")
EPIDEMIC = {"infect": 1, "recover": 0.1, "wane": 1e-4}


@pytest.mark.parametrize("times", [[200, 200, 200], [0, 50.5, 1e9]])
@pytest.mark.parametrize(("name", "total"), [("dose", 10), ("pulse", np.pi**0.5), ("gated", 1)])
def test_no_pulse_is_stepped_over(name, total, times):
    result = pj.fluid.transient(NET, times, only(NET, tick=1, **{name: 1}))
    assert result["X"][-1] == pytest.approx(total, rel=1e-7)


def test_a_late_and_narrow_window():
    net = NET.with_params(opens=1e6, width=1e-3)
    result = pj.fluid.transient(net, [0, 1, 1e9], only(NET, tick=1, dose=100))
    assert result["X"][-1] == pytest.approx(1, rel=1e-5)


def test_a_deep_trough():
    # The figures come from an ODE in log I.
    result = pj.fluid.transient(NET, [1e3, 2e3, 1e4], only(NET, **EPIDEMIC))
    assert_allclose(result["I"], [2.5252516e-29, 4.2676453e-42, 1.9911160e-3], rtol=1e-5)
    assert result["S"][-1] == pytest.approx(219.1615787, rel=1e-7)
    result = pj.fluid.steady(NET, only(NET, **EPIDEMIC))
    assert (result["S"], result["I"]) == pytest.approx((200, 0.7992007992))


def test_a_trough_beyond_the_range_of_floats_is_named():
    speeds = only(NET, **EPIDEMIC | {"wane": 1e-7})
    with pytest.raises(pj.AnalysisError, match="'I' falls below the smallest"):
        pj.fluid.steady(NET, speeds)
    with pytest.raises(pj.AnalysisError, match="'I' falls below the smallest"):
        pj.fluid.transient(NET, [0, 1, 1e8], speeds)


@pytest.mark.parametrize(("offset", "rest"), [(0, 5), (1e-9, 10), (-1e-9, 0)])
def test_only_a_net_that_starts_on_an_unstable_point_stays_there(offset, rest):
    result = pj.fluid.steady(NET.with_params(threshold=5 - offset), only(NET, grow=1, shrink=1))
    assert result["A"] == pytest.approx(rest)


def test_a_place_that_only_counts():
    endless = pj.fluid.steady(NET, only(NET, start=1, finish=3))
    assert (endless["Busy"], endless["finish"]) == pytest.approx((0.25, 0.75))
    assert endless["Made"] == endless["income"] == np.inf
    assert "'Made', whose tokens grow for ever" in repr(endless)
    ending = pj.fluid.steady(NET, only(NET, start=1, finish=3, quit=0.25))
    assert (ending["Made"], ending["income"]) == pytest.approx((4, 8))


def test_gradients_by_a_power_of_an_empty_place_and_by_the_time_of_a_jump():
    net = pj.loads("""
    parameters = { n = 1.0, k = 1.0, opens = 0.5 }
    places = { X = 0, Y = 0 }
    [transitions]
    feed = { arcs = "-> X", rate = 1 }
    make = { arcs = "-> Y", hazard = "k*X^n + 3*(X > opens)" }
    """)

    def made(values):  # k / (n + 1) + 3 (1 - opens)
        return pj.fluid.transient(net.with_params(**values), [1.0])["Y"][0]

    gradient = jax.jit(jax.grad(made))
    assert "precision = [DEFAULT" not in gradient.lower(net.params).as_text()
    assert gradient(net.params) == pytest.approx({"n": -0.25, "k": 0.5, "opens": -3}, rel=1e-5)
