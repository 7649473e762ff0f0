"""Writes an SBML model in the model format, so that from there on it is a model like any other."""

from __future__ import annotations

import functools
import math
from typing import Any

import libsbml

from sweep.errors import InputError, Place
from sweep.model.parts import TIME, Event, initial_symbol
from sweep.model.reactions import ReactionNetwork
from sweep.model.sbml.events import SbmlEvent, read_events, with_present_sizes
from sweep.model.sbml.network import Network
from sweep.model.sbml.odes import Odes
from sweep.model.sbml.opening import unsupported
from sweep.model.sbml.scheduling import translated
from sweep.model.writing import to_text
from sweep.text.document import Document
from sweep.text.limits import MAX_MODEL_CHARACTERS, check_limit
from sweep.text.locating import Keys
from sweep_kernels.symbolic import ZERO, Expr, substitute, symbol, symbols_in

_SECONDS = {1: "second", 60: "minute", 3600: "hour", 86400: "day", 604800: "week"}


class Translated(Document):
    """A model in the model format, with the reactions for which that has no place."""

    network: ReactionNetwork


def translate(sbml: Any, file: str) -> Translated:
    """libsbml's document in the model format, with places that point to the lines of the SBML file."""
    network = Network(sbml.getModel(), file)
    translation = _Translation(network)
    mapping = translation.mapping()
    lines: dict[Keys, int] = {
        (section, name): network.elements[name].getLine()
        for section, entries in mapping.items()
        if isinstance(entries, dict)
        for name in entries
    }
    events = enumerate(translation.firings)
    lines |= {("events", index): event.place.line for index, (event, _) in events if event.place.line}
    document = Translated(mapping, file, lines=lines)
    document.network = translation.reactions()
    return document


