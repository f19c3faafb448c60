import jax
import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import MODES, QUEUE, assert_agrees
from tests.support import REFERENCE, example_of, random_net

FIXED = {"warmup": 30, "horizon": 100}


def reference(model, **params):
    return next(e for e in REFERENCE["exact"] if (e["model"], e["params"]) == (model, params))


def test_queue_has_its_closed_form():
    estimate = pj.sim.steady(QUEUE, key=0)
    assert_agrees(estimate, {"Q": 1, "serve": 1, "arrive": 1, "busy": 0.5, "bill": 3})
    assert estimate.std["Q"] == pytest.approx(2**0.5, rel=0.02)
    low, high = estimate.interval("Q")
    assert (high - low) / estimate.stderr["Q"] == pytest.approx(2 * 1.96, rel=0.01)
    assert "1,024 replicas" in repr(estimate)


def test_events_count_every_firing():
    estimate = pj.sim.steady(QUEUE.with_params(service=1e3), key=0, replicas=1000, **FIXED)
    arrivals = 1000 * 130
    assert abs(estimate.events / 2 - arrivals) < 4.5 * arrivals**0.5


def test_a_random_net_agrees_with_the_exact_engine():
    net = random_net(3)
    assert_agrees(pj.sim.steady(net, key=0), pj.exact.steady(net))


@pytest.mark.parametrize("replicas", [512, 64])
def test_intervals_cover_with_default_settings(replicas):
    entry = reference("workshop", k=5)
    net, covered = example_of(entry), []
    for key in range(20):
        estimate = jax.device_get(pj.sim.steady(net, key=key, replicas=replicas))
        intervals = {name: estimate.interval(name) for name in entry["steady"]}
        covered.append([low <= entry["steady"][n] <= high for n, (low, high) in intervals.items()])
    # The net has five independent places, so the share has a standard error of about 0.022.
    assert np.mean(covered) > 0.95 - 4 * 0.022


def test_the_key_decides_the_answer():
    def run(key):
        return pj.sim.steady(QUEUE, key=key, **FIXED)["Q"]

    assert run(7) == run(np.int32(7)) == run(jax.random.key(7)) == run(jax.random.PRNGKey(7))
    assert run(7) != run(8)


@pytest.mark.parametrize("unit", [2.0**-100, 2.0**100])
def test_the_time_unit_does_not_matter(unit):
    plain = pj.sim.steady(QUEUE, key=0)
    scaled = pj.sim.steady(QUEUE.with_params(arrival=unit, service=2 * unit), key=0)
    assert scaled.warmup * unit == pytest.approx(plain.warmup)
    assert scaled["Q"] == pytest.approx(plain["Q"])


def test_warmup_waits_for_a_slow_mode():
    net = MODES.with_rates({"ac": 1e-3, "ca": 1e-3, "cd": 1, "dc": 1})
    estimate = pj.sim.steady(net, key=0, replicas=256)
    assert_agrees(estimate, dict.fromkeys("ABCD", 0.25))
    assert estimate.warmup > 3000


def test_warmup_waits_for_a_slow_mode_that_few_replicas_enter():
    # The means hardly drift, as 9 replicas in 10 are where they started. It relaxes in 1,800.
    net = MODES.with_rates({"ac": 2e-4, "ca": 1, "cd": 1, "dc": 1e-3})
    assert pj.sim.steady(net, key=0, horizon=10).warmup > 4 * 1800


def test_a_deadlock_is_the_long_run():
    estimate = pj.sim.steady(MODES.with_rates({"ac": 0.01}), key=0)
    assert_agrees(estimate, {"A": 0, "C": 1, "ab": 0})


def test_a_net_that_starts_dead_stays_as_it_is():
    estimate = pj.sim.steady(MODES.with_rates(np.zeros(6)), key=0)
    assert (estimate["A"], estimate.stderr["A"], estimate.std["A"], estimate.events) == (1, 0, 0, 0)


def test_a_transition_too_slow_to_see_is_refused():
    with pytest.raises(pj.AnalysisError, match=r"'ac'.*too slow"):
        pj.sim.steady(MODES.with_rates({"ac": 1e-9}), key=0, max_events=50_000)


@pytest.mark.parametrize("arrival", [2, 3])
def test_unbounded_growth_is_refused(arrival):
    with pytest.raises(pj.AnalysisError, match="'Q' still drift"):
        pj.sim.steady(QUEUE.with_params(arrival=arrival), key=0, max_events=50_000)


def test_a_given_warmup_is_trusted():
    growing = QUEUE.with_params(service=0)
    assert_agrees(pj.sim.steady(growing, key=0, warmup=10, horizon=20), {"Q": 20})
    estimate = pj.sim.steady(growing, key=0, warmup=0)
    assert_agrees(estimate, {"Q": estimate.horizon / 2})


def test_too_many_events_are_refused():
    with pytest.raises(pj.AnalysisError, match=r"max_events.*'arrive'"):
        pj.sim.steady(QUEUE, key=0, warmup=0, horizon=1e12, max_events=1000)


def test_jit_and_vmap_give_the_same_answer_and_compile_once():
    traces = []
    options = {"max_events": 50_000, "precision": 1e-3, "controls": "linear"}

    @jax.jit
    @jax.vmap
    def queue(arrival):
        traces.append(None)
        net = QUEUE.with_params(arrival=arrival)
        return pj.sim.steady(net, key=0, throw=False, **options)["Q"]

    stable, unbounded, invalid = queue(jnp.array([1.0, 3.0, -1.0]))
    plain = pj.sim.steady(QUEUE, key=0, **options)
    assert plain.replicas > 1024
    assert stable == pytest.approx(plain["Q"])
    assert np.isnan(unbounded)
    assert np.isnan(invalid)
    assert queue(jnp.array([0.5, 0.5, 0.5]))[0] == pytest.approx(1 / 3, rel=0.02)
    assert len(traces) == 1


def test_new_values_compile_nothing(caplog):
    pj.sim.steady(QUEUE, key=0)
    with jax.log_compiles():
        pj.sim.steady(QUEUE.with_params(arrival=0.5, room=4), key=1)
    assert not caplog.records


def test_distribution_is_geometric():
    estimate = pj.sim.steady(QUEUE, key=0, distribution="Q")
    probabilities = estimate.distribution("Q")
    np.testing.assert_allclose(probabilities[:8], 0.5 ** np.arange(1, 9), atol=2e-3)
    assert probabilities[-1] > 0
    assert probabilities.sum() == pytest.approx(1)
    lumped = pj.sim.steady(QUEUE.with_params(service=0), key=0, distribution={"Q": 32}, warmup=99)
    assert lumped.distribution("Q")[-1] == pytest.approx(1)
    with pytest.raises(pj.ModelError, match="distribution='Q'"):
        pj.sim.steady(QUEUE, key=0).distribution("Q")


@pytest.mark.parametrize(
    "wrong",
    [
        {"key": "seven"},
        {"key": 1.5},
        {"key": None},
        {"key": np.arange(3)},
        {"replicas": 1},
        {"replicas": 10.5},
        {"horizon": 0},
        {"horizon": np.inf},
        {"horizon": [1, 2]},
        {"warmup": -1},
        {"warmup": "long"},
        {"precision": 0},
        {"budget": None},
        {"controls": "cubic"},
        {"distribution": "R"},
        {"devices": []},
        {"devices": "cpu"},
        {"block": 0},
        {"max_events": np.nan},
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(pj.ModelError, match=next(iter(wrong))):
        pj.sim.steady(QUEUE, **{"key": 0} | wrong)
