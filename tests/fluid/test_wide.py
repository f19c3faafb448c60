"""Wide nets, whose steps are solved by sparse iteration, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import petrijax as pj
from petrijax.ode.sparse import Pattern, Sparse, dense, product, value_and_jacobian
from petrijax.ode.system import conservation_laws
from tests.support import central_difference

PLACES, TIMES = 100, [0.01, 1, 100]


def network(decades, **more):
    """Exchanges that saturate, at rates over some decades."""
    random = np.random.default_rng(0)
    ends = np.array([random.choice(PLACES, 2, replace=False) for _ in range(2 * PLACES)])
    ends = np.vstack([ends, ends[:, ::-1]])
    rates = np.tile(10 ** random.uniform(0, decades, 2 * PLACES), 2) * random.uniform(
        1, 2, len(ends)
    )
    transitions = {
        f"t{j}": {"arcs": f"P{a} -> P{b}", "hazard": f"k{j} * P{a} / (3 + P{b})"}
        for j, (a, b) in enumerate(ends)
    }
    net = pj.Net(
        parameters={f"k{j}": rate for j, rate in enumerate(rates.tolist())},
        places={f"P{i}": i % 7 for i in range(PLACES)} | {"Count": 0},
        transitions=transitions | more,
    )
    incidence = net.incidence[:, : len(ends)]
    return net, lambda _, y: incidence @ (rates * y[ends[:, 0]] / (3 + y[ends[:, 1]]))


def test_sparse_products_and_jacobians():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(6, 90)) * (random.random((6, 90)) < [[0], [1], *[[0.1]] * 4])
    x, sparse = random.normal(size=90), Sparse.of(matrix)

    @jax.jit
    def products(sparse, x):
        jacobian = value_and_jacobian(lambda x: matrix @ x**2, x, Pattern.of(matrix))[1]
        return sparse @ x, x[:6] @ abs(sparse), dense(product(Sparse.of(matrix.T), jacobian))

    expected = matrix @ x, x[:6] @ abs(matrix), matrix.T @ (2 * matrix * x)
    for found, wanted in zip(products(sparse, x), expected, strict=True):
        np.testing.assert_allclose(found, wanted)


def test_conservation_laws_hold_in_any_units():
    incidence = pj.example("kanban").incidence * 10.0 ** np.arange(-8, 8)[:, None]
    laws = conservation_laws(incidence)
    assert len(laws) == 5
    assert np.all(abs(laws @ incidence) <= 1e-12 * abs(laws) @ abs(incidence))


@pytest.mark.slow
@pytest.mark.parametrize("decades", [0, 7])
def test_a_reaction_network(decades):
    net, velocity = network(decades)
    start, times = 1.0 * net.marking, [*TIMES, 1e4]
    expected = solve_ivp(velocity, (0, 1e4), start, "LSODA", times, rtol=1e-10, atol=1e-12).y.T
    found = np.vstack([pj.fluid.transient(net, TIMES).marking, pj.fluid.steady(net).marking])
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found.sum(axis=1), start.sum(), rtol=1e-11)


@pytest.mark.slow
def test_gradients_beside_a_counter_and_the_time():
    counting, _ = network(0, count={"arcs": "P0 -> P0 + Count", "rate": 1})
    timed, _ = network(0, dose={"arcs": "-> P0", "hazard": "k0 * (1 < time < 1.01)"})
    assert pj.fluid.steady(counting)["Count"] == np.inf
    for answer in (
        lambda k: pj.fluid.steady(counting.with_params(k0=k))["t0"],
        lambda k: pj.fluid.transient(timed.with_params(k0=k), [2])["P0"][0],
    ):
        assert jax.grad(answer)(1.0) == pytest.approx(
            central_difference(answer, 1.0, 0.02), rel=1e-3
        )


def test_a_long_line_of_stages_is_a_poisson_process():
    pre = np.eye(120, dtype=int)[:, :-1]
    net = pj.Net.from_matrices(pre, np.roll(pre, 1, axis=0), pre[:, 0], np.ones(119))
    stages = np.arange(119)
    expected = np.exp(-30 + stages * np.log(30) - np.cumsum(np.log(np.maximum(stages, 1))))
    np.testing.assert_allclose(pj.fluid.transient(net, [30]).marking[0, :-1], expected, atol=1e-9)
