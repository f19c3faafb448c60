"""Reading SBML as a kinetic net.

Species are places, and reactions are transitions. An assignment rule gives a measure, and a rate
rule a fluid place with a flow.
"""

import math
from collections.abc import Mapping
from typing import Any

from petrijax.errors import ModelError, suggest
from petrijax.formats import markup
from petrijax.formats.draft import ONE, ZERO, Draft, Transition, folded, unused, value_of
from petrijax.formats.mathml import real
from petrijax.formats.reversible import Splitter, total
from petrijax.formats.sbml_document import open_document
from petrijax.formats.sbml_symbols import Symbols, references_of
from petrijax.formats.source import unsupported
from petrijax.model.expressions import (
    TIME,
    Call,
    Expression,
    Name,
    Number,
    names_in,
    reads_time,
    rewrite,
    walk,
)
from petrijax.model.wiring import is_count
from petrijax.support.extras import require


def read(text: str, root: markup.Element, params: Mapping[str, Any]) -> Draft:
    """`root` is the parsed text, and `params` are the values that the user gives."""
    libsbml = require("libsbml", extra="sbml", package="python-libsbml")
    document, draft = open_document(text, root, libsbml)
    _Builder(Symbols(document.getModel(), libsbml, draft), draft, params)
    return draft


class _Builder:
    """Fills the draft. There a species means its amount, and a constant is a parameter."""

    def __init__(self, file: Symbols, draft: Draft, params: Mapping[str, Any]) -> None:
        self.file, self.draft, self.params = file, draft, params
        self.starts = self.stated_starts() | file.initial | file.defined
        self.at_zero: dict[str, Expression] = {}
        self.taken = set(file.elements)

        # What each id stands for in the net, where that is not its own name.
        self.now: dict[str, Expression] = {
            name: Call("/", (Name(name), size)) for name, size in file.sizes.items()
        }
        # A concentration with a rate rule is followed as it is, if its compartment changes.
        self.followed = {
            name: self.new_name(f"{name}_concentration")
            for name in file.rates
            if name in file.sizes and file.varies(file.sizes[name])
        }
        self.now |= {name: Name(level) for name, level in self.followed.items()}
        for name in file.ordered(file.laws, file.defined):
            if law := file.laws.get(name):
                self.now[name] = draft.substitute(law, self.now)

        for name in (*file.values, *file.species):
            self.quantity(name, file.elements[name].getLine())
        stated = {
            name: body for name, body in draft.constants.items() if body and name not in params
        }
        self.numbers = dict(params)
        for name in file.ordered(stated, stated):
            if name in stated:
                self.numbers[name] = self.value(stated[name])
        self.splitter = Splitter(draft.places, dict(draft.measures), self.is_negative)
        for name, each in file.reactions.items():
            self.reaction(name, each)
        self.conclude()

    def stated_starts(self) -> dict[str, Expression]:
        """The values at time 0 that attributes give, but for the constants, which stay names."""
        file = self.file
        starts: dict[str, Expression] = {}
        for name in file.rates.keys() & file.values.keys():
            if (value := file.values[name]) is not None:
                starts[name] = real(value)
        for name, species in file.species.items():
            size = file.sizes.get(name)
            if amount := _stated_amount(species):
                starts[name] = Call("/", (amount, size)) if size else amount
            if size and species.isSetInitialConcentration() and amount:
                starts[name] = real(species.getInitialConcentration())
        return starts

    def is_constant(self, name: str) -> bool:
        file = self.file
        return name in file.values and name not in file.assigned and name not in file.rates

    def start(self, formula: Expression) -> Expression:
        """A formula's value at time 0, in terms of constants."""
        unknown = [name for name in names_in(formula) if name not in self.at_zero]
        for name in self.file.ordered(unknown, self.starts):
            if self.is_constant(name):
                self.at_zero[name] = Name(name)
            elif name not in self.starts:
                raise ModelError(f"{name!r} has no initial amount, concentration or value")
            elif name not in self.at_zero:
                self.at_zero[name] = self.start(self.starts[name])
        timeless = rewrite(formula, lambda part: ZERO if part == TIME else part)
        return self.draft.substitute(timeless, self.at_zero)

    def quantity(self, name: str, line: int) -> None:
        file, draft, size = self.file, self.draft, self.file.sizes.get(name)

        def amount(formula: Expression) -> Expression:
            return Call("*", (formula, size)) if size else formula

        def first_amount() -> Expression:
            is_stated = name in file.species and name not in file.initial
            stated = _stated_amount(file.species[name]) if is_stated else None
            return self.start(stated or amount(Name(name)))

        if name in file.assigned or name in self.followed:
            with draft.entry("measures", name, line):
                body = amount(file.assigned.get(name, Name(name)))
                draft.measures[name] = draft.substitute(body, self.now)
        if name in file.rates:
            level, is_followed = self.followed.get(name, name), name in self.followed
            with draft.entry("fluid", level, line):
                draft.levels[level] = self.start(Name(name)) if is_followed else first_amount()
                rate = file.rates[name] if is_followed else amount(file.rates[name])
                draft.flows[self.new_name(f"{name}_rate")] = level, draft.substitute(rate, self.now)
        elif self.is_constant(name):
            with draft.entry("parameters", name, line):
                stated = None if (value := file.values[name]) is None else real(value)
                assigned = file.initial.get(name)
                draft.constants[name] = self.start(assigned) if assigned else stated
        elif name not in file.assigned:
            with draft.entry("places", name, line):
                draft.places[name] = first_amount()

    def reaction(self, name: str, reaction: Any) -> None:
        draft, line, transition = self.draft, reaction.getLine(), Transition()
        with draft.entry("transitions", name, line):
            for side, reference in references_of(reaction):
                self.arc(transition, side, reference)
        if law := self.now.get(name):
            transition.kind, transition.law = "hazard", law
        if not reaction.getReversible():
            draft.transitions[name] = transition
            return
        found = law and self.splitter.split(law, transition.inputs, transition.outputs)
        if law and not (found and found.reverse):
            transition.kind = "hazard" if found else "net_rate"
            draft.transitions[name] = transition
            return
        reverse = Transition(transition.kind, inputs=transition.outputs, outputs=transition.inputs)
        if found:
            transition.law, reverse.law = map(total, found)
            with draft.entry("measures", name, line):
                draft.measures[name] = law or ZERO
        for direction, each in ("forward", transition), ("reverse", reverse):
            draft.add_transition(self.new_name(f"{name}_{direction}"), each, beside=name)

    def arc(self, transition: Transition, side: str, reference: Any) -> None:
        file, name = self.file, reference.getSpecies()
        if name not in file.species:
            raise ModelError(f"unknown place {name!r}; {suggest(name, file.species)}")
        if not file.is_changed(name):
            return
        weight, own = self.stoichiometry(reference), file.species[name]
        if isinstance(weight, Number) and weight.value < 0:
            side, weight = "inputs" if side == "outputs" else "outputs", Number(-weight.value)
        if factor := own.getConversionFactor() or file.model.getConversionFactor():
            if factor not in file.values:
                raise ModelError(f"unknown conversion factor {factor!r}")
            weight = Call("*", (weight, Name(factor)))
        if names_in(weight) and file.varies(weight):
            raise unsupported("stoichiometry that changes over time", f"that of {name!r}")
        if weight != ZERO:
            self.draft.connect(transition, side, name, self.start(weight))

    def stoichiometry(self, reference: Any) -> Expression:
        file, own = self.file, reference.getId()
        if reference.isSetStoichiometryMath():
            formula = file.math.translate(reference.getStoichiometryMath().getMath(), file.names)
            if reads_time(formula):
                raise unsupported("stoichiometry that changes over time")
            return folded(formula)
        if own in file.references and (own in file.initial or not self.is_constant(own)):
            return Name(own)
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            self.draft.note(
                "The file gives no stoichiometry, so 1 is assumed for", reference.getSpecies()
            )
            return ONE
        return real(reference.getStoichiometry() / (reference.getDenominator() or 1))

    def conclude(self) -> None:
        """Drop what is not needed, and settle whether the amounts count molecules."""
        draft, file = self.draft, self.file
        if not draft.places and not draft.levels and draft.measures:  # A net needs a state.
            clock = self.new_name("clock")
            draft.levels[clock], draft.flows[self.new_name("clock_rate")] = ZERO, (clock, ONE)
        transitions = draft.transitions.values()
        laws = [each.law for each in transitions if each.law]
        weights = [
            w for each in transitions for w in (*each.inputs.values(), *each.outputs.values())
        ]
        formulas = [*laws, *weights, *draft.measures.values(), *draft.levels.values()]
        formulas += [*(rate for _, rate in draft.flows.values()), *draft.places.values()]
        used = dict.fromkeys((*names_in(*formulas, *draft.constants.values()), *self.params))
        for name, value in list(draft.constants.items()):
            if name not in used and (value is None or name in file.references):
                del draft.constants[name]
        for name, each in file.compartments.items():
            is_sized = each.isSetSize() or name in file.initial or name in file.assigned
            if name in used and not is_sized:
                draft.note("The file gives no size, so 1 is assumed for", name)

        broken = [name for name, tokens in draft.places.items() if not is_count(self.value(tokens))]
        is_discrete = all(is_count(self.value(weight)) for weight in weights)
        is_discrete &= all(each.kind != "net_rate" for each in transitions)
        if is_discrete and transitions and not any(map(file.is_changed, broken)):
            # A fixed concentration beside whole molecules leaves the net its stochastic meaning.
            for name in broken if len(broken) < len(draft.places) else ():
                draft.measures[name] = draft.places.pop(name)
        is_plain = is_discrete and not (
            broken or draft.measures or draft.levels or reads_time(*laws)
        )
        counts_pairs = any(self.splitter.counts_pairs(part) for law in laws for part in walk(law))
        draft.is_kinetic = not (is_plain and counts_pairs)

    def value(self, formula: Expression) -> float:
        """The number that a formula of constants stands for; NaN if one has none yet."""
        if any(name not in self.numbers for name in names_in(formula)):
            return math.nan
        try:
            return float(value_of(formula, self.numbers))
        except (ModelError, TypeError):  # which the net will refuse in its turn, or is tracing
            return math.nan

    def is_negative(self, name: str) -> bool:
        is_known = name in self.numbers or name in self.draft.levels
        return is_known and self.value(self.draft.levels.get(name, Name(name))) < 0

    def new_name(self, wanted: str) -> str:
        self.taken.add(name := unused(wanted, self.taken))
        return name


def _stated_amount(species: Any) -> Expression | None:
    if species.isSetInitialAmount() and not math.isnan(species.getInitialAmount()):
        return real(species.getInitialAmount())
    if species.isSetInitialConcentration() and not math.isnan(species.getInitialConcentration()):
        return Call("*", (real(species.getInitialConcentration()), Name(species.getCompartment())))
    return None
