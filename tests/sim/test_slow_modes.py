"""Nets whose long run a short look does not show, and nets with a part that never settles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import MODES, QUEUE, assert_agrees

BRIEF = {"key": 0, "max_events": 300_000}

# It holds near half infected for ages. `spark` lets it come back, and `pairs` needs two infected.
EPIDEMIC = pj.loads("""
parameters = { people = 100, first = 10, single = 2, pairs = 0, spark = 0 }
places = { S = "people - first", I = "first" }
[transitions]
infect = { arcs = "S -> I", hazard = "S*(spark + single*I/people + pairs*(I/people)^2)" }
recover = { arcs = "I -> S", rate = 1 }
""")

COUNTING = pj.loads("""
places = { Idle = 1, Busy = 0, Made = 0 }
measures = { gain = "2*Made - Busy", share = "Made/(1 + Made)", many = "Made > 1e7" }
[transitions]
start = { arcs = "Idle -> Busy", rate = 1 }
finish = { arcs = "Busy -> Idle + Made", rate = 3 }
stop = { arcs = "Idle ->", rate = 0 }
""")


def with_a_trap(crash, repair):
    """The token is seldom in A, and only from there can it crash to C."""
    return MODES.with_rates({"ab": 30, "ba": 1, "ac": crash, "ca": repair})


@pytest.mark.parametrize(("crash", "repair"), [(1e-4, 1e-5), (1e-12, 1e-12), (1e-9, 0)])
def test_a_mode_that_few_replicas_enter_or_none_is_named(crash, repair):
    with pytest.raises(pj.AnalysisError, match=r"'C'|'ca'"):
        pj.sim.steady(with_a_trap(crash, repair), **BRIEF)


def test_such_a_mode_is_waited_for_if_it_can_be():
    net = with_a_trap(1e-4, 7e-4)
    estimate = pj.sim.steady(net, key=0, horizon=3000)
    assert_agrees(estimate, pj.exact.steady(net))
    assert estimate.warmup > 3 / 7e-4


def test_a_rare_failure_with_a_quick_repair_costs_nothing():
    plain, failing = (pj.sim.steady(with_a_trap(crash, 1), key=0) for crash in (0, 1e-7))
    assert failing.warmup == pytest.approx(float(plain.warmup), rel=0.1)


def test_a_slow_way_out_of_a_mode_entered_only_at_the_start_is_named():
    net = pj.Net(**MODES.to_dict() | {"places": {"A": 0, "B": 0, "C": 1, "D": 0}})
    with pytest.raises(pj.AnalysisError, match=r"'dc'.*too slow"):
        pj.sim.steady(net.with_rates({"ca": 1, "cd": 0.02, "dc": 1e-9}), **BRIEF)


def test_a_long_queue_is_no_mode():
    assert pj.sim.steady(QUEUE.with_params(arrival=1.8), key=0).warmup < 3000


@pytest.mark.parametrize(
    "params",
    [{}, {"people": 600, "first": 300}, {"single": 0, "pairs": 6, "spark": 0.005, "first": 0}],
    ids=["dies out", "dies out from many", "a second level"],
)
def test_a_level_that_is_not_the_long_run_is_named(params):
    with pytest.raises(pj.AnalysisError, match=r"mode.*'I'"):
        pj.sim.steady(EPIDEMIC.with_params(**params), **BRIEF)


def test_a_small_epidemic_is_seen_to_die_out():
    assert pj.sim.steady(EPIDEMIC.with_params(people=20), key=0)["I"] == 0


def test_under_jit_too_the_place_is_named():
    @jax.jit
    def infected(single):
        return pj.sim.steady(EPIDEMIC.with_params(single=single), **BRIEF)["I"]

    assert infected(0.5) == 0
    with pytest.raises(Exception, match=r"mode in which the tokens of 'I'"):
        infected(2.0).block_until_ready()


def test_a_conservative_net_is_not_called_unbounded():
    with pytest.raises(pj.AnalysisError, match="The net is slow to settle"):
        pj.sim.steady(EPIDEMIC.with_params(people=10**5, first=10**4), **BRIEF)


def test_a_place_that_counts_for_ever_is_infinite():
    estimate = pj.sim.steady(COUNTING, key=0)
    assert_agrees(estimate, {"Busy": 0.25, "finish": 0.75})
    assert (estimate["Made"], estimate["gain"], estimate["many"]) == (np.inf, np.inf, 1)
    assert np.isnan(estimate["share"])
    assert "'Made', whose tokens grow for ever" in repr(estimate)
    assert "'share' is not known" in repr(estimate)


def test_a_count_that_stops_has_its_mean():
    estimate = pj.sim.steady(COUNTING.with_rates({"stop": 0.01}), key=0)
    assert_agrees(estimate, {"Made": 100, "gain": 200, "finish": 0})
    assert jnp.isfinite(estimate.measures).all()


@pytest.mark.slow
def test_reliability_names_a_mode_of_long_lives():
    net = MODES.with_rates({"ac": 1e-7, "ca": 1e-9})
    with pytest.raises(pj.AnalysisError, match="'ac'"):
        pj.sim.reliability(net, "B == 0", **BRIEF)
    estimate = pj.sim.reliability(net.with_rates({"ca": 0}), "B == 0", **BRIEF)
    assert estimate.mttf == np.inf
    assert np.isnan(estimate.availability)
    assert np.isnan(estimate.stderr.mdt)
    assert list(estimate.missing) == [name for name in estimate if name != "mttf"]
    assert "No availability, unavailability" in repr(estimate)
    estimate = pj.sim.reliability(net, "B == 0", key=0, warmup=10, horizon=10)
    assert list(estimate.to_dict()["missing"]) == ["mttf"]
    assert "'C'" in estimate.missing["mttf"]
    # Here life is long only if every token is lost to C before one fails.
    crowded = net.with_params(tokens=9).with_rates({"ac": 0.5})
    assert "mttf" in pj.sim.reliability(crowded, "B == 0", key=0, warmup=1, horizon=1).missing


@pytest.mark.slow
def test_a_part_that_ages_by_a_clock_that_never_stops():
    net = pj.loads("""
    places = { Up = 1 }
    fluid = { Age = 0 }
    flows = { clock = { to = "Age", rate = 1 } }
    transitions = { fail = { arcs = "Up ->", hazard = "2*Age" } }
    """)
    estimate = pj.sim.reliability(net, "Up == 1", key=0)
    assert_agrees(estimate, {"mttf": np.pi**0.5 / 2})
    assert (estimate.availability, estimate.mdt) == (0, np.inf)


@pytest.mark.parametrize("chance", [2e-4, 8e-3])
def test_a_closed_class_that_few_replicas_end_in_has_an_honest_error(chance):
    net = MODES.with_rates({"ba": 0, "ac": chance, "cd": 1, "dc": 1})
    for key in range(3):
        assert_agrees(pj.sim.steady(net, key=key), pj.exact.steady(net))
