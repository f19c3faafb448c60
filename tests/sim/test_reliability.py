import numpy as np
import pytest

import petrijax as pj
from tests.sim.nets import assert_agrees
from tests.support import CASES, REFERENCE, example_of, label

FIGURES = ("availability", "unavailability", "mttf", "mut", "mdt", "mtbf")
PAIR = pj.example("redundancy", n=2, failure=0.5, repair=2)


@pytest.mark.parametrize("entry", REFERENCE["reliability"][:3], ids=label)
def test_reference(entry):
    estimate = pj.sim.reliability(example_of(entry), entry["up"], key=0)
    assert_agrees(estimate, {name: entry[name] for name in FIGURES})


@pytest.mark.parametrize("case", [c for c in CASES if "reliability" in c], ids=label)
def test_cases(case):
    expected = dict(case["reliability"])
    estimate = pj.sim.reliability(pj.loads(case["model"]), expected.pop("up"), key=0)
    assert_agrees(estimate, expected)


def test_curves_agree_with_the_exact_engine():
    times = [0, 1, 10]
    estimate = pj.sim.reliability(PAIR, "available", times, key=0)
    assert_agrees(estimate, pj.exact.reliability(PAIR, "available", times))
    low, high = estimate.interval("reliability")
    assert np.all((low >= 0) & (low < high) & (high <= 1))


def test_a_short_horizon_does_not_cut_the_mttf_short():
    estimate = pj.sim.reliability(PAIR, "available", key=0, horizon=0.1)
    assert_agrees(estimate, {"mttf": (3 * 0.5 + 2) / (2 * 0.5**2)})


@pytest.mark.parametrize("failure", [1e-9, 0])
def test_no_failure_seen_is_no_certain_zero(failure):
    with pytest.raises(pj.AnalysisError, match=r"saw no failure.*rare=True"):
        pj.sim.reliability(PAIR.with_params(failure=failure), "available", key=0, max_events=5000)


def test_a_system_that_is_never_up():
    estimate = pj.sim.reliability(PAIR.with_params(need=3), "available", key=0)
    assert (estimate.availability, estimate.mttf, estimate.mdt) == (0, 0, np.inf)


def test_a_wrong_condition_suggests_a_name():
    with pytest.raises(pj.ModelError, match="did you mean 'available'"):
        pj.sim.reliability(PAIR, "availabel", key=0)
