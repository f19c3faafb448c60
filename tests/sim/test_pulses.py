"""Short pulses and windows in a net with fluid places, which long steps must not pass over."""

import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import assert_one_function

# Each pulse has its own time, so that the short steps which one needs do not reveal the next.
PULSES = pj.loads("""
parameters = { at = 100, width = 1, base = 0.1 }
places = { X = 0, Square = 0, Curved = 0 }
fluid = { T = 0, Growth = 1, Dosed = 0, Held = 0 }
measures = { flash = "exp(-((T - 0.1*at)/width)^2)" }
[flows]
clock = { to = "T", rate = 1 }
grow = { to = "Growth", rate = "Growth/at" }
drip = { to = "Dosed", rate = "exp(-((T - 0.3*at)/width)^2)/width" }
swell = { to = "Held", rate = "(1 - ((T - 1.9*at)/width)^2)/width" }
[transitions]
dose = { arcs = "-> X", hazard = "base + 10*exp(-((T - at)/width)^2)/width" }
open = { arcs = "-> Square", hazard = "3/width", guard = "exp(-((T - 0.6*at)/width)^2) > 0.5" }
ring = { arcs = "-> Curved", hazard = "3/width/(1 + ((log(Growth) - 1.4)*at/width)^8)" }
""")
COUNTS = {
    "X": 20 + 10 * np.sqrt(np.pi),
    "Square": 6 * np.sqrt(np.log(2)),
    "Curved": 3 * (np.pi / 4) / np.sin(np.pi / 8),
}


@pytest.mark.parametrize(("at", "width"), [(100, 1), (123_456, 0.01)])
def test_no_pulse_is_stepped_over(at, width):
    net = PULSES.with_params(at=at, width=width, base=10 / at)
    estimate = pj.sim.steady(net, key=0, replicas=64, warmup=0, horizon=2 * at, controls="none")
    # Throughputs are integrals of the hazards, so they have no sampling error here.
    assert estimate.throughput * 2 * at == pytest.approx(np.array([*COUNTS.values()]), rel=1e-6)
    assert estimate["flash"] * 2 * at == pytest.approx(width * np.sqrt(np.pi), rel=1e-6)
    assert estimate["Dosed"] == pytest.approx(0.85 * np.sqrt(np.pi), rel=1e-6)
    # An empty level is let go only while its inflow is positive, and then drains.
    assert estimate["Held"] * 2 * at == pytest.approx(2.25 * width, rel=1e-6)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_the_loop_is_one_native_function_with_fluid_places_too(tmp_path):
    assert_one_function(PULSES, tmp_path)


def test_the_output_times_do_not_matter():
    """Beyond its end the tent's falling side is negative, which must cancel no firing before."""
    net = pj.loads("""
    places = { X = 0, Tent = 0 }
    fluid = { T = 0 }
    flows = { clock = { to = "T", rate = 1 } }
    [transitions]
    dose = { arcs = "-> X", hazard = "0.1 + 10*exp(-(T - 100)^2)" }
    peak = { arcs = "-> Tent", hazard = "50*max(0, 1 - 10*abs(T - 30))" }
    """)
    for times in [200, 200, 200], [99, 101, 200]:
        estimate = pj.sim.transient(net, times, key=0, replicas=1024)
        errors = estimate.marking[-1] - np.array([COUNTS["X"], 5])
        assert np.all(abs(errors) < 4.5 * estimate.stderr.marking[-1])
