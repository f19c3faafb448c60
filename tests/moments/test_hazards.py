import math

import jax
import pytest

import petrijax as pj

# The Brusselator, whose marking circles a limit cycle, and apart from it an epidemic.
OSCILLATOR = pj.loads("""
parameters = { on = 1, infected = 0 }
places = { X = "100*on", Y = "100*on", S = 999, I = "infected" }
[transitions]
infect = { arcs = "S + I -> 2 I", hazard = "0.5*S*I/(1000 + I)" }
recover = { arcs = "I ->", rate = 0.1 }
feed = { arcs = "-> X", rate = "100*on" }
copy = { arcs = "2 X + Y -> 3 X", hazard = "X*X*Y/10000" }
convert = { arcs = "X -> Y", rate = 3 }
decay = { arcs = "X ->", rate = 1 }
""")

# T holds each number for 1/tick on average, so a pulse in T adds its sum over T, divided by tick.
CLOCKED = pj.loads("""
parameters = { tick = 1, centre = 100, width = 1 }
places = { T = 0, X = 0 }
[transitions]
step = { arcs = "-> T", rate = "tick" }
dose = { arcs = "-> X", hazard = "10*exp(-((T - centre)/width)^2)" }
""")


@pytest.mark.slow
def test_the_spread_of_an_oscillator_is_flagged_only_once_it_is_wrong():
    early = pj.moments.transient(OSCILLATOR, [3])
    assert early.std["X"][0] == pytest.approx(9, rel=0.05)  # as simulated
    with pytest.warns(UserWarning, match=r"place '[XY]' a spread that it cannot have"):
        pj.moments.transient(OSCILLATOR, [6])
    with pytest.raises(pj.AnalysisError, match=r"place '[XY]' a spread that it cannot have"):
        pj.moments.transient(OSCILLATOR, [12])


def test_nobody_infected_starts_no_epidemic():
    assert pj.moments.transient(OSCILLATOR.with_params(on=0), [1e4])["S"][0] == 999


def test_a_spread_that_was_impossible_on_the_way_is_flagged():
    # One case may or may not start an epidemic. The closure loses it midway, and looks sound later.
    with pytest.warns(UserWarning, match=r"place '[SI]' a spread that it cannot have"):
        pj.moments.transient(OSCILLATOR.with_params(on=0, infected=1), [500])


@pytest.mark.parametrize("stiff", [True, False])
@pytest.mark.parametrize("scale", [1, 100])
def test_a_pulse_is_not_stepped_over_even_if_narrower_than_the_spread(stiff, scale):
    net = CLOCKED.with_params(tick=scale, centre=100 * scale, width=scale)
    result = pj.moments.transient(net, [2000], stiff=stiff)
    assert result["X"][0] == pytest.approx(10 * math.sqrt(math.pi), rel=1e-4)


@pytest.mark.parametrize("stiff", [True, False])
def test_a_pulse_too_narrow_to_integrate_is_named(stiff):
    with pytest.raises(pj.AnalysisError, match="'dose' changes too sharply"):
        pj.moments.transient(CLOCKED.with_params(centre=1e5), [2e5], stiff=stiff)


@pytest.mark.slow
def test_gradient_of_a_power_of_an_empty_place():
    # X has mean and variance t, so Y's mean grows at t^n + n (n - 1) t^(n - 1) / 2.
    net = pj.loads("""
    parameters = { n = 1.0 }
    places = { X = 0, Y = 0 }
    transitions.feed = { arcs = "-> X", rate = 1 }
    transitions.make = { arcs = "-> Y", hazard = "X^n" }
    """)
    slope = jax.jacfwd(lambda n: pj.moments.transient(net.with_params(n=n), [1])["Y"][0])(1.0)
    assert slope == pytest.approx(-1 / 4 + 1 / 2, rel=1e-4)
