import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax.fit.constant.obstacles import obstacle
from petrijax.fit.constant.target import read_target
from petrijax.fit.quality import miss
from petrijax.results import Quantities

JULVEZ = pj.example("julvez")
MEAN = pj.exact.steady(JULVEZ)


def test_the_error_is_the_larger_share_and_a_poor_fit_warns():
    with pytest.warns(UserWarning, match=r"65\.8% off: 'T\d' is .* target has .*pj\.fit\.flows"):
        fit = pj.fit.closed_form(JULVEZ, MEAN)
    assert fit.error == pytest.approx(float(fit.ratio) - 1)
    assert "65.8% off" in repr(fit)
    assert fit.to_dict()["error"] == fit.error


def test_a_miss_within_the_noise_of_the_target_is_not_poor():
    def target(noise):
        stderr = Quantities(MEAN.names, noise * MEAN.marking, 0 * MEAN.throughput)
        return pj.Result(MEAN.names, MEAN.marking / 1.03, MEAN.throughput, stderr=stderr)

    assert miss(JULVEZ, MEAN, target(0.02)).error == pytest.approx(0.03)
    assert not miss(JULVEZ, MEAN, target(0.02)).is_poor
    assert miss(JULVEZ, MEAN, target(0.002)).is_poor


def test_flows_where_the_target_has_none_count():
    dead = pj.Result(MEAN.names, MEAN.marking, 0 * MEAN.throughput)
    assert miss(JULVEZ, MEAN, dead).is_poor
    assert miss(JULVEZ, pj.Result(MEAN.names, MEAN.marking, np.full(4, 1e-20)), dead).error < 1e-15


def test_a_queue_that_no_speed_can_hold_is_named_at_once():
    queue = {"in": {"arcs": "-> Q", "rate": 0.9}, "out": {"arcs": "Q ->", "rate": 1, "servers": 1}}
    net = pj.Net(places={"Q": 0}, transitions=queue)
    with pytest.warns(UserWarning, match=r"'Q' is .* target has 9\. .*servers.*pj\.fit\.flows"):
        fit = pj.fit.speeds(net, pj.Result(net.names, np.array([9.0]), np.full(2, 0.9)))
    assert fit.error > 0.8
    assert obstacle(read_target(JULVEZ, MEAN)) == ""


@pytest.mark.parametrize("phases", [1, 2])
def test_speeds_are_recovered_from_a_transient(phases):
    speeds, times = [2, 1.3, 0.7, 8], np.linspace(0, 3, 7)
    target = pj.fluid.transient(JULVEZ, times, speeds)
    fit = pj.fit.speeds(JULVEZ, target, phases=phases, steps=1)
    assert_allclose(fit.result.marking, target.marking, atol=1e-5)
    assert_allclose(np.atleast_2d(fit.speeds)[0], speeds, rtol=1e-3)
    assert fit.error < 1e-5


def test_speeds_are_fitted_beside_immediates_inhibitors_and_a_counter():
    net = pj.Net(
        places={"Idle": 4, "Pick": 0, "L": 0, "R": 0, "Done": 0},
        transitions={
            "go": {"arcs": "Idle -> Pick", "inhibit": "2 L", "rate": 1},
            "left": {"arcs": "Pick -> L", "weight": 1},
            "right": {"arcs": "Pick -> R", "weight": 3},
            "lb": {"arcs": "L -> Idle + Done", "rate": 1},
            "rb": {"arcs": "R -> Idle", "rate": 3},
        },
    )
    target = pj.exact.steady(net)
    assert miss(net, pj.fluid.steady(net), target).is_poor
    fit = pj.fit.speeds(net, target)
    assert fit.error < 1e-6
    assert fit.result["Done"] == np.inf


def test_constant_speeds_warn_at_other_parameters():
    net = pj.example("workshop", k=5)
    fit = pj.fit.closed_form(net, pj.exact.steady(net))
    with pytest.warns(UserWarning, match="'repair' is outside .* at 0.1 only"):
        assert fit.steady(repair=0.2)["P11"] == pytest.approx(3 * 0.015 / 0.215)


def test_a_calibration_that_misses_says_where():
    net = pj.example("redundancy")
    with pytest.warns(UserWarning, match=r"off: '(up|down)' is .* data has .*errors="):
        fit = pj.fit.params(net, {"up": 2.0, "down": 0.5}, "repair")
    assert fit.error == pytest.approx(0.2)
