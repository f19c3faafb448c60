"""Nets that read the time, and arcs whose weights read the marking."""

import math

import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import assert_agrees
from tests.support import cases

# Work pauses at the end of a shift, a part is at risk late in the day, and a bell rings on time.
SHIFTS = pj.loads("""
places = { Job = 1, Short = 3, Up = 1, Bell = 1 }
fluid = { waited = 0 }
flows.wait = { to = "waited", rate = "Job" }
measures = { hour = "mod(time, 24)" }
[transitions]
work = { arcs = "Job ->", delay = "det(12)", memory = "age", guard = "mod(time, 24) < 8" }
just = { arcs = "Short ->", delay = "det(8)", guard = "mod(time, 24) < 8" }
fail = { arcs = "Up ->", hazard = "100 if mod(time, 24) >= 23.998 else 0" }
ring = { arcs = "Bell ->", weight = 1, guard = "time >= 28" }
""")

BATCHES = pj.loads("""
parameters = { share = 1, factor = 0 }
places = { P = 0, Moved = 0, Copies = 1 }
[transitions]
arrive = { arcs = "-> P", rate = 2 }
clear = { arcs = "(share*P)*P -> (P)*Moved", delay = "det(1.5)" }
copy = { arcs = "-> (factor*Copies)*Copies", rate = 1 }
""")


def test_shifts_and_pulses_are_not_stepped_over():
    estimate = pj.sim.transient(SHIFTS, [7.9, 8, 27.9, 28, 121], key=0)
    expected = {"Job": [1, 1, 1, 0, 0], "Short": [3, 0, 0, 0, 0], "Bell": [1, 1, 1, 0, 0]}
    expected |= {"waited": [7.9, 8, 27.9, 28, 28], "hour": [7.9, 8, 3.9, 4, 1]}
    assert_agrees(estimate, expected | {"Up": np.exp([0, 0, -0.2, -0.2, -1])}, slack=1e-7)
    assert estimate.names == estimate.stderr.names == SHIFTS.names
    assert estimate.levels.shape == estimate.std.levels.shape == (5, 1)


def test_arrivals_follow_the_time_of_day():
    case = cases("time-and-arcs")[0]
    expected = dict(case["transient"])
    estimate = pj.sim.transient(pj.loads(case["model"]), expected.pop("times"), key=0, replicas=256)
    assert_agrees(estimate, expected)
    assert estimate.levels is None


def test_a_net_that_reads_the_time_has_no_long_run():
    net = pj.loads(cases("time-and-arcs")[1]["model"])
    with pytest.raises(pj.AnalysisError, match=r"'fail' reads the time.*no steady state"):
        pj.sim.steady(net, key=0)
    figures = pj.sim.reliability(net, "Up == 1", key=0)
    # Whole days survived, then 22 hours, then the mean time to a failure within the shift.
    survives = math.exp(-0.2)
    mttf = 24 * survives / (1 - survives) + 22 + 10 - 2 * survives / (1 - survives)
    assert abs(figures.mttf - mttf) < 4.5 * figures.stderr.mttf
    assert "'fail' reads the time" in figures.missing["availability"]


def test_a_reset_arc_fills_a_counter():
    estimate = pj.sim.steady(BATCHES, key=0)
    assert_agrees(estimate, {"P": 1.5, "clear": 1 / 1.5, "Copies": 1})
    assert estimate["Moved"] == np.inf


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"share": 0.5}, pj.ModelError, "arc weight of 'clear' is negative or fractional"),
        ({"factor": 1000}, pj.AnalysisError, "tokens of 'Copies' outgrow"),
    ],
    ids=["fraction", "overflow"],
)
def test_a_bad_weight_is_named(params, error, message):
    with pytest.raises(error, match=message):
        pj.sim.paths(BATCHES.with_params(**params), [100], key=0)
