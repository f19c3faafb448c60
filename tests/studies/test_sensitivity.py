import pytest
from pytest import approx

import petrijax as pj

NET = pj.example("redundancy", failure=0.5, repair=2)


def methods(ranking):
    return {row["name"]: row["method"] for row in ranking.to_dict()["sensitivities"]}


@pytest.mark.parametrize("engine", ["exact", "fluid"])
def test_elasticities_are_ranked(engine):
    # down = n × failure / (failure + repair)
    ranking = pj.sensitivities(NET, "down", engine=engine)
    assert ranking.value == approx(0.6)
    assert ranking.elasticities == approx({"n": 1, "failure": 0.8, "repair": -0.8, "need": 0})
    assert ranking.derivatives["repair"] == approx(-0.24)
    assert list(ranking.elasticities)[::3] == ["n", "need"]
    assert ranking.stderr is None


def test_parameters_of_conditions_and_tokens_get_differences():
    ranking = pj.sensitivities(NET, "available", parameters=["need", "n"])
    assert ranking.derivatives == approx({"need": -3 * 0.8 * 0.2**2, "n": 0.2**3 - 0.2**4})
    assert methods(ranking) == {"need": "difference from 1 to 2", "n": "difference from 3 to 4"}


def test_a_step_that_fails_is_taken_the_other_way_or_explained():
    assert methods(pj.sensitivities(NET, "up", parameters="n", max_states=4)) == {
        "n": "difference from 2 to 3"
    }
    rigid = pj.Net(parameters={"share": 0.5}, places={"A": "2*share"}, transitions={})
    assert "whole number" in methods(pj.sensitivities(rigid, "A"))["share"]


def test_rates_that_no_parameter_governs_go_by_their_transition():
    ranking = pj.sensitivities(NET.with_rates({"mend": 1.5}), "down")
    assert ranking.elasticities == approx({"n": 1, "failure": 0.75, "mend": -0.75, "need": 0})
    with pytest.raises(pj.ModelError, match="with_rates replaced"):
        pj.sensitivities(NET.with_rates({"mend": 1.5}), "down", parameters="repair")


def test_reliability_at_a_time():
    # All three are needed, so R(t) = exp(-3 × failure × t).
    ranking = pj.sensitivities(NET, "reliability", up="up >= 3", time=2, parameters="failure")
    assert ranking.elasticities == approx({"failure": -3})


def test_simulation_agrees_within_its_errors():
    ranking = pj.sensitivities(NET, "down", engine="sim", time=10)
    for name, exact in {"failure": 0.8, "repair": -0.8, "n": 1}.items():
        assert 0 < ranking.stderr[name] < 0.15
        # Student's t with 7 degrees of freedom passes 6 once in 2,000 times.
        assert abs(ranking.elasticities[name] - exact) < 6 * ranking.stderr[name]


def test_a_quantity_of_zero_has_derivatives_only():
    ranking = pj.sensitivities(NET.with_params(failure=0), "down", parameters=["failure", "repair"])
    assert ranking.derivatives == approx({"failure": 1.5, "repair": 0})
    assert "no elasticities" in repr(ranking)


def test_refusals():
    with pytest.raises(pj.ModelError, match="did you mean 'down'"):
        pj.sensitivities(NET, "dwon")
    with pytest.raises(pj.ModelError, match="one number"):
        pj.sensitivities(NET, "down", time=[1, 2])
    with pytest.raises(pj.AnalysisError, match="mttf is inf"):
        pj.sensitivities(NET, "mttf", up="up >= 0")
