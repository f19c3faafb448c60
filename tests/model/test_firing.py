"""The meaning of a firing, which every engine takes from the model."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import petrijax as pj
from petrijax.model.firing import enabling, fire, invalid, weightless

NET = pj.loads("""
places = { A = 1, B = 0 }
[transitions]
timed = { arcs = "2 A -> B", hazard = "2 - B", inhibit = "4 B" }
low = { arcs = "B -> A", weight = "B - 1", guard = "A == 0" }
high = { arcs = "3 B ->", weight = 1, priority = 2, guard = "A < 2" }
""")
GRID = np.array([*itertools.product(range(4), range(5))]).T
STATE = NET.compile().on_host().at(GRID)


@pytest.mark.parametrize("transitions", [3, 40])
def test_firing_adds_a_column_of_the_incidence_matrix(transitions):
    pre, post = np.random.default_rng(0).integers(0, 3, (2, 4, transitions))
    net = pj.Net.from_matrices(pre, post, [0] * 4, [1] * transitions)
    fired = np.array([*range(transitions), np.inf, np.nan], np.float32)
    before = np.zeros((4, len(fired)), np.int32)
    after = jax.jit(fire, static_argnums=0)(net.wiring, before, fired)
    np.testing.assert_array_equal(after, np.pad(post - pre, ((0, 0), (0, 2))))
    np.testing.assert_array_equal(fire(net.wiring, pre, np.arange(transitions)), post)


def test_enabling_is_the_same_as_a_condition():
    conditions = [STATE.holds(enabling(rule, NET.wiring)) for rule in NET.wiring.rules]
    np.testing.assert_array_equal(conditions, STATE.enablings())


def test_a_transition_yields_only_to_higher_rivals():
    timed, low, high = NET.wiring.rules
    is_outranked = STATE.outranking([high])
    assert not is_outranked(high).any()
    for rule in timed, low:
        np.testing.assert_array_equal(is_outranked(rule), STATE.enabled(high))
    assert not STATE.outranking([low])(low).any()


def test_the_markings_in_which_no_transition_can_be_chosen():
    intensities = STATE.intensities()
    assert GRID.T[invalid(intensities)[0]].tolist() == [[2, 3], [3, 3]]
    assert GRID.T[weightless(STATE, intensities).any(axis=0)].tolist() == [[0, 1]]
    assert invalid(np.array([0, np.nan, np.inf, 1e308])).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    "ask",
    [
        pj.exact.steady,
        lambda net: pj.exact.reliability(net, "A > 0"),
        pj.fluid.steady,
        pj.moments.steady,
        lambda net: pj.sim.steady(net, key=0),
        lambda net: pj.sim.transient(net, [1], key=0),
        lambda net: pj.sim.paths(net, [1], key=0),
        lambda net: pj.sim.reliability(net, "A > 0", key=0),
        lambda net: pj.sim.reliability(net, "A > 0", key=0, rare=True),
    ],
)
def test_every_engine_refuses_a_kind_of_transition_that_it_does_not_know(ask):
    net = pj.Net(places={"A": 1}, transitions={"wait": {"arcs": "A ->", "rate": 1}})
    novel = net.declaration.transitions[0]._replace(kind="novelty")
    object.__setattr__(
        net, "declaration", dataclasses.replace(net.declaration, transitions=(novel,))
    )
    with pytest.raises(pj.AnalysisError, match="'wait' has a novelty"):
        ask(net)
