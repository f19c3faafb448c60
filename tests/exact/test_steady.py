import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import binom

import petrijax as pj
from tests.exact.nets import ARRIVALS, counting, queue, queue_distribution, switching
from tests.support import CASES, REFERENCE, example_of, label, random_net


@pytest.mark.parametrize("entry", REFERENCE["exact"] + REFERENCE["exact_large"][:1], ids=label)
def test_reference(entry):
    result = pj.exact.steady(example_of(entry))
    assert result.states == entry["states"]
    assert {name: float(result[name]) for name in entry["steady"]} == pytest.approx(
        entry["steady"], rel=2e-9, abs=0
    )


@pytest.mark.parametrize("case", [case for case in CASES if "steady" in case], ids=label)
def test_cases(case):
    result = pj.exact.steady(pj.loads(case["model"]))
    for name, value in case["steady"].items():
        assert result[name] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_flows_balance_on_random_nets(seed):
    net = random_net(seed)
    result = pj.exact.steady(net)
    assert_allclose(net.incidence @ result.throughput, 0, atol=1e-12)
    assert result.marking.sum() == pytest.approx(net.marking.sum())


@pytest.mark.parametrize("bound", ARRIVALS)
def test_distribution_and_spread(bound):
    result, expected = pj.exact.steady(queue(bound)), queue_distribution(0.5, 4)
    assert_allclose(result.distribution("Q"), expected)
    assert_allclose(result.distribution("Q", most=1), expected[:2])
    assert_allclose(result.probabilities, expected[result.markings[:, 0]])
    assert result.std["Q"] ** 2 == pytest.approx(expected @ (np.arange(5) - result["Q"]) ** 2)
    assert result["empty"] == pytest.approx(expected[0])
    assert "5 tangible markings" in str(result)
    with pytest.raises(pj.ModelError, match="did you mean 'Q'"):
        result.distribution("q")


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_tiny_probabilities_keep_their_digits(unit):
    net = pj.example("redundancy", n=20, failure=1e-9 * unit, repair=unit)
    expected = binom.pmf(np.arange(21), 20, 1e-9 / (1 + 1e-9))
    assert_allclose(pj.exact.steady(net).distribution("down"), expected, rtol=1e-12)


@pytest.mark.parametrize(("load", "cap"), [(10.0, 1_000), (1.0, 100_000), (0.1, 20_000)])
def test_long_queues(load, cap):
    """The initial marking may be too unlikely for a float, and the graph very deep."""
    result = pj.exact.steady(queue(lam=load, mu=1, cap=cap))
    expected = {10.0: cap - 1 / 9, 1.0: cap / 2, 0.1: 1 / 9}[load]
    assert result.states == cap + 1
    assert result["Q"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("tokens", "switch"), [(3, 1e-30), (30, 1e-9), (30, 1e-13), (24, 1e-25)])
def test_nearly_decomposable(tokens, switch):
    result = pj.exact.steady(switching(tokens, switch))
    assert result["slow"] == pytest.approx(0.75, abs=1e-9)
    assert result["p0"] == pytest.approx(tokens * (0.75 / 4 + 0.25 / 10), rel=1e-8)


def test_many_closed_classes():
    """Each token ends in A or in a cycle, so there is a class for each split."""
    net = pj.Net(
        places={"S": 40, "A": 0, "B": 0, "C": 0},
        transitions={
            "toA": {"arcs": "S -> A", "rate": 1},
            "toB": {"arcs": "S -> B", "rate": 3},
            "there": {"arcs": "B -> C", "rate": 2},
            "back": {"arcs": "C -> B", "rate": 1},
        },
    )
    result = pj.exact.steady(net)
    assert_allclose(result.distribution("A"), binom.pmf(np.arange(41), 40, 0.25), rtol=1e-8)
    assert_allclose(result.marking, [0, 10, 10, 20], rtol=1e-9)


def test_a_zero_rate_changes_what_is_reachable():
    net = pj.example("redundancy")
    assert pj.exact.steady(net.with_params(repair=0))["down"] == 3
    assert pj.exact.steady(net.with_params(failure=0)).states == 1
    source = pj.Net(places={"Q": 2}, transitions={"in": {"arcs": "-> Q", "rate": 0}})
    assert pj.exact.steady(source)["Q"] == 2


def test_a_net_without_transitions():
    net = pj.Net(places={"P": 2**40})
    assert pj.exact.steady(net)["P"] == 2**40
    assert_allclose(pj.exact.transient(net, [0, 1e9]).std["P"], 0)