class _Translation:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.events = with_present_sizes(read_events(network), network)
        stale = [event for event in self.events if event.has_stale_values]
        assigned, late = (
            {name for event in some for name in event.assignments} for some in (self.events, stale)
        )
        self.odes = odes = Odes(network, assigned, late)
        odes.define_rates([formula for event in self.events for formula in event.formulas()])
        for event in (event for event in stale if not odes.amounts.keys().isdisjoint(event.assignments)):
            what = "Delayed events that set, from earlier values, a concentration in a compartment that jumps"
            raise unsupported(what, "Give that species only substance units.", event.place)
        self.changed = {name for event in self.events for name in odes.changes(event.assignments)}
        self.start = self._start_values()
        self.states = self._states()
        self.parameters = [
            name for name in network.elements if name in self.start and name not in self.states
        ]
        self.rate_names = {
            symbol(name): network.fresh_name(f"{name[:-1]}_rate", network.elements[name[:-1]])
            for name in odes.definitions
            if name.endswith("'")
        }
        self.characters = 0

    def _start_values(self) -> dict[str, Expr]:
        """The first values of states and parameters, in terms of one another, less those held as amounts."""
        odes = self.odes
        rules = odes.definitions | {name: odes.start[name] for name in odes.amounts if name in odes.start}
        values = {name: value for name, value in odes.start.items() if name not in rules}
        for name, value in list(values.items()):
            if (
                value.op == "const"
                and not math.isfinite(value.value)
                and name not in (*odes.equations, *self.changed)
            ):
                rules[name] = odes.definitions[name] = values.pop(name)  # no parameter may be infinite
        written = substitute(substitute(values.values(), odes.written_out(rules)), {TIME: ZERO})
        return dict(zip(values, written, strict=True))

    def _states(self) -> dict[str, Expr]:
        """Each state's equation. What an event sets is a state too, if a parameter needs its first value."""
        equations = self.odes.equations
        constant = [value for name, value in self.start.items() if name not in equations]
        held = self.changed & {*self.network.species, *(used.value for used in symbols_in(constant))}
        names = dict.fromkeys([*self.network.species, *self.network.elements])
        return {name: equations.get(name, ZERO) for name in names if name in equations or name in held}

    def mapping(self) -> dict[str, Any]:
        model, species = self.network.model, self.network.species
        self._check_valued([*self.states, *self.changed])
        conveniences = self._amounts_and_concentrations()
        definitions = {self.rate_names.get(symbol(n), n): value for n, value in self.odes.definitions.items()}
        first = substitute(self.start.values(), {symbol(name): initial_symbol(name) for name in self.states})
        start = dict(zip(self.start, first, strict=True))
        mapping = {
            "name": model.getId(),
            "about": model.getName(),
            "time_unit": _time_unit(model),
            "signed": list(self.states),
            "parameters": {name: self._declared(name, start[name]) for name in self.parameters},
            "initial": {name: self._declared(name, start[name]) for name in self.states},
            "definitions": {name: self._written(v) for name, v in definitions.items() if name not in species}
            | {name: self._written(value) for name, value in conveniences.items()},
            "equations": {name: self._written(rate) for name, rate in self.states.items()},
            "observe": {
                name: self._declared(name, definitions[name]) for name in species if name in definitions
            },
            "events": [self._event(*firing) for firing in self.firings],
        }
        return {key: value for key, value in mapping.items() if value}

    def reactions(self) -> ReactionNetwork:
        network, species = self.network, self.network.species
        for name in self.states:
            if name not in species or name in network.rates:
                return ReactionNetwork(obstacle=f"'{name}' changes, and is not a species that reactions move")
        compartments = {x: species[x].compartment for x in self.states if species[x].is_concentration}
        for name, compartment in compartments.items():
            if compartment not in self.parameters or compartment in self.changed:
                return ReactionNetwork(
                    obstacle=f"'{name}' is a concentration in a compartment whose size changes"
                )
        fixed = {symbol(x): self.start[x] for x in self.parameters if x not in self.changed}
        reactions = {}
        for name, gains in network.gains.items():
            numbers = dict(zip(gains, substitute(gains.values(), fixed), strict=True))
            if not all(gain.op == "const" and gain.value % 1 == 0 for gain in numbers.values()):
                return ReactionNetwork(obstacle=f"the stoichiometry of '{name}' is not a fixed whole number")
            reactions[name] = {x: int(gain.value) for x, gain in numbers.items() if gain is not ZERO}
        return ReactionNetwork(reactions, compartments, "" if reactions else "this model has none")

    def _amounts_and_concentrations(self) -> dict[str, Expr]:
        """`X_amount` and `X_concentration` for each species X, where they have a value."""
        found = {}
        for name, species in self.network.species.items():
            value, size = symbol(name), symbol(species.compartment)
            forms = (value * size, value) if species.is_concentration else (value, value / size)
            for kind, form in zip(("amount", "concentration"), forms, strict=True):
                held_so = kind == "amount" and name in self.odes.amounts
                if not held_so and all(self._has_value(used.value) for used in symbols_in([form])):
                    found[self.network.fresh_name(f"{name}_{kind}", self.network.elements[name])] = form
        return found

    @functools.cached_property
    def firings(self) -> list[tuple[SbmlEvent, Event]]:
        if not self.events:
            return []
        constants = {symbol(name) for name in self.parameters if name not in self.changed}
        return translated(
            self.events, self.odes.changes, self.odes.written_out(self.odes.definitions), constants
        )

    def _event(self, source: SbmlEvent, event: Event) -> dict[str, Any]:
        changes = {name: self._written(value) for name, value in event.changes.items()}
        timing = {key: self._written(value) for key, value in (event.schedule | event.trigger).items()}
        defaults = Event(None, {})
        flags = ("late", "at_start", "persistent", "values_from_trigger")
        unusual = {key: getattr(event, key) for key in flags if getattr(event, key) != getattr(defaults, key)}
        return ({"about": source.name} if source.name else {}) | timing | {"set": changes} | unusual

    def _declared(self, name: str, value: Expr) -> Any:
        label = self.network.label(name)
        described = {key: text for key, text in (("unit", label.unit), ("about", label.about)) if text}
        return {"value": self._written(value), **described} if described else self._written(value)

    def _written(self, value: Expr) -> str | float:
        if value.op == "const" and math.isfinite(value.value):
            return value.value
        self._check_valued(
            [used.value.removesuffix("(0)") for used in symbols_in([value]) if used is not TIME]
        )
        text = to_text(value, self.rate_names, self.network.elements)
        self.characters += len(text)
        what, whole = "characters in this model's expressions", Place(self.network.file)
        check_limit(self.characters, MAX_MODEL_CHARACTERS, what, "Split the model.", whole)
        return text

    def _has_value(self, name: str) -> bool:
        return name in self.start or name in self.odes.definitions

    def _check_valued(self, names: list[str]) -> None:
        for name in names:
            if not self._has_value(name):
                fix = "Give it a value, a size or an initial assignment. SBML has no default."
                raise InputError(f"'{name}' is used, but has no value.", fix, self.odes.place_of(name))


def _time_unit(model: Any) -> str:
    name = model.getTimeUnits() or "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return model.getTimeUnits()
    unit = definition.getUnit(0)
    seconds = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300)
    in_seconds = unit.getKind() == libsbml.UNIT_KIND_SECOND and unit.getExponentAsDouble() == 1
    return (in_seconds and _SECONDS.get(seconds)) or definition.getName() or name
