import shutil

import pytest

from tests.support import DATA


def test_flows_are_learned_where_constant_speeds_miss_and_the_file_answers(run):
    code, out, err = run("fit line --save line.fit")
    assert (code, err) == (0, "")
    assert out.splitlines()[1].split()[2:] == [
        "exact",
        "simulation",
        "stderr",
        "fluid",
        "fitted",
        "learned",
    ]
    assert out.splitlines()[-1].startswith("The best fit, by learned flows, is")
    saved, exact = run("steady line.fit --json").json, run("steady line --json").json
    for kind in "marking", "throughput", "measures":
        assert saved[kind] == pytest.approx(exact[kind], rel=0.02)


def test_a_method_that_is_named_is_kept_and_warns(run):
    code, out, err = run("fit julvez --target exact --method closed_form")
    assert code == 0
    assert "learned" not in out.splitlines()[1]
    assert err.count("Warning: The net with these speeds is 65.8% off") == 1
    assert "65.8% from the exact steady state" in out.splitlines()[-1]


def test_a_simulation_that_has_not_settled_is_explained(run):
    answer = run(
        "fit workshop --set k=5 --replicas 1024 --warmup 0 --horizon 1 --controls none --json"
    )
    assert "warm-up of 0 was too short" in answer.err
    assert answer.json["best"] == {
        "fit": "fitted",
        "error": pytest.approx(0, abs=1e-6),
        "against": "exact",
    }


def test_a_saved_fit_is_a_model(run):
    shutil.copy(DATA / "format-1" / "flows.fit", "line.fit")
    steady = run("steady line.fit --set cap=12 --set mu2=1.3 --json").json
    rows = run("sweep line.fit --set mu2=1.3 --vary cap=4,12 --json").json["rows"]
    assert rows[1]["work2"] == pytest.approx(steady["throughput"]["work2"])
    assert rows[0]["work2"] < rows[1]["work2"]
    times = run("transient line.fit --set cap=12 --times 0:31:32 --json").json
    assert times["marking"]["free"][0] == 12
    assert "'cap' is outside" in run("steady line.fit --set cap=30 --set mu2=1").err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit line --vary cup=2:9", "did you mean 'cap'"),
        ("fit line --vary cap=2", "cap=LOW:HIGH"),
        ("fit line --vary cap=9:2", "low < high"),
        ("fit line --save nowhere/line.fit", "folder does not exist"),
        ("fit line --save line.toml", "not a model file"),
        ("fit line --times 9 --method adapt", "--method flows"),
        ("steady line.fit --engine sim", "takes no --engine"),
        ("reliability line.fit --up starved", "saved fit"),
        ("steady cut.fit", "cut short"),
    ],
)
def test_wrong_input_exits_2(run, command, cause):
    shutil.copy(DATA / "format-1" / "flows.fit", "line.fit")
    with open("line.fit") as whole, open("cut.fit", "w") as cut:
        cut.write(whole.read(500))
    code, out, err = run(command)
    assert (code, out) == (2, "")
    assert cause in err
