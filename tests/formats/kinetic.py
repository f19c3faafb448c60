"""SBML files from a few words, and their rate equations solved by SciPy."""

from dataclasses import replace

import libsbml
import numpy as np
from scipy.integrate import solve_ivp

from petrijax.fluid.kinetics import rate_equation


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def sbml(species=(), reactions=(), parameters=(), size=1, *, reversible=False, **formulas):
    """A file of Level 3 with one compartment, `cell`.

    A species is its amount, or some of its attributes. A reaction is like "2 A -> B: k*A", and an
    id may stand for a stoichiometry. `formulas` are `assigned`, `rates`, `initial` and `functions`.
    """

    def listed(kind, entries):
        return f"<listOf{kind}>{text}</listOf{kind}>" if (text := "\n".join(entries)) else ""

    def each(key, tag, attribute):
        pairs = formulas.get(key, {}).items()
        return [f'<{tag} {attribute}="{name}">{math(text)}</{tag}>' for name, text in pairs]

    def one_species(name, given):
        flags = dict.fromkeys(["hasOnlySubstanceUnits", "boundaryCondition", "constant"], "false")
        flags |= given if isinstance(given, dict) else {"initialAmount": given}
        text = " ".join(f'{key}="{value}"' for key, value in flags.items())
        return f'<species id="{name}" compartment="cell" {text}/>'

    def side(text):
        for *count, name in (term.split() for term in text.split("+") if term.strip()):
            [count] = count or ["1"]
            key = "id" if count.isidentifier() else "stoichiometry"
            yield f'<speciesReference species="{name}" {key}="{count}" constant="false"/>'

    def reaction(name, text):
        arcs, law = text.split(":")
        inputs, outputs = map(side, arcs.split("->"))
        return (
            f'<reaction id="{name}" reversible="{str(reversible).lower()}">'
            f"{listed('Reactants', inputs)}{listed('Products', outputs)}"
            f"<kineticLaw>{math(law)}</kineticLaw></reaction>"
        )

    values = {n: "" if v is None else f'value="{v}"' for n, v in dict(parameters).items()}
    rules = each("assigned", "assignmentRule", "variable") + each("rates", "rateRule", "variable")
    parts = [
        listed("FunctionDefinitions", each("functions", "functionDefinition", "id")),
        listed("Compartments", [f'<compartment id="cell" size="{size}" constant="false"/>']),
        listed("Species", (one_species(*pair) for pair in dict(species).items())),
        listed(
            "Parameters", (f'<parameter id="{n}" {v} constant="false"/>' for n, v in values.items())
        ),
        listed("InitialAssignments", each("initial", "initialAssignment", "symbol")),
        listed("Rules", rules),
        listed("Reactions", (reaction(*pair) for pair in dict(reactions).items())),
    ]
    space = "http://www.sbml.org/sbml/level3/version2/core"
    return f'<sbml xmlns="{space}" level="3" version="2"><model>{"".join(parts)}</model></sbml>'


def solved(net, time):
    """Each place, fluid place and measure at a time, with no compilation."""
    own = replace(rate_equation(net, throw=True).net, is_on_host=True)

    def state(t, y):
        return replace(own, time=np.asarray(t)).at(y, continuous=True)

    def slope(t, y):
        return own.wiring.incidence @ state(t, y).rates()

    end = solve_ivp(slope, (0, time), own.marking, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    names = *own.names.places, *own.names.measures
    return dict(zip(names, (*end, *state(time, end).measures()), strict=True))
