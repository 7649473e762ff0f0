"""A model as a system of equations: what every reader produces and every analysis consumes."""

from __future__ import annotations

import dataclasses
import functools
import graphlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sweep.errors import Place
from sweep_kernels.symbolic.expr import Expr, Operand, as_expr, symbol
from sweep_kernels.symbolic.functions import interpolate
from sweep_kernels.symbolic.graph import substitute, symbols_in

# No name in a model can hold a bracket, so these symbols never meet a user's.
TIME = symbol("(t)")


def initial_symbol(state: str) -> Expr:
    return symbol(f"{state}(0)")


@dataclass(frozen=True)
class Label:
    unit: str = ""
    about: str = ""


@dataclass(frozen=True)
class Parameter:
    value: Expr  # a constant, or an expression of other parameters and of initial symbols
    unit: str = ""
    about: str = ""
    minimum: float | None = None
    maximum: float | None = None


@dataclass(frozen=True)
class Flow:
    """A rate that leaves one state and enters another. An end that is None lies outside the model."""

    source: str | None
    target: str | None
    rate: Expr


@dataclass(frozen=True)
class Event:
    """Sets states or parameters at a time that depends on parameters alone."""

    at: Expr
    changes: Mapping[str, Expr]  # all worked out from the values just before
    every: Expr | None = None
    until: Expr | None = None  # the last time at which a repeat may fall
    late: bool = False  # a value recorded exactly at the event's time is the one before it


@dataclass(frozen=True)
class RateTable:
    """A rate that is known at some times."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    linear: bool = True

    def at(self, time: Expr) -> Expr:
        return interpolate(time, self.times, self.values, linear=self.linear)


@dataclass(frozen=True)
class System:
    """Definitions and tables are written out: expressions hold only states, parameters and `TIME`.

    Any of them may also hold an initial symbol, which after `expand` is an input like any other.
    """

    name: str
    parameters: Mapping[str, Parameter]
    initial: Mapping[str, Expr]  # of parameters; fixes the order of the states
    equations: Mapping[str, Expr]
    flows: tuple[Flow, ...] = ()  # as written; the equation of each state that they touch is their sum
    observed: Mapping[str, Expr] = field(default_factory=dict)
    infected: tuple[str, ...] = ()
    signed: tuple[str, ...] = ()
    new_infections: Mapping[str, Expr] | None = None
    disease_free: Mapping[str, Expr] | None = None
    events: tuple[Event, ...] = ()
    scenarios: Mapping[str, Mapping[str, Expr]] = field(default_factory=dict)
    time_unit: str = ""
    document: Mapping[str, Any] = field(default_factory=dict)  # the model as loaded, as plain JSON
    place: Place = Place()
    is_imported: bool = False  # from a format that promises no signs, so all states are `signed`
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    tables: Mapping[str, RateTable] = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)  # of all that is not a parameter

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.initial)

    def with_values(self, values: Mapping[str, Operand]) -> System:
        """This system with parameters or initial states replaced. It checks nothing."""
        parameters = {
            name: dataclasses.replace(parameter, value=as_expr(values.get(name, parameter.value)))
            for name, parameter in self.parameters.items()
        }
        initial = {name: as_expr(values.get(name, value)) for name, value in self.initial.items()}
        return dataclasses.replace(self, parameters=parameters, initial=initial)

    def input_name(self, name: str) -> str:
        """The key of a parameter or an initial state in `inputs`."""
        return str(initial_symbol(name).value) if name in self.initial else name

    def inputs(self) -> dict[str, float]:
        """What kernels read: every parameter and initial state that is a plain number, by symbol name."""
        return {self.input_name(name): v.value for name, v in self.values.items() if v.op == "const"}

    def start(self) -> list[Expr]:
        """The initial state, in terms of parameters and inputs."""
        return [
            initial_symbol(name) if value.op == "const" else value for name, value in self.initial.items()
        ]

    def expand(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Writes derived parameters and initial states in terms of the inputs."""
        return substitute(expressions, self._expansions)

    @property
    def values(self) -> dict[str, Expr]:
        """Every parameter's value and then every initial state's, by name."""
        return {name: parameter.value for name, parameter in self.parameters.items()} | dict(self.initial)

    @functools.cached_property
    def _expansions(self) -> dict[Expr, Expr]:
        derived = {
            symbol(self.input_name(n)): value for n, value in self.values.items() if value.op != "const"
        }
        uses = {name: [s for s in symbols_in([value]) if s in derived] for name, value in derived.items()}
        done: dict[Expr, Expr] = {}
        for name in graphlib.TopologicalSorter(uses).static_order():
            (done[name],) = substitute([derived[name]], {used: done[used] for used in uses[name]})
        return done
