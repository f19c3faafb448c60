import jax
import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import MODES, QUEUE, RETRIES

NAMES = ("speed", "crowding", "retry", "bonus")
VALUES = jnp.array([2, 0.5, 3, 1])
KEYS = jnp.arange(16)


def quantities(result):
    return jnp.concatenate([result.marking, result.throughput, result.measures], axis=-1)


def assert_unbiased(samples, exact):
    """With 15 degrees of freedom, 6 standard errors are passed 2 times in 100,000."""
    stderr = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    assert np.all(abs(samples.mean(axis=0) - exact) <= 6 * stderr + 1e-9)
    assert stderr.max() < 0.03 * abs(exact).max()


def retries(values):
    return RETRIES.with_params(**dict(zip(NAMES, values, strict=True)))


def test_steady_gradient_for_hazards_weights_and_measures():
    def simulated(values, key):
        return quantities(pj.sim.steady(retries(values), key=key, warmup=8, horizon=30))

    samples = jax.jit(jax.vmap(jax.jacrev(simulated), (None, 0)))(VALUES, KEYS)
    assert_unbiased(samples, jax.jacrev(lambda v: quantities(pj.exact.steady(retries(v))))(VALUES))


@pytest.mark.slow
def test_transient_gradient_in_forward_mode():
    times = [0.7, 0]

    def simulated(values, key):
        return quantities(pj.sim.transient(retries(values), times, key=key, replicas=8192))

    samples = jax.vmap(jax.jacfwd(simulated), (None, 0))(VALUES, KEYS)
    exact = jax.jacrev(lambda v: quantities(pj.exact.transient(retries(v), times)))(VALUES)
    assert_unbiased(samples, exact)
    with pytest.raises(
        pj.AnalysisError, match=r"no gradient for 'speed'.*hazard or weight that is 0"
    ):
        jax.jacfwd(simulated)(VALUES.at[0].set(0), 0)


@pytest.mark.parametrize("controls", ["linear", "quadratic"])
def test_plain_grad_for_a_rate(controls):
    def length(arrival, key):
        net = QUEUE.with_params(arrival=arrival)
        return pj.sim.steady(net, key=key, controls=controls, warmup=30, horizon=100)["Q"]

    values, slopes = np.transpose([jax.value_and_grad(length)(0.5, key) for key in range(16)])
    assert values[0] == pytest.approx(length(0.5, 0))
    assert_unbiased(slopes, np.array(2 / 1.5**2))


def test_a_parameter_in_a_guard_is_named():
    with pytest.raises(pj.AnalysisError, match="no gradient for the parameter 'room'"):
        jax.grad(lambda room: pj.sim.steady(QUEUE.with_params(room=room), key=0)["Q"])(4.0)


def test_a_rate_of_zero_has_no_gradient():
    def length(arrival):
        return pj.sim.steady(QUEUE.with_params(arrival=arrival), key=0, warmup=30, horizon=100)["Q"]

    with pytest.raises(pj.AnalysisError, match="'arrive' is 0"):
        jax.grad(length)(0.0)


def test_what_has_no_gradient_raises():
    def path(rate):
        return 1.0 * pj.sim.paths(MODES.with_rates({"ab": rate}), [1], key=0)["A"].sum()

    def length(arrival):
        return pj.sim.steady(QUEUE.with_params(arrival=arrival), key=0)["Q"]

    with pytest.raises(pj.AnalysisError, match="path moves in jumps"):
        jax.grad(path)(1.0)
    with pytest.raises(pj.AnalysisError, match="its times"):
        jax.grad(lambda time: pj.sim.transient(MODES, [time], key=0)["A"][0])(1.0)
    with pytest.raises(pj.AnalysisError, match="first derivatives only"):
        jax.grad(jax.grad(length))(1.0)
