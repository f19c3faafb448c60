"""Compiled programs on disk."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj
from petrijax.support.programs import Programs
from tests.support import ROOT


def doubled(power, net):
    return jax.tree.map(lambda x: x * 2**power, net), jnp.linalg.inv(jnp.diag(net.rates))


def run(folder, power=1, name="redundancy"):
    """The answer of a new store, and whether the function had to be lowered for it."""
    net, lowered = pj.example(name).compile(), []

    def lower():
        lowered.append(True)
        return jax.jit(doubled, static_argnums=0).lower(power, net)

    twice, inverse = Programs(folder).find(doubled, (power,), (net,), lower)(net)
    assert twice.wiring == net.wiring
    np.testing.assert_allclose(twice.rates, net.rates * 2**power, rtol=1e-6)
    np.testing.assert_allclose(inverse.diagonal(), 1 / net.rates, rtol=1e-6)
    return bool(lowered)


def test_a_program_is_kept_for_the_same_arguments_only(tmp_path):
    assert [run(tmp_path), run(tmp_path)] == [True, False]
    assert run(tmp_path, power=2)
    assert run(tmp_path, name="sir")


def test_a_program_that_was_cut_short_is_replaced(tmp_path):
    run(tmp_path)
    [file] = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert [run(tmp_path), run(tmp_path)] == [True, False]


def test_a_folder_that_cannot_be_written_does_no_harm(tmp_path):
    assert run(tmp_path / "no" / "such")


@pytest.mark.slow
def test_another_process_runs_it_without_tracing(tmp_path):
    script = (
        "import pathlib, sys; from tests.test_programs import run; "
        "print(run(pathlib.Path(sys.argv[1])))"
    )
    command = [sys.executable, "-c", script, str(tmp_path)]
    outputs = [subprocess.check_output(command, cwd=ROOT, text=True).strip() for _ in range(2)]
    assert outputs == ["True", "False"]
