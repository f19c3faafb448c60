import re
import sys

import libsbml
import pytest

import petrijax as pj
from petrijax.support.extras import MissingExtraError
from tests.formats.kinetic import math
from tests.formats.shop import rates, shop, text_of

LAW = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>mu</ci></math>'
REACTIONS = "<listOfReactions>"


@pytest.mark.parametrize(
    ("formula", "rate"),
    [
        ("down*(down - 1)/2", 6),
        ("up", 3),
        ("-mu + sqrt(down) + root(3, 8) + down^2", 19.5),
        ("log10(100) + ln(exponentiale) + log(2, 8) + ceil(mu)", 7),
        ("piecewise(1, down < 2, 5, 3 <= down && true, 9)", 5),
        (" + ".join(["down"] * 400), 1600),
    ],
    ids=lambda value: str(value)[:20],
)
def test_law_is_the_whole_propensity(formula, rate):
    assert rates(shop("sbml", (LAW, math(formula))), 6, 4)[1] == pytest.approx(rate)


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (3, 1), (3, 2)])
def test_every_level(level):
    document = libsbml.readSBMLFromString(text_of("sbml", (' hasOnlySubstanceUnits="true"', "")))
    assert document.setLevelAndVersion(*level, False)
    # Files written by hand leave out attributes that Level 3 asks for.
    text = re.sub(r' (constant|fast)="\w+"', "", libsbml.writeSBMLToString(document))
    net = pj.loads(text)
    assert net.marking.tolist() == [3, 0]
    assert rates(net, 3, 2) == [0.75, 0.5]


def test_local_parameter_shadows_the_global_one():
    local = '<listOfParameters><parameter id="mu" value="7"/></listOfParameters>'
    net = shop("sbml", (LAW, LAW + local))
    assert rates(net, 2, 1) == [0.5, 7]
    assert net.params["mend_mu"] == 7


def test_boundary_species_never_changes_or_blocks():
    net = shop("sbml", ('initialAmount="0"', 'initialAmount="0" boundaryCondition="true"'))
    assert net.incidence.tolist() == [[-1, 1], [0, 0]]
    assert rates(net) == [0.75, 0.5]


def test_functions_and_initial_assignments():
    function = f'<functionDefinition id="f">{math("lambda(mu, x, mu - x)")}</functionDefinition>'
    assignment = f'<initialAssignment symbol="up">{math("f(5, 2*mu)")}</initialAssignment>'
    net = shop(
        "sbml",
        ("<listOfC", f"<listOfFunctionDefinitions>{function}</listOfFunctionDefinitions><listOfC"),
        (
            REACTIONS,
            f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments>{REACTIONS}",
        ),
    )
    assert net.marking.tolist() == [8, 0]


RULE = f"<listOfRules><algebraicRule>{LAW}</algebraicRule></listOfRules>"
EVENT = (
    f"<listOfEvents><event><trigger>{math('up > 1')}</trigger><listOfEventAssignments>"
    f'<eventAssignment variable="up">{LAW}</eventAssignment>'
    "</listOfEventAssignments></event></listOfEvents>"
)


@pytest.mark.parametrize(
    ("feature", "old", "new"),
    [
        ("fast", 'reversible="false"', 'reversible="false" fast="true"'),
        ("algebraic rules", REACTIONS, RULE + REACTIONS),
        ("events", "</model>", EVENT + "</model>"),
        ("delays", LAW, math("delay(mu, 2)")),
    ],
    ids=lambda value: value[:12],
)
def test_missing_feature_is_refused_by_name(feature, old, new):
    with pytest.raises(pj.ModelError, match=f"line .*does not support .*{feature}"):
        shop("sbml", (old, new))


def test_missing_library_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(MissingExtraError, match="pip install python-libsbml"):
        shop("sbml")
