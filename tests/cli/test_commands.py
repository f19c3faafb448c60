import csv
import io
import math
import subprocess
import sys
from pathlib import Path

import pytest

DECAY = 'places = { A = 1, B = 0 }\ntransitions.go = { arcs = "A -> B", rate = 2 }'
GROWTH = 'places = { Queue = 0 }\ntransitions.arrive = { arcs = "-> Queue", rate = 1 }'


def test_main_job(run):
    answer = run("fit workshop --set k=5 --json --replicas 1024").json
    t5 = {
        key: answer[key]["throughput"]["T5"] for key in ("exact", "simulation", "fluid", "fitted")
    }
    assert t5["exact"] == pytest.approx(1.54180202)
    assert t5["fluid"] == pytest.approx(5 / 3)
    error = answer["simulation"]["stderr"]["throughput"]["T5"]
    assert abs(t5["simulation"] - t5["exact"]) < 5 * error
    assert t5["fitted"] == pytest.approx(t5["exact"], abs=0.01)
    assert answer["speeds"]["T3"] == pytest.approx(0.8045, abs=0.01)
    assert answer["loss"] < 1e-3


def test_fit_goes_on_without_a_chain_that_is_too_large(run):
    command = "fit workshop --set k=5 --replicas 1024 --max-states 100"
    assert run(command, "--json").json["exact"] is None
    assert "No exact answer" in run(command).out


def test_steady_prints_a_table(run):
    code, out, err = run("steady redundancy --set n=1")
    assert (code, err) == (0, "")
    assert ["available", "measure", "0.86957"] in [line.split() for line in out.splitlines()]


@pytest.mark.parametrize("engine", ["exact", "fluid"])
def test_transient_as_csv(run, engine):
    Path("my net.toml").write_text(DECAY)
    out = run(f"transient --engine {engine} --times 0:1:3 --csv", "my net.toml").out
    rows = [(float(row["time"]), float(row["A"])) for row in csv.DictReader(io.StringIO(out))]
    assert rows == [(t, pytest.approx(math.exp(-2 * t))) for t in (0, 0.5, 1)]


def test_transient_chooses_times_from_the_rates(run):
    Path("net.toml").write_text(DECAY)
    assert run("transient net.toml --json").json["times"][-1] == 1


def test_printed_example_is_a_model_file(run):
    assert "workshop" in run("examples").out
    Path("copy.toml").write_text(run("examples redundancy").out, encoding="utf-8")
    assert run("steady copy.toml --json").json == run("steady redundancy --json").json


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("steady workshp", "did you mean 'workshop'"),
        ("steady missing.toml", "missing.toml: cannot be read"),
        ("steady .", "folder"),
        ("steady workshop --set kk=2", "did you mean 'k'"),
        ("steady workshop --set k", "NAME=VALUE"),
        ("steady workshop --set k=two", "'two' is not a finite number"),
        ("steady workshop --set k=1.25", "place 'P1'"),
        ("steady workshop --set repair=-1", "transition 'T7'"),
        ("steady workshop --engine magic", "magic"),
        ("steady workshop --engine fluid --horizon 5", "--horizon goes with --engine sim"),
        ("steady workshop --replicas 0", "replicas"),
        ("steady workshop --json --csv", "not both"),
        ("transient workshop --times 1,-2", "negative"),
        ("transient workshop --times 0:5", "START:STOP:COUNT"),
    ],
)
def test_wrong_input_exits_2(run, command, cause):
    code, out, err = run(command)
    assert (code, out) == (2, "")
    assert cause in err


@pytest.mark.parametrize("engine", ["exact", "fluid"])
def test_unanswerable_question_exits_1(run, engine):
    Path("net.toml").write_text(GROWTH)
    code, out, err = run(f"steady net.toml --engine {engine}")
    assert (code, out) == (1, "")
    assert "Queue" in err


@pytest.mark.parametrize("args", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_does_not_load_jax(args):
    command = [sys.executable, "-X", "importtime", "-m", "petrijax", *args]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "petrijax" in done.stdout
    assert "jaxlib" not in done.stderr
