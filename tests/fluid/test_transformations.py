import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax.ode.matrices import invert
from tests.fluid.nets import HAZARDS, RATES, only
from tests.support import central_difference

JULVEZ = pj.example("julvez")


def julvez_marking(speeds):
    return pj.fluid.steady(JULVEZ, speeds).marking


julvez_jacobian = jax.jit(jax.jacrev(julvez_marking))


@pytest.mark.parametrize(
    ("speeds", "directions"),
    [
        ([3, 1, 1, 10], np.eye(4)),
        # On the continuum v1 = 2 v2, the limit is differentiable only along it.
        ([2, 1, 3, 10], [[2, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
        ([4, 2, 3, 0.5], [[2, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
    ],
)
def test_gradients_match_finite_differences(speeds, directions):
    speeds = np.array(speeds, float)
    jacobian = julvez_jacobian(speeds)
    for direction in np.array(directions, float):
        expected = central_difference(
            lambda x, direction=direction: julvez_marking(speeds + (x - 1) * direction), 1, 1e-3
        )
        assert_allclose(jacobian @ direction, expected, atol=2e-5)


@pytest.mark.slow
def test_a_net_that_starts_at_rest_still_has_gradients():
    times = jnp.array([0, 0.3, 1, 50])
    speeds = only(RATES, ab=1, ba=2)
    steady = jax.grad(lambda v: pj.fluid.steady(RATES, v)["A"])(speeds)
    assert_allclose(steady[:2], [-2 / 3, 1 / 3])
    transient = jax.jacrev(lambda v: pj.fluid.transient(RATES, times, v)["A"])(speeds)
    assert_allclose(transient[:, :2], np.outer(-np.expm1(-3 * times), steady[:2]), atol=1e-6)


@pytest.mark.slow
def test_a_parameter_of_a_hazard_on_a_continuum():
    def left(contact):
        net = HAZARDS.with_params(contact=contact)
        return pj.fluid.steady(net, only(HAZARDS, infect=1, recover=1))["S"]

    final = float(left(0.03))
    expected = -(100 - final) / (1 / final - 0.03)  # from log(S / 99) = -contact (100 - S)
    assert float(jax.jvp(left, (0.03,), (1.0,))[1]) == pytest.approx(expected, rel=1e-6)


def test_vmap_marks_the_points_that_fail():
    def queue(arrive):
        return pj.fluid.steady(RATES, {"arrive": arrive, "serve": 2}, throw=False)["Q"]

    assert_allclose(jax.vmap(queue)(jnp.array([1, 5, 3, -1.0])), [0.5, np.nan, 1.5, np.nan])


def test_a_failure_raises_under_jit():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="'T1' must be finite"):
        julvez_jacobian(np.array([-1.0, 1, 1, 1])).block_until_ready()


def test_compiled_code_can_be_cached_and_keeps_its_precision_on_a_gpu():
    def both(speeds):
        steady = pj.fluid.steady(JULVEZ, speeds, throw=False)
        return steady, pj.fluid.transient(JULVEZ, [0, 1, 2, 3], speeds, throw=False)

    text = jax.jit(both).lower(JULVEZ.rates).as_text()
    assert "callback" not in text
    derivative = julvez_jacobian.lower(np.ones(4)).as_text()
    products = re.findall(r"dot_general.*", text + derivative)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_no_lapack_call_is_batched():
    # Two such calls at once can hang jaxlib on a CPU.
    text = jax.jit(jax.vmap(julvez_marking)).lower(np.ones((3, 4))).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d+)"', text)) == {"0"}


@pytest.mark.parametrize("size", [5, 30])
def test_matrices_are_inverted_with_pivoting(size):
    matrices = np.random.default_rng(0).normal(size=(3, size, size)) * (1 - np.eye(size))
    assert_allclose(jax.vmap(invert)(matrices), np.linalg.inv(matrices), atol=1e-9)


@pytest.mark.filterwarnings("ignore:JAX is in 32 bits", "error:Explicitly requested dtype")
def test_single_precision_after_double():
    assert pj.fluid.steady(RATES).marking.dtype == np.float64
    with jax.enable_x64(False):
        speeds = only(RATES, ab=1e3, ba=1e3, bc=1e-6, cb=2e-6, cd=1e3, dc=1e3)
        result = pj.fluid.steady(RATES, speeds)
    assert result.marking.dtype == np.float32
    assert_allclose(result.marking, [1, 1, 0.5, 0.5, 0], rtol=1e-4)
