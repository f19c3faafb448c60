from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax.model import check_continuous
from tests.fluid.nets import HAZARDS, RATES, only, scipy_markings
from tests.support import REFERENCE, example_of, label, random_net

JULVEZ = pj.example("julvez")


@pytest.mark.parametrize("entry", REFERENCE["fluid"], ids=label)
def test_reference(entry):
    result = pj.fluid.steady(example_of(entry))
    for name, value in entry["steady"].items():
        assert result[name] == pytest.approx(value, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e9])
def test_any_time_unit(unit):
    plain, scaled = pj.fluid.steady(JULVEZ), pj.fluid.steady(JULVEZ, JULVEZ.rates * unit)
    assert_allclose(scaled.marking, plain.marking, rtol=1e-12)
    assert_allclose(scaled.throughput, plain.throughput * unit, rtol=1e-12)


@pytest.mark.parametrize("slow", [1e-6, 1e-15])
def test_a_slow_exchange_between_fast_pairs(slow):
    speeds = only(RATES, ab=1e3, ba=1e3, bc=slow, cb=2 * slow, cd=1e3, dc=1e3)
    assert_allclose(pj.fluid.steady(RATES, speeds).marking, [1, 1, 0.5, 0.5, 0], rtol=1e-10)


def test_a_nearly_empty_place_keeps_its_digits():
    result = pj.fluid.steady(RATES, only(RATES, ab=1e3, ba=1e-9))
    assert result["A"] == pytest.approx(3e-12, rel=1e-9, abs=0)


def test_a_fast_tie_beside_slow_failures():
    net = pj.example("workshop", k=100, failure=1e-7, repair=1e-6)
    speeds = {"T1": 1e3, "T2": 1e3, "T3": 1e5, "T4": 1e3, "T5": 1e3}
    result = pj.fluid.steady(net, speeds)
    assert result["P10"] == pytest.approx(3 / 1.1, rel=1e-10)
    assert result["T5"] == pytest.approx(1e5 / 2.01, rel=1e-10)


def test_slow_drift_is_followed_to_its_end():
    speeds = [1.562, 0.778, 1.003, 9.976]
    expected = scipy_markings(JULVEZ, speeds, [1e6])[-1]
    assert_allclose(pj.fluid.steady(JULVEZ, speeds).marking, expected, rtol=1e-8)


@pytest.mark.parametrize("drift", [1e-6, 1e-9, 1e-12, -1e-6, -1e-9, -1e-12])
def test_a_faint_drift_ends_where_a_plain_one_does(drift):
    expected = pj.fluid.steady(JULVEZ, [2 + np.sign(drift) * 1e-4, 1, 0.6, 10]).marking
    assert_allclose(pj.fluid.steady(JULVEZ, [2 + drift, 1, 0.6, 10]).marking, expected, atol=1e-3)


@pytest.mark.parametrize("drift", [0, 5e-16, -5e-16])
def test_a_drift_of_rounding_counts_as_none(drift):
    expected = scipy_markings(JULVEZ, [2, 1, 3, 10], [100])[-1]
    assert_allclose(pj.fluid.steady(JULVEZ, [2 + drift, 1, 3, 10]).marking, expected, atol=1e-7)


def test_random_nets_agree_with_scipy():
    net = random_net(3)
    for speeds in np.random.default_rng(0).lognormal(size=(8, len(net.transitions))):
        expected = scipy_markings(net, speeds, [1e5])[-1]
        assert_allclose(pj.fluid.steady(net, speeds).marking, expected, atol=1e-8)


def test_deadlock():
    result = pj.fluid.steady(RATES, only(RATES, ab=1, bc=3, cd=1e-3))
    assert_allclose(result.marking, [0, 0, 0, 3, 0], atol=1e-12)
    assert (result.marking >= 0).all()


def test_sources_servers_and_measures():
    result = pj.fluid.steady(RATES, {"arrive": 3, "serve": 2})
    assert (result["Q"], result["serve"]) == pytest.approx((1.5, 3))
    assert (result["busy"], result["total"]) == (1, 3)
    assert "not a probability" in repr(result)


