import jax
import numpy as np

import petrijax as pj
from tests.sim.nets import MODES, RETRIES, assert_agrees
from tests.support import REFERENCE

TIMES = [2, 0, 0.1, 2]  # in any order, and repeated
NET = MODES.with_params(tokens=5).with_rates({"ac": 0.5, "cd": 2})


def test_means_agree_with_the_exact_engine():
    estimate, exact = pj.sim.transient(NET, TIMES, key=0), pj.exact.transient(NET, TIMES)
    assert_agrees(estimate, exact)
    np.testing.assert_allclose(estimate.std.marking, exact.std.marking, atol=0.05)
    np.testing.assert_array_equal(estimate.times, TIMES)


def test_immediate_transitions_have_a_throughput_at_each_time():
    estimate = pj.sim.transient(RETRIES, TIMES, key=0)
    assert_agrees(estimate, pj.exact.transient(RETRIES, TIMES))
    assert_agrees(jax.tree.map(lambda x: x[1] if x.ndim else x, estimate), {"back": 9, "out": 3})


def test_paths_keep_the_invariant_and_average_to_the_transient():
    paths = pj.sim.paths(NET, TIMES, key=0, replicas=100)
    assert paths.marking.shape == (100, 4, 4)
    assert paths.marking.dtype.kind == "i"
    assert (paths.marking >= 0).all()
    assert (paths.marking.sum(axis=2) == 5).all()
    assert (paths["D"][:, 0] >= paths["D"][:, 2]).all()
    means = pj.sim.transient(NET, TIMES, key=0, replicas=100)
    np.testing.assert_allclose(paths.marking.mean(axis=0), means.marking)
    np.testing.assert_allclose(
        paths.marking.std(axis=0, ddof=1) / 10, means.stderr.marking, atol=1e-12
    )
    assert "replica" in repr(paths)


def test_paths_under_jit_are_the_same():
    def run(key):
        return pj.sim.paths(NET, TIMES, key=key, replicas=100).marking

    np.testing.assert_array_equal(jax.jit(run)(3), run(3))


def test_failed_paths_hold_no_tokens():
    paths = pj.sim.paths(MODES, [1e9] * 4, key=0, replicas=100, max_events=100, throw=False)
    assert (paths.marking == -1).all()


def test_the_discrete_tank():
    tank = REFERENCE["tank"]
    run = next(run for run in tank["runs"] if run["model"] == "tank_gspn")
    estimate = pj.sim.transient(pj.example("tank_gspn"), tank["hours"], key=0, replicas=100_000)
    assert_agrees(estimate, {name: run[name] for name in ("DRYOUT", "OVERFLOW")})


def test_other_tokens_rates_times_and_keys_compile_nothing(caplog):
    pj.sim.transient(NET, TIMES, key=0)
    other = NET.with_params(tokens=400).with_rates({"ab": 3})
    with jax.log_compiles():
        estimate = pj.sim.transient(other, [0, 0.01, 0.02, 0.03], key=1)
    assert estimate["A"][0] == 400
    assert not caplog.records
