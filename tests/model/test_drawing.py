import re
import sys
from xml.etree import ElementTree

import pytest

import petrijax as pj
from petrijax.model.expressions import quote


def texts_in(net):
    svg = ElementTree.fromstring(net._repr_mimebundle_()["image/svg+xml"])
    return {element.text for element in svg.iter("{http://www.w3.org/2000/svg}text")}


@pytest.mark.parametrize("odd", ['a"];x', "<script>", "&amp;", "\\N", "end\\", "Füllstand"])
def test_names_are_shown_as_written(odd):
    place, transition = f"p {odd}", f"t {odd}"
    net = pj.Net(
        name=odd,
        places={place: 9},
        transitions={transition: {"arcs": f"3 {quote(place)} ->", "rate": 1}},
    )
    assert {place, transition, "9"} <= texts_in(net)


def test_notation():
    dot = pj.example("tank_fspn").to_dot()
    assert dot.count("doublecircle") == 1
    assert dot.count('bgcolor="black"') == 8
    assert dot.count("odot") == 18


def test_delays_and_arcs_that_read_the_marking():
    net = pj.Net(
        places={"A": 2, "<B>": 0},
        transitions={
            "fixed": {"arcs": "A -> (A + 1)*`<B>`", "delay": "det(8)"},
            "general": {"arcs": "(A)*A ->", "delay": "gamma(2, 3)", "memory": "age"},
            "timed": {"arcs": "-> A", "inhibit": "(`<B>`)*A", "rate": 1},
        },
    ).with_rates({"fixed": 0.25})
    assert {"det(4)", "gamma(2, 3)", "age memory", "A + 1", "`<B>`"} <= {
        text.strip() for text in texts_in(net)
    }
    dot = net.to_dot()
    assert re.findall(r'width="12"(?: bgcolor="(.*?)")?', dot) == ["black", "#a6a6a6", ""]
    assert re.findall(r'(\w+ -> \w+).*arrowhead="normalnormal"', dot) == ["p0 -> t1"]


def test_a_toggle_switch_shows_its_laws_and_what_they_read():
    net = pj.Net(
        parameters={"decay": 1},
        places={"U": 0, "V": 0},
        transitions={
            "make_u": {"arcs": "-> U", "hazard": "9/(1 + V**2)"},
            "make_v": {"arcs": "-> V", "hazard": "9/(1 + U**2)"},
            "lose_u": {"arcs": "U ->", "rate": "decay", "servers": 2, "guard": "U > 1"},
            "lose_v": {"arcs": "V ->", "rate": "decay"},
        },
    ).with_rates({"lose_v": 0.5, "make_v": 2})
    captions = {"hazard 9/(1 + V**2)", "hazard 2 × (9/(1 + U**2))", "rate decay", "rate 0.5"}
    assert captions | {"servers 2", "[U > 1]"} <= texts_in(net)
    assert re.findall(r"(\w+ -> \w+).*dashed", net.to_dot()) == ["p1 -> t0", "p0 -> t1"]


def test_notebook_without_graphviz_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    assert "pip install pygraphviz" in pj.example("julvez")._repr_mimebundle_()["text/plain"]