def test_a_wide_net_with_many_tokens():
    ring = np.eye(150, dtype=int) * 2**33
    net = pj.Net.from_matrices(ring, np.roll(ring, 1, axis=0), 2 * ring[0], np.ones(150))
    result = pj.exact.steady(net)
    assert result.states == 150 * 151 // 2
    assert_allclose(result.marking, 2**34 / 150, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:JAX is in 32 bits")
def test_32_bits():
    def throughput(repair):
        return pj.exact.steady(pj.example("workshop", k=2, repair=repair))["T5"]

    expected = (throughput(0.1), (throughput(0.100001) - throughput(0.099999)) / 2e-6)
    jax.config.update("jax_enable_x64", False)
    try:
        found = jax.value_and_grad(throughput)(0.1)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(found, expected, rtol=1e-4)


def test_a_large_net_with_immediate_choices():
    """Kanban's races between passing and rejecting are a service followed by a choice."""
    plain = pj.example("kanban", t=2)
    tables = plain.to_dict()
    for cell in "1234":
        good, bad = (tables["transitions"].pop(kind + cell)["rate"] for kind in ("pass", "reject"))
        tables["places"]["check" + cell] = 0
        tables["transitions"] |= {
            "serve" + cell: {
                "arcs": f"work{cell} -> check{cell}",
                "rate": good + bad,
                "servers": 1,
            },
            "pass" + cell: {"arcs": f"check{cell} -> done{cell}", "weight": good},
            "reject" + cell: {"arcs": f"check{cell} -> redo{cell}", "weight": bad},
        }
    for question in (pj.exact.steady, lambda net: pj.exact.transient(net, [5])):
        expected, found = question(plain), question(pj.Net(**tables))
        assert found.states == expected.states
        assert_allclose([found[name] for name in expected], [expected[name] for name in expected])


def test_two_likely_regions_joined_by_rare_markings():
    net = pj.Net(
        places={"X": 1, "a": 7, "b": 0},
        transitions={
            "rise": {"arcs": "-> X", "inhibit": "800 X", "hazard": "0.9 if X < 600 else 1.5"},
            "fall": {"arcs": "X ->", "hazard": 1},
            "there": {"arcs": "a -> b", "rate": 1},
            "back": {"arcs": "b -> a", "rate": 1},
        },
    )
    weights = softmax(np.cumsum(np.log([1] + [0.9] * 600 + [1.5] * 200)))
    assert pj.exact.steady(net)["X"] == pytest.approx(weights @ np.arange(801), rel=1e-8)


@pytest.mark.parametrize(
    ("load", "cap", "rtol", "atol"),
    [(1e-3, 49, 1e-11, 0), (1e-6, 49, 1e-11, 0), (0.1, 99, 1e-9, 0), (1e-3, 99, 1e-9, 1e-220)],
)
def test_tails_keep_their_digits(load, cap, rtol, atol):
    """In chains small and large, which end above the iteration's floor and below it."""
    transitions = {}
    for place, rate in ("A", load), ("B", 0.3):
        transitions[f"to{place}"] = {
            "arcs": f"-> {place}",
            "inhibit": f"{cap} {place}",
            "rate": rate,
        }
        transitions[f"from{place}"] = {"arcs": f"{place} ->", "hazard": 1}
    result = pj.exact.steady(pj.Net(places={"A": 0, "B": 0}, transitions=transitions))
    a, b = np.asarray(result.markings).T
    expected = queue_distribution(load, cap)[a] * queue_distribution(0.3, cap)[b]
    assert_allclose(result.probabilities, expected, rtol=rtol, atol=atol + 1e-305)


@pytest.mark.parametrize("spares", [3, 29])
def test_regions_joined_by_markings_rarer_than_the_leak(spares):
    rise = "1e-3 if X < 90 else 1e3*(1 + (X == 100))"
    net = pj.Net(
        places={"X": 0, "a": spares, "b": 0},
        transitions={
            "rise": {"arcs": "-> X", "inhibit": "180 X", "hazard": rise},
            "fall": {"arcs": "X ->", "hazard": 1},
            "there": {"arcs": "a -> b", "rate": 1},
            "back": {"arcs": "b -> a", "rate": 1e3},
        },
    )
    assert pj.exact.steady(net)["X"] == pytest.approx(120 - 1 / 2997, rel=1e-9)


def test_an_absorption_too_rare_for_a_float():
    net = pj.Net(
        places={"S": 999, "I": 1},
        transitions={
            "infect": {"arcs": "S + I -> 2 I", "hazard": "S * I"},
            "recover": {"arcs": "I -> S", "rate": 1},
        },
    )
    assert pj.exact.steady(net)["I"] == jax.jit(pj.exact.steady)(net)["I"] == 0


def test_a_place_that_counts_for_ever_is_infinite():
    result = pj.exact.steady(counting())
    assert (result["Busy"], result["finish"]) == pytest.approx((0.25, 0.75))
    assert (result["Made"], result.std["Made"], result["gain"]) == (np.inf,) * 3
    assert result["many"] == 1
    assert np.isnan(result["share"])
    assert "'Made', whose tokens grow for ever" in repr(result)
    with pytest.raises(pj.AnalysisError, match="'Made' counts"):
        result.distribution("Made")


def test_a_count_that_stops_has_its_moments():
    # It starts at 1, and the rounds before the stop are geometric, of mean 4. Each adds 2.
    result = pj.exact.steady(counting(stop=0.25))
    assert (result["Made"], result.std["Made"] ** 2, result["gain"]) == pytest.approx((9, 80, 18))
    assert np.isnan(result["many"])
    assert "not linear" in repr(result)


def test_counts_under_jit_and_grad():
    def made(stop):
        result = pj.exact.steady(counting().with_params(stop=stop))
        return result["gain"], result["Busy"]

    both = jax.jit(jax.vmap(jax.value_and_grad(made, has_aux=True)))
    (gains, busy), slopes = both(np.array([0.25, 0]))
    np.testing.assert_allclose([*gains, *busy, slopes[0]], [18, np.inf, 0, 0.25, -64])


def test_a_count_that_a_guard_bounds_stays_in_the_chain():
    net = pj.loads("""
    places = { Step = 0, Made = 0 }
    transitions = { t = { arcs = "-> Step + Made", guard = "Step < 2", rate = 1 } }
    """)
    assert pj.exact.steady(net).distribution("Made").tolist() == [0, 0, 1]
