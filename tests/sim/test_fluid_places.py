"""Nets with fluid places. Each wiring serves several tests, since it costs a compilation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.sim.nets import assert_agrees
from tests.support import REFERENCE

# A level that runs to and fro between `low` and 6.5, and counts its passages through 6.
SHUTTLE = pj.loads("""
parameters = { low = 5.5, room = 100 }
places = { up = 1, down = 0, armed = 1, passages = 0 }
fluid = { L = 5.5, spill = { level = 0, max = "room" }, source = 2 }
[flows]
rise = { to = "L", rate = "up" }
fall = { from = "L", rate = "down" }
leak = { from = "source", to = "spill", rate = 1 }
[transitions]
pass = { arcs = "armed -> passages", guard = "L == 6", weight = 1 }
top = { arcs = "up -> down + armed", guard = "L >= 6.5", weight = 1 }
bottom = { arcs = "down -> up + armed", guard = "L < low", weight = 1 }
""")

# A level that decays through a threshold, and a unit whose hazard grows with its age.
CURVES = pj.loads("""
parameters = { base = 0, wear = 1, decay = 1, feedback = 0 }
places = { working = 1, high = 1 }
fluid = { age = 0, L = 2, clock = 0 }
[flows]
ages = { to = "age", rate = 1 }
decays = { from = "L", rate = "decay*L - feedback*L**2" }
ticks = { to = "clock", rate = 1, guard = "high == 1" }
[transitions]
fail = { arcs = "working ->", hazard = "base + wear*age" }
drop = { arcs = "high ->", guard = "L <= 1", weight = 1 }
""")

# A buffer that drains at 1 and fills at 2 a third of the time. P(L > x) = 2/3 exp(-x).
BUFFER = pj.loads("""
places = { on = 0, off = 1 }
fluid = { L = 0 }
measures = { empty = "L <= 0", over = "L > 1" }
flows = { fill = { to = "L", rate = "2*on" }, drain = { from = "L", rate = 1 } }
[transitions]
start = { arcs = "off -> on", rate = 1 }
stop = { arcs = "on -> off", rate = 2 }
""")

TIMES = np.array([0.2, 0.7, 1.7, 2.7])


def run(net, replicas=64, **params):
    return pj.sim.transient(net.with_params(**params), TIMES, key=0, replicas=replicas)


def test_an_equality_holds_at_each_crossing_from_either_side():
    estimate = run(SHUTTLE)
    assert estimate["passages"].tolist() == [0, 1, 2, 3]
    assert_allclose(estimate["L"], [5.7, 6.2, 5.8, 6.2], rtol=1e-12)


@pytest.mark.parametrize("room", [100, 1])
def test_a_flow_stops_at_either_bound_and_loses_no_fluid(room):
    estimate = run(SHUTTLE, room=room)
    assert_allclose(estimate["spill"], np.minimum(TIMES, min(room, 2)), rtol=1e-12)
    assert_allclose(estimate["spill"] + estimate["source"], 2, rtol=1e-12)


def test_chattering_thresholds_are_named():
    with pytest.raises(pj.AnalysisError, match=r"time cannot pass.*'top', 'bottom'"):
        run(SHUTTLE, low=6.5)


def test_a_threshold_on_a_curve_is_located():
    estimate = run(CURVES)
    assert_allclose(estimate["L"], 2 * np.exp(-TIMES), rtol=1e-6)
    assert_allclose(estimate["clock"], np.minimum(TIMES, np.log(2)), rtol=1e-7)


def test_a_hazard_that_grows_with_a_level_gives_weibulls_law():
    survival = np.exp(-(TIMES**2) / 2)
    assert_agrees(run(CURVES, replicas=20_000), {"working": survival, "fail": TIMES * survival})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"base": 1, "wear": -1}, "'fail' is negative"),
        ({"feedback": 2}, "'L' runs to infinity"),
        ({"decay": -1000}, "'L' runs to infinity"),
    ],
    ids=str,
)
def test_a_fault_is_named(params, message):
    with pytest.raises(pj.ModelError if "wear" in params else pj.AnalysisError, match=message):
        run(CURVES, **params)


def test_a_buffer_has_its_closed_form():
    estimate = pj.sim.steady(BUFFER, key=0)
    assert_agrees(estimate, {"L": 2 / 3, "empty": 1 / 3, "over": 2 / 3 / np.e, "stop": 2 / 3})


def test_the_exact_engine_points_to_simulation():
    with pytest.raises(pj.AnalysisError, match=r"fluid places \(L\).*pj\.sim"):
        pj.exact.steady(BUFFER)


@pytest.mark.parametrize("entry", REFERENCE["tank"]["runs"][1:], ids=lambda entry: entry["model"])
def test_the_tanks(entry):
    times = [0, *REFERENCE["tank"]["hours"]]
    estimate = pj.sim.transient(pj.example(entry["model"]), times, key=0, replicas=4096)
    expected = {name: [0, *entry[name]] for name in entry if name.isupper()}
    assert_agrees(estimate, expected, slack=1e-3)  # the reference is simulated too
