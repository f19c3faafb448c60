import csv
import io

import jax
import numpy as np
import pytest

import petrijax as pj
from petrijax.model import Names

NAMES = Names(places=("<b>", "=1+1"), transitions=("go\x1b[31m",), measures=("m",))
STEADY = pj.Result(NAMES, np.array([1.5, 2.0]), np.array([0.25]), np.array([1 / 3]), engine="exact")


def test_reads_by_name():
    assert dict(STEADY) == {"<b>": 1.5, "=1+1": 2, "go\x1b[31m": 0.25, "m": 1 / 3}
    with pytest.raises(KeyError, match="did you mean 'm'"):
        STEADY["M"]


def test_names_stay_text():
    assert "\x1b" not in repr(STEADY)
    assert "&lt;b&gt;" in STEADY._repr_html_()
    rows = list(csv.reader(io.StringIO(STEADY.to_csv())))
    assert rows[2] == ["'=1+1", "place", "2.0"]
    assert float(rows[4][2]) == 1 / 3


def test_transient_has_a_row_for_each_time():
    marking = np.array([[1.0, 2.0], [3.0, 4.0]])
    frame = pj.Result(NAMES, marking, times=np.array([0.0, 0.5])).to_pandas()
    assert frame.to_dict("list") == {"time": [0, 0.5], "<b>": [1, 3], "=1+1": [2, 4]}


def test_batched_result_reads_and_prints():
    batch = jax.vmap(lambda x: jax.tree.map(lambda leaf: x * leaf, STEADY))(np.array([1.0, 2.0]))
    assert batch["<b>"].tolist() == [1.5, 3]
    assert batch.table().rows[1] == ["<b>", "place", 1, 3.0]


def test_wide_table_wraps_without_losing_a_cell(monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    text = repr(pj.Table("", [f"column{i}" for i in range(30)], [list(range(1000, 1030))]))
    assert max(map(len, text.splitlines())) <= 100
    assert all(str(value) in text for value in range(1000, 1030))


def test_compare_refuses_another_net():
    other = pj.Result(Names(("A",), ()), np.ones(1))
    assert pj.compare({"one": STEADY, "two": STEADY}).columns == ["name", "kind", "one", "two"]
    with pytest.raises(pj.ModelError, match="another net"):
        pj.compare({"one": STEADY, "two": other})
