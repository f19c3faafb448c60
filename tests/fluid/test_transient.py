import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.fluid.nets import HAZARDS, RATES, only, scipy_markings

JULVEZ = pj.example("julvez")


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_decay_at_times_in_any_order_and_unit(unit):
    times = np.array([1, 0, 0.1, 1])
    result = pj.fluid.transient(RATES, times * unit, only(RATES, ab=2 / unit))
    assert_allclose(result["A"], 2 * np.exp(-2 * times), rtol=1e-8)
    assert_allclose(result["ab"] * unit, 4 * np.exp(-2 * times), rtol=1e-8)
    assert_allclose(result.times, times * unit)


def test_stiff_rates_over_a_long_time():
    times = np.array([1e3, 1e6, 1e7, 1e15])
    result = pj.fluid.transient(RATES, times, only(RATES, ab=1e3, ba=1e3, bc=2e-6))
    assert_allclose(result["C"], 3 * -np.expm1(-1e-6 * times), rtol=1e-6)


def test_a_server_saturates():
    result = pj.fluid.transient(RATES, [0, np.log(3), 10, 1e6], only(RATES, arrive=3, serve=1))
    assert_allclose(result["Q"], [0, 2, 12 - np.log(3), 2 + 1e6 - np.log(3)], rtol=1e-7)


def test_across_regions():
    times = [0.1, 1, 3, 50]
    result = pj.fluid.transient(JULVEZ, times)
    assert_allclose(result.marking, scipy_markings(JULVEZ, JULVEZ.rates, times), atol=1e-7)


def test_rounding_does_not_move_along_a_continuum():
    result = pj.fluid.transient(JULVEZ, [100, 1e6, 1e12, 1e20], [0.7, 0.35, 3, 10])
    assert_allclose(result.marking, np.tile(result.marking[0], (4, 1)), atol=1e-9)


def test_an_oscillation_keeps_its_invariant():
    result = pj.fluid.transient(
        HAZARDS, [0, 3, 50, 500], only(HAZARDS, infect=1, recover=1, breed=1)
    )
    prey, hunters = result["S"], result["I"]
    invariant = 0.03 * (prey + hunters) - np.log(prey * hunters)
    assert_allclose(invariant, invariant[0], atol=1e-5)


def test_a_hazard_is_refused_only_once_it_overdraws():
    speeds = only(HAZARDS, drain=1)
    assert pj.fluid.transient(HAZARDS, [0, 0.1, 0.4, 0.49], speeds)["I"][2] == pytest.approx(0.2)
    with pytest.raises(pj.AnalysisError, match="'drain' does not vanish"):
        pj.fluid.transient(HAZARDS, [0, 0.1, 0.4, 0.51], speeds)


def test_overflow_is_refused():
    with pytest.raises(pj.AnalysisError, match="'A' grows without bound"):
        pj.fluid.transient(RATES, [0, 1, 2, 1e4], only(RATES, split=1))


def test_a_schedule():
    speeds = [[1, 2, 3, 4], {"T1": 1}, [2, 1, 3, 10]]
    at_one = scipy_markings(JULVEZ, speeds[0], [0.5, 1])
    at_three = scipy_markings(JULVEZ, [1, 1, 1, 10], [2], at_one[-1])
    at_end = scipy_markings(JULVEZ, speeds[2], [100], at_three[-1])
    result = pj.fluid.transient(JULVEZ, [0.5, 1, 3, 103], speeds, switch_times=[1, 3])
    assert_allclose(result.marking, [*at_one, *at_three, *at_end], atol=1e-7)
    assert_allclose(result["T3"] / result["P2"], [3, 1, 3, 3])
