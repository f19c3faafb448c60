import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, poisson

import petrijax as pj
from tests.exact.nets import by_matrix_exponential, counting, retrying, switching
from tests.support import CASES, REFERENCE, label, random_net


@pytest.mark.parametrize("case", [case for case in CASES if "transient" in case], ids=label)
def test_cases(case):
    expected = dict(case["transient"])
    result = pj.exact.transient(pj.loads(case["model"]), expected.pop("times"))
    for name, values in expected.items():
        assert_allclose(result[name], values, atol=1e-9)


def test_tank():
    tank = REFERENCE["tank"]
    expected = next(run for run in tank["runs"] if run["model"] == "tank_gspn")
    result = pj.exact.transient(pj.example("tank_gspn"), tank["hours"])
    for name in ("DRYOUT", "OVERFLOW"):
        assert_allclose(result[name], expected[name], atol=1e-8)


@pytest.mark.parametrize("net", [random_net(0), random_net(1), retrying(3)], ids=range(3))
def test_times_in_any_order_match_the_matrix_exponential(net):
    times = [3, 0, 1e-3, 3, 500, 0.7, 1e4]
    found = pj.exact.transient(net, times).marking
    assert_allclose(found, by_matrix_exponential(net, times), atol=1e-9)


def test_the_long_run_is_the_steady_state():
    late, steady = pj.exact.transient(retrying(3), [1e9]), pj.exact.steady(retrying(3))
    for name in steady:
        assert late[name][0] == pytest.approx(float(steady[name]), abs=1e-9)


@pytest.mark.parametrize("tokens", [2, 24])
def test_a_slow_mode_beside_fast_ones(tokens):
    times = np.geomspace(1e-3, 1e10, 30)
    result = pj.exact.transient(switching(tokens, 1e-9), times)
    assert_allclose(result["fast"], -np.expm1(-4e-9 * times) / 4, rtol=1e-8, atol=1e-13)


def test_rare_early_events_keep_their_digits():
    net = pj.example("redundancy", n=4, failure=1e-5, repair=0)
    found = pj.exact.transient(net, [1.0]).distribution("down")[0]
    assert_allclose(found, binom.pmf(np.arange(5), 4, -np.expm1(-1e-5)), rtol=1e-9)


def test_a_slow_oscillation_is_not_damped():
    """A clock of 60 phases runs round many times, beside a switch that makes the chain stiff."""
    net = pj.Net(
        places={"phase": 0, "on": 1, "off": 0},
        transitions={
            "tick": {"arcs": "-> phase", "inhibit": "59 phase", "rate": 1},
            "wrap": {"arcs": "59 phase ->", "rate": 1},
            "flip": {"arcs": "on -> off", "rate": 1e6},
            "flop": {"arcs": "off -> on", "rate": 1e6},
        },
    )
    ticks = np.arange(4_000)
    expected = poisson.pmf(ticks, 615) @ (ticks % 60)
    assert pj.exact.transient(net, [615])["phase"][0] == pytest.approx(expected, abs=1e-6)


def test_a_count_is_the_integral_of_what_fills_it():
    times = np.array([2, 0, 0.5, 1e8])
    result = pj.exact.transient(counting(), times)
    busy = -np.expm1(-4 * times) / 4
    made = 1 + 6 * (times - busy) / 4
    assert_allclose([result["Busy"], result["Made"]], [busy, made], rtol=1e-9)
    assert_allclose(result["gain"], 2 * made - busy, rtol=1e-9)
    assert np.isnan([result["many"], result.std["Made"]]).all()
    assert "'Made' has no bound, and its std is not known" in repr(result)


def test_a_count_of_immediate_firings_has_gradients():
    net = pj.loads("""
    parameters = { rate = 2, odds = 3 }
    places = { New = 1, Good = 0 }
    [transitions]
    make = { arcs = "-> New", rate = "rate" }
    keep = { arcs = "New -> Good", weight = "odds" }
    drop = { arcs = "New ->", weight = 1 }
    """)

    def good(x):  # (1 + rate × time) × odds / (1 + odds)
        return pj.exact.transient(net.with_params(rate=x[0], odds=x[1]), x[2:])["Good"][0]

    assert_allclose(jax.jit(jax.grad(good))(np.array([2.0, 3, 5])), [15 / 4, 11 / 16, 3 / 2])
