from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

import petrijax as pj
from petrijax.exact.regenerative import embedded
from petrijax.model.distributions import FAMILIES
from tests.support import cases, central_difference, label

CASES = [case for case in cases("delays") if "exact" in case["engines"]]
DELAYS = [
    "det(2)",
    "uniform(1, 3)",
    "triangular(0.5, 3)",
    "0.5 + exponential(2)",
    "truncated_exponential(0.7, 2)",
    "erlang(400, 200)",
    "0.2 + gamma(0.3, 2)",
    "weibull(0.5, 2)",
    "lognormal(0.3, 2)",
    "normal(1, 2)",
    "pareto(1, 1.2)",
]


def racing(delay, loss=0.5, flips=0.0, **keys):
    """A job that is lost at a constant rate, beside a switch that only makes the net stiff."""
    return pj.Net(
        places={"Job": 1, "Done": 0, "Lost": 0, "On": 1, "Off": 0},
        transitions={
            "work": {"arcs": "Job -> Done", "delay": delay, **keys},
            "lose": {"arcs": "Job -> Lost", "rate": loss},
            "again": {"arcs": "Done -> Job", "rate": 1},
            "retry": {"arcs": "Lost -> Job", "rate": 1},
            "flip": {"arcs": "On -> Off", "rate": flips},
            "flop": {"arcs": "Off -> On", "rate": 2 * flips},
        },
    )


def queue(delay, room, arrive=0.9):
    return pj.Net(
        places={"Q": 0},
        transitions={
            "arrive": {"arcs": "-> Q", "inhibit": f"{room} Q", "rate": arrive},
            "serve": {"arcs": "Q ->", "delay": delay, "servers": 1},
        },
    )


@pytest.mark.parametrize("case", CASES, ids=label)
def test_cases(case):
    net = pj.loads(case["model"])
    result = pj.exact.steady(net)
    assert {name: result[name] for name in case["steady"]} == pytest.approx(case["steady"])
    if expected := dict(case.get("reliability", {})):
        figures = pj.exact.reliability(net, expected.pop("up"), [1])
        assert {name: figures[name] for name in expected} == pytest.approx(expected)
        assert list(figures.missing) == ["reliability", "point_availability"]
    if slopes := dict(case.get("gradient", {})):
        of, (name, slope) = slopes.pop("of"), slopes.popitem()
        found = jax.jit(jax.grad(lambda x: pj.exact.steady(net.with_params(**{name: x}))[of]))
        assert found(net.params[name]) == pytest.approx(slope)


def test_every_family_is_tried():
    assert {racing(delay).wiring.rules[0].family for delay in DELAYS} == set(FAMILIES)


@pytest.mark.parametrize("flips", [0, 1e6])
@pytest.mark.parametrize("delay", DELAYS)
def test_a_race_against_each_family(delay, flips):
    net = racing(delay, flips=flips)
    (law,) = net.compile().delays
    ends = min(law.support[0], 80), min(law.support[1], 80)
    working = -2 * np.expm1(-ends[0] / 2)
    working += quad(lambda t: np.exp(law.log_survival(t) - t / 2), *ends, points=[1.75, 2])[0]
    result = pj.exact.steady(net)
    expected = np.array([working, 1 - working / 2]) / (working + 1)
    assert_allclose([result["Job"], result["work"]], expected, rtol=1e-8)


