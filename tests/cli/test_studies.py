from pathlib import Path

import pytest
from pytest import approx

import petrijax as pj

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

SWEEP = "sweep redundancy --set failure=1 --vary n=1,2 --vary repair=1:3:2"
CALIBRATE = "calibrate redundancy observed.csv --set failure=1 --set repair=1"


def test_sweep_prints_a_tidy_table(run):
    assert [row["up"] for row in run(SWEEP, "--json").json["rows"]] == approx([0.5, 0.75, 1, 1.5])
    lines = run(SWEEP, "--csv", "--up", "available", "--quantity", "mdt").out.splitlines()
    assert lines[:2] == ["n,repair,mdt,error", "1,1,1.0,"]
    assert len(lines) == 5


def test_sweep_resumes_its_own_file_only(run):
    first = run(SWEEP, "--output", "rows.csv")
    assert first.code == 0
    assert run(SWEEP, "--output", "rows.csv") == first
    other = run(SWEEP, "--times", "1", "--output", "rows.csv")
    assert other.code == 2
    assert "not written by the same sweep" in other.err


def test_sweep_fails_only_if_every_point_does(run):
    some, every = run("sweep redundancy --vary repair=-1,1"), run("sweep redundancy --vary n=-1")
    assert (some.code, every.code) == (0, 1)
    assert "1 of 2 points failed" in some.err
    assert "whole number" in every.out


def test_calibrate_reads_what_steady_writes(run):
    Path("observed.csv").write_text(
        run("steady redundancy --set failure=.5 --set repair=2 --csv").out
    )
    fit = run(
        CALIBRATE, "--free", "failure,repair", "--bounds=repair=0.1:", "--save=fit.toml", "--json"
    )
    assert fit.json["params"] == approx({"failure": 0.5, "repair": 2})
    assert pj.load("fit.toml").params["repair"] == approx(2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{SWEEP} --vary n=3", "comes twice"),
        (f"{SWEEP} --vary need=1:2", "START:STOP:COUNT"),
        (f"{SWEEP} --vary need=1:2:100000 --json", "too large for JSON"),
        (f"{SWEEP} --output nowhere/rows.csv", "folder does not exist"),
        (f"{CALIBRATE} --free repair", "observed.csv: cannot be read"),
        (f"{CALIBRATE} --free repair --bounds repair=1", "LOW:HIGH"),
    ],
)
def test_wrong_options(run, command, message):
    result = run(command)
    assert result.code == 2
    assert message in result.err


def test_calibrate_recognises_a_log_and_saves_the_fit(run):
    Path("observed.csv").write_text("time,transition\n08:03,fail\n08:04,mend\n")
    options = "--set n=1 --free failure,repair --start 08:00 --until 08:06 --unit minute"
    fit = run(f"{CALIBRATE} {options} --save log.fit --json").json
    assert fit["params"] == approx({"failure": 0.2, "repair": 1})
    assert pj.fit.load("log.fit").log_likelihood == fit["log_likelihood"]
    assert "--error does not go with --method events" in run(f"{CALIBRATE} {options} --error 1").err


def test_calibrate_follows_a_path(run):
    Path("observed.csv").write_text("time,I\n10,31\n20,180\n30,305\n40,214\n50,98\n60,45\n")
    fit = run("calibrate sir observed.csv --free beta,gamma --method path --json").json
    direct = pj.fit.path(pj.example("sir"), "observed.csv", ["beta", "gamma"])
    assert (fit["params"], fit["stderr"]) == (direct.params, direct.stderr)
