import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.support import central_difference

# With `deep` and `start` at 0 this is a plain choice between L and R. Otherwise tokens start in
# Pick, and may loop through Deep, where `never` is outranked. `flip` is linear: On holds one token.
ROUTED = pj.loads("""
parameters = { idle = 10, start = 0, deep = 0, go = 1 }
places = { Idle = "idle", Pick = "start", Deep = 0, L = 0, R = 0, On = 0, Made = 0 }
[transitions]
leave = { arcs = "Idle -> Pick", rate = "go" }
left = { arcs = "Pick -> L + Made", weight = 1 }
right = { arcs = "Pick -> R", weight = 3 }
down = { arcs = "Pick -> Deep", weight = "deep" }
again = { arcs = "Deep -> Pick", weight = 1, priority = 2 }
out = { arcs = "Deep -> R", weight = 2, priority = 2 }
never = { arcs = "Deep -> Idle", weight = 2, priority = 1 }
lb = { arcs = "L -> Idle", rate = 1 }
rb = { arcs = "R -> Idle", rate = 3 }
flip = { arcs = "-> On", inhibit = "On", rate = 2 }
flop = { arcs = "On ->", rate = 1 }
""")

# Three queues of the same capacity, by an inhibitor, a guard, and a choice at the door. Apart
# from them tokens come in pairs, and each joins Q by a weight that is linear in the marking.
QUEUES = pj.loads("""
parameters = { load = 4 }
places = { A = 0, B = 0, Door = 0, C = 0, Red = 3, Green = 2, Pick = 0, Q = 0 }
[transitions]
a = { arcs = "-> A", inhibit = "5 A", rate = "load" }
b = { arcs = "-> B", guard = "B <= 3 or B == 4", rate = "load" }
c = { arcs = "-> Door", rate = "load" }
admit = { arcs = "Door -> C", guard = "not C >= 5", weight = 1, priority = 2 }
refuse = { arcs = "Door ->", weight = 1 }
da = { arcs = "A ->", rate = 1 }
db = { arcs = "B ->", rate = 1 }
dc = { arcs = "C ->", rate = 1 }
come = { arcs = "-> 2 Pick", rate = 1 }
pass = { arcs = "Pick ->", weight = "Red" }
join = { arcs = "Pick -> Q", weight = "Green" }
clear = { arcs = "Red -> Green", rate = 1 }
stop = { arcs = "Green -> Red", rate = 2 }
leave = { arcs = "Q ->", rate = 2 }
""")


def without_made(net):
    tables = net.to_dict()
    del tables["places"]["Made"]
    tables["transitions"]["left"]["arcs"] = "Pick -> L"
    return pj.Net(**tables)


def test_immediate_transitions_share_by_weight_and_a_counter_is_infinite():
    result = pj.moments.steady(ROUTED.with_params(start=1, idle=9))
    expected = {"Idle": 20 / 3, "Pick": 0, "L": 5 / 3, "R": 5 / 3, "right": 5, "Made": np.inf}
    assert {name: result[name] for name in expected} == pytest.approx(expected)
    assert result.std["L"] == pytest.approx((10 * 1 / 6 * 5 / 6) ** 0.5)
    assert result.std["Made"] == np.inf


def test_a_counter_that_stops_keeps_its_total():
    result = pj.moments.steady(ROUTED.with_params(start=8, go=0))
    assert (result["Made"], result.std["Made"] ** 2) == pytest.approx((2, 8 * 1 / 4 * 3 / 4))


def test_chains_loops_and_priorities_are_exact_in_a_linear_net():
    net, times = ROUTED.with_params(idle=2, start=3, deep=5), [0, 0.3, 2]
    result, exact = pj.moments.transient(net, times), pj.exact.transient(without_made(net), times)
    assert_allclose(result.marking[:, :-1], exact.marking, atol=1e-7)
    assert_allclose(result.std.marking[:, :-1], exact.std.marking, atol=1e-7)
    assert_allclose(result.throughput, exact.throughput, atol=1e-7)


@pytest.mark.slow
def test_weights_that_read_the_marking_carry_its_noise():
    # Green is binomial, and the equations of Q's second moments are linear.
    chance, spread = 1 / 3, 5 * 1 / 3 * 2 / 3
    joint = 2 / 5 * spread / (3 + 2)
    pairs = chance**2 + spread / 25  # the mean of the chance squared
    result = pj.moments.steady(QUEUES)
    assert (result["Q"], result["join"]) == pytest.approx((chance, 2 * chance))
    assert result.covariance[5, 7] == pytest.approx(joint)
    # The noise within a pair is taken at the mean chance, which loses the spread's share of it.
    variance = chance + pairs / 2 + joint / 5
    assert result.std["Q"] ** 2 == pytest.approx(variance, abs=1.001 * spread / 25 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.5, 4, 20])
def test_gates_follow_erlangs_loss_system(load):
    counts = np.arange(6)
    chances = load**counts / np.cumprod(np.maximum(counts, 1))
    mean, square = (np.average(counts**power, weights=chances) for power in (1, 2))
    result = pj.moments.steady(QUEUES.with_params(load=load))
    for place in "ABC":
        assert result[place] == pytest.approx(mean, rel=0.05)
        assert result.std[place] == pytest.approx((square - mean**2) ** 0.5, rel=0.3)


@pytest.mark.slow
def test_gradient_by_a_weight_in_a_loop():
    def spread(deep):
        return pj.moments.steady(ROUTED.with_params(start=1, deep=deep)).std["L"]

    assert jax.grad(spread)(2.0) == pytest.approx(central_difference(spread, 2.0), rel=1e-5)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ('t = { arcs = "A ->", hazard = "2 if A > 1 else 1" }', "'t' has a condition or a round"),
        ('t = { arcs = "A + B ->", weight = 1 }', "'t' does not take exactly one token"),
        ('t = { arcs = "2 A ->", weight = 1 }', "'t' does not take exactly one token"),
        ('t = { arcs = "A ->", weight = 1, inhibit = "B" }', "'t' has a condition, so tokens may"),
        ('t = { arcs = "A -> A", weight = 1 }', "'t' leads to a loop"),
        ('t = { arcs = "A -> B", weight = "1 + B" }', "'t' reads 'B', which immediate firings"),
        ('t = { arcs = "A ->", rate = 1, guard = "floor(A / 2) > B" }', "'t' has a rounding"),
    ],
)
def test_what_is_not_covered_is_named(entries, message):
    net = pj.loads(f"places = {{ A = 3, B = 0 }}\ntransitions.{entries}")
    with pytest.raises(pj.AnalysisError, match=message):
        pj.moments.steady(net)


@pytest.mark.slow
def test_a_limit_that_only_the_normal_tail_leads_to_is_doubted():
    """One token at most gets in, but neither place is known to hold no more than that."""
    net = pj.loads("""
    places = { Out = 4, Left = 0, Right = 0 }
    [transitions]
    enter = { arcs = "Out -> Left", guard = "Left + Right < 1", rate = 1 }
    cross = { arcs = "Left -> Right", rate = 1 }
    back = { arcs = "Right -> Left", rate = 1 }
    """)
    with pytest.warns(UserWarning, match="seep past the inhibitors or guards of 'enter'"):
        pj.moments.steady(net)
