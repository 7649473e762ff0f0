"""What an SBML model declares, gathered by identifier: values, rules, and the effects of reactions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import libsbml

from sweep.errors import InputError, Place, suggest
from sweep.model.parts import Label
from sweep.model.sbml.mathml import Formulas
from sweep.text.limits import MAX_EVENTS, MAX_NAMES, check_limit
from sweep_kernels.symbolic import ONE, ZERO, Expr, const, symbol


@dataclass(frozen=True)
class Species:
    compartment: str
    is_concentration: bool  # what its identifier means in formulas; otherwise an amount


class Network:
    """An SBML model's values, rules and reactions, with a symbol for each identifier in SBML's meaning."""

    def __init__(self, model: Any, file: str) -> None:
        self.model = model
        self.file = file
        self.elements: dict[str, Any] = {}
        self.species: dict[str, Species] = {}
        self.start: dict[str, Expr] = {}  # holds at t = 0; absent where the file gives no value
        self.assigned: dict[str, Expr] = {}  # holds at all times
        self.rates: dict[str, Expr] = {}  # from rate rules
        self.production: dict[str, Expr] = {}  # net amount per time from reactions
        self.gains: dict[str, dict[str, Expr]] = {}  # of each species, each time that a reaction happens
        self._declare()
        self.formulas = Formulas(model, dict.fromkeys(self.elements), self.place_of)
        self._read_values()
        self._read_rules()
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)

    def place_of(self, element: Any) -> Place:
        return Place(
            self.file, element.getLine() or None, f"{element.getElementName()} {element.getId()}".strip()
        )

    def fresh_name(self, wanted: str, element: Any) -> str:
        """Declares a name for something that has none of its own in the whole model."""
        while wanted in self.elements:
            wanted += "_"
        self.elements[wanted] = element
        return wanted

    def target(self, name: str, element: Any) -> str:
        """The identifier that a rule or an assignment sets."""
        if name not in self.elements or isinstance(self.elements[name], libsbml.Reaction):
            cause = f"'{name}' is not a species, a parameter or a compartment."
            raise InputError(cause, suggest(name, self.elements), self.place_of(element))
        return name

    def label(self, name: str) -> Label:
        element = self.elements[name]
        unit = element.getUnits() if isinstance(element, libsbml.Parameter | libsbml.Compartment) else ""
        definition = self.model.getUnitDefinition(unit) if unit else None
        about = "" if element.getName() == name else element.getName()
        return Label((definition and definition.getName()) or unit, about)

    def _stoichiometries(self) -> Iterator[Any]:
        for reaction in self.model.getListOfReactions() if self.model.getLevel() > 2 else ():
            yield from (item for item, _ in _participants(reaction) if item.isSetId())

    def _declare(self) -> None:
        model, whole = self.model, Place(self.file)
        lists = [model.getListOfParameters(), model.getListOfCompartments(), model.getListOfSpecies()]
        count = sum(map(len, lists)) + model.getNumReactions() + model.getNumFunctionDefinitions()
        check_limit(count, MAX_NAMES, "names in this model", "Split the model.", whole)
        check_limit(model.getNumEvents(), MAX_EVENTS, "events", "Use a piecewise rule instead.", whole)
        for items in (*lists, self._stoichiometries(), model.getListOfReactions()):
            for element in items:
                if self.elements.setdefault(element.getId(), element) is not element:
                    cause = f"The identifier '{element.getId()}' is declared twice."
                    raise InputError(cause, "Rename one.", self.place_of(element))

    def _read_values(self) -> None:
        model = self.model
        self.start |= {p.getId(): const(p.getValue()) for p in model.getListOfParameters() if p.isSetValue()}
        self.start |= {c.getId(): const(c.getSize()) for c in model.getListOfCompartments() if c.isSetSize()}
        for item in self._stoichiometries():
            if item.isSetStoichiometry():
                self.start[item.getId()] = const(item.getStoichiometry())
        for species in model.getListOfSpecies():
            self._read_species(species)
        for assignment in model.getListOfInitialAssignments():
            if assignment.isSetMath():
                self.start[self.target(assignment.getSymbol(), assignment)] = self.formulas.read(assignment)

    def _read_species(self, species: Any) -> None:
        name, compartment = species.getId(), self.model.getCompartment(species.getCompartment())
        if compartment is None:
            cause = f"There is no compartment '{species.getCompartment()}'."
            raise InputError(cause, "Declare it.", self.place_of(species))
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_concentration = not (species.getHasOnlySubstanceUnits() or is_point)
        self.species[name] = Species(compartment.getId(), is_concentration)
        size = symbol(compartment.getId())
        if species.isSetInitialAmount():
            self.start[name] = species.getInitialAmount() / (size if is_concentration else ONE)
        elif species.isSetInitialConcentration():
            self.start[name] = species.getInitialConcentration() * (ONE if is_concentration else size)

    def _read_rules(self) -> None:
        for rule in (rule for rule in self.model.getListOfRules() if not rule.isAlgebraic()):
            name = self.target(rule.getVariable(), rule)
            if name in self.assigned or name in self.rates:
                raise InputError(f"'{name}' has two rules.", "Keep one.", self.place_of(rule))
            if rule.isSetMath():  # Level 3 Version 2 allows a rule without maths, which does nothing
                (self.rates if rule.isRate() else self.assigned)[name] = self.formulas.read(rule)

    def _read_reaction(self, reaction: Any) -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise InputError(
                f"The reaction '{name}' has no kinetic law.", "Give it a rate.", self.place_of(reaction)
            )
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            whole_name = self.fresh_name(f"{name}_{parameter.getId()}", parameter)
            local[parameter.getId()] = symbol(whole_name)
            if parameter.isSetValue():
                self.start[whole_name] = const(parameter.getValue())
        self.assigned[name] = self.formulas.read(law, local)
        gains = self.gains[name] = {}
        for item, sign in _participants(reaction):
            species, place = item.getSpecies(), self.place_of(item)
            if species not in self.species:
                raise InputError(f"There is no species '{species}'.", suggest(species, self.species), place)
            if self.elements[species].getBoundaryCondition():
                continue
            if species in self.assigned or species in self.rates or self.elements[species].getConstant():
                cause = f"A reaction changes '{species}', which is constant or has a rule."
                raise InputError(cause, 'Mark it with boundaryCondition="true".', place)
            amount = self._conversion(self.elements[species]) * self._stoichiometry(item)
            gains[species] = gains.get(species, ZERO) + sign * amount
            self.production[species] = self.production.get(species, ZERO) + sign * (amount * symbol(name))

    def _stoichiometry(self, item: Any) -> Expr:
        if item.isSetStoichiometryMath() and item.getStoichiometryMath().isSetMath():
            return self.formulas.read(item.getStoichiometryMath())
        if self.model.getLevel() > 2 and item.isSetId():
            return symbol(item.getId())
        if self.model.getLevel() > 2 and not item.isSetStoichiometry():
            cause = f"The stoichiometry of '{item.getSpecies()}' is not given, and Level 3 has no default."
            raise InputError(cause, 'Add stoichiometry="1", or what it should be.', self.place_of(item))
        return const(item.getStoichiometry() / item.getDenominator())

    def _conversion(self, species: Any) -> Expr:
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        return symbol(self.target(factor, species)) if factor else ONE


def _participants(reaction: Any) -> Iterator[tuple[Any, int]]:
    yield from ((item, -1) for item in reaction.getListOfReactants())
    yield from ((item, 1) for item in reaction.getListOfProducts())