@pytest.mark.parametrize("delay", DELAYS)
def test_the_derivatives_by_each_argument(delay):
    process = pj.exact.chain(queue(delay, 3))._process.regenerative
    process = replace(process, families=(process.families[0].replace("erlang", "gamma"),))
    direction, chain = np.array([[0.3, 0.7, 0.2]]), embedded.EmbeddedChain(process)

    def empty(stays):
        return stays[0] / stays.sum()

    def moved(by):
        other = replace(process, arguments=process.arguments + by * direction)
        return empty(embedded.EmbeddedChain(other).stationary()[0][0])

    stays, change = chain.stationary()[0][0], chain.tangent(0 * process.rates, direction)[0]
    slope = (change[0] - empty(stays) * change.sum()) / stays.sum()
    assert slope == pytest.approx((4 * moved(1e-5) - moved(2e-5) - 3 * moved(0)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("flips", [0, 1e6])
def test_a_rare_timeout_keeps_its_digits(flips):
    figures = pj.exact.reliability(racing("det(2)", loss=25, flips=flips), "Done == 0")
    assert figures.mttf == pytest.approx(np.expm1(50) * (1 + 1 / 25), rel=1e-6)


def test_a_large_queue_agrees_with_pollaczek_and_khinchine():
    result = pj.exact.steady(queue("uniform(0.5, 1.5)", 2_000))
    assert result["Q"] == pytest.approx(0.9 + 0.81 * (13 / 12) / 0.2, rel=1e-8)
    assert result.distribution("Q")[0] == pytest.approx(0.1, rel=1e-8)


def test_iteration_and_elimination_give_the_same_derivatives(monkeypatch):
    process = pj.exact.chain(queue("det(1)", 40))._process.regenerative
    dense = embedded.EmbeddedChain(process)
    monkeypatch.setattr(embedded, "DENSE_ENTRIES", 0)
    monkeypatch.setattr(embedded, "MOST_DENSE_ENTRIES", 0)

    def slopes(chain):  # of the mean queue
        stays, tokens = chain.stationary()[0][0], np.arange(41)
        values = (tokens - stays @ tokens / stays.sum()) / stays.sum()
        by_rate, by_argument = chain.adjoint(np.array([values, 0 * values]))
        forward = chain.tangent(0 * process.rates, np.eye(1, 3))[0] @ values
        return by_rate.sum() * 0.9, by_argument[0, 0], forward

    expected = central_difference(lambda d: pj.exact.steady(queue(f"det({d})", 40))["Q"], 1.0)
    assert_allclose([slopes(dense), slopes(embedded.EmbeddedChain(process))], expected, rtol=1e-6)


@pytest.mark.parametrize(("kick", "ringing"), [("Armed + V", 1 / 3), ("V", 1 / np.exp(2))])
def test_a_clock_is_lost_only_if_a_vanishing_marking_disables_it(kick, ringing):
    net = pj.Net(
        places={"Armed": 1, "V": 0, "Rung": 0},
        transitions={
            "ring": {"arcs": "Armed -> Rung", "delay": "det(2)"},
            "kick": {"arcs": f"Armed -> {kick}", "rate": 1},
            "back": {"arcs": f"{kick} -> Armed", "weight": 1},
            "arm": {"arcs": "Rung -> Armed", "rate": 1},
        },
    )
    assert pj.exact.steady(net)["ring"] == pytest.approx(ringing)


def test_a_race_decides_between_two_closed_classes():
    net = pj.loads("""
    places = { Start = 1, A = 0, B = 0, Dead = 0, Tries = 0 }
    [transitions]
    win = { arcs = "Start -> A", delay = "det(1)" }
    try = { arcs = "Start -> Start + Tries", rate = 3 }
    die = { arcs = "Start -> Dead", rate = 1 }
    go = { arcs = "A -> B", delay = "weibull(1, 3)", memory = "age" }
    back = { arcs = "B -> A", delay = "det(0)" }
    """)
    result, won = pj.exact.steady(net), np.exp(-1)
    found = [result[name] for name in ("A", "B", "Dead", "back", "Tries")]
    assert_allclose(found, [won, 0, 1 - won, won / 3, 3 * (1 - won)])
    assert "'Tries' has no bound, and its std is not known" in repr(result)


@pytest.mark.parametrize(
    ("about", "cause"),
    [
        ("Age replacement", "'fail' and 'retire' overlap"),
        ("M/G/infinity", "'leave' runs two clocks"),
        ("An interrupted job resumes", "'work' has age memory"),
    ],
)
def test_other_nets_are_sent_to_the_simulator(about, cause):
    net = pj.loads(next(c["model"] for c in cases("delays") if c["about"].startswith(about)))
    with pytest.raises(pj.AnalysisError, match=rf"{cause}.*pj\.sim"):
        pj.exact.steady(net)


def test_further_refusals_name_the_transition():
    spin = pj.Net(places={"A": 1}, transitions={"spin": {"arcs": "A -> A", "delay": "det(0)"}})
    with pytest.raises(pj.AnalysisError, match=r"cycle of zero delays \('spin'\)"):
        pj.exact.steady(spin)
    with pytest.raises(pj.AnalysisError, match=r"'work' has a delay.*pj\.sim"):
        pj.exact.transient(racing("det(1)"), [1])
    with pytest.raises(pj.AnalysisError, match=r"'work'.*too heavy"):
        pj.exact.steady(racing("pareto(1, 1.001)"))


def test_clocks_that_overlap_only_after_a_failure_leave_the_mttf():
    net = pj.loads("""
    places = { Up = 2, Down = 0 }
    [transitions]
    fail = { arcs = "Up -> Down", rate = 1, servers = 1 }
    mend = { arcs = "Down -> Up", delay = "det(1)" }
    """)
    figures = pj.exact.reliability(net, "Up > 0")
    assert figures.mttf == pytest.approx(1 + 1 / (1 - np.exp(-1)))
    assert "'mend' runs two clocks" in figures.missing["availability"]


def cost_by_renewal(interval):
    """From the stage at the start of each run: the cost, the time and the next stage."""
    wear = np.array([[-0.005, 0.005, 0], [0, -0.005, 0.005], [0, 0, -0.01]])
    stopped = expm(wear * interval)
    running, failed = np.linalg.solve(wear, stopped - np.eye(3)).sum(1), 1 - stopped.sum(1)
    pauses = np.array([2 * (1 - failed), 8 * stopped[:, 2], 40 * failed])
    runs = np.linalg.inv(np.eye(3) - stopped * [1, 1, 0])[0]
    return runs @ ([200, 300, 1000] @ pauses) / (runs @ (running + pauses.sum(0)))


def test_descent_finds_the_best_inspection_interval():
    net = pj.example("maintenance")

    def cost(log_interval):
        return pj.exact.steady(net.with_params(interval=jax.numpy.exp(log_interval)))["cost"]

    descend, logs = jax.jit(jax.vmap(jax.value_and_grad(cost))), np.log([8.0, 100.0])
    for _ in range(12):
        costs, slopes = descend(logs)
        logs = logs - 0.05 * slopes
    scan = np.arange(20, 50, 0.05)
    best = scan[np.argmin([cost_by_renewal(interval) for interval in scan])]
    assert 20 < best < 49
    assert_allclose(np.exp(logs), best, atol=0.05)
    assert_allclose(costs, cost_by_renewal(best), rtol=1e-6)
