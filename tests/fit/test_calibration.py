import numpy as np
import optax
import pytest
from pytest import approx

import petrijax as pj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NET = pj.example("redundancy", failure=1, repair=1)
TRUTH = {"failure": 0.5, "repair": 2}
MEANS = {"up": 2.4, "fail": 1.2}

JULVEZ = pj.example("julvez")
JULVEZ_TRUTH = {"mu1": 4.5, "mu3": 0.6}


def julvez_means():
    result = pj.exact.steady(JULVEZ.with_params(**JULVEZ_TRUTH))
    return {name: result[name] for name in ["P1", "P2", "P4", "T1"]}


def test_julvez_by_the_exact_engine():
    fit = pj.fit.params(JULVEZ, julvez_means(), ["mu1", "mu3"])
    assert fit.params == approx(JULVEZ_TRUTH, rel=1e-8)
    assert fit.net.params["mu1"] == fit.params["mu1"]
    assert fit.loss < 1e-18 < fit.history[0]
    assert (np.diff(fit.history) <= 0).all()
    assert not fit.unidentified


def test_julvez_by_simulation():
    fit = pj.fit.params(JULVEZ, julvez_means(), ["mu1", "mu3"], engine="sim", replicas=256)
    for name, value in JULVEZ_TRUTH.items():
        assert abs(fit.params[name] - value) < 6 * fit.stderr[name] < 0.1 * value


def test_a_time_series_with_gaps_by_the_fluid_engine():
    times = np.array([0, 0.2, 0.5, 1, 3])
    series = 2.4 + 0.6 * np.exp(-2.5 * times)
    series[2] = np.nan
    fit = pj.fit.params(NET, {"up": series}, list(TRUTH), times, "fluid")
    assert fit.params == approx(TRUTH, rel=1e-6)


def test_standard_errors_follow_the_observations_errors():
    # failure = fail / up and repair = fail / (3 - up)
    fit = pj.fit.params(NET, MEANS, list(TRUTH), errors={"up": 0.01, "fail": 0.02})
    assert fit.stderr["failure"] == approx(0.5 * np.hypot(0.02 / 1.2, 0.01 / 2.4))
    assert fit.stderr["repair"] == approx(2 * np.hypot(0.02 / 1.2, 0.01 / 0.6))


def test_standard_errors_come_from_the_residuals_if_they_can():
    fit = pj.fit.params(NET, {"up": 2.41, "down": 0.61}, {"repair": 30})
    assert fit.params["repair"] == approx(4)
    assert fit.stderr["repair"] == approx(0.01 / (3 / 25), rel=1e-4)
    bare = pj.fit.params(NET, {"up": 2.4}, "repair")
    assert np.isnan(bare.stderr["repair"])
    assert "Standard errors need" in repr(bare)


def test_parameters_that_cannot_be_told_apart():
    with pytest.warns(UserWarning, match="cannot tell failure, repair apart"):
        fit = pj.fit.params(NET, {"up": 2.4, "down": 0.6}, list(TRUTH))
    assert fit.unidentified == (("failure", "repair"),)
    assert fit.stderr == {"failure": np.inf, "repair": np.inf}
    assert fit.params["repair"] / fit.params["failure"] == approx(4)


def test_bounds_hold_and_are_reported():
    with pytest.warns(UserWarning, match="held by a bound on repair"):
        fit = pj.fit.params(NET, MEANS, list(TRUTH), bounds={"repair": (None, 1.5)})
    assert 1.4999 < fit.params["repair"] <= 1.5


def test_a_net_that_misses_the_observations_is_reported():
    with pytest.warns(UserWarning, match="more than their errors allow"):
        pj.fit.params(NET, {"up": 2.4, "down": 0.7}, "repair", errors=0.001)


@pytest.mark.parametrize("start", [0, 1e-3, 1e3])
def test_any_start(start):
    fit = pj.fit.params(NET, MEANS, {"failure": start, "repair": 1})
    assert fit.params == approx(TRUTH, rel=1e-6)


def test_a_result_as_observations_and_rates_by_transition():
    fit = pj.fit.params(NET, pj.exact.steady(NET.with_params(**TRUTH)), ["fail", "mend"])
    assert np.asarray(fit.net.rates) == approx([0.5, 2])


def test_optax_optimisers():
    fit = pj.fit.params(NET, MEANS, list(TRUTH), optimizer=optax.lbfgs(), steps=15)
    assert fit.params == approx(TRUTH, rel=1e-4)
    with pytest.warns(UserWarning, match="not converged"):
        pj.fit.params(NET, MEANS, list(TRUTH), optimizer=optax.adam(0.01), steps=3)


@pytest.mark.parametrize(
    ("observed", "free", "options", "message"),
    [
        ({"upp": 1}, "repair", {}, "did you mean 'up'"),
        ({}, "repair", {}, "at least one"),
        ([1], "repair", {}, "observed must be"),
        ({"up": [1, 2]}, "repair", {}, "give their times"),
        ({"up": [1, 2]}, "repair", {"times": [1, 2, 3]}, "each of 3 times"),
        ({"up": np.nan}, "repair", {}, "must be finite"),
        (MEANS, "repiar", {}, "did you mean 'repair'"),
        (MEANS, "n", {}, "in jumps"),
        (MEANS, "need", {}, "in jumps"),
        (MEANS, {"repair": -1}, {}, "not negative"),
        (MEANS, "repair", {"errors": {"up": 1}}, "'fail' needs a finite error"),
        (MEANS, "repair", {"errors": 0}, "all zero"),
        (MEANS, "repair", {"bounds": {"repair": (2, 1)}}, "low < high"),
        (MEANS, "repair", {"bounds": {"failure": (1, 2)}}, "unknown free parameter"),
        (MEANS, "repair", {"optimizer": "adam"}, "optimizer must be"),
    ],
)
def test_wrong_arguments(observed, free, options, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.fit.params(NET, observed, free, **options)
