import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.exact.nets import counting, retrying
from tests.support import CASES, REFERENCE, central_difference, example_of, label

FIGURES = ("availability", "unavailability", "mttf", "mut", "mdt", "mtbf")


@pytest.mark.parametrize("entry", REFERENCE["reliability"], ids=label)
def test_reference(entry):
    result = pj.exact.reliability(example_of(entry), entry["up"])
    assert_allclose([result[name] for name in FIGURES], [entry[name] for name in FIGURES], 1e-9)


@pytest.mark.parametrize("case", [case for case in CASES if "reliability" in case], ids=label)
def test_cases(case):
    expected = dict(case["reliability"])
    result = pj.exact.reliability(pj.loads(case["model"]), expected.pop("up"))
    assert_allclose([result[name] for name in expected], list(expected.values()), rtol=1e-9)


def four_in_parallel(failure):
    """Unavailability, MDT, MTBF and MTTF at a repair rate of 1."""
    unavailability, climb, mttf = (failure / (1 + failure)) ** 4, 0, 0
    for down in range(4):
        climb = (1 + down * climb) / ((4 - down) * failure)
        mttf += climb
    return [unavailability, 0.25 + 0 * failure, 1 / (4 * unavailability), mttf]


def test_twenty_nines_and_their_derivatives():
    def figures(failure):
        net = pj.example("redundancy", n=4, failure=failure, repair=1)
        result = pj.exact.reliability(net, "available")
        return [result.unavailability, result.mdt, result.mtbf, result.mttf]

    assert_allclose(figures(1e-5), four_in_parallel(1e-5), rtol=1e-12)
    expected = np.delete(jax.jacfwd(four_in_parallel)(1e-5), 1)
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(np.delete(jax.jit(jacobian(figures))(1e-5), 1), expected, rtol=1e-9)


def test_a_large_chain_keeps_twenty_nines():
    result = pj.exact.reliability(pj.example("workshop", k=7, failure=2e-7, repair=1), "available")
    small = pj.exact.reliability(pj.example("redundancy", failure=2e-7, repair=1), "available")
    assert_allclose([result[name] for name in FIGURES], [small[name] for name in FIGURES], 1e-8)


def test_curves():
    times = np.array([0, 0.3, 2, 1e9])
    net = pj.example("redundancy", n=1, failure=2, repair=6)
    result = pj.exact.reliability(net, "up == 1", times)
    assert_allclose(result.reliability, np.exp(-2 * times), atol=1e-12)
    assert_allclose(result.point_availability, 0.75 + 0.25 * np.exp(-8 * times))


@pytest.mark.parametrize(
    ("up", "repair", "expected"),
    [
        ("up >= 0", 1, [1, 0, np.inf, np.inf, 0, np.inf]),
        ("up > 9", 1, [0, 1, 0, 0, np.inf, np.inf]),
        ("up == 1", 0, [0, 1, 0.5, 0, np.inf, np.inf]),
        ("up == 0", 2, [0.5, 0.5, 0, 0.5, 0.5, 1]),
    ],
)
def test_degenerate_conditions(up, repair, expected):
    result = pj.exact.reliability(pj.example("redundancy", n=1, failure=2, repair=repair), up, [1])
    assert_allclose([result[name] for name in FIGURES], expected)
    assert (result.reliability[0] == 0) == (expected[2] == 0)


def test_mttf_is_infinite_where_failure_may_never_come():
    assert pj.exact.reliability(retrying(), "Lost == 0").mttf == np.inf


def test_vanishing_markings_are_neither_up_nor_down():
    result = pj.exact.reliability(pj.loads(CASES[1]["model"]), "Idle + V == 1")
    assert_allclose([result.mttf, result.mut, result.mdt], [1, 1, 0.5])
    with pytest.warns(UserWarning, match="vanishing markings only"):
        assert pj.exact.reliability(pj.loads(CASES[1]["model"]), "U + V == 0").mttf == np.inf


def test_derivatives_through_immediate_transitions():
    def figures(go):
        result = pj.exact.reliability(retrying().with_params(go=go), "Idle > 0", [0.5])
        return jax.numpy.hstack([result[name] for name in result])

    assert_allclose(jax.jit(jax.jacrev(figures))(1.3), central_difference(figures, 1.3), 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("up", "message"), [("availble", "did you mean 'available'"), ("0 * log(down)", "not a number")]
)
def test_a_wrong_condition(up, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.exact.reliability(pj.example("redundancy"), up)


def test_a_counter_does_not_stop_it():
    figures = pj.exact.reliability(counting(), "Idle == 1")
    assert (figures.availability, figures.mttf, figures.missing) == (pytest.approx(0.75), 1, {})


@pytest.mark.slow
def test_an_unbounded_net_still_has_its_time_to_failure():
    figures = pj.exact.reliability(counting(), "Made < 4", [0.0])
    assert (figures.mttf, *figures.reliability) == pytest.approx((8 / 3, 1))
    assert np.isnan([figures.availability, figures.mdt, *figures.point_availability]).all()
    assert "unbounded: place 'Made'" in figures.missing["downtime"]
    assert "mttf" not in figures.missing
    with pytest.raises(pj.AnalysisError, match="unbounded: place 'Made'"):
        pj.exact.reliability(counting(), "Made > 0")
