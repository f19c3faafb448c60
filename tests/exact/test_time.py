import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax.exact import reachability
from petrijax.exact.inhomogeneous.integration import Wanted, follow
from tests.support import cases, central_difference, label

CASES = [case for case in cases("time-and-arcs") if "transient" in case]

# A hazard, a value of its parameter, and the hazard's integral up to time 100 as a function of it.
HAZARDS = {
    "1e5*(time > a and time < a + 1e-5) + 0.01*(time < a)": (50, lambda a: 1 + a / 100),
    "a*exp(-((time - 77)/0.001)**2)": (100, lambda a: a * np.sqrt(np.pi) / 1000),
    "0.1*a*time**(a - 1)": (0.4, lambda a: 0.1 * 100**a),
    "0.1 if mod(time, a) >= 22 else 0": (24, lambda a: 0.4 * (a - 22)),
    "max(0, sin(a*time))/10": (0.1, lambda a: 0.4 / a),
    "sqrt(time - a)/10 if time > a else 0": (96, lambda a: (100 - a) ** 1.5 / 15),
    "floor(time/a)/100": (30, lambda a: 3 - 0.06 * a),
}


def part(hazard, a=1.0, flips=0.0):
    """One that fails for good, beside a switch that only makes the net stiff."""
    return pj.Net(
        parameters={"a": a},
        places={"Up": 1, "On": 1, "Off": 0},
        transitions={
            "fail": {"arcs": "Up ->", "hazard": hazard},
            "flip": {"arcs": "On -> Off", "hazard": f"{flips}*(2 + sin(time/9))"},
            "flop": {"arcs": "Off -> On", "rate": flips},
        },
    )


def survival_and_slope(net):
    """At time 100, from the integration itself, which takes no compiling."""
    compiled = net.compile().on_host()
    graph = reachability.reachable_graph(compiled, 100)
    gains = np.zeros((0, len(graph.source)))
    course = follow(compiled, graph, np.array([100.0]), gains, None, wanted=Wanted(("a",)))
    return graph.markings[0] @ course.states[0]


@pytest.mark.parametrize("case", CASES, ids=label)
def test_cases(case):
    expected = dict(case["transient"])
    result = pj.exact.transient(pj.loads(case["model"]), expected.pop("times"))
    for name, values in expected.items():
        assert_allclose(result[name], values, rtol=1e-8)


@pytest.mark.parametrize("flips", [0, 1e6])
@pytest.mark.parametrize("hazard", HAZARDS)
def test_no_pulse_or_moving_switch_is_missed(hazard, flips):
    a, integral = HAZARDS[hazard]
    expected = np.exp(-integral(a)), central_difference(lambda a: np.exp(-integral(a)), a)
    assert_allclose(survival_and_slope(part(hazard, a, flips)), expected, rtol=1e-6)


def test_switches_that_would_move_apart_give_no_gradient():
    assert np.isnan(survival_and_slope(part("0.1*(time > a and time < 50)", 50))[1])


def test_routing_counts_and_measures_follow_the_time_with_gradients():
    net = pj.loads("""
    parameters = { rate = 2, start = 1 }
    places = { New = 0, Late = 0 }
    [transitions]
    make = { arcs = "-> New", rate = "rate", guard = "time < 8" }
    late = { arcs = "New -> Late", weight = "3*(time > start)" }
    drop = { arcs = "New ->", weight = 1 }
    [measures]
    pace = "Late/time"
    """)

    def figures(x):
        result = pj.exact.transient(net.with_params(rate=x[0], start=x[1]), x[2:])
        return jnp.hstack([result["pace"], result["late"]])

    def expected(x):
        return jnp.array([0.75 * x[0] * (x[2] - x[1]) / x[2], 0.75 * x[0]])

    point = np.array([2.0, 1, 5])
    assert_allclose(figures(point), expected(point))
    slopes = [[0.6, -0.3, 0.06], [0.75, 0, 0]]
    assert_allclose(jax.jit(jax.jacrev(figures))(point), slopes, atol=1e-9)


def test_a_bound_may_follow_the_time():
    arrive = {"arcs": "-> Q", "rate": 1e3, "guard": "Q < floor(time)"}
    result = pj.exact.transient(pj.Net(places={"Q": 0}, transitions={"arrive": arrive}), [2.5, 4.5])
    assert_allclose(result["Q"], [2, 4])
    assert result.states == 5


def test_reliability_has_only_its_curves():
    tables = part("2*time").to_dict()
    tables["transitions"]["mend"] = {"arcs": "-> Up", "inhibit": "Up", "hazard": "2*time"}
    figures = pj.exact.reliability(pj.Net(**tables), "Up == 1", [0, 1])
    assert_allclose(figures.reliability, [1, np.exp(-1)])
    assert_allclose(figures.point_availability, [1, (1 + np.exp(-2)) / 2])
    assert "'fail' reads the time" in figures.missing["mttf"]


@pytest.mark.parametrize("hazard", ["1 - time", "1/time", "sqrt(1.5 - time)"])
def test_a_hazard_that_turns_invalid_is_named(hazard):
    with pytest.raises(pj.ModelError, match=r"'fail'.*negative or not finite"):
        pj.exact.transient(part(hazard), [2])


def test_what_has_no_answer_is_refused_by_name():
    with pytest.raises(pj.AnalysisError, match="'fail' reads the time, so the net has no steady"):
        pj.exact.steady(part("time"))
    close = {"arcs": "Open ->", "weight": 1, "guard": "time > 1"}
    with pytest.raises(pj.AnalysisError, match=r"'close' is immediate and its guard.*pj\.sim"):
        pj.exact.transient(pj.Net(places={"Open": 1}, transitions={"close": close}), [2])
