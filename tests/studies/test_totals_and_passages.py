"""Totals and first passages in sweeps, rankings, calibration and commands."""

import json

import numpy as np
import pytest

import petrijax as pj
from petrijax.cli.app import main

PAIR = pj.example("redundancy", n=2, failure=1, repair=9)
SETTINGS = ["--set", "n=2", "--set", "failure=1", "--set", "repair=9"]


def answer(capsys, command, *args):
    with pytest.raises(SystemExit) as stop:
        main([command, "redundancy", *SETTINGS, *args, "--json"])
    output = capsys.readouterr()
    assert not stop.value.code, output.err
    return json.loads(output.out)


def test_sweeps():
    grid = {"repair": [1, 9]}
    assert pj.sweep(PAIR, grid, target="up == 0")["mean"] == pytest.approx([2, 6])
    totals = pj.sweep(PAIR, grid, times=[np.inf], until="up == 0")
    assert totals["mend"][:, 0] == pytest.approx([1, 9])


def test_a_file_belongs_to_one_question(tmp_path):
    options = {"times": [1], "path": tmp_path / "sweep.csv", "quantities": "up"}
    pj.sweep(PAIR, {"repair": [1]}, **options, until="up == 0")
    for other in ({}, {"accumulated": True}, {"until": "up == 1"}):
        with pytest.raises(pj.ModelError, match="not written by the same sweep"):
            pj.sweep(PAIR, {"repair": [1]}, **options, **other)


@pytest.mark.parametrize(
    "asked", [{"avoid": "up"}, {"accumulated": True}, {"up": "up", "target": "up"}]
)
def test_half_a_question_or_two(asked):
    with pytest.raises(pj.ModelError):
        pj.sweep(PAIR, {"repair": [1]}, **asked)


def test_commands(capsys):
    assert answer(capsys, "passage", "--target", "up == 0")["mean"] == pytest.approx(6)
    totals = answer(capsys, "accumulated", "--until", "up == 0")
    assert totals["throughput"]["mend"] == pytest.approx([9]) and totals["times"] == ["Infinity"]
    swept = answer(capsys, "sweep", "--vary", "repair=1", "--until", "up == 0")
    assert swept["rows"][0]["mend"] == pytest.approx(1)


@pytest.mark.slow
def test_commands_that_leap(capsys):
    leap = ["--method", "leap", "--tolerance", "0.05", "--replicas", "64"]
    for command in ("transient", "accumulated"):
        assert answer(capsys, command, "--times", "1", *leap)["method"] == "leap"


@pytest.mark.slow
def test_calibration_and_ranking(capsys, tmp_path):
    start = PAIR.with_params(repair=4)
    totals = pj.exact.accumulated(PAIR, [1, 2])
    assert pj.fit.params(start, totals, "repair").params["repair"] == pytest.approx(9)
    cdf = pj.exact.passage(PAIR, "up == 0", [1, 2]).cdf
    fit = pj.fit.params(start, {"mean": 6, "cdf": cdf}, "repair", [1, 2], target="up == 0")
    pj.save(fit, tmp_path / "pair.fit")
    assert pj.fit.load(tmp_path / "pair.fit").result.mean == pytest.approx(6)

    (seen := tmp_path / "seen.csv").write_text("name,value\nmean,2\n")
    fit = answer(capsys, "calibrate", str(seen), "--free", "repair", "--target", "up == 0")
    assert fit["params"]["repair"] == pytest.approx(1)
    seen.write_text("name,value\nmend,3\n")
    asked = ["--accumulated", "--until", "up == 0"]
    fit = answer(capsys, "calibrate", str(seen), "--free", "repair", *asked)
    assert fit["params"]["repair"] == pytest.approx(3)
    ranking = pj.sensitivities(PAIR, "mean", target="up == 0", parameters="repair")
    assert ranking.derivatives["repair"] == pytest.approx(0.5)
