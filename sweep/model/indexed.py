"""A model as it was declared, with nothing written out. One without dimensions has scalars alone."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sweep.model.parts import AT_START, IN_SCENARIO, INTEGRALS, OF_START, Event, Label, Outcome
from sweep.model.pieces import ArrayValue, Piece, Value, with_pieces
from sweep.model.rate_table import RateTable
from sweep.text.shapes import Dimension, Shape, indices_of
from sweep_kernels.arrays import Definition, Transfer
from sweep_kernels.symbolic import Expr, name_of, substitute, walk

Changes = Mapping[str, Sequence[Piece]]  # new values for parameters and initial states, by declared name
Elements = Mapping[str, NDArray[np.bool_]]  # some states, each with a flat mask of its elements


@dataclass(frozen=True, eq=False)
class IndexedSystem:
    """A model by its declared names. An array's formula is in the indices of its `Shape`.

    Scalar definitions and tables are written into what uses them. A defined array stays a name.
    """

    parameters: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    values: Mapping[str, Value] = field(default_factory=dict)  # of the parameters, then the initial states
    dimensions: Mapping[str, Dimension] = field(default_factory=dict)
    shapes: Mapping[str, Shape] = field(default_factory=dict)  # of every array
    flows: tuple[Transfer, ...] = ()
    equations: Mapping[str, Expr] = field(default_factory=dict)  # of the states that have no flows
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    observed: Mapping[str, Expr] = field(default_factory=dict)
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)  # their names are apart from all others
    infected: Elements = field(default_factory=dict)
    signed: Elements = field(default_factory=dict)
    new_infections: Mapping[str, Expr] | None = None
    disease_free: Mapping[str, Expr] | None = None
    events: tuple[Event, ...] = ()  # an element that an event leaves alone is set to itself
    scenarios: Mapping[str, Changes] = field(default_factory=dict)
    from_R0: Mapping[str, Expr] = field(default_factory=dict)
    tables: Mapping[str, RateTable] = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)

    def shape(self, name: str) -> Shape:
        return self.shapes.get(name) or Shape(name)

    def label(self, name: str) -> Label:
        """The label of a declared name, or of the array that an element is in."""
        return self.labels.get(name.partition("[")[0], Label())

    @functools.cached_property
    def state_set(self) -> frozenset[str]:
        return frozenset(self.states)

    @functools.cached_property
    def indices(self) -> dict[str, Dimension]:
        return indices_of(self.dimensions.values())

    def size(self, names: Iterable[str]) -> int:
        """The number of elements that these declared names have."""
        return sum(self.shape(name).size for name in names)

    def locate(self, name: str) -> tuple[str, int] | None:
        """The array and the flat position of an element such as `E[child,1]`. A scalar is at position 0."""
        array, bracket, labels = name.partition("[")
        if array not in self.shapes:
            return None if bracket else (name, 0)
        positions = self.shapes[array].find(labels[:-1]) if labels.endswith("]") else None
        return None if positions is None else (array, self.shapes[array].ravel(positions))

    def suffix(self, name: str) -> str:
        """What tells the initial value of a state from the state. A parameter needs nothing."""
        return AT_START if name in self.state_set else ""

    def effective(self, name: str) -> Expr:
        """What holds a parameter or an initial state once a scenario has changed it from the point's own."""
        if name + IN_SCENARIO in self.values:
            return self.shape(name).source(IN_SCENARIO)
        return self.shape(name).source(self.suffix(name))

    @functools.cached_property
    def defined_arrays(self) -> dict[str, Definition]:
        """The arrays of [definitions] and [observe], and a copy of each that reads the initial state."""
        arrays = {}
        for name, formula in self._array_formulas.items():
            arrays[name] = Definition(self.shapes[name].general(), formula)
            arrays[name + OF_START] = Definition(self.shapes[name].general(OF_START), self.at_start(formula))
        return arrays

    @functools.cached_property
    def _array_formulas(self) -> dict[str, Expr]:
        """The formula of each defined array, but for those that only record another."""
        return {
            name: formula
            for name, formula in (*self.observed.items(), *self.definitions.items())
            if name in self.shapes and name not in self.values and formula is not self.shapes[name].general()
        }

    def at_start(self, formula: Expr) -> Expr:
        """The expression with initial values in place of the states, also in the arrays that it reads."""
        names = {used: name_of(used) for used in sources_in([formula])}
        states = {used: self.effective(name) for used, name in names.items() if name in self.state_set}
        arrays = {
            used: self.shapes[n].source(OF_START) for used, n in names.items() if n in self._array_formulas
        }
        return substitute([formula], states | arrays)[0]

    @functools.cached_property
    def has_integrals(self) -> bool:
        return any(
            node.op in INTEGRALS for node in walk([*self.definitions.values(), *self.observed.values()])
        )

    def running_formulas(self) -> list[Expr]:
        """The rates, and all else that is worked out during a run, but for defined arrays."""
        formulas = [*(flow.rate for flow in self.flows), *self.equations.values(), *self.observed.values()]
        formulas += [outcome.formula for outcome in self.outcomes.values()]
        return formulas + [expression for event in self.events for expression in event.expressions()]

    def changed(self, changes: Changes) -> IndexedSystem:
        """This system with parameters or initial states replaced. It checks nothing."""
        new = {
            name: with_pieces(self.values[name], pieces, self.defined_arrays)
            for name, pieces in changes.items()
        }
        solved = {name: target for name, target in self.from_R0.items() if name not in new}
        return dataclasses.replace(self, values={**self.values, **new}, from_R0=solved)

    def substituted(self, replacements: Mapping[Expr, Expr]) -> IndexedSystem:
        """This system with some symbols or arrays replaced in every expression, but for its scenarios."""

        def new(formula: Expr) -> Expr:
            return substitute([formula], replacements)[0]

        def each(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
            return dict(zip(formulas, substitute(formulas.values(), replacements), strict=True))

        def value(old: Value) -> Value:
            if isinstance(old, Expr):
                return new(old)
            return old if old.formula is None else ArrayValue(old.numbers, new(old.formula))

        return dataclasses.replace(
            self,
            values={name: value(old) for name, old in self.values.items()},
            flows=tuple(dataclasses.replace(flow, rate=new(flow.rate)) for flow in self.flows),
            equations=each(self.equations),
            definitions=each(self.definitions),
            observed=each(self.observed),
            outcomes={
                name: dataclasses.replace(one, formula=new(one.formula))
                for name, one in self.outcomes.items()
            },
            new_infections=self.new_infections and each(self.new_infections),
            disease_free=self.disease_free and each(self.disease_free),
            events=tuple(
                dataclasses.replace(one.mapped(new), changes=each(one.changes)) for one in self.events
            ),
            from_R0=each(self.from_R0),
            tables={
                name: one.mapped(lambda knots: substitute(knots, replacements))
                for name, one in self.tables.items()
            },
        )


def sources_in(roots: Iterable[Expr]) -> list[Expr]:
    """The symbols and arrays that expressions read."""
    return [node for node in walk(roots) if node.op in ("symbol", "array")]


def formula_in(value: Value) -> list[Expr]:
    """The expression in a value, if it has one."""
    formula = value.formula if isinstance(value, ArrayValue) else value
    return [] if formula is None else [formula]


def names_in(*values: Value) -> list[str]:
    """The declared names whose values are needed."""
    formulas = (formula for value in values for formula in formula_in(value))
    return [name_of(source).removesuffix(AT_START) for source in sources_in(formulas)]


def needs(name: str, value: Value) -> list[str]:
    """The other values that one is worked out from. An array may read those of its own that are numbers."""
    return [used for used in names_in(value) if used != name or isinstance(value, Expr)]
