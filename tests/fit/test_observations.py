from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_equal

import petrijax as pj

NET = pj.Net(
    places={"P1": 2, "Füllung": 0, "=x": 0, "T": 0, "ab": 0, "AB": 0},
    transitions={"T1": {"arcs": "P1 -> Füllung", "rate": 1}},
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "observed.csv"
        path.write_bytes(text.encode(encoding))
        return pj.fit.read_observations(path, NET)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "name,value\nP1,1.25\nFüllung,0.5\n",
        "P1,Füllung\n1.25,0.5",
        "# P1,Füllung\n1.25,0.5\n# 2,3\n",
        "P1,1.25\nFüllung,.5\n",
        "Größe;Messwert\r\nP1;1,25\r\nFüllung;0,5\r\n",
        "sep=;\nRun 7, P1 and more;;\n;;\n Name ; MEAN ;\n p1 ; 1,250 ;\n\nFÜLLUNG;5E-1\nT1;\n;;\n",
        "Exported\t2024\n\nP1 (tokens)\tT1\tfüllung\n1,25\tn/a\t50%\n",
        '# by hand\n"value","name","comment"\n"1,25", "P1","a, b"\n"0,5",Füllung\n',
    ],
)
def test_a_steady_state_however_it_is_saved(read, text, encoding):
    assert read(text, encoding) == ({"P1": 1.25, "Füllung": 0.5}, None, None)


@pytest.mark.parametrize(
    "text",
    [
        "time,P1,P1 stderr,T,T stderr\n0,2,0.1,,\n1,1.5,0.2,7,1\n1,1.6,0.3,,\n",
        "t [h];p1;P1_SD;T;T error\n1;1,5;0,2;7;1\n0;2;0,1\n1;1,6;0,3\n",
        "name,time,value,stderr\nP1,0,2,0.1\nP1,1,1.5,0.2\nP1,1,1.6,0.3\nT,1,7,1\n",
    ],
)
def test_a_time_series_with_errors_gaps_and_repeats(read, text):
    values, times, errors = read(text)
    assert_equal(times, [0, 1, 1])
    assert_equal(values, {"P1": [2, 1.5, 1.6], "T": [np.nan, 7, np.nan]})
    assert_equal(errors, {"P1": [0.1, 0.2, 0.3], "T": [np.nan, 1, np.nan]})


@pytest.mark.parametrize("times", [None, [0, 1]])
@pytest.mark.parametrize("has_errors", [False, True])
def test_our_own_output(read, times, has_errors):
    result = pj.exact.steady(NET) if times is None else pj.exact.transient(NET, times)
    observed = read(replace(result, stderr=result if has_errors else None).to_csv())
    expected = {name: np.asarray(result[name]) for name in result}
    assert_equal(observed.values, expected)
    assert_equal(observed.errors, expected if has_errors else None)
    assert_equal(observed.times, times)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("P1;T\n1.234;0,5", 1234),
        ("P1;T\n1.234;0.5", 1.234),
        ("P1;T\n1,234;1", 1.234),
        ("P1;T\n1.234,5;1", 1234.5),
        ("P1;T\n1\u00a0234,5;1", 1234.5),
        ('P1,T\n"1,234",0.5', 1234),
        ("P1\n−0,5", -0.5),
    ],
)
def test_decimal_marks(read, text, value):
    assert read(text).values["P1"] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("name,value\n", "no observations"),
        ("time,Fülung\n1,2", "row 1: unknown column 'Fülung'; did you mean 'Füllung'"),
        ("Fülung\n1", "row 1: unknown column 'Fülung'"),
        ("name,valeu\nP1,1", "row 1: unknown column 'valeu'; did you mean 'value'"),
        ("Fülung,1\nP1,2", "row 1: unknown name 'Fülung'"),
        ("name,value\nAb,1", "row 2: 'Ab' could be any of ab, AB"),
        ("name,value\n\nP1,1,5", "row 3: '5' is under no heading; with decimal commas"),
        ("name;value\nP1;1.234", "row 2: '1.234' could be 1.234 or 1234"),
        ("name\tvalue\nP1\t1,234", "row 2: '1,234' could be"),
        ("name,value\nP1,many", "row 2: 'many' is not a finite number"),
        ("name,value\nP1,1e999", "row 2: '1e999' is not a finite number"),
        ("name,value\nP1,1\np1,2", "row 3: 'P1' has a value already"),
        ("name,value,stderr\nP1,1,0.1\nT,2,", "row 3: 'T' has no error"),
        ("name,value,std\nP1,1,0.1", "name it stderr"),
        ("P1,1,0.1", "row 1: it has more than a name and a value"),
        ("time,P1\n1,2\n,3", "row 3: the time is missing"),
        ("time,P1\n#DIV/0!,2\n1,3", "row 2: '#DIV/0!' is not a finite number"),
        ("P1,t\n1,2", "could be the time or 'T'"),
        ("time,P1,p1\n1,2,3", "'p1' comes twice"),
    ],
)
def test_refusals_name_the_row_and_cause(read, text, message):
    with pytest.raises(pj.ModelError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "run,time,P1\na,1,2\nb,3,0\na,2,1\n",
        "name,replica,time,value\nP1,0,2,1\nP1,0,1,2\nP1,1,3,0\n",
    ],
)
def test_runs_have_a_row_each(read, text):
    observed = read(text)
    assert_equal(observed, ({"P1": [[2, 1], [0, np.nan]]}, [[1, 2], [3, 3]], None))
    with pytest.raises(pj.ModelError, match=r"several runs.*pj\.fit\.path"):
        pj.fit.params(NET, observed, "T1")
