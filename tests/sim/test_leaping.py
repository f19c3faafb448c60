"""Tau-leaping, against closed forms, the fluid limit and the direct method."""

import jax
import numpy as np
import pytest
import scipy.stats

import petrijax as pj
from petrijax.sim.estimators import advice
from petrijax.sim.kernels.leaping.poisson import poisson
from tests.sim.nets import QUEUE, RETRIES, assert_agrees

# Immigration and death, fast flows that cancel, a capacity, a shift, and a switch of one token.
CROWDS = pj.loads("""
parameters = { death = 1, shift = 1e9 }
places = { N = 0, A = 600000, B = 400000, Full = 0, Made = 0, On = 1, Off = 0 }
[transitions]
arrive = { arcs = "-> N", rate = 1e6 }
die = { arcs = "N ->", rate = "death" }
ab = { arcs = "A -> B", rate = 2 }
ba = { arcs = "B -> A", rate = 3 }
fill = { arcs = "-> Full", rate = 1e5, inhibit = "123456 Full" }
make = { arcs = "On -> On + Made", rate = 1e5, guard = "time < shift" }
stop = { arcs = "On -> Off", rate = 0.5 }
""")


@pytest.mark.parametrize("mean", [0, 1e-3, 2, 5.9, 6, 40, 1e7])
def test_poisson_draws_follow_their_distribution(mean):
    chances = (np.arange(100_000) + 0.5) / 100_000
    counts = np.asarray(jax.jit(poisson)(np.full_like(chances, mean), chances))
    values, frequencies = np.unique(counts, return_counts=True)
    below = frequencies.cumsum() / len(counts)
    assert abs(below - scipy.stats.poisson.cdf(values, mean)).max() < 2e-4


def test_means_and_spreads_of_large_populations():
    times = np.array([0.5, 1, 4])
    estimate = pj.sim.transient(CROWDS.with_params(shift=0.75), times, key=0, method="leap")
    held, worked = -1e6 * np.expm1(-times), -2 * np.expm1(-np.minimum(times, 0.75) / 2)
    assert_agrees(estimate, {"A": 6e5, "On": np.exp(-times / 2), "Made": 1e5 * worked})
    np.testing.assert_allclose(estimate["N"], held, rtol=1e-4)
    np.testing.assert_allclose(estimate["Full"], [5e4, 1e5, 123456], rtol=3e-4)
    assert estimate.std["Full"][-1] == 0
    # A deviation from 4,096 replicas has a standard error of 1.1%.
    np.testing.assert_allclose(estimate.std["N"], held**0.5, rtol=0.06)
    np.testing.assert_allclose(estimate.std["A"][-1], (1e6 * 0.6 * 0.4) ** 0.5, rtol=0.06)
    assert estimate.events < 4096 * 10_000
    assert estimate.method == estimate.to_dict()["method"] == "leap"
    assert "tau-leaping" in str(estimate)


@pytest.mark.slow
def test_with_few_tokens_it_is_the_direct_method():
    direct, leapt = (pj.sim.paths(RETRIES, [1, 5], key=0, method=m) for m in ("direct", "leap"))
    np.testing.assert_array_equal(leapt.marking, direct.marking)


@pytest.mark.slow
def test_an_epidemic_of_a_million_follows_its_fluid_limit():
    net, times = pj.example("sir", people=10**6, first=2000), [20, 30, 60, 120]
    estimate, limit = (
        pj.sim.transient(net, times, key=0, method="leap"),
        pj.fluid.transient(net, times),
    )
    np.testing.assert_allclose(estimate.marking, limit.marking, rtol=3e-3)


@pytest.mark.slow
def test_a_steady_state_and_its_gradient():
    tables = CROWDS.to_dict()
    tables["transitions"] = {name: tables["transitions"][name] for name in ("arrive", "die")}
    net = pj.Net(**tables)

    def held(death):
        return pj.sim.steady(net.with_params(death=death), key=0, method="leap")["N"]

    value, slope = jax.value_and_grad(held)(2.0)
    assert value == pytest.approx(5e5, rel=1e-5)
    assert slope == pytest.approx(-2.5e5, rel=0.05)


def test_a_long_direct_simulation_points_to_leaping(monkeypatch):
    monkeypatch.setattr(advice, "_MINUTES", 1e6)
    pj.sim.transient(QUEUE, [100], key=0)
    with pytest.warns(UserWarning, match='method="leap"'):
        pj.sim.transient(QUEUE.with_params(arrival=3000), [1], key=0)


@pytest.mark.parametrize(
    ("net", "options", "message"),
    [
        ("sir", {"method": "tau"}, "unknown method 'tau'"),
        ("sir", {"tolerance": 0.01}, "tolerance goes with"),
        ("sir", {"method": "leap", "tolerance": 0.5}, "up to 0.1"),
        ("tank_fspn", {"method": "leap"}, "fluid places"),
        ("maintenance", {"method": "leap"}, "has a delay"),
    ],
)
def test_refusals(net, options, message):
    with pytest.raises((pj.ModelError, pj.AnalysisError), match=message):
        pj.sim.transient(pj.example(net), [1], key=0, **options)
