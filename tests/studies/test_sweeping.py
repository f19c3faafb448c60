import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import petrijax as pj
from petrijax.studies import solving, sweeping

NET = pj.example("redundancy", failure=0.5, repair=2)
REPAIRS = np.array([0.5, 1, 4])


def working(n, repair, failure=0.5):
    return n * repair / (repair + failure)


def test_axes_follow_the_grid_while_structure_varies_slowest():
    sweep = pj.sweep(NET, {"repair": REPAIRS, "n": [2, 3]})
    assert_allclose(sweep["up"], working(np.array([2, 3]), REPAIRS[:, None]))
    frame = sweep.to_pandas()
    assert list(frame) == ["repair", "n", "up", "down", "fail", "mend", "available", "error"]
    assert list(frame["n"]) == [2, 2, 2, 3, 3, 3]
    assert_allclose(frame["up"], working(frame["n"], frame["repair"]))
    assert sweep.stderr is None
    assert_allclose(pd.read_csv(io.StringIO(sweep.to_csv()))["up"], frame["up"])
    assert json.loads(json.dumps(sweep.to_dict()))["rows"] == frame.to_dict("records")


def test_transient_of_a_rate_named_by_its_transition():
    times = np.array([0, 0.3, 2])
    sweep = pj.sweep(NET, {"mend": REPAIRS}, times=times, quantities=["up", "mend"])
    settled, decay = working(3, REPAIRS[:, None]), np.exp(-(REPAIRS[:, None] + 0.5) * times)
    assert_allclose(sweep["up"], settled + (3 - settled) * decay)
    assert list(sweep.table().columns) == ["mend rate", "time", "up", "mend", "error"]


def test_reliability_over_a_condition_parameter():
    sweep = pj.sweep(NET, {"need": [1, 3]}, up="available", times=[1, 2])
    assert_allclose(sweep["availability"], [[1 - 0.2**3] * 2, [0.8**3] * 2])
    assert_allclose(sweep["reliability"][1], np.exp([-1.5, -3]))


@pytest.mark.parametrize(("engine", "count"), [("exact", 600), ("fluid", 40)])
def test_vectorised_points_and_their_failures(engine, count, monkeypatch):
    monkeypatch.setattr(solving, "_MOST_AT_ONCE", 16 if engine == "fluid" else 128)
    alone, solve_alone = [], solving.Solver._alone
    monkeypatch.setattr(solving.Solver, "_alone", lambda s, n: alone.append(n) or solve_alone(s, n))
    repairs = np.linspace(0.1, 3, count)
    repairs[20] = -1
    with pytest.warns(UserWarning, match=f"1 of {count} points failed"):
        sweep = pj.sweep(NET, {"repair": repairs}, engine=engine)
    assert_allclose(sweep["up"], np.where(repairs > 0, working(3, repairs), np.nan), rtol=1e-7)
    assert alone == [20]
    assert "'mend': its rate must be" in sweep.errors[20]
    assert np.count_nonzero(sweep.errors) == sweep.failures == 1


def test_wrong_structures_and_large_chains_are_marked():
    with pytest.warns(UserWarning, match="2 of 3"):
        sweep = pj.sweep(NET, {"n": [1.5, 2, 50]}, max_states=10)
    assert_allclose(sweep["up"], [np.nan, 1.6, np.nan])
    assert "whole number" in sweep.errors[0]
    assert "max_states" in sweep.errors[2]
    assert "2 of 3 points failed" in repr(sweep)


def test_simulation_uses_common_random_numbers():
    options = {"times": [20], "replicas": 512}
    sweep = pj.sweep(NET, {"repair": [2, 2, 2.0001]}, engine="sim", key=3, **options)
    means, errors = sweep["up"][:, 0], sweep.stderr["up"][:, 0]
    assert means[0] == means[1] == pj.sim.transient(NET, key=3, **options)["up"][0]
    assert abs(means[0] - 2.4) < 5 * errors[0]
    assert abs(means[2] - means[0]) < errors[0] / 3


def test_large_answers_stay_on_disk_and_print_in_part(monkeypatch):
    monkeypatch.setattr(sweeping, "_BYTES_IN_MEMORY", 100)
    sweep = pj.sweep(NET, {"repair": REPAIRS}, times=np.linspace(0, 50, 100))
    assert_allclose(sweep["up"][:, -1], working(3, REPAIRS))
    assert "200 of 300 rows" in repr(sweep)
    assert len(sweep.to_csv().splitlines()) == 301


