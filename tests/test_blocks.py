import itertools
from math import comb, factorial, prod

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom, poisson

import petrijax as pj
from petrijax.blocks import active, passive, serve

FAILURE, REPAIR = 0.3, 1.1
TIMES = np.array([0.5, 2.0, 7.0])
COUNTS, FAILURES, REPAIRS = {"a": 2, "b": 3}, {"a": 0.2, "b": 0.5}, {"a": 1.0, "b": 0.7}
LINE = pj.Net(
    places={"idle": 2, "busy": 0},
    transitions={
        "start": {"arcs": "idle -> busy", "rate": 1},
        "work": {"arcs": "busy -> idle", "rate": 2},
    },
)


def reliability(block, times=None):
    return pj.exact.reliability(block, "available", times)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 1), (5, 3)])
def test_blocks_without_repair(n, k):
    result = reliability(active(n, k, failure=FAILURE), TIMES)
    assert_allclose(result.reliability, binom.sf(k - 1, n, np.exp(-FAILURE * TIMES)))
    assert_allclose(result.mttf, sum(1 / (i * FAILURE) for i in range(k, n + 1)))
    assert result.availability == 0
    result = reliability(passive(n, k, failure=FAILURE), TIMES)
    assert_allclose(result.reliability, poisson.cdf(n - k, k * FAILURE * TIMES))
    assert_allclose(result.mttf, (n - k + 1) / (k * FAILURE))


@pytest.mark.parametrize("crews", [None, 1, 2])
@pytest.mark.parametrize("build", [active, passive])
def test_repairable_blocks_are_birth_and_death_chains(build, crews):
    n, k = 5, 2
    fails = [FAILURE * min(n - down, n if build is active else k) for down in range(n)]
    mends = [REPAIR * min(down + 1, crews or n) for down in range(n)]
    weights = np.cumprod([1, *np.divide(fails, mends)])
    result = reliability(build(n, k, failure=FAILURE, repair=REPAIR, crews=crews))
    assert_allclose(result.availability, weights[: n - k + 1].sum() / weights.sum())
    steps = [weights[: down + 1].sum() / (weights[down] * fails[down]) for down in range(n - k + 1)]
    assert_allclose(result.mttf, sum(steps))


def test_a_tiny_unavailability_keeps_its_digits():
    result = reliability(active(4, failure=1e-5, repair=1))
    assert_allclose(result.unavailability, (1e-5 / (1 + 1e-5)) ** 4, rtol=1e-10)
    assert_allclose(result.mdt, 1 / 4, rtol=1e-10)


@pytest.mark.parametrize("crews", [None, 1, 2])
def test_classes_with_shared_crews_have_a_product_form(crews):
    def weight(downs):
        waiting = prod(i / min(i, crews or i) for i in range(1, sum(downs) + 1))
        return waiting * prod(
            comb(COUNTS[kind], down) * (FAILURES[kind] / REPAIRS[kind]) ** down
            for kind, down in zip(COUNTS, downs, strict=True)
        )

    states = list(itertools.product(range(3), range(4)))
    expected = sum(weight(each) for each in states if sum(each) <= 2) / sum(map(weight, states))
    block = active(COUNTS, 3, failure=FAILURES, repair=REPAIRS, crews=crews)
    assert_allclose(reliability(block).availability, expected)


@pytest.mark.parametrize("priority", [False, True])
@pytest.mark.parametrize("build", [active, passive])
def test_equal_classes_act_as_one(build, priority):
    options = {"failure": FAILURE, "repair": REPAIR, "crews": 2}
    split = reliability(build({"a": 1, "b": 2, "c": 2}, 2, priority=priority, **options))
    whole = reliability(build(5, 2, **options))
    assert_allclose([split.availability, split.mttf], [whole.availability, whole.mttf])


def test_the_first_class_does_not_wait_for_a_crew_with_priority():
    block = active(COUNTS, failure=FAILURES, repair=REPAIRS, crews=1, priority=True)
    weights = [0.2**down / factorial(2 - down) for down in range(3)]
    assert_allclose(pj.exact.steady(block)["down_a"], np.average(range(3), weights=weights))


