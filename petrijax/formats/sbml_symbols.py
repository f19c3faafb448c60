"""The ids of an SBML model, with the values and formulas that the file gives them."""

import graphlib
import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

from petrijax.errors import ModelError, listing, located, suggest
from petrijax.formats.draft import Draft, unused
from petrijax.formats.mathml import Translator
from petrijax.model.expressions import Expression, Name, names_in, reads_time


class Symbols:
    """What the file says of each id, in formulas where a species means what it does in SBML."""

    def __init__(self, model: Any, libsbml: Any, draft: Draft) -> None:
        self.model = model
        self.math = Translator(libsbml, model.getListOfFunctionDefinitions(), draft)
        # libsbml finds an id by searching, which would take quadratic time.
        self.elements: dict[str, Any] = {}
        self.values: dict[str, float | None] = {}  # of all but species and reactions
        for each in model.getListOfParameters():
            self.declare(each.getId(), each, each.getValue() if each.isSetValue() else None)
        for each in model.getListOfCompartments():
            self.declare(each.getId(), each, each.getSize() if each.isSetSize() else 1)
        self.compartments = {each.getId(): each for each in model.getListOfCompartments()}
        self.species = {self.claim(each.getId(), each): each for each in model.getListOfSpecies()}
        self.reactions = {self.claim(r.getId(), r): r for r in model.getListOfReactions()}
        self.references = set()  # whose ids stand for stoichiometries
        for each in (each for r in self.reactions.values() for _, each in references_of(r)):
            if each.getLevel() > 2 and each.isSetId():
                stated = each.getStoichiometry() if each.isSetStoichiometry() else 1
                self.references.add(self.declare(each.getId(), each, stated))
        self.names: dict[str, Expression] = {name: Name(name) for name in self.elements}

        self.sizes = {name: size for name in self.species if (size := self.size_of(name))}
        self.laws = {name: self.law(name, each) for name, each in self.reactions.items()}
        rules = model.getListOfRules()
        self.assigned = self.formulas((r.getVariable(), r) for r in rules if r.isAssignment())
        self.rates = self.formulas((r.getVariable(), r) for r in rules if r.isRate())
        self.initial = self.formulas(
            (a.getSymbol(), a) for a in model.getListOfInitialAssignments()
        )
        for name in self.assigned.keys() & {*self.rates, *self.initial}:
            raise ModelError(f"{name!r} has an assignment rule, and another formula besides")
        self.defined = self.assigned | {name: law for name, law in self.laws.items() if law}
        self.ordered(self.defined, self.defined)

    def claim(self, name: str, element: Any) -> str:
        if (first := self.elements.setdefault(name, element)) is not element:
            raise ModelError(
                f"line {element.getLine()}: {name!r}: line {first.getLine()} has the same name"
            )
        return name

    def declare(self, name: str, element: Any, value: float | None) -> str:
        self.values[self.claim(name, element)] = (
            None if value is None or math.isnan(value) else value
        )
        return name

    def law(self, reaction: str, element: Any) -> Expression | None:
        """Each local parameter becomes one of the net, named after its reaction and itself."""
        if (law := element.getKineticLaw()) is None or not law.isSetMath():
            return None
        local: dict[str, Any] = {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            if each.getId() in local:
                raise ModelError(f"line {each.getLine()}: {each.getId()!r} is declared twice")
            name = unused(f"{reaction}_{each.getId()}", self.elements)
            self.declare(name, each, each.getValue() if each.isSetValue() else None)
            local[each.getId()] = Name(name)
        with located(f"line {element.getLine()}: transition {reaction!r}"):
            return self.math.translate(law.getMath(), ChainMap(local, self.names))

    def formulas(self, stated: Iterable[tuple[str, Any]]) -> dict[str, Expression]:
        formulas: dict[str, Expression] = {}
        for name, each in stated:
            with located(f"line {each.getLine()}: <{each.getElementName()}> of {name!r}"):
                if name not in self.names or name in self.reactions:
                    raise ModelError(f"unknown name {name!r}; {suggest(name, self.names)}")
                if name in formulas:
                    raise ModelError("it has two of them")
                if each.isSetMath() or each.getLevel() < 3:  # Level 3 lets it say nothing.
                    formulas[name] = self.math.translate(each.getMath(), self.names)
        return formulas

    @staticmethod
    def ordered(wanted: Iterable[str], formulas: Mapping[str, Expression]) -> list[str]:
        """The wanted ids and all that they read, so that each formula follows those it uses."""
        uses: dict[str, tuple[str, ...]] = {}
        pending = list(wanted)
        while pending:
            if (name := pending.pop()) not in uses:
                uses[name] = names_in(formulas.get(name))
                pending += uses[name]
        try:
            return list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            raise ModelError(f"these are defined by each other: {listing(cycle.args[1])}") from None

    def size_of(self, name: str) -> Expression | None:
        """The compartment of a species that formulas take as a concentration."""
        species = self.species[name]
        if (compartment := self.compartments.get(species.getCompartment())) is None:
            raise ModelError(
                f"line {species.getLine()}: place {name!r}: "
                f"unknown compartment {species.getCompartment()!r}"
            )
        if species.getHasOnlySubstanceUnits() or not compartment.getSpatialDimensionsAsDouble():
            return None
        return Name(compartment.getId())

    def is_changed(self, name: str) -> bool:
        """Whether this is a species that reactions may change."""
        species = self.species.get(name)
        if species is None or name in self.assigned or name in self.rates:
            return False
        return not (species.getBoundaryCondition() or species.getConstant())

    def varies(self, formula: Expression) -> bool:
        used = self.ordered(names_in(formula), ChainMap(self.defined, self.sizes))
        is_timed = reads_time(formula, *map(self.defined.get, used))
        return is_timed or any(name in self.rates or self.is_changed(name) for name in used)


def references_of(reaction: Any) -> list[tuple[str, Any]]:
    sides = {"inputs": reaction.getListOfReactants(), "outputs": reaction.getListOfProducts()}
    return [(side, each) for side, references in sides.items() for each in references]
