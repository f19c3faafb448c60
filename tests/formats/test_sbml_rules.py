"""SBML beyond whole molecules and one-way reactions, against closed forms."""

import math

import numpy as np
import pytest

import petrijax as pj
from petrijax.cli.startup import choose_engine
from tests.formats.kinetic import sbml, solved

E = math.e
DECAY = {"decay": "A -> : A*cell"}
FIXED = {"initialConcentration": 0.25, "boundaryCondition": "true"}

# Each file, with values at time 1.
CASES = {
    "fractional amount": (sbml({"A": 0.3}, DECAY, size=2), {"A": 0.3 / E}),
    "fractional and negative stoichiometry": (
        sbml({"A": 1, "B": 0, "C": 0}, {"r": "A -> 0.25 B + -2 C: A"}),
        {"B": (1 - 1 / E) / 4, "C": -2 * (1 - 1 / E)},
    ),
    "assigned stoichiometry": (
        sbml({"A": 0}, {"r": "-> n A: n"}, {"k": 3}, initial={"n": "k/2"}),
        {"A": 2.25},
    ),
    "conversion factor": (
        sbml({"A": {"initialAmount": 0, "conversionFactor": "k"}}, {"r": "-> 2 A: 1"}, {"k": 0.1}),
        {"A": 0.2},
    ),
    "one-way law that is negative": (sbml({"A": 0.5}, {"r": "A -> : A - 2"}), {"A": 2 - 1.5 / E}),
    "rules out of order": (
        sbml({"A": 4, "B": {}}, DECAY, {"p": None}, 2, assigned={"B": "p + time", "p": "3*A"}),
        {"p": 6 / E, "B": 2 * (6 / E + 1)},
    ),
    "rate rule below zero": (sbml(parameters={"v": 1}, rates={"v": "-2 - v"}), {"v": 3 / E - 2}),
    "rate rule on a concentration": (sbml({"A": 4}, size=2, rates={"A": "3"}), {"A": 10}),
    "growing compartment": (
        sbml(
            {"A": 4, "B": 4, "C": FIXED}, {"r": "A -> : A"}, size=2, rates={"cell": "1", "B": "1"}
        ),
        {"cell": 3, "A": 4 * 2 / 3, "B": 9, "C": 0.5},
    ),
    "assigned compartment": (
        sbml({"A": {"initialConcentration": 3}}, {"r": "A -> : A"}, assigned={"cell": "2 + time"}),
        {"A": 4},
    ),
    "initial assignments that read species, rules and reactions": (
        sbml(
            {"A": 3, "B": {}},
            {"r": "-> B: k"},
            {"k": None, "p": None},
            2,
            assigned={"p": "2*A + time"},
            initial={"k": "p", "B": "r + 1"},
        ),
        {"B": 11},
    ),
    "a reaction's rate in a rule": (
        sbml({"A": 1}, DECAY, {"p": 0}, rates={"p": "decay"}),
        {"p": 1 - 1 / E},
    ),
    "rules alone": (sbml(parameters={"p": 0}, assigned={"p": "2*time"}), {"p": 2}),
    "a parameter called time": (
        sbml({"A": 0}, {"r": "-> A: T*time"}, {"T": 4})
        .replace("> T <", ">time<")
        .replace('"T"', '"time"'),
        {"A": 2},
    ),
    "infinity, and an unused parameter with no value": (
        sbml({"A": 0}, {"r": "-> A: piecewise(2, time < end, 0)"}, {"end": "INF", "idle": None}),
        {"A": 2},
    ),
}


@pytest.mark.parametrize(("text", "expected"), CASES.values(), ids=CASES)
def test_rate_equation_and_its_toml(text, expected, tmp_path):
    net = pj.loads(text)
    pj.save(net, tmp_path / "net.toml")
    assert pj.load(tmp_path / "net.toml").to_dict() == net.to_dict()
    found = solved(net, 1)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-8)


FUNCTIONS = {
    "sin(x) + 2*cos(x) + 3*tan(x)": math.sin(0.6) + 2 * math.cos(0.6) + 3 * math.tan(0.6),
    "sec(x) + 2*csc(x) + 3*cot(x)": 1 / math.cos(0.6) + 2 / math.sin(0.6) + 3 / math.tan(0.6),
    "sinh(x) + 2*cosh(x) + 3*tanh(x)": math.sinh(0.6) + 2 * math.cosh(0.6) + 3 * math.tanh(0.6),
    "sech(x) + 2*csch(x) + 3*coth(x)": 1 / math.cosh(0.6) + 2 / math.sinh(0.6) + 3 / math.tanh(0.6),
    "arcsin(-x) + 2*arccos(-x) + arctan(x)": math.asin(-0.6) + 2 * math.acos(-0.6) + math.atan(0.6),
    "arccsc(1/x) + 2*arcsec(-1/x)": math.asin(0.6) + 2 * math.acos(-0.6),
    "arccot(x)": math.atan(1 / 0.6),
    "arcsinh(-x) + 2*arccosh(1/x)": math.asinh(-0.6) + 2 * math.acosh(1 / 0.6),
    "arctanh(x) + 2*arcsech(x)": math.atanh(0.6) + 2 * math.acosh(1 / 0.6),
    "arccsch(-x) + 2*arccoth(1/x)": math.asinh(-1 / 0.6) + 2 * math.atanh(0.6),
    "factorial(10*x) + factorial(0)": 721,
    "xor(x > 0, x > 1) + 2*xor(true, true, x > 0) + 4*implies(x > 0, false)": 3,
}


