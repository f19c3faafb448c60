import math

import numpy as np
import pytest

import petrijax as pj

# The Brusselator, whose marking circles a limit cycle.
OSCILLATOR = pj.loads("""
places = { X = 100, Y = 100 }
[transitions]
feed = { arcs = "-> X", rate = 100 }
copy = { arcs = "2 X + Y -> 3 X", hazard = "X*X*Y/10000" }
convert = { arcs = "X -> Y", rate = 3 }
decay = { arcs = "X ->", rate = 1 }
""")

# T holds each number for 1/tick on average, so a pulse in T adds its sum over T, divided by tick.
CLOCKED = pj.loads("""
parameters = { tick = 1, centre = 100, width = 1, n = 1.0 }
places = { T = 0, X = 0, Y = 0 }
[transitions]
step = { arcs = "-> T", rate = "tick" }
dose = { arcs = "-> X", hazard = "10*exp(-((T - centre)/width)^2)" }
make = { arcs = "-> Y", hazard = "T^n" }
""")


def test_the_spread_of_an_oscillator_is_flagged_only_once_it_is_wrong():
    def spread(time, throw=True):
        return pj.moments.transient(OSCILLATOR, time[None], throw=throw).std["X"][0]

    assert spread(np.array(3.0)) == pytest.approx(9, rel=0.05)  # as simulated
    with pytest.warns(UserWarning, match="place '[XY]' a spread that it cannot have"):
        spread(np.array(12.0))


def test_a_pulse_narrower_than_the_spread_has_its_mean():
    result = pj.moments.transient(CLOCKED, [2000])
    assert result["X"][0] == pytest.approx(10 * math.sqrt(math.pi), rel=1e-4)
