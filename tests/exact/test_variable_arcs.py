import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax.statespace.scouts import SCOUTS, scout
from tests.support import cases, label

CASES = [case for case in cases("time-and-arcs") if "steady" in case]


def shipping(load="P", clear=1.0):
    """Arrivals gather, and each clearing ships them all to a place that only counts."""
    return pj.Net(
        parameters={"clear": clear},
        places={"P": 0, "Shipped": 0},
        transitions={
            "arrive": {"arcs": "-> P", "rate": 2, "inhibit": "80 P"},
            "ship": {"arcs": f"(P)*P -> ({load})*Shipped", "rate": "clear"},
        },
    )


@pytest.mark.parametrize("case", CASES, ids=label)
def test_cases(case):
    result = pj.exact.steady(pj.loads(case["model"]))
    assert {name: result[name] for name in case["steady"]} == pytest.approx(case["steady"])


def test_a_transient_and_its_gradient():
    def means(clear):
        result = pj.exact.transient(shipping().with_params(clear=clear), [1.5])
        return result.marking[0]

    held = 2 * (1 - np.exp(-1.5))
    assert_allclose(means(1.0), [held, 3 - held])
    slope = 3 * np.exp(-1.5) - held
    assert_allclose(jax.jit(jax.jacrev(means))(1.0), [slope, -slope])


def test_the_time_to_an_overflow():
    # From 0 and 1: t0 = 1/2 + t1, and t1 = 1/3 + t0/3.
    assert pj.exact.reliability(shipping(), "P < 2").mttf == pytest.approx(5 / 4)


def test_an_immediate_reset_stops_the_growth():
    net = pj.loads("""
    places = { P = 0 }
    [transitions]
    arrive = { arcs = "-> P", rate = 1 }
    flush = { arcs = "(max(P, 40))*P ->", weight = 1 }
    """)
    assert pj.exact.steady(net)["P"] == pytest.approx(19.5)


@pytest.mark.parametrize("load", ["P/2", "3 - P"])
def test_a_wrong_weight_names_its_transition(load):
    with pytest.raises(pj.ModelError, match=r"'ship'.*arc weight is negative, fractional"):
        pj.exact.steady(shipping(load))
    assert np.isnan(pj.exact.steady(shipping(load), throw=False)["P"])


def test_scouts_find_only_reachable_markings():
    net = pj.loads(CASES[1]["model"])
    found = scout(net.compile(), np.repeat(net.marking[:, None], SCOUTS, axis=1), reach=100)
    assert (found.markings.sum(axis=0) == 8).all()
    assert (found.markings.min(), found.has_fired.all()) == (0, True)


def test_the_structure_holds_for_any_weights():
    batches = pj.loads(CASES[1]["model"])
    assert pj.structure.p_semiflows(batches).tolist() == [[1, 1]]
    assert pj.structure.p_semiflows(shipping()).size == 0
    summary = pj.structure.summary(batches)
    assert (summary.conservative, summary.to_dict()["consistent"]) == (True, None)
    assert "'serve' read the marking" in repr(summary)
    for question in pj.structure.t_semiflows, pj.structure.region_count, pj.structure.region_of:
        with pytest.raises(pj.AnalysisError, match="'serve' has an arc weight"):
            question(batches)
