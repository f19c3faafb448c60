"""Small nets of kinds that have tripped other tools."""

import pytest

import petrijax as pj
from tests.sim.nets import RETRIES, assert_agrees
from tests.support import CASES, label


def having(question):
    return pytest.mark.parametrize("case", [c for c in CASES if question in c], ids=label)


@having("steady")
def test_steady(case):
    assert_agrees(pj.sim.steady(pj.loads(case["model"]), key=0), case["steady"])


@having("transient")
def test_transient(case):
    expected = dict(case["transient"])
    estimate = pj.sim.transient(pj.loads(case["model"]), expected.pop("times"), key=0)
    assert_agrees(estimate, expected)


@having("error_names")
def test_a_timeless_loop_is_named(case):
    with pytest.raises(pj.AnalysisError, match=r"time cannot pass.*'step', 'back'"):
        pj.sim.steady(pj.loads(case["model"]), key=0)


def test_weights_and_hazards_may_read_the_marking():
    assert_agrees(pj.sim.steady(RETRIES, key=0), pj.exact.steady(RETRIES))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"speed": -1}, "'done' is negative"),
        ({"leave": -1}, "'out' is negative"),
        ({"crowding": -1, "retry": 0}, "'done' is negative or not finite"),
        ({"leave": 0, "retry": 0}, "'back', 'out'.*weight 0"),
        ({"leave": 0}, "time cannot pass.*'step', 'back'"),
        ({"bonus": 1e308}, "measure 'reward' is not finite"),
    ],
    ids=str,
)
def test_a_fault_is_named(params, message):
    error = pj.AnalysisError if "time cannot pass" in message else pj.ModelError
    with pytest.raises(error, match=message):
        pj.sim.steady(RETRIES.with_params(**params), key=0, max_events=100_000)


def test_a_net_without_transitions():
    estimate = pj.sim.steady(pj.Net(places={"P": 3}), key=0)
    assert estimate["P"] == 3
    assert estimate.throughput.shape == (0,)
