import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.sim.nets import ring
from tests.support import central_difference, random_net

# Births, deaths and pairings. With no pairing and servers to spare, A is Poisson's.
POPULATION = pj.loads("""
parameters = { birth = 20, death = 1, pairing = 0, crews = 1e6 }
places = { A = 0 }
measures = { square = "A**2", crowded = "A >= 25" }
[transitions]
born = { arcs = "-> A", rate = "birth" }
die = { arcs = "A ->", rate = "death", servers = "crews" }
pair = { arcs = "2 A ->", hazard = "pairing*A*(A - 1)/2" }
""")


def throughput_error(result, exact):
    return np.abs(result.throughput / exact.throughput - 1).max()


@pytest.mark.parametrize(
    ("name", "k", "allowed"),
    [
        ("manufacturing", 1, 0.01),
        ("manufacturing", 4, 0.01),
        ("workshop", 4, 0.01),
        ("workshop", 8, 0.01),
        ("julvez", 4, 0.06),
    ],
)
def test_throughput_of_the_examples(name, k, allowed):
    net = pj.example(name, k=k)
    result, exact = pj.moments.steady(net), pj.exact.steady(net)
    assert throughput_error(result, exact) < allowed
    assert_allclose(result.std.marking, exact.std.marking, rtol=0.15)


def test_a_hundred_million_tokens_reach_the_fluid_limit():
    result = pj.moments.steady(pj.example("manufacturing", k=10**8))
    assert result["T5"] / 1e8 == pytest.approx(2 / 3, rel=1e-7)


@pytest.mark.slow
def test_random_nets_beat_the_fluid_threefold():
    random, errors = np.random.default_rng(0), []
    wiring = random_net(0)  # one for all, which spares the compiler
    for _ in range(15):
        marking, rates = random.multinomial(8, [0.25] * 4), np.exp(random.uniform(-1, 1, 6))
        net = pj.Net.from_matrices(wiring.pre, wiring.post, marking, rates)
        exact = pj.exact.steady(net)
        errors.append([throughput_error(e.steady(net), exact) for e in (pj.moments, pj.fluid)])
    ours, fluid = np.median(errors, axis=0)
    assert ours < fluid / 3


def test_linear_rates_are_exact():
    times = np.array([3, 0, 0.5])
    result, mean = pj.moments.transient(POPULATION, times), 20 * (1 - np.exp(-times))
    assert_allclose(result["A"], mean, rtol=1e-6)
    assert_allclose(result.std["A"] ** 2, mean, rtol=1e-6)
    assert_allclose(result["square"], mean + mean**2, rtol=1e-6)


@pytest.mark.parametrize("params", [{}, {"pairing": 0.05}, {"pairing": 0.02, "crews": 12}], ids=str)
def test_servers_and_hazards(params):
    net = POPULATION.with_params(**params)
    tables = net.to_dict()
    tables["transitions"]["born"]["inhibit"] = "100 A"
    result, exact = pj.moments.steady(net), jax.device_get(pj.exact.steady(pj.Net(**tables)))
    assert result["A"] == pytest.approx(exact["A"], rel=0.01)
    assert result.std["A"] == pytest.approx(exact.std["A"], rel=0.03)
    assert result["crowded"] == pytest.approx(exact["crowded"], abs=0.01)


def test_gradient_of_a_deviation():
    def spread(pairing):
        return pj.moments.steady(POPULATION.with_params(pairing=pairing)).std["A"]

    assert jax.grad(spread)(0.05) == pytest.approx(central_difference(spread, 0.05), rel=1e-5)


def test_a_wide_ring_is_multinomial():
    result = pj.moments.steady(ring(30))
    assert_allclose(result.covariance, np.eye(30) - 1 / 30, atol=1e-6)


def test_unbounded_growth_is_named():
    with pytest.raises(pj.AnalysisError, match="'A' grows without bound"):
        pj.moments.steady(POPULATION.with_params(crews=5))
