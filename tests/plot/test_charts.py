import sys
from dataclasses import replace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import petrijax as pj
from petrijax.results import Quantities

matplotlib.use("agg")

NET = pj.example("redundancy", failure=1, repair=2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_transient_is_drawn_in_time_order_with_its_band():
    result = pj.exact.transient(NET, [2, 0, 1])
    noisy = replace(result, stderr=Quantities(NET.names, np.full((3, 2), 0.1)))
    ax = pj.plot.transient(noisy, "up")
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), np.c_[[0, 1, 2], result["up"][np.array([1, 2, 0])]]
    )
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(3.196, abs=1e-3)


def test_engines_stand_side_by_side():
    results = {"a": pj.exact.steady(NET), "b": pj.exact.steady(NET.with_params(repair=1))}
    ax = pj.plot.steady(results)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([2, 1, 1.5, 1.5])
    assert legend_of(ax) == ["a", "b"]


def test_distribution_is_binomial():
    ax = pj.plot.distribution(pj.exact.steady(NET), "up")
    assert [27 * bar.get_height() for bar in ax.patches] == pytest.approx([1, 6, 12, 8])


def test_paths_have_a_line_for_each_replica():
    marking = np.arange(24).reshape(4, 3, 2)
    ax = pj.plot.paths(pj.sim.Paths(NET.names, marking, times=np.arange(3.0)), "down", replicas=2)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 3, 5], [7, 9, 11]]


def test_sweep_runs_along_its_longest_axis():
    repair = np.array([0.1, 1, 10])
    ax = pj.plot.sweep(pj.sweep(NET, {"n": [1, 2], "repair": repair}), "up")
    assert (ax.get_xlabel(), ax.get_xscale(), legend_of(ax)) == ("repair", "log", ["n=1", "n=2"])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 2 * repair / (1 + repair))


def test_names_are_not_read_as_mathematics_or_hidden(tmp_path):
    net = pj.Net(places={r"$\oops$": 1, "_spare": 2})
    ax = pj.plot.transient(pj.exact.transient(net, [0, 1]))
    pj.plot.save(ax, tmp_path / "chart.PNG")
    assert legend_of(ax) == [r"\$\oops\$", "_spare"]
    assert (tmp_path / "chart.PNG").read_bytes().startswith(b"\x89PNG")


def test_wrong_kind_of_result_is_refused():
    with pytest.raises(pj.ModelError, match="takes one transient"):
        pj.plot.transient(pj.exact.steady(NET))


def test_missing_library_gives_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        pj.plot.steady(pj.exact.steady(NET))