def test_names_stay_text_and_columns_distinct():
    net = pj.Net(
        parameters={"time": 1},
        places={"=A1": 1, "error": 0},
        transitions={"go": {"arcs": "`=A1` -> error", "rate": "time"}},
    )
    header = pj.sweep(net, {"time": [1]}, times=[1]).to_csv().splitlines()[0]
    assert header == "time,time_,'=A1,error,go,error_"


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"repiar": [1]}, {}, "did you mean 'repair'"),
        ({}, {}, "at least one"),
        ([1, 2], {}, "the grid must be"),
        ({"repair": []}, {}, "list of finite numbers"),
        ({"repair": [np.nan]}, {}, "list of finite numbers"),
        ({"repair": [1], "mend": [1]}, {}, "name only one"),
        ({"n": [1]}, {"engine": "fluids"}, "did you mean 'fluid'"),
        ({"n": [1]}, {"replicas": 5}, "no option 'replicas'"),
        ({"n": [1]}, {"engine": "sim", "replicas": 0}, "replicas must be"),
        ({"n": [1]}, {"quantities": "upp"}, "did you mean 'up'"),
        ({"n": [1]}, {"up": "nothing > 1"}, "unknown name 'nothing'"),
        ({"n": [1]}, {"devices": ["cpu"]}, "devices must be"),
    ],
)
def test_wrong_arguments_raise_and_leave_no_file(grid, options, message, tmp_path):
    with pytest.raises(pj.ModelError, match=message):
        pj.sweep(NET, grid, path=tmp_path / "rows.csv", **options)
    assert not list(tmp_path.iterdir())


def test_an_engine_that_cannot_answer_says_so_once():
    with pytest.raises(pj.AnalysisError, match="has no fluid places"):
        pj.sweep(pj.example("tank_fspn"), {"Q": [1, 2]}, engine="fluid")
    with pytest.raises(pj.AnalysisError, match="no reliability"):
        pj.sweep(NET, {"n": [1]}, engine="fluid", up="available")


def to_file(path, net=NET, repairs=(-1, 1, 2), times=(1, 2)):
    with pytest.warns(UserWarning, match="points failed"):
        return pj.sweep(net, {"repair": repairs, "n": [2, 3]}, times=times, path=path)


def test_an_interrupted_sweep_resumes_without_solving_again(tmp_path, monkeypatch):
    whole = to_file(tmp_path / "whole.csv")
    solved, solve_alone = [], solving.Solver._alone

    def interrupted_once(solver, number):
        solved.append(number)
        if len(solved) == 5:
            raise KeyboardInterrupt
        return solve_alone(solver, number)

    monkeypatch.setattr(solving.Solver, "_alone", interrupted_once)
    path = tmp_path / "rows.csv"
    with pytest.raises(KeyboardInterrupt):
        pj.sweep(NET, {"repair": [-1, 1, 2], "n": [2, 3]}, times=[1, 2], path=path)
    assert len(pd.read_csv(path)) == 8
    for _ in range(2):
        resumed = to_file(path)
        assert solved == [0, 1, 2, 3, 4, 4, 5]
        assert_array_equal(resumed["up"], whole["up"])
        assert_array_equal(resumed.errors, whole.errors)
        assert path.read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_a_file_cut_anywhere_is_completed(tmp_path):
    path = tmp_path / "rows.csv"
    to_file(path)
    whole = path.read_bytes()
    ends = [index + 1 for index, byte in enumerate(whole) if byte == ord("\n")]
    for length in [0, 10, ends[0], ends[1], ends[4] - 1, ends[5] + 9, len(whole) - 1]:
        path.write_bytes(whole[:length])
        to_file(path)
        assert path.read_bytes() == whole


def test_a_file_of_anything_else_is_left_alone(tmp_path):
    path = tmp_path / "rows.csv"
    to_file(path)
    whole = path.read_bytes()
    header, *rows = whole.splitlines(keepends=True)
    grid = {"repair": [-1, 1, 2], "n": [2, 3]}
    for content, net, changed in [
        (whole, NET.with_params(failure=1), grid),
        (whole, NET, grid | {"n": [2, 3, 4]}),
        (b"my notes", NET, grid),
        (header + b"".join(rows[2:]), NET, grid),
        (whole + b"".join(rows[-2:]), NET, grid),
    ]:
        path.write_bytes(content)
        with pytest.raises(pj.ModelError, match="name another file"):
            pj.sweep(net, changed, times=[1, 2], path=path)
        assert path.read_bytes() == content


def test_points_spread_over_devices():
    program = """
import jax, petrijax as pj
net = pj.example("redundancy", failure=0.5)
sweep = pj.sweep(net, {"repair": [0.5, 1, 2, 4, 8]}, engine="fluid", devices=jax.devices())
print(len(jax.devices()), *sweep["up"])
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    devices, *means = map(float, output.split())
    assert devices == 3
    assert_allclose(means, working(3, np.array([0.5, 1, 2, 4, 8])), rtol=1e-4)


def test_a_point_with_a_missing_figure_has_its_reason():
    net = pj.loads("""
    parameters = { arrival = 1 }
    places = { Q = 0 }
    transitions = { arrive = { arcs = "-> Q", rate = "arrival" } }
    """)
    with pytest.warns(UserWarning, match="unbounded: place 'Q'"):
        swept = pj.sweep(net, {"arrival": [1, 2]}, up="Q < 3")
    assert swept["mttf"] == pytest.approx([3, 1.5])
