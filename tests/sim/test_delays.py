"""Clocks: their distributions, memory, ties, room and gradients."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import petrijax as pj
from petrijax.model.distributions import FAMILIES
from petrijax.sim.kernels.clocks import capacity
from petrijax.sim.kernels.clocks.sampling import SAMPLERS, Variates
from petrijax.sim.runtime.philox import philox, seed_from
from tests.sim.nets import assert_agrees, assert_one_function, side_by_side
from tests.support import cases, central_difference

CYCLE = pj.loads("""
parameters = { day = 2, night = 1 }
places = { Day = 1, Night = 0 }
transitions.dusk = { arcs = "Day -> Night", delay = "det(day)" }
transitions.dawn = { arcs = "Night -> Day", delay = "det(night)" }
""")

CROWD = pj.loads("""
parameters = { arrival = 1 }
places = { Q = 0 }
transitions.arrive = { arcs = "-> Q", rate = "arrival" }
transitions.leave = { arcs = "Q ->", delay = "uniform(1, 3)" }
""")

# A part is replaced when it wears out, at a shock, or at the age of `limit`.
PART = pj.loads("""
parameters = { shape = 2.5, scale = 10, shocks = 0.05, limit = 7, repair = 0.5, wait = 0.5 }
places = { Up = 1, Down = 0 }
[transitions]
wear = { arcs = "Up -> Down", delay = "weibull(shape, scale)" }
shock = { arcs = "Up -> Down", rate = "shocks" }
retire = { arcs = "Up -> Down", delay = "det(limit)" }
mend = { arcs = "Down -> Up", delay = "wait + erlang(2, repair)" }
""")


def life(shape=2.5, scale=10, shocks=0.05, **_):
    return scipy.integrate.quad(lambda t: math.exp(-((t / scale) ** shape) - shocks * t), 0, 7)[0]


@functools.cache
def variates(count):
    return jax.jit(lambda seed: Variates.of(philox(seed, jnp.arange(count), 0)))(seed_from(0))


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_follow_their_distribution(family):
    count = 100_000
    unit = variates(count)
    for a, b in [(0.3, 1.5), (2.0, 3.0)]:
        delay = FAMILIES[family](np.float64(a), np.float64(b), np.float64(0))
        draws = np.asarray(jax.jit(SAMPLERS[family])(jnp.full(count, a), jnp.full(count, b), unit))
        draws = draws[~np.isnan(draws)]
        times = np.quantile(draws, [0.002, 0.1, 0.5, 0.9, 0.998]) * [[0.99], [1.01]]
        expected = np.exp(delay.log_survival(times))
        error = np.sqrt(expected * (1 - expected) / len(draws))
        assert len(draws) > count / 2
        assert np.all(abs((draws > times[..., None]).mean(axis=-1) - expected) <= 4.5 * error)


def test_the_steady_states_of_the_cases():
    chosen = [case for case in cases("delays") + cases("time-and-arcs") if "steady" in case]
    chosen = [case for case in chosen if "transient" not in case]  # those have the next test
    estimate = pj.sim.steady(side_by_side(chosen), key=0, replicas=256, warmup=100, horizon=200)
    for number, case in enumerate(chosen):
        assert_agrees(estimate, {f"{name}_{number}": x for name, x in case["steady"].items()})


def test_the_transients_of_the_cases():
    chosen = [case for case in cases("delays") if "transient" in case]
    times = sorted({time for case in chosen for time in case["transient"]["times"]})
    estimate = pj.sim.transient(side_by_side(chosen), times, key=0)
    for number, case in enumerate(chosen):
        expected = dict(case["transient"])
        rows = np.searchsorted(times, expected.pop("times"))
        own = jax.tree.map(lambda each, rows=rows: each[rows] if each.ndim else each, estimate)
        assert_agrees(own, {f"{name}_{number}": x for name, x in expected.items()})


@pytest.mark.parametrize(("day", "night"), [(1, 1), (math.pi, 1), (1e-6, 3e-6), (1000, 0.1)])
def test_a_cycle_without_randomness_has_honest_errors(day, night):
    estimate = pj.sim.steady(CYCLE.with_params(day=day, night=night), key=0)
    assert_agrees(estimate, {"Day": day / (day + night)}, slack=1e-12)
    assert_agrees(estimate, {"dusk": 1 / (day + night)}, slack=0)
    assert estimate.stderr["Day"] < 1e-4


def test_a_cycle_of_zero_delays_is_named():
    with pytest.raises(pj.AnalysisError, match=r"time cannot pass.*delays of 0 \('dusk', 'dawn'\)"):
        pj.sim.steady(CYCLE.with_params(day=0, night=0), key=0, max_events=10_000)


@pytest.mark.filterwarnings("ignore:.*64")
def test_a_clock_that_is_due_at_a_time_has_fired_in_32_bits_too():
    with jax.enable_x64(False):
        net = CYCLE.with_params(day=0.1, night=0.2)
        estimate = jax.device_get(pj.sim.transient(net, [0.1, 0.3, 0.7, 30], key=0, replicas=2))
    assert estimate["Day"].tolist() == [0, 1, 0, 1]
    # The window of 0.3 before the time 30 holds one period.
    assert estimate["dusk"][-1] == estimate["dawn"][-1] == pytest.approx(1 / 0.3, rel=1e-5)


def test_the_room_for_clocks_grows():
    estimate = pj.sim.transient(CROWD.with_params(arrival=40), [1, 2, 4], key=0, replicas=512)
    assert_agrees(estimate, {"Q": [40, 70, 80], "leave": [0, 20, 40]})


def test_too_many_clocks_are_an_error(monkeypatch):
    def crowd(arrival):
        return pj.sim.transient(CROWD.with_params(arrival=arrival), [1, 2, 4], key=0, replicas=512)

    with pytest.raises(jax.errors.JaxRuntimeError, match="clocks of 'leave' may grow"):
        jax.block_until_ready(jax.jit(crowd)(100.0))
    monkeypatch.setattr(capacity, "_MOST", 128)
    with pytest.raises(pj.AnalysisError, match="clocks of 'leave' may grow"):
        crowd(100.0)


def test_gradients_hold_beside_a_fixed_delay():
    def simulated(params, key):
        net = PART.with_params(**params)
        return pj.sim.steady(net, key=key, replicas=2048, warmup=60, horizon=60)["Up"]

    def exact(**params):
        return life(**params) / (life(**params) + 0.5 + 2 / params["repair"])

    params = {"shape": 2.5, "scale": 10.0, "shocks": 0.05, "repair": 0.5}
    gradients = [jax.grad(simulated)(params, key) for key in range(12)]
    for name, value in params.items():
        slopes = np.array([gradient[name] for gradient in gradients])
        expected = central_difference(lambda x, name=name: exact(**params | {name: x}), value)
        error = slopes.std(ddof=1) / len(slopes) ** 0.5
        assert abs(slopes.mean() - expected) < 4.5 * error < abs(expected), name


@pytest.mark.parametrize(("name", "transition"), [("limit", "retire"), ("wait", "mend")])
def test_a_moving_end_has_no_gradient(name, transition):
    with pytest.raises(pj.AnalysisError, match=f"no gradient.*{name!r}.*{transition!r}"):
        jax.grad(lambda x: pj.sim.steady(PART.with_params(**{name: x}), key=0)["Up"])(1.0)


def test_a_fixed_delay_has_no_gradient_for_its_rate():
    with pytest.raises(pj.AnalysisError, match="no gradient for the rate of 'dusk'"):
        jax.grad(lambda x: pj.sim.steady(CYCLE.with_rates({"dusk": x}), key=0)["Day"])(1.0)


def test_the_reliability_of_a_cycle_without_randomness():
    figures = pj.sim.reliability(CYCLE.with_params(day=2.3), "Day == 1", key=0, replicas=256)
    for name, value in {"mttf": 2.3, "mut": 2.3, "mdt": 1, "availability": 2.3 / 3.3}.items():
        assert abs(figures[name] - value) <= 4.5 * figures.stderr[name] + 1e-12, name
    with pytest.raises(pj.AnalysisError, match="'dusk' has a delay, which rare=True"):
        pj.sim.reliability(CYCLE, "Day == 1", key=0, rare=True)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_the_loop_is_one_native_function(tmp_path):
    assert_one_function(CROWD, tmp_path)
