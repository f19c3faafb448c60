"""Wide nets, blocks, devices and hosts."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import petrijax as pj
from petrijax.sim.runtime.blocks import Tiling
from petrijax.support.compiling import as_one_function
from tests.sim.nets import QUEUE, RETRIES, assert_agrees, assert_one_function, ring
from tests.support import ROOT

BRIEFLY = {"warmup": 1, "horizon": 1, "controls": "none"}
X64 = {"JAX_ENABLE_X64": "1"}


def test_a_wide_ring_spreads_its_tokens_evenly():
    net = ring(200).with_rates(np.tile([1, 3], 100))
    estimate = pj.sim.steady(net, key=0, replicas=256, warmup=8, horizon=8)
    assert estimate.marking.sum() == pytest.approx(200)
    # 200 names, so one more standard error than usual.
    assert np.all(abs(estimate.marking - np.tile([1.5, 0.5], 100)) < 5.5 * estimate.stderr.marking)


def test_the_layout_for_a_gpu_gives_the_same_estimate():
    block = Tiling.default(1000, "gpu").size
    together = pj.sim.steady(QUEUE, key=0, replicas=1000, block=block)
    apart = pj.sim.steady(QUEUE, key=0, replicas=1000)
    assert block == 1000
    assert_agrees(together, {"Q": 1})
    for ours, theirs in zip(jax.tree.leaves(together), jax.tree.leaves(apart), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


def test_a_block_on_a_gpu_fits_its_gigabyte(monkeypatch):
    on_gpu = Tiling.default(10**8, "gpu")
    monkeypatch.setattr(Tiling, "default", lambda *_: on_gpu)

    def estimate(horizon):
        options = {"replicas": 10**8, "warmup": 1, "distribution": {"Q": 30}}
        return pj.sim.steady(QUEUE, key=0, horizon=horizon, **options)

    memory = jax.jit(estimate).lower(1.0).compile().memory_analysis()
    assert 2**28 < memory.temp_size_in_bytes < 2**30


@pytest.mark.parametrize(
    ("net", "options"),
    [(QUEUE, {}), (QUEUE, {"method": "leap", **BRIEFLY}), (ring(200), BRIEFLY)],
    ids=["direct", "leaping", "logarithmic"],
)
def test_it_lowers_for_cuda_without_a_callback(net, options):
    def tokens(rates):
        moved = net.with_rates(rates)
        return pj.sim.steady(moved, key=0, replicas=4096, block=4096, **options).marking

    module = jax.export.export(jax.jit(tokens), platforms=["cuda"])(net.rates).mlir_module()
    assert "stablehlo.while" in module
    assert "xla_ffi_python" not in module
    assert "xla_cpu" not in module


@pytest.mark.slow
def test_one_call_spreads_compiled_code_over_the_cores():
    script = """
import jax, numpy as np, petrijax as pj
from tests.sim.nets import ring

cores = pj.sim.use_all_cores()
for net, method in (ring(200), "direct"), (pj.example("sir", people=10**5), "leap"):
    def tokens(time, block=None):
        return pj.sim.transient(net, time, key=0, replicas=200, method=method, block=block).marking

    spread = jax.jit(tokens)(np.array([40.0]))
    assert len(spread.devices()) == cores
    np.testing.assert_allclose(spread, tokens([40], block=24), rtol=1e-9)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, env=os.environ | X64)


def test_all_cores_must_be_asked_for_in_time():
    jax.devices()
    with pytest.raises(pj.AnalysisError, match="straight after the imports"):
        pj.sim.use_all_cores()


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_same_estimate():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-m", "tests.sim.on_devices", str(port)]
    workers = [
        subprocess.Popen([*command, process], stdout=subprocess.PIPE, cwd=ROOT, env=direct)
        for process in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    alone = pj.sim.steady(QUEUE, key=0, replicas=300).to_dict()
    for output in outputs:
        spread = json.loads(output.splitlines()[-1])
        assert (spread["devices"], spread["events"]) == (4, alone["events"])
        assert spread["marking"] == pytest.approx(alone["marking"], rel=1e-9)
        assert spread["stderr"]["marking"] == pytest.approx(alone["stderr"]["marking"], rel=1e-6)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_the_loop_is_one_native_function(tmp_path):
    assert_one_function(RETRIES, tmp_path)


def test_one_function_may_ignore_an_input():
    @as_one_function
    def count(start, unused):
        return jax.lax.while_loop(lambda x: x[0] < 100, lambda x: (2 * unused, x + 1)[1], start)

    np.testing.assert_array_equal(jax.jit(count)(np.zeros(64), np.ones(64)), 100)


def test_a_wide_net_with_a_hub_and_every_kind_of_transition():
    size = 18
    transitions = {"wake": {"arcs": "Asleep -> Hub", "hazard": "sqrt(Asleep) + floor(P0 / 2)"}}
    for i in range(size):
        transitions[f"in{i}"] = {"arcs": f"Hub -> P{i}", "inhibit": f"2 P{i}", "weight": i + 1}
        transitions[f"out{i}"] = {"arcs": f"P{i} -> Asleep", "rate": 1 + i % 3, "servers": 1}
    net = pj.Net(
        places={"Asleep": 2, "Hub": 0} | {f"P{i}": 0 for i in range(size)},
        transitions=transitions,
        measures={"stuck": "deadlock", "odd": "exp(-P17) if P16 > 0 else log(1 + Asleep) ** 1.5"},
    )
    assert_agrees(pj.sim.steady(net, key=0, warmup=10, horizon=100), pj.exact.steady(net))