def test_nets_that_cannot_move():
    assert_allclose(pj.fluid.steady(RATES).marking, RATES.marking)
    assert pj.fluid.steady(pj.Net(places={"A": 2}))["A"] == 2
    loop = pj.Net(places={"A": 2}, transitions={"ping": {"arcs": "A -> A", "rate": 5}})
    assert pj.fluid.steady(loop)["ping"] == 10
    assert_allclose(pj.fluid.transient(loop, [0, 1])["ping"], [10, 10])


def test_final_size_of_an_epidemic():
    left = float(pj.fluid.steady(HAZARDS, only(HAZARDS, infect=1, recover=1))["S"])
    assert np.log(left / 99) == pytest.approx(-0.03 * (100 - left), abs=1e-7)


@pytest.mark.parametrize(
    ("speeds", "name", "value"),
    [
        ({"leak": 1}, "R", 99),  # a square root empties its place in finite time
        ({"top_up": 1}, "R", 5),  # tends to where the hazard would turn negative
        ({"make": 2, "pair": 1}, "M", 2),  # passes where M (M - 1) is negative
    ],
)
def test_hazards_at_the_edge_of_their_domain(speeds, name, value):
    assert pj.fluid.steady(HAZARDS, only(HAZARDS, **speeds))[name] == pytest.approx(value)


@pytest.mark.parametrize(
    ("net", "speeds", "message"),
    [
        (RATES, {"arrive": 5, "serve": 2}, "'Q' grows without bound"),
        (RATES, {"split": 1e-6}, "'A' grows without bound"),
        (HAZARDS, {"infect": 1, "recover": 1, "breed": 1}, "oscillates, most of all in place"),
        (HAZARDS, {"drain": 1}, "'drain' does not vanish as place 'I' empties"),
        (HAZARDS, {"leak": 1, "top_up": 1}, "'top_up' is negative"),
    ],
)
def test_no_answer(net, speeds, message):
    with pytest.raises(pj.AnalysisError, match=message):
        pj.fluid.steady(net, only(net, **speeds))
    assert np.isnan(pj.fluid.steady(net, only(net, **speeds), throw=False).marking).all()


def test_an_unknown_kind_of_transition_is_refused():
    rules = [rule._replace(kind="novelty") for rule in JULVEZ.wiring.rules]
    with pytest.raises(pj.AnalysisError, match="'T1' has a novelty"):
        check_continuous(replace(JULVEZ.wiring, rules=tuple(rules)))


def test_fluid_places_have_no_continuous_meaning():
    with pytest.raises(pj.AnalysisError, match=r"no fluid places.*pj\.sim"):
        pj.fluid.steady(pj.example("tank_fspn"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"speeds": [1, 2]}, "vector of 4"),
        ({"speeds": {"T9": 1}}, "unknown name 'T9'"),
        ({"speeds": {"T2": -1}}, "'T2' must be finite and not negative"),
        ({"speeds": [1, 1, np.nan, 1]}, "'T3' must be finite"),
        ({"speeds": "fast"}, "must be numbers"),
        ({"speeds": np.ones((2, 4))}, "switch_times must hold 1"),
        ({"speeds": np.ones((3, 4)), "switch_times": [2, 1]}, "rising order"),
    ],
)
def test_wrong_speeds(arguments, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.fluid.steady(JULVEZ, **arguments)


def test_new_values_never_recompile(caplog):
    pj.fluid.steady(JULVEZ)
    with jax.log_compiles():
        pj.fluid.steady(pj.example("julvez", k=3, mu1=2.5))
        pj.fluid.steady(JULVEZ, {"T1": 2})
    assert "Compiling" not in caplog.text


def test_what_nothing_can_fill_stays_empty():
    # B and C would feed each other's growth, if a solver's error gave either a trace of a token.
    net = pj.loads("""
    places = { A = 0, B = 0, C = 0, D = 4, E = 3 }
    [transitions]
    fill = { arcs = "D -> A", rate = 1 }
    seed = { arcs = "A + B -> 2 C", rate = 5 }
    turn = { arcs = "C + E -> 2 B", rate = 3 }
    """)
    assert_allclose(pj.fluid.steady(net).marking, [4, 0, 0, 0, 3], atol=1e-9)