def test_classes_with_their_own_needs_and_crews_are_in_series():
    needs = {"a": 1, "b": 2}
    block = passive(COUNTS, needs, failure=FAILURES, repair=REPAIRS, crews={"b": 1})
    first = reliability(passive(2, 1, failure=0.2, repair=1.0))
    second = reliability(passive(3, 2, failure=0.5, repair=0.7, crews=1))
    assert_allclose(reliability(block).availability, first.availability * second.availability)


def test_unequal_spares_add_their_lives():
    assert_allclose(reliability(passive(COUNTS, failure=FAILURES)).mttf, 2 / 0.2 + 3 / 0.5)


def test_rates_may_be_traced():
    def availability(repair):
        return reliability(active(1, failure=FAILURE, repair=repair)).availability

    assert_allclose(jax.grad(availability)(REPAIR), FAILURE / (FAILURE + REPAIR) ** 2)


def test_the_workshop_is_a_line_and_a_block():
    example = pj.example("workshop", k=2)
    line = pj.Net.from_matrices(
        example.pre[:9, :5], example.post[:9, :5], example.marking[:9], np.ones(5)
    )
    names = {"up": "P10", "down": "P11", "fail": "T6", "mend": "T7"}
    built = serve(line, "T3", active(3, failure=0.015, repair=0.1, rename=names))
    assert built.names == example.names
    for part in ("pre", "post", "marking", "rates"):
        assert_array_equal(getattr(built, part), getattr(example, part))
    assert built.to_dict()["measures"] == example.to_dict()["measures"]


@pytest.mark.parametrize(
    "block",
    [
        passive(3, 2, failure=FAILURE, repair=REPAIR, crews=1),
        active(COUNTS, 3, failure=FAILURES, repair=REPAIRS, crews=1),
        active(COUNTS, {"a": 1, "b": 2}, failure=FAILURES, repair=REPAIRS),
        pj.example("redundancy", need=2, failure=FAILURE, repair=REPAIR),
    ],
)
def test_serving_stops_the_transition_but_leaves_the_block_as_it_was(block):
    net = serve(LINE, "work", block)
    alone, served = reliability(block), reliability(net)
    assert_allclose([served.availability, served.mttf], [alone.availability, alone.mttf])
    state = net.compile().on_host().at(pj.exact.chain(net).markings.T)
    can_work = (state.marking[1] > 0) & (state.measures()[0] == 1)
    assert_array_equal(state.enablings()[1], can_work)


def test_two_named_blocks_serve_one_net():
    net = serve(LINE, "start", active(1, failure=1, repair=3, name="feed pump"))
    net = serve(net, ["start", "work"], active(1, failure=1, repair=1, name="motor"))
    result = pj.exact.reliability(net, "`feed pump_available` and motor_available")
    assert_allclose(result.availability, 3 / 4 / 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: active(2, 3, failure=1), "k must be a whole number, from 1 to n = 2"),
        (lambda: active(2.5, failure=1), "n must be a whole number"),
        (lambda: active({}, failure=1), "at least one class"),
        (lambda: active(2, failure=-1), "'fail'.*not negative"),
        (lambda: active(2, failure=1, crews=1), "give repair="),
        (lambda: active(2, failure=1, repair=1, crews=0), "crews must be a whole number"),
        (lambda: active(COUNTS, failure={"a": 1}), "failure of class 'b' is missing"),
        (lambda: active(COUNTS, failure=1, repair={"c": 1}), "no class 'c'"),
        (lambda: active(2, failure=1, rename={"upp": "x"}), "did you mean 'up'"),
        (lambda: active(2, failure=1, rename={"up": "down"}), "two parts.*'down'"),
        (lambda: serve(LINE, "wrok", active(2, failure=1)), "did you mean 'work'"),
        (lambda: serve(active(1, failure=1), "fail", active(2, failure=1)), "name= or rename="),
        (lambda: serve(LINE, "work", pj.example("julvez")), "up >= k"),
    ],
)
def test_wrong_arguments_are_named(build, message):
    with pytest.raises(pj.ModelError, match=message):
        build()
