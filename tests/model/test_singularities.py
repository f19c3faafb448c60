import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.support import central_difference

LAWS = [
    "k*X^n", "X^n/(K^n + X^n)", "(X/K)^n/(1 + (X/K)^n)", "1/(1 + (K/X)^n)", "sqrt(k*X)",
    "k*exp(n*log(X))", "k/(1 + K/X)", "k/(1 + exp(1000*(K - X)))", "sqrt(max(0, X - K))",
]  # fmt: skip
NET = pj.Net(
    parameters={"k": 1.5, "n": 0.5, "K": 1.5},
    places={"X": 0},
    measures={f"law{index}": law for index, law in enumerate(LAWS)},
)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_powers_of_an_empty_place_have_their_derivatives(jacobian):
    def values(point):
        net = NET.with_params(k=point[0], n=point[1], K=point[2]).compile(throw=False)
        net = net.on_host() if isinstance(point, np.ndarray) else net
        return net.at(np.array([[0, 3]])).measures()

    point = np.array([1.5, 0.5, 1.5])
    expected = [
        central_difference(lambda x, unit=unit: values(point + (x - 1) * unit), 1)
        for unit in np.eye(3)
    ]
    assert_allclose(jax.jit(jacobian(values))(point), np.stack(expected, axis=-1), atol=1e-8)


def test_a_gradient_that_is_infinite_is_an_error():
    net = pj.loads("""
    parameters = { K = 1.0 }
    places = { X = 1, Y = 0 }
    [transitions]
    there = { arcs = "X -> Y", hazard = "1 + sqrt(K - X)" }
    back = { arcs = "Y -> X", rate = 1 }
    """)

    def mean(threshold, throw=True):
        return pj.exact.steady(net.with_params(K=threshold), throw=throw)["Y"]

    assert jax.grad(mean)(2.0) == pytest.approx(1 / 18)
    with pytest.raises(pj.AnalysisError, match=r"by parameter 'K' is not finite.*'there'"):
        jax.grad(mean)(1.0)
    with pytest.raises(pj.AnalysisError, match=r"gradient is not finite.*'there'"):
        jax.jvp(mean, (1.0,), (1.0,))
    assert not jnp.isfinite(jax.grad(mean)(1.0, throw=False))
