import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import petrijax as pj

SIDES = [
    ("A", "3"), ("A", "2.5"), ("k", "A"), ("A + 0.1", "3.1"), ("0.1*A", "0.3"), ("-2*A", "-5"),
    ("A/3", "r"), ("r*A", "k"), ("A*A", "5"), ("floor(A/2)", "1"), ("A", "B"), ("A + B", "k"),
    ("2*A - 4*B", "r"), ("A/2 + B", "C + k"), ("0.1*A + 0.2*B", "0.3"), ("A*B", "4"),
    ("min(A, B)", "2"), ("(A + B)/k", "1"), ("A", "r*B"), ("A/(A + B + C)", "0.5"), ("k", "3"),
    ("(A > 1) + (B > 1)", "1"), ("A if B else C", "2"), ("A - A", "0"),
]  # fmt: skip
GUARDS = [f"({a}) {op} ({b})" for a, b in SIDES for op in ("<", "<=", ">", ">=", "==", "!=")]
GUARDS += ["A", "not A", "A > 1 or B == 2 or not (C < 3 and k)"]


def net_with(*entries):
    transitions = {f"t{n}": {"arcs": "-> A", "rate": 1} | e for n, e in enumerate(entries)}
    places = dict.fromkeys("ABC", 0)
    net = pj.Net(parameters={"k": 3, "r": 0.7}, places=places, transitions=transitions)
    return net.compile().on_host()


NET = net_with({"inhibit": "3 A + B"}, *({"guard": guard} for guard in GUARDS))


def test_whole_markings_act_as_in_the_discrete_net():
    markings = np.array(list(itertools.product(range(7), repeat=3))).T
    assert_array_equal(NET.at(markings * 1.0, continuous=True).rates(), NET.at(markings).rates())


def test_ramps_are_continuous_and_between_0_and_1():
    line = np.array([[0], [5], [0.3]]) + np.array([[6], [-5], [4]]) * np.linspace(0, 1, 6001)
    gates = NET.at(line, continuous=True).gates()
    assert -1e-12 < gates.min() < gates.max() < 1 + 1e-12
    assert abs(np.diff(gates)).max() < 0.01


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"inhibit": "3 A + B"}, 0.75 * 0.5),
        ({"guard": "A < k"}, 0.75),
        ({"guard": "A <= 2.9"}, 0.75),
        ({"guard": "2*A > 5"}, 0.25),
        ({"guard": "A*A > 5"}, 0.25),
        ({"guard": "A == 2"}, 0.75),
        ({"guard": "A == 2.5"}, 0),
        ({"guard": "A + B >= k"}, 0.75),
        ({"guard": "(A + B)/k >= 1"}, 0.75),
        ({"guard": "A > B + 1"}, 0.75),
        ({"guard": "A > 2 and B"}, 0.25 * 0.5),
        ({"guard": "A > 2 or not B"}, 1 - 0.75 * 0.5),
    ],
)
def test_between_whole_markings(entry, expected):
    state = net_with(entry).at(np.array([2.25, 0.5, 0]), continuous=True)
    assert_allclose(state.rates(), [expected])
