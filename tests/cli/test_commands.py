import csv
import io
import math
import subprocess
import sys
from pathlib import Path

import pytest

DECAY = 'places = { A = 1, B = 0 }\ntransitions.go = { arcs = "A -> B", rate = 2 }'
GROWTH = """
places = { Queue = 0 }
transitions.arrive = { arcs = "-> Queue", rate = 2 }
transitions.serve = { arcs = "Queue ->", rate = 1, servers = 1 }
"""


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
        ("steady workshop --plot chart.bmp", ".png"),
        ("steady workshop --plot nowhere/chart.png", "folder does not exist"),
        ("fit workshop --alpha 2", "--method homothety"),
        ("reliability julvez", "--up"),
        ("reliability redundancy --engine fluid", "exact or sim"),
        ("convert julvez", "name the file"),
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


@pytest.mark.parametrize("method", ["closed_form", "accelerate"])
def test_fit_by_another_method(run, method):
    answer = run(f"fit workshop --set k=5 --target exact --method {method} --json").json
    assert answer["speeds"]["T3"] == pytest.approx(0.8045320766)
    assert (answer["simulation"], answer["ratio"]) == (None, pytest.approx(1))


def test_reliability(run):
    answer = run("reliability redundancy --set need=2 --times 0,1e5 --json").json
    assert answer["mttf"] == pytest.approx(129629.6296)
    assert answer["reliability"][0] == 1
    assert run("reliability redundancy --up up>=0 --json").json["mttf"] == "Infinity"


def test_distribution(run):
    answer = run("steady redundancy --set n=1 --distribution up --json").json
    assert answer["distribution"]["up"] == pytest.approx([0.1304347826, 0.8695652174])


def test_info(run):
    assert "4 (1 critical, 1 empty)" in run("info julvez").out
    Path("net.toml").write_text(DECAY)
    chain = run("info net.toml --json").json["chain"]
    assert (chain["first_deadlocks"], chain["live"]) == ([{"B": 1}], False)
    assert run("info net.toml --markings --json").json["rows"][0] == [1, 0, 0, 0.5]
    Path("net.toml").write_text(GROWTH)
    assert run("info net.toml --json").json["chain"] is None


def test_convert_keeps_the_answer(run):
    assert run("convert julvez net.PNPRO --set k=2").code == 0
    converted, original = run("steady net.PNPRO --json"), run("steady julvez --set k=2 --json")
    assert converted.json["marking"] == pytest.approx(original.json["marking"])


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        ("draw julvez", "net.dot", b"digraph"),
        ("draw julvez -o", "net.svg", b"<?xml"),
        ("draw julvez", "net.png", b"\x89PNG"),
        ("steady julvez --plot", "chart.png", b"\x89PNG"),
        ("transient julvez --show T1 --plot", "chart.svg", b"<?xml"),
        ("reliability redundancy --times 0:1e6:5 --plot", "chart.pdf", b"%PDF"),
        ("steady redundancy --sensitivity up --plot", "chart.png", b"\x89PNG"),
    ],
)
def test_pictures(run, command, name, start):
    assert run(command, name).code == 0
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("engine", ["exact", "sim"])
def test_a_hazard_that_turns_negative_names_the_file(run, tmp_path, engine):
    model = 'places.A = 3\ntransitions.t = { arcs = "A ->", hazard = "A - 2.5" }'
    (tmp_path / "mine.toml").write_text(model)
    code, _, message = run(f"transient mine.toml --engine {engine}")
    assert code == 2
    assert message.startswith("Error: mine.toml: ")
    assert "'t'" in message
