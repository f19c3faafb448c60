import jax
import numpy as np
import pytest

import petrijax as pj
from tests.exact.nets import queue
from tests.support import CASES

TRAP = next(case["model"] for case in CASES if "error_names" in case)


def growing(**produce):
    return pj.Net(
        places={"ready": 1, "resting": 0, "stock": 0},
        transitions={
            "produce": {"arcs": "ready -> resting + stock", **produce},
            "rest": {"arcs": "resting -> ready", "rate": 1},
            "sell": {"arcs": "stock ->", "rate": 0},
        },
    )


def test_an_unbounded_net_is_recognised():
    with pytest.raises(pj.AnalysisError, match=r"unbounded: place 'stock'.*pj\.sim"):
        pj.exact.steady(growing(rate=1))


def test_growth_that_might_stop_meets_the_limit():
    with pytest.raises(pj.AnalysisError, match=r"more than 300 markings.*'stock'.*max_states"):
        pj.exact.steady(growing(hazard="1 + stock"), max_states=300)
    assert pj.exact.steady(growing(hazard="200 - stock"))["stock"] == 200


def test_an_immediate_transition_may_stop_the_growth():
    tables = growing(rate=1).to_dict()
    tables["transitions"]["ship"] = {"arcs": "50 stock ->", "weight": 1}
    assert pj.exact.steady(pj.Net(**tables))["stock"] == pytest.approx(24.5)


def test_the_limit_is_exact():
    assert pj.exact.steady(queue(), max_states=5).states == 5
    with pytest.raises(pj.AnalysisError, match="'Q'"):
        pj.exact.steady(queue(), max_states=4)


@pytest.mark.parametrize("limit", [0, -1, "many", True, np.nan])
def test_a_wrong_limit(limit):
    with pytest.raises(pj.ModelError, match="max_states"):
        pj.exact.steady(queue(), max_states=limit)


def test_fluid_places_are_declined():
    with pytest.raises(pj.AnalysisError, match=r"fluid places.*pj\.sim"):
        pj.exact.transient(pj.example("tank_fspn"), [1])


def test_a_timeless_trap_names_its_transitions():
    net = pj.loads(TRAP)
    with pytest.raises(pj.AnalysisError, match="'step', 'back'"):
        pj.exact.transient(net, [1])
    with pytest.raises(pj.AnalysisError, match="'step', 'back'"):
        jax.grad(lambda net: pj.exact.steady(net)["Idle"])(net)
    assert np.isnan(pj.exact.steady(net, throw=False)["Idle"])
    assert pj.exact.steady(net.with_rates({"go": 0}))["Idle"] == 1


@pytest.mark.parametrize("law", [{"hazard": "2.5 - stock"}, {"hazard": "1/stock"}, {"weight": 0}])
def test_a_wrong_hazard_or_weight(law):
    with pytest.raises(pj.ModelError, match="'produce'"):
        pj.exact.steady(growing(inhibit="9 stock", **law))


def test_an_undefined_measure():
    tables = queue().to_dict()
    with pytest.raises(pj.ModelError, match="'inverse'"):
        pj.exact.steady(pj.Net(**tables | {"measures": {"inverse": "1/Q"}}))


def test_failures_under_jit():
    def mean(cap, throw):
        return pj.exact.steady(queue().with_params(cap=cap), max_states=8, throw=throw)["Q"]

    means = jax.vmap(lambda cap: mean(cap, False))(np.array([1.0, 20.0, np.nan]))
    np.testing.assert_allclose(means, [1 / 3, np.nan, np.nan])
    assert np.isnan(mean(20.0, False))
    with pytest.raises(jax.errors.JaxRuntimeError, match="'Q' grows"):
        jax.jit(lambda cap: mean(cap, True))(20.0).block_until_ready()


def test_a_conservative_net_is_said_to_be_bounded():
    with pytest.raises(pj.AnalysisError, match="The net is bounded, so raise max_states"):
        pj.exact.steady(pj.example("sir", people=10**6), max_states=1000)


def test_a_transient_has_no_hessian():
    with pytest.raises(pj.AnalysisError, match="first derivatives only"):
        jax.hessian(lambda lam: pj.exact.transient(queue().with_params(lam=lam), [1])["Q"][0])(1.0)
