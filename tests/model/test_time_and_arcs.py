from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj
from petrijax.model.boundedness import may_grow
from petrijax.model.firing import fire


def net_with(arcs, **keys):
    transitions = {"move": {"arcs": arcs, "rate": 1, **keys}}
    return pj.Net(parameters={"b": 3}, places={"A": 5, "B": 0}, transitions=transitions)


@pytest.mark.parametrize("xp", [np, jnp])
def test_weights_are_all_read_before_the_firing(xp):
    net = net_with("(min(A, b))*A -> (min(A, b))*B + (B)*B", inhibit="(A + 1)*B")
    markings = xp.array([[7, 2, 0, 1], [1, 0, 0, 2]])
    compiled = net.compile().on_host() if xp is np else net.compile()
    assert compiled.at(markings).rates().tolist() == [[2, 1, 1, 0]]
    after = fire(net.wiring, markings[:, :3], xp.zeros(3, int))
    assert after.tolist() == [[4, 0, 0], [5, 2, 0]]
    assert pj.Net(**net.to_dict()).declaration == net.declaration


def test_an_invalid_weight_counts_only_where_its_transition_is_enabled():
    net = net_with("(A/2 - 1)*A -> B", guard="A > 0")
    rates = net.compile().at(np.array([[0, 1, 3, 4], [0] * 4])).rates()
    np.testing.assert_equal(np.asarray(rates), [[0, np.nan, np.nan, 4]])


def test_weights_that_read_the_marking_are_not_taken_for_constants():
    assert not may_grow(net_with("(A)*A -> (A)*B").wiring).any()
    assert may_grow(net_with("A -> A + (B)*B").wiring).tolist() == [False, True]
    with pytest.raises(pj.AnalysisError, match="'move' has an arc weight that reads the marking"):
        _ = net_with("(A)*A ->").incidence


@pytest.mark.parametrize(
    ("arcs", "cause"), [("A B ->", "or '->' here: 'A' is a place"), ("(time)*A ->", "but not time")]
)
def test_wrong_weights_name_their_transition(arcs, cause):
    with pytest.raises(pj.ModelError, match=f"'move'.*{cause}"):
        net_with(arcs)


def test_a_name_of_the_net_wins_over_the_clock():
    measures = {"own": "time", "clock": "mod(time(), 24) + tanh(0)"}
    net = pj.Net(parameters={"time": 7}, places={"A": 1}, measures=measures)
    compiled = replace(net.compile(), time=np.array([1.0, 50]))
    assert compiled.at(net.marking[:, None]).measures().tolist() == [[7, 7], [1, 2]]
    assert net.wiring.readers_of_time == ("measure 'clock'",)
