"""Parameters that set initial tokens, while they are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj

# Each of the n tokens is in B at time t with the chance (1 − exp(−4t)) / 4.
NET = pj.Net(
    parameters={"n": 4, "k": 1.0},
    places={"A": "n", "B": 0},
    transitions={"go": {"arcs": "A -> B", "rate": "k"}, "back": {"arcs": "B -> A", "rate": 3}},
)
TIMES = np.array([0.1, 0.5])
CHANCES = (1 - np.exp(-4 * TIMES)) / 4
SIZES = jnp.array([1, 7, 300])


def simulated(n, net=NET, **options):
    return pj.sim.transient(net.with_params(n=n), TIMES, key=0, replicas=256, **options)["B"]


def test_a_simulation_under_vmap_is_that_of_each_size():
    assert_allclose(jax.vmap(simulated)(SIZES), [simulated(int(n)) for n in SIZES])


@pytest.mark.slow
def test_a_simulation_refuses_traced_tokens_that_are_not_whole():
    answers = jax.vmap(lambda n: simulated(n, throw=False))(jnp.array([2, 2.5, -1]))
    assert np.isnan(answers).tolist() == [[False] * 2, [True] * 2, [True] * 2]
    with pytest.raises(Exception, match="place 'A' does not start with a whole number"):
        jax.vmap(simulated)(jnp.array([2, 2.5]))


@pytest.mark.slow
def test_one_compilation_serves_every_size_and_kernel():
    tables = NET.to_dict()
    tables["transitions"]["back"] = {"arcs": "B -> A", "delay": "det(0.2)"}
    for net, options in (NET, {}), (NET, {"method": "leap"}), (pj.Net(**tables), {}):
        compiled = jax.jit(lambda n, net=net, options=options: simulated(n, net, **options))
        for n in 3, 40:
            assert_allclose(compiled(n), simulated(n, net, **options), rtol=0.2)
        assert compiled._cache_size() == 1


@pytest.mark.slow
@pytest.mark.parametrize("rare", [False, True])
def test_reliability_and_steady_state_under_vmap(rare):
    def figures(n):
        net = NET.with_params(n=n)
        found = pj.sim.reliability(net, "A >= 1", key=0, rare=rare)
        return found.unavailability, found.stderr.unavailability, pj.sim.steady(net, key=0)["B"]

    down, error, mean = jax.vmap(figures)(jnp.array([2, 3]))
    assert (abs(down - 0.25 ** np.array([2, 3])) < 4.5 * error + 1e-9).all()
    assert_allclose(mean, [0.5, 0.75], rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("engine", [pj.fluid, pj.moments])
def test_continuous_engines_differentiate_by_tokens(engine):
    def mean(n):
        return engine.transient(NET.with_params(n=n), TIMES)["B"][1]

    sizes = jnp.array([0, 2.5, 300])
    values, slopes = jax.vmap(jax.value_and_grad(mean))(sizes)
    assert_allclose(values, sizes * CHANCES[1], rtol=1e-6, atol=1e-9)
    assert_allclose(slopes, CHANCES[1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", [pj.fluid, pj.moments])
def test_a_steady_state_follows_the_conserved_tokens(engine):
    slope = jax.grad(lambda n: engine.steady(NET.with_params(n=n))["B"])
    assert_allclose([slope(6.0), slope(0.0)], 0.25, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["fluid", "moments"])
def test_the_first_number_of_infected_is_fitted(engine):
    times = [5, 10, 20, 30, 50]
    seen = getattr(pj, engine).transient(pj.example("sir", first=12.5, beta=0.35), times)["I"]
    fit = pj.fit.params(pj.example("sir"), {"I": seen}, ["first", "beta"], times, engine)
    assert fit.params == pytest.approx({"first": 12.5, "beta": 0.35}, rel=1e-4)
    assert_allclose(fit.net.marking, [987.5, 12.5, 0], rtol=1e-4)


@pytest.mark.slow
def test_the_likelihood_has_a_gradient_by_tokens():
    def likelihood(first):
        return pj.fit.log_likelihood(pj.example("sir", first=first), {"I": [31, 180]}, [10, 20])

    difference = (likelihood(5.501) - likelihood(5.499)) / 0.002
    assert_allclose(jax.grad(likelihood)(5.5), difference, rtol=1e-3)


def test_what_cannot_follow_traced_tokens_names_the_parameter():
    with pytest.raises(pj.ModelError, match="'n' sets an initial marking, so for the exact engine"):
        jax.vmap(lambda n: pj.exact.steady(NET.with_params(n=n))["B"])(SIZES)
    with pytest.raises(pj.AnalysisError, match="no gradient for the parameter 'n'"):
        jax.grad(lambda n: simulated(n)[0])(3.0)
    tables = NET.to_dict()
    tables["transitions"]["go"]["arcs"] = "n*A -> B"
    with pytest.raises(pj.ModelError, match="'n' sets an arc weight"):
        jax.jit(lambda n: pj.Net(**tables).with_params(n=n).rates)(2)


def test_a_net_that_jit_returns_has_plain_tokens_again():
    resized = jax.jit(lambda n: NET.with_params(n=n))
    assert pj.exact.steady(resized(8))["B"] == pytest.approx(2)
    with pytest.raises(pj.AnalysisError, match="place 'A' does not start with a whole number"):
        pj.exact.steady(resized(2.5))
