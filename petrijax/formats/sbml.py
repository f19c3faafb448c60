"""Reading SBML: species are places, and reactions are transitions."""

import re
from collections import ChainMap
from typing import Any

from petrijax.errors import ModelError, located
from petrijax.formats import markup
from petrijax.formats.draft import Draft, Transition, unused
from petrijax.formats.formulas import number
from petrijax.formats.mathml import Translator
from petrijax.formats.source import check_size, unsupported
from petrijax.model.expressions import Call, Expression, Name, Number, names_in
from petrijax.support.extras import require

# libsbml frees a long sum by recursion, which would overflow the stack.
MAX_TERMS = 5000

_ANNOTATIONS_AND_NOTES = (104, 108)  # the hundreds of the specification's rules about them


def read(text: str, root: markup.Element) -> Draft:
    """`root` is the parsed text: libsbml sees only XML that has passed our limits."""
    libsbml = require("libsbml", extra="sbml", package="python-libsbml")
    for key, value in root.items():
        package, _, attribute = key.rpartition("}")
        if attribute == "required" and value.strip() in ("true", "1"):
            raise unsupported(f"the SBML package {package.lstrip('{')}")
    check_size(sum(node.tag in ("species", "reaction", "parameter") for node in root.iter()))
    for node in root.children(".//*"):
        # Level 1 writes a formula as text, where a character can be a term.
        terms = sum(1 for _ in node.iter()) if node.tag == "math" else len(node.get("formula", ""))
        if terms > MAX_TERMS:
            raise ModelError(
                f"line {node.line}: more terms than a formula's limit of {MAX_TERMS:,}"
            )
    document = libsbml.readSBMLFromString(markup.DECLARATION + markup.undeclared(text))
    for error in map(document.getError, range(document.getNumErrors())):
        if _matters(error):
            cause = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise ModelError(f"line {error.getLine()}: not valid SBML: {cause:.300}")
    if document.getModel() is None:
        raise ModelError("the file holds no model")
    return _Reader(document.getModel(), libsbml).draft


def _matters(error: Any) -> bool:
    """Whether an error could change the net: real files often have faults that cannot."""
    return (
        (error.isError() or error.isFatal())
        and error.getPackage() in ("core", "")
        and error.getErrorId() // 100 not in _ANNOTATIONS_AND_NOTES
        and not re.search(r"'(constant|fast)' is missing", error.getMessage())
    )