@pytest.mark.parametrize(("formula", "value"), FUNCTIONS.items())
def test_functions(formula, value):
    net = pj.loads(sbml({"A": 0}, parameters={"x": 0.6, "p": 0}, assigned={"p": formula}))
    assert net.compile().on_host().at(net.marking).measures()[0] == pytest.approx(value)


def reversible(law, arcs="A -> B"):
    parameters = {"k": 2, "minus": -1, "flux": None}
    return pj.loads(
        sbml(
            {"A": 3, "B": 1},
            {"r": f"{arcs}: {law}"},
            parameters,
            reversible=True,
            assigned={"flux": "k*A - B"},
            functions={"f": "lambda(x, y, x - y)"},
        )
    )


@pytest.mark.parametrize(
    ("law", "arcs", "rates"),
    [
        ("cell*(k*A - B)", "A -> B", [6, 1]),
        ("-B + f(A, B/k)", "A -> B", [3, 1.5]),
        ("k*(A - B/4)/(1 + A + B)", "A -> B", [1.2, 0.1]),
        ("k*A + minus*B", "A -> B", [6, 1]),
        ("3*flux", "A -> B", [18, 3]),
        ("k*A*(A - 1)/2 - B", "2 A -> B", [6, 1]),
        ("piecewise(A - B, k > 1, 0)", "A -> B", [3, 1]),
        ("k - B", "-> B", [2, 1]),
        ("k*A", "A -> B", [6]),
    ],
)
def test_plain_difference_is_split(law, arcs, rates):
    net = reversible(law, arcs)
    assert net.transitions == (("r_forward", "r_reverse") if rates[1:] else ("r",))
    assert net.compile().on_host().at(net.marking).rates().tolist() == pytest.approx(rates)


def test_split_reaction_has_the_binomial_law_and_keeps_its_id():
    result = pj.exact.steady(reversible("k*A - B"))
    assert result["B"] == pytest.approx(8 / 3)
    assert result.std["B"] ** 2 == pytest.approx(8 / 9)
    assert result["r"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("law", ["ln(A/B)", "k*A*(4 - B)", "(A - B)*(k - B)", "k*A - 1"])
def test_other_reversible_law_is_only_continuous(law):
    net = reversible(law)
    assert net.to_dict()["transitions"]["r"].keys() == {"arcs", "net_rate"}
    for engine, options in (pj.exact, {}), (pj.sim, {"key": 0}), (pj.moments, {}):
        with pytest.raises(pj.AnalysisError, match=r"'r' is reversible.*pj\.fluid"):
            engine.transient(net, [1], **options)


@pytest.mark.parametrize(
    ("case", "cause"),
    [("fractional amount", "'A' does not start"), ("conversion factor", "'A' has the weight 0.2")],
)
def test_fractions_are_refused_by_name_where_tokens_count(case, cause, tmp_path):
    net = pj.loads(CASES[case][0])
    for engine, options in (pj.exact, {}), (pj.sim, {"key": 0}), (pj.moments, {}):
        for question, times in (engine.steady, []), (engine.transient, [[1]]):
            with pytest.raises(pj.AnalysisError, match=cause):
                question(net, *times, **options)
    for name in ("net.pnml", "net.pnpro"):
        with pytest.raises(pj.ModelError, match=f"{cause}.*TOML"):
            pj.save(net, tmp_path / name)
    assert "A" in net.to_dot()


def test_fixed_concentration_leaves_the_stochastic_meaning():
    net = pj.loads(sbml({"A": 1, "S": FIXED}, {"r": "A + S -> : A*S"}))
    result = pj.exact.transient(net, [4])
    np.testing.assert_allclose([result["A"][0], result["S"][0]], [1 / E, 0.25], rtol=1e-6)


def test_pairs_of_whole_molecules_are_a_net_of_tokens():
    def is_kinetic(amount):
        return pj.loads(sbml({"A": amount}, {"r": "2 A -> : A*(A - 1)/2"})).wiring.is_kinetic

    assert (is_kinetic(4), is_kinetic(4.5)) == (False, True)


def test_default_engine():
    def engine(text, **options):
        return choose_engine(pj.loads(text), None, 0, **options)[0]

    assert engine(sbml({"A": 3}, DECAY)) == "exact"
    assert {engine(text) for text, _ in CASES.values()} == {"fluid"}
    assert engine(CASES["rules out of order"][0], horizon=5) == "sim"
    assert engine(CASES["rules out of order"][0], is_stochastic=True) == "exact"


@pytest.mark.parametrize(
    ("formulas", "cause"),
    [
        ({"assigned": {"p": "delay(A, 1)"}}, "does not support SBML delays"),
        ({"assigned": {"n": "time"}}, "does not support stoichiometry that changes"),
        ({"assigned": {"p": "r"}}, "defined by each other"),
        ({"initial": {"A": "p", "p": "A"}}, "defined by each other"),
        ({"assigned": {"p": "1"}, "rates": {"p": "1"}}, "'p' has an assignment rule"),
        ({"rates": {"pp": "1"}}, "unknown name 'pp'; did you mean 'p'"),
    ],
)
def test_refusals(formulas, cause):
    with pytest.raises(pj.ModelError, match=cause):
        pj.loads(sbml({"A": 1}, {"r": "n A -> : p"}, {"p": 1}, **formulas))


@pytest.mark.parametrize("missing", ['boundaryCondition="false"', 'stoichiometry="1"'])
def test_missing_attribute_warns(missing):
    text = sbml({"A": 1}, DECAY)
    with pytest.warns(UserWarning, match=f"no {missing.split('=')[0]}, so .* assumed for: A"):
        net = pj.loads(text.replace(missing, ""))
    assert net.incidence.tolist() == [[-1]]
