"""Unbounded nets, which the engine truncates, against the formulas of queueing theory."""

import jax
import numpy as np
import pytest

import petrijax as pj


def server(arcs, rate=1):
    return {"arcs": arcs, "rate": rate, "servers": 1}


def open_queue(load=0.5, serve=None, **measures):
    return pj.Net(
        parameters={"load": load},
        places={"Q": 0},
        transitions={"arrive": server("-> Q", "load"), "serve": serve or server("Q ->")},
        measures=measures,
    )


def branching(birth):
    transitions = {"split": {"arcs": "X -> 2 X", "rate": birth}, "die": {"arcs": "X ->", "rate": 1}}
    return pj.Net(places={"X": 1}, transitions=transitions)


def test_jackson():
    result, loads = pj.exact.steady(pj.example("jackson")), np.array([1, 1.2, 1]) * 0.5 / 0.88
    np.testing.assert_allclose(result.marking, loads / (1 - loads), 1e-9)
    assert 0 < result.edge < 1e-11 and result.to_dict()["edge"] == result.edge
    assert "at the edge" in str(result)


def test_a_bounded_net_has_no_edge():
    result = pj.exact.steady(pj.example("redundancy"))
    assert result.edge == 0 and "edge" not in str(result)


def test_far_tails_and_steep_measures_keep_their_digits():
    result = pj.exact.steady(open_queue(long="Q >= 70", steep="1.5**Q"))
    np.testing.assert_allclose(result.measures, [0.5**70, 2], 1e-9)
    down = pj.exact.reliability(open_queue(), "Q < 70").unavailability
    np.testing.assert_allclose(down, 0.5**70, 1e-9)


def test_a_fixed_service_time():
    net = open_queue(0.8, {"arcs": "Q ->", "delay": "det(1)", "servers": 1})
    assert pj.exact.steady(net)["Q"] == pytest.approx(0.8 + 0.64 / 0.4, 1e-8)


def test_a_place_that_settles_far_out():
    net = open_queue(3000, {"arcs": "Q ->", "rate": 1})
    assert pj.exact.steady(net)["Q"] == pytest.approx(3000, 1e-9)


def test_a_fork_and_a_join_keep_their_invariant():
    transitions = {
        "fork": server("-> A + B", 0.5),
        "first": server("A -> DoneA"),
        "second": server("B -> DoneB"),
        "join": {"arcs": "DoneA + DoneB ->", "weight": 1},
    }
    net = pj.Net(places=dict.fromkeys(["A", "B", "DoneA", "DoneB"], 0), transitions=transitions)
    assert pj.exact.steady(net)["DoneA"] == pytest.approx((12 - 0.5) / 8 - 1, 1e-8)


def test_batches_from_a_loop_of_immediate_transitions():
    transitions = {
        "arrive": server("-> Batch", 0.2),
        "more": {"arcs": "Batch -> Batch + Q", "weight": 1},
        "last": {"arcs": "Batch -> Q", "weight": 1},
        "serve": server("Q ->"),
    }
    result = pj.exact.steady(pj.Net(places={"Batch": 0, "Q": 0}, transitions=transitions))
    assert result["Q"] == pytest.approx(4 / 3, 1e-8) and result.edge < 1e-9


def test_closed_classes_keep_their_chances():
    transitions = {
        "opens": server("Start -> Open"),
        "never": server("Start ->"),
        "arrive": server("Open -> Open + Q", 0.5),
        "serve": server("Q ->"),
    }
    net = pj.Net(places={"Start": 1, "Open": 0, "Q": 0}, transitions=transitions)
    np.testing.assert_allclose(pj.exact.steady(net).marking, [0, 0.5, 0.5], 1e-8)


@pytest.mark.parametrize(
    ("net", "place"),
    [
        (open_queue(1), "Q"),
        (open_queue(1.5, {"arcs": "Q ->", "hazard": "Q/(1 + Q)"}), "Q"),
        (pj.example("jackson", arrivals=0.75), "B"),
        (branching(2), "X"),  # Any truncation of it dies out.
    ],
)
def test_an_unstable_net_is_refused(net, place):
    with pytest.raises(pj.AnalysisError, match=f"place '{place}'.*unstable"):
        pj.exact.steady(net)


def test_too_few_markings_are_an_error():
    with pytest.raises(pj.AnalysisError, match=r"'Q'.*max_states"):
        pj.exact.steady(open_queue(0.9), max_states=100)


def test_an_unstable_net_has_a_transient_and_totals():
    assert pj.exact.transient(branching(2), [2])["X"] == pytest.approx(np.exp(2), 1e-8)
    assert pj.exact.accumulated(branching(2), [2])["die"] == pytest.approx(np.exp(2) - 1, 1e-8)


def test_a_passage_that_may_escape_to_infinity():
    result = pj.exact.passage(branching(2), "X == 0", [1])
    expected = 0.5, np.inf, np.log(2), (np.e - 1) / (2 * np.e - 1), 0.5
    np.testing.assert_allclose(np.hstack([*dict(result).values(), result.edge]), expected, 1e-8)


def test_a_busy_period():
    assert pj.exact.passage(branching(0.5), "X == 0").mean == pytest.approx(2 * np.log(2), 1e-8)
    assert pj.exact.accumulated(branching(0.5), [np.inf], "X == 0")["die"] == pytest.approx(2, 1e-8)


def test_a_rate_that_reads_the_time():
    tables = open_queue(serve={"arcs": "Q ->", "rate": 1}).to_dict()
    tables["transitions"]["arrive"] = {"arcs": "-> Q", "hazard": "10*time"}
    result = pj.exact.transient(pj.Net(**tables), [3])
    assert result["Q"] == pytest.approx(10 * (2 + np.exp(-3)), 1e-7)


@pytest.mark.slow
def test_under_jit_and_vmap():
    def mean(load):
        return pj.exact.steady(open_queue().with_params(load=load), throw=False)["Q"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(np.array([0.5, 0.9, 2]))
    np.testing.assert_allclose([*values, *slopes[:2]], [1, 9, np.nan, 4, 100], 1e-7)
    at_zero = jax.grad(mean)(0.0)
    assert at_zero == pytest.approx(1)

    def others(load):
        net = open_queue().with_params(load=load)
        return pj.exact.reliability(net, "Q < 2").availability, pj.exact.passage(net, "Q > 0").mean

    np.testing.assert_allclose(jax.jit(others)(0.5), [0.75, 2], 1e-8)


def test_a_second_stable_level_beyond_an_unlikely_stretch_is_found():
    gene = pj.loads("""
    places = { X = 0 }
    [transitions]
    make = { arcs = "-> X", hazard = "20 + 380*X**40/(80**40 + X**40)" }
    lose = { arcs = "X ->", rate = 1 }
    """)
    # The chain passes 75 tokens with a chance of about 1e-20 from below, and 1e-80 from above.
    assert pj.exact.steady(gene)["X"] == pytest.approx(400, rel=1e-9)
