"""A model as a system of equations: what every reader produces and every analysis consumes."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.errors import Place
from sweep.model.indexed import IndexedSystem
from sweep.model.parts import AT_START, IN_SCENARIO, TIME, Event, Flow, Parameter, Switch, initial_symbol
from sweep.model.pieces import ArrayValue, Piece
from sweep.model.rate_table import RateTable
from sweep.model.reactions import ReactionNetwork
from sweep.model.scalar_views import ScalarViews
from sweep.text.selections import ElementSelection
from sweep_kernels.symbolic import Expr, Operand, as_expr, substitute, symbol, symbols_in

__all__ = ["TIME", "Event", "Flow", "Parameter", "System", "initial_symbol"]


@dataclass(frozen=True, eq=False)
class System:
    """A model: `indexed` as it was declared, and scalar views of it by element names such as `E[child,1]`.

    The views' expressions hold only states, parameters, initial symbols and `TIME`. Their keys are cheap,
    but their values are written out when they are asked for, which only a small model can afford.
    """

    name: str
    indexed: IndexedSystem
    time_unit: str = ""
    document: Mapping[str, Any] = field(default_factory=dict)  # the model as loaded, as plain JSON
    place: Place = Place()
    is_imported: bool = False  # from a format that promises no signs, so all states are `signed`
    switch: Switch | None = None  # the scenario in `indexed`, if it follows a shared history
    network: ReactionNetwork | None = None  # of a model that was imported as reactions

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in dataclasses.fields(self)}

    def holding(self, indexed: IndexedSystem) -> System:
        return dataclasses.replace(self, indexed=indexed)

    @property
    def is_indexed(self) -> bool:
        return bool(self.indexed.shapes)

    @functools.cached_property
    def _views(self) -> ScalarViews:
        return ScalarViews(self.indexed)

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @functools.cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        return self._views.parameters()

    @functools.cached_property
    def initial(self) -> Mapping[str, Expr]:
        return self._views.values(self.indexed.states)

    @functools.cached_property
    def values(self) -> Mapping[str, Expr]:
        """Every parameter's value and then every initial state's."""
        return self._views.values(self.indexed.values)

    @functools.cached_property
    def flows(self) -> tuple[Flow, ...]:
        """The flows as written. The equation of each state that they touch is their sum."""
        return self._views.flows()

    @functools.cached_property
    def equations(self) -> Mapping[str, Expr]:
        return self._views.equations(self.flows)

    @functools.cached_property
    def definitions(self) -> Mapping[str, Expr]:
        return self._views.formulas(self.indexed.definitions)

    @functools.cached_property
    def observed(self) -> Mapping[str, Expr]:
        return self._views.formulas(self.indexed.observed)

    @functools.cached_property
    def outcomes(self) -> Mapping[str, Expr]:
        """Expressions of parameters, and of `total` and the measures such as `peak` of anything."""
        return self._views.outcomes()

    @functools.cached_property
    def infected(self) -> tuple[str, ...]:
        return self._views.names(self.indexed.infected)

    @functools.cached_property
    def signed(self) -> tuple[str, ...]:
        return self._views.names(self.indexed.signed)

    @functools.cached_property
    def new_infections(self) -> Mapping[str, Expr] | None:
        if self.indexed.new_infections is None:
            return None
        rates = self._views.formulas(self.indexed.new_infections)
        return {state: rates[state] for state in self.infected}

    @functools.cached_property
    def disease_free(self) -> Mapping[str, Expr] | None:
        return self.indexed.disease_free and self._views.formulas(self.indexed.disease_free)

    @functools.cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(one for event in self.indexed.events for one in self._views.events(event))

    @functools.cached_property
    def from_R0(self) -> Mapping[str, Expr]:
        """The parameter, if any, that is solved for, with the value that R0 must have. Its input is NaN."""
        return self._views.formulas(self.indexed.from_R0)

    @property
    def for_from_R0(self) -> System:
        """The system in which to solve `from_R0`: a relative change to that parameter comes after."""
        own = {name + IN_SCENARIO: symbol(name) for name in self.from_R0 if name + IN_SCENARIO in self.values}
        return self.with_values(own) if own else self

    @property
    def tables(self) -> Mapping[str, RateTable]:
        return self.indexed.tables

    def written_out(self, expression: Expr, binding: Mapping[Expr, int] | None = None) -> Expr:
        """An expression of `indexed` in scalar terms, at these positions of its free indices."""
        return self._views.write(expression, binding)

    def with_values(self, values: Mapping[str, Operand]) -> System:
        """This system with parameters or initial states replaced, by element name. It checks nothing."""
        changes: dict[str, list[Piece]] = defaultdict(list)
        for name, value in values.items():
            if (found := self.indexed.locate(name)) and found[0] in self.indexed.values:
                shape = self.indexed.shape(found[0])
                selection = ElementSelection(shape, shape.unravel(found[1]))
                changes[shape.name].append(Piece(selection, self._views.reindexed(as_expr(value))))
        return self.holding(self.indexed.changed(changes))

    def input_name(self, name: str) -> str:
        """The key of a parameter or an initial state in `inputs`."""
        return name + self.indexed.suffix(name.partition("[")[0])

    def inputs(self) -> dict[str, float]:
        """What kernels read: every parameter and initial state that is a plain number, by symbol name."""
        inputs = {}
        for name, value in self.indexed.values.items():
            suffix = self.indexed.suffix(name)
            if not isinstance(value, ArrayValue):
                inputs.update({name + suffix: value.value} if value.op == "const" else {})
            elif not np.isnan(value.numbers).all():
                numbers = zip(self.indexed.shapes[name].names(), value.numbers.ravel().tolist(), strict=True)
                inputs.update({key + suffix: number for key, number in numbers if not math.isnan(number)})
        return inputs

    def trial_inputs(self) -> dict[str, float]:
        """The inputs, with 1 in place of a parameter that is still to be solved for."""
        return self.inputs() | dict.fromkeys(self.indexed.from_R0, 1.0)

    def start(self) -> list[Expr]:
        """The initial state, in terms of parameters and inputs."""
        return self._views.start()

    def expand(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Writes derived parameters and initial states in terms of the inputs."""
        roots, done = list(expressions), self._expansions
        used = symbols_in(roots)
        waiting = list(used)
        while waiting:
            if (name := waiting.pop()) in done:
                continue
            value = self._derived(name)
            sources = [] if value is None else symbols_in([value])
            if missing := [source for source in sources if source not in done]:
                waiting += [name, *missing]
            else:
                done[name] = name if value is None else substitute([value], {s: done[s] for s in sources})[0]
        return substitute(roots, {name: done[name] for name in used})

    def _derived(self, name: Expr) -> Expr | None:
        key = name.value.removesuffix(AT_START)
        is_value = key in self.values and self.input_name(key) == name.value
        return self.values[key] if is_value and self.values[key].op != "const" else None

    @functools.cached_property
    def _expansions(self) -> dict[Expr, Expr]:
        return {}
