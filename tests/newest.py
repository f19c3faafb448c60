"""A short run of every engine, for libraries other than the locked ones.

`make test-newest` and `make test-oldest` name this file; a plain `pytest` leaves it out.
"""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import RETRIES, assert_one_function

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:petrijax")

# The rates are linear, so in every engine Up is 4 repair / (1 + repair) in the long run.
MACHINES = pj.loads("""
parameters = { repair = 3.0 }
places = { Up = 4, Down = 0 }
[transitions]
fail = { arcs = "Up -> Down", rate = 1 }
mend = { arcs = "Down -> Up", rate = "repair" }
""")


@pytest.mark.parametrize("engine", ["exact", "fluid", "moments"])
def test_steady_state_and_its_gradient(engine):
    def up(repair):
        return getattr(pj, engine).steady(MACHINES.with_params(repair=repair))["Up"]

    assert jax.value_and_grad(up)(3.0) == pytest.approx((3, 1 / 4))


@pytest.mark.parametrize("engine", ["exact", "fluid"])
def test_transient_under_jit_and_vmap(engine):
    def up(repair):
        return getattr(pj, engine).transient(MACHINES.with_params(repair=repair), [0.5])["Up"][0]

    repairs = np.array([1.0, 3.0])
    expected = 4 * (repairs + np.exp(-(1 + repairs) / 2)) / (1 + repairs)
    np.testing.assert_allclose(jax.jit(jax.vmap(up))(repairs), expected, rtol=1e-5)


def test_simulation_and_its_gradient():
    def up(repair, key):
        return pj.sim.transient(MACHINES.with_params(repair=repair), [5], key=key)["Up"][0]

    found = np.array([jax.value_and_grad(up)(3.0, key) for key in range(16)])
    stderr = found.std(axis=0, ddof=1) / len(found) ** 0.5
    assert np.all(abs(found.mean(axis=0) - [3, 1 / 4]) < 5.5 * stderr)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_the_simulators_loop_is_one_native_function(tmp_path):
    assert_one_function(RETRIES, tmp_path)


def test_the_main_job(tmp_path):
    strictly = "from warnings import *; filterwarnings('error', '', DeprecationWarning, 'petrijax')"
    script = f"{strictly}; from petrijax.cli import main; main()"
    command = [sys.executable, "-c", script, "fit", "workshop", "--set", "k=5", "--json"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["fitted"]["throughput"]["T5"] == pytest.approx(1.5418, abs=0.01)
