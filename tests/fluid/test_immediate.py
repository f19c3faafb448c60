"""Inhibitors, guards and immediate transitions. Each net holds several, to compile once."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.fluid.nets import only

CHAINS = pj.loads("""
[places]
Q = 0
Idle = 10
Pick = 0
L = 0
R = 0
Think = 10
Wait = 0
Free = 2
Busy = 0
Other = 0
[transitions]
inhibited = { arcs = "-> Q", inhibit = "3 Q", rate = 0 }
guarded = { arcs = "-> Q", guard = "Q < 3", rate = 0 }
leave = { arcs = "Q ->", rate = 0 }
go = { arcs = "Idle -> Pick", rate = 0 }
left = { arcs = "Pick -> L", weight = 1 }
right = { arcs = "Pick -> R", weight = 3 }
first = { arcs = "Pick -> L", inhibit = "2 L", weight = 0, priority = 2 }
biased = { arcs = "Pick -> L", guard = "Pick > 0", weight = "Pick*R" }
lb = { arcs = "L -> Idle", rate = 0 }
rb = { arcs = "R -> Idle", rate = 0 }
ask = { arcs = "Think -> Wait", rate = 0 }
seize = { arcs = "Wait + Free -> Busy", weight = 1 }
done = { arcs = "Busy -> Think + Free", rate = 0 }
ask_other = { arcs = "Think -> 2 Other", rate = 0 }
rival = { arcs = "2 Other + Free -> Busy", weight = 3 }
urgent = { arcs = "2 Other + Free -> Busy", weight = 0, priority = 2 }
""")
CHOICE = {"go": 1, "left": 1, "right": 3, "lb": 1, "rb": 3}
JOIN = {"ask": 1, "seize": 1, "done": 1}

LOOPS = pj.loads("""
places = { A = 4, B = 0, Out = 0, Stock = 5, Shelf = 0, Spill = 0, Heap = 0, Bins = 2 }
[transitions]
on = { arcs = "A -> B", weight = 1 }
again = { arcs = "B -> A", weight = 9 }
out = { arcs = "B -> Out", weight = 1 }
back = { arcs = "Out -> A", rate = 1 }
shelve = { arcs = "Stock -> Shelf", inhibit = "2 Shelf", weight = 1, priority = 2 }
spill = { arcs = "Stock -> Spill", weight = 1 }
sell = { arcs = "Shelf ->", rate = 1 }
sweep = { arcs = "Spill -> Heap", rate = 0 }
pack = { arcs = "Heap + Bins ->", weight = 1 }
""")


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("speeds", "expected"),
    [
        ({"inhibited": 2, "leave": 0.5}, {"Q": 2.4, "inhibited": 1.2}),
        ({"guarded": 2, "leave": 0.5}, {"Q": 2.4, "guarded": 1.2}),
        (CHOICE, {"Idle": 20 / 3, "Pick": 0, "L": 5 / 3, "R": 5 / 3, "right": 5}),
        (JOIN, {"Think": 2, "Wait": 6, "Free": 0, "seize": 2}),
        (JOIN | {"done": 9}, {"Think": 9, "Wait": 0, "Free": 1, "seize": 9}),
        # A rare branch with a slow return holds as much as the rest.
        (CHOICE | {"left": 3e-9, "lb": 1e-9}, {"L": 30 / 7, "R": 10 / 7}),
        # The higher priority fills L to its inhibitor's weight, and the rest overflows.
        (CHOICE | {"left": 0, "first": 1}, {"L": 2, "R": 1.5, "first": 2, "right": 4.5}),
        # Weight and guard see the token in Pick, so the shares are R : 1.
        (CHOICE | {"left": 0, "biased": 3}, {"L": 3, "R": 1, "biased": 3}),
        (JOIN | {"ask_other": 3, "rival": 3}, {"Free": 0, "seize": 0.5, "rival": 1.5}),
        # Here the rival would get more than comes to it, and so leaves the rest.
        (JOIN | {"ask_other": 1, "rival": 3}, {"Other": 0, "Wait": 7, "seize": 1, "rival": 1}),
        (JOIN | {"ask_other": 9, "urgent": 1}, {"Other": 0, "seize": 0.2, "urgent": 1.8}),
    ],
)
def test_steady_states_in_any_time_unit(speeds, expected, unit):
    result = pj.fluid.steady(CHAINS, only(CHAINS, **speeds) * unit)
    for name, value in expected.items():
        found = result[name] / (unit if name in CHAINS.transitions else 1)
        assert found == pytest.approx(value, rel=1e-6, abs=1e-12)
    assert result["Free"] + result["Busy"] == pytest.approx(2, rel=1e-12)


def test_the_gradient_by_a_weight():
    def mean_rework(scrap):  # The machine never stops, so 0.3 rework = scrap.
        return pj.fluid.steady(pj.example("rework").with_params(scrap=scrap))["rework"]

    assert jax.grad(mean_rework)(0.1) == pytest.approx(1 / 0.3)


@pytest.mark.slow
def test_a_vanishing_start_and_a_loop():
    result = pj.fluid.transient(LOOPS, [0, 1])
    assert_allclose(result.marking[0], [0, 0, 4, 0, 2, 3, 0, 2], atol=1e-6)
    assert_allclose(result.marking[1], [0, 0, 4, 0, 2 / np.e, 3, 0, 2], atol=1e-6)
    assert_allclose(result.throughput[:, :4], [[40, 36, 4, 4]] * 2, rtol=1e-5)


@pytest.mark.slow
def test_a_gate_lets_tokens_through_as_it_opens():
    result = pj.fluid.transient(LOOPS, [1, 2.5], {"spill": 0})
    assert_allclose(result["Stock"], [1, 0], atol=1e-6)
    assert_allclose(result["Shelf"], [2, 2 / np.e], rtol=1e-6)
    assert_allclose(result["shelve"], [2, 0], atol=1e-6)


def test_a_join_changes_the_input_that_it_empties():
    # Until the two bins are full, at t = log(3), no spill waits.
    result = pj.fluid.transient(LOOPS, [1, 1.2], {"sweep": 1})
    swept = -3 * np.expm1(-result.times)
    assert_allclose(result["Heap"], [0, swept[1] - 2], rtol=1e-6, atol=1e-12)
    assert_allclose(result["pack"], [3 - swept[0], 0], rtol=1e-6, atol=1e-9)


def test_a_timeless_trap_is_named():
    with pytest.raises(pj.AnalysisError, match=r"'on' fires without end.*timeless trap"):
        pj.fluid.transient(LOOPS, [0, 1], {"out": 0})