class _Reader:
    def __init__(self, model: Any, libsbml: Any) -> None:
        self.model = model
        self.draft = draft = Draft(model.getName() or model.getId())
        self.refuse_what_we_lack()
        self.math = Translator(libsbml, model.getListOfFunctionDefinitions(), draft)
        # libsbml finds an id by searching, which would take quadratic time.
        self.compartments = {each.getId(): each for each in model.getListOfCompartments()}
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        constants = [*model.getListOfParameters(), *self.compartments.values()]
        self.names: dict[str, Expression] = {each.getId(): Name(each.getId()) for each in constants}
        self.assigned = self.initial_assignments()
        for each in model.getListOfParameters():
            self.constant(each.getId(), each, each.getValue() if each.isSetValue() else None)
        for name, each in self.compartments.items():
            self.constant(name, each, each.getSize() if each.isSetSize() else 1)
        for each in model.getListOfSpecies():
            with draft.entry("places", each.getId(), each.getLine()):
                self.place(each.getId(), each)
        self.reactions = {each.getId() for each in model.getListOfReactions()}
        for each in model.getListOfReactions():
            with draft.entry("transitions", each.getId(), each.getLine()):
                draft.transitions[each.getId()] = self.transition(each)
        laws = [transition.law for transition in draft.transitions.values()]
        for name in names_in(*laws, *draft.places.values(), *draft.constants.values()):
            has_size = name not in self.compartments or self.compartments[name].isSetSize()
            if not has_size and name not in self.assigned:
                draft.note("The file gives no size, so 1 is assumed for", name)

    def refuse_what_we_lack(self) -> None:
        model = self.model
        scaled = [
            each for each in (model, *model.getListOfSpecies()) if each.isSetConversionFactor()
        ]
        for feature, found in (
            ("events", model.getListOfEvents()),
            ("rules", model.getListOfRules()),
            ("conversion factors", scaled),
        ):
            if len(found):
                with located(f"line {found[0].getLine()}: <{found[0].getElementName()}>"):
                    raise unsupported(f"SBML {feature}")
        for each in model.getListOfConstraints():
            self.draft.note("Constraints are not checked", f"line {each.getLine()}")

    def initial_assignments(self) -> dict[str, Expression]:
        assigned = {}
        scope = self.names | {name: Name(name) for name in self.species}
        for each in self.model.getListOfInitialAssignments():
            with located(f"line {each.getLine()}: initial assignment to {each.getSymbol()!r}"):
                value = self.math.translate(each.getMath(), scope)
                if any(name in self.species for name in names_in(value)):
                    raise unsupported("initial assignments that read a species")
                if each.getSymbol() not in self.names and each.getSymbol() not in self.species:
                    raise unsupported("initial assignments to a stoichiometry")
                assigned[each.getSymbol()] = value
        return assigned

    def constant(self, name: str, element: Any, value: float | None) -> None:
        with self.draft.entry("parameters", name, element.getLine()):
            stated = None if value is None else number(repr(value))
            self.draft.constants[name] = self.assigned.get(name, stated)

    def place(self, name: str, species: Any) -> None:
        compartment = self.compartments.get(species.getCompartment())
        if compartment is None:
            raise ModelError(f"unknown compartment {species.getCompartment()!r}")
        size = Name(compartment.getId())
        is_amount = (
            species.getHasOnlySubstanceUnits() or not compartment.getSpatialDimensionsAsDouble()
        )
        self.names[name] = Name(name) if is_amount else Call("/", (Name(name), size))
        if name in self.assigned:
            tokens = self.assigned[name] if is_amount else Call("*", (self.assigned[name], size))
        elif species.isSetInitialAmount():
            tokens = number(repr(species.getInitialAmount()))
        elif species.isSetInitialConcentration():
            tokens = Call("*", (number(repr(species.getInitialConcentration())), size))
        else:
            raise ModelError("it has no initial amount or concentration")
        self.draft.places[name] = tokens

    def transition(self, reaction: Any) -> Transition:
        if reaction.getReversible():
            raise unsupported("reversible reactions", "write one reaction for each direction")
        if reaction.getFast():
            raise unsupported("fast reactions")
        transition = Transition()
        for side, references in (
            ("inputs", reaction.getListOfReactants()),
            ("outputs", reaction.getListOfProducts()),
        ):
            for reference in references:
                species = self.species.get(name := reference.getSpecies())
                if species is None or not (species.getBoundaryCondition() or species.getConstant()):
                    self.draft.connect(transition, side, name, _stoichiometry(reference))
        if (law := reaction.getKineticLaw()) is not None and law.isSetMath():
            scope = ChainMap(self.local_parameters(reaction.getId(), law), self.names)
            transition.kind, transition.law = "hazard", self.math.translate(law.getMath(), scope)
        return transition

    def local_parameters(self, reaction: str, law: Any) -> dict[str, Expression]:
        """Each becomes a parameter of the net, named after its reaction and itself."""
        local: dict[str, Expression] = {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            taken = self.draft.constants, self.species, self.reactions
            name = unused(f"{reaction}_{each.getId()}", *taken)
            self.constant(name, each, each.getValue() if each.isSetValue() else None)
            local[each.getId()] = Name(name)
        return local


def _stoichiometry(reference: Any) -> Expression:
    if reference.isSetStoichiometryMath():
        raise unsupported("stoichiometry given by a formula")
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        raise ModelError(f"the stoichiometry of {reference.getSpecies()!r} is missing")
    count = reference.getStoichiometry() / (reference.getDenominator() or 1)
    if not count.is_integer():
        raise unsupported("fractional stoichiometry", f"{count} of {reference.getSpecies()!r}")
    return Number(count)
