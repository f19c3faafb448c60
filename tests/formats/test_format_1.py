"""Files of the first format version. They must keep these meanings: never edit them."""

import math

import numpy as np
import pytest

import petrijax as pj
from petrijax.model.schema import TABLES
from tests.formats.shop import rates, state
from tests.support import DATA

FOLDER = DATA / "format-1"


def test_the_files_use_every_table():
    used = {table for path in FOLDER.glob("*.toml") for table in pj.load(path).to_dict()}
    assert used == {"name", "about", *TABLES}


def test_timed():
    net = pj.load(FOLDER / "timed.toml")
    assert net.places == ("A", "B", "2nd stage")
    assert net.marking.tolist() == [6, 3, 0]
    assert net.pre.tolist() == [[2, 1, 3, 0, 1, 0, 0, 2], [0, 0, 0, 1, 0, 0, 0, 0], [0] * 8]
    assert net.post.tolist() == [
        [0, 0, 0, 0, 0, 1, 1, 0],
        [1, 1, 2, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 0, 0, 0, 0],
    ]
    assert rates(net) == [1.5, 1, 2, 2, 0, 4, 0, 3.75]
    assert rates(net, 7, 2, 0) == [1.5, 1, 2, 0, 7, 4, 0, 5.25]
    assert state(net).measures().tolist() == pytest.approx([9, 45, 22, 10, 0])


def test_immediate():
    result = pj.exact.steady(pj.load(FOLDER / "immediate.toml"))
    assert result.marking.tolist() == pytest.approx([0, 0.25, 0.75, 0])
    assert result["done"] == pytest.approx(1)


def test_fluid():
    net = pj.load(FOLDER / "fluid.toml").compile().on_host()
    assert (net.levels.tolist(), net.low.tolist()) == ([1, 0.5], [-1, 0])
    assert net.high.tolist() == [8, math.inf]
    flows = net.wiring.flows
    ends = [(flow.source, flow.target) for flow in flows]
    assert ends == [(None, "tank"), ("tank", "sump"), ("sump", None)]
    for level, speeds, shuts in ((1, [2, 0, 0.125], False), (6, [2, 1.5, 0.125], True)):
        at = net.at(net.marking, np.array([level, 0.5]))
        assert [at.flow(flow) for flow in flows] == speeds
        assert at.vanishing() == shuts
