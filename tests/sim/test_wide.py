"""The logarithmic method. It is forced on a net that is small enough for the exact engine."""

import jax
import numpy as np
import pytest

import petrijax as pj
from petrijax.sim import kernels
from petrijax.sim.kernels.wide.kernel import LogarithmicMethod
from tests.sim.nets import assert_agrees, assert_one_function, ring

SIZE = 6


def mixed():
    transitions = {"rest": {"arcs": "2 Hub -> 2 Idle", "rate": 0.3, "servers": 1}}
    for i in range(SIZE):
        transitions |= {
            f"go{i}": {"arcs": "Idle -> V", "hazard": f"k{i} * Idle / ({i + 1} + P{i})"},
            f"in{i}": {
                "arcs": f"V -> P{i}",
                "guard": f"P{i} < 1",
                "weight": f"1 + bias * P{(i + 1) % SIZE}",
                "priority": 1 + (i < 2),
            },
            f"out{i}": {"arcs": f"P{i} -> Hub", "rate": 1 + i % 3, "inhibit": "3 Hub"},
        }
    transitions["back"] = {"arcs": "Hub -> Idle", "hazard": "Hub - lag"}
    return pj.Net(
        parameters={f"k{i}": 0.5 + i / 4 for i in range(SIZE)} | {"bias": 2, "lag": 0.5},
        places={"Idle": 3, "V": 0, "Hub": 0} | {f"P{i}": 0 for i in range(SIZE)},
        transitions=transitions,
        measures={
            "long": " + ".join(f"{n} * P{n % SIZE}" for n in range(40)),
            "stuck": "deadlock",
            "bill": "bias * P0 + 2 * P1 + 3 * P2 + (Hub > 1)",
        },
    )


NET, WINDOW = mixed(), {"key": 0, "warmup": 20, "horizon": 100}


@pytest.fixture
def _forced(monkeypatch):
    monkeypatch.setattr(kernels, "event_cost", lambda *_: 0)
    kernels.choose_kernel.cache_clear()
    yield
    kernels.choose_kernel.cache_clear()


def test_it_is_chosen_where_a_firing_touches_little_of_a_wide_net():
    assert kernels.choose_kernel(ring(200).wiring) == LogarithmicMethod()
    assert kernels.choose_kernel(ring(20).wiring) != LogarithmicMethod()
    star = pj.Net(
        places={"Hub": 1} | {f"P{i}": 0 for i in range(200)},
        transitions={f"t{i}": {"arcs": f"Hub -> P{i}", "rate": 1} for i in range(200)},
    )
    assert kernels.choose_kernel(star.wiring) != LogarithmicMethod()


def test_no_firing_leaves_the_native_function(tmp_path):
    assert_one_function(ring(200), tmp_path)


@pytest.mark.usefixtures("_forced")
def test_the_steady_state_and_its_faults():
    def steady(net, **options):
        return pj.sim.steady(net, distribution={"Hub": 3}, **WINDOW | options)

    estimate, exact = steady(NET), pj.exact.steady(NET)
    assert_agrees(estimate, exact)
    # Each bin's error is below that of the place, which is a weighted sum of them all.
    np.testing.assert_allclose(estimate.distribution("Hub"), exact.distribution("Hub"), atol=0.01)
    np.testing.assert_allclose(estimate.std.marking, exact.std.marking, atol=0.01)
    with pytest.raises(pj.ModelError, match="'back' is negative"):
        steady(NET.with_params(lag=1.5))
    with pytest.raises(pj.AnalysisError, match="used up max_events"):
        steady(NET, max_events=50)


@pytest.mark.slow
@pytest.mark.usefixtures("_forced")
@pytest.mark.parametrize("name", ["bill", "go1", "in3"])
def test_gradients(name):
    values = {"k0": 0.5, "k1": 0.75, "bias": 2.0, "lag": 0.5}

    def gradient(engine, **options):
        found = jax.grad(lambda x: engine.steady(NET.with_params(**x), **options)[name])(values)
        return np.array([*found.values()])

    found = np.array([gradient(pj.sim, **WINDOW | {"key": key}) for key in range(16)])
    assert np.all(abs(found.mean(axis=0) - gradient(pj.exact)) < 5.5 * found.std(axis=0) / 15**0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("_forced")
@pytest.mark.filterwarnings("ignore:.*64")
def test_transients_and_reliability():
    exact = pj.exact.transient(NET, [0.3, 2])
    with jax.enable_x64(False):
        assert_agrees(jax.device_get(pj.sim.transient(NET, [0.3, 2], key=0)), exact, slack=1e-6)
        assert_agrees(jax.device_get(pj.sim.steady(NET, **WINDOW)), pj.exact.steady(NET), 1e-6)
    figures, exact = pj.sim.reliability(NET, "Hub < 3", key=0), pj.exact.reliability(NET, "Hub < 3")
    for name in "mttf", "availability":
        assert abs(figures[name] - exact[name]) < 4.5 * figures.stderr[name]
