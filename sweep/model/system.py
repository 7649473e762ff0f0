"""A model as a system of equations: what every reader produces and every analysis consumes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sweep.errors import Place
from sweep_kernels.expr import Expr, Operand, as_expr, symbol
from sweep_kernels.graph import substitute

# No name in a model can hold a bracket, so these symbols never meet a user's.
TIME = symbol("(t)")


def initial_symbol(state: str) -> Expr:
    return symbol(f"{state}(0)")


@dataclass(frozen=True)
class Parameter:
    value: Expr  # a constant, or an expression of other parameters
    unit: str = ""
    about: str = ""
    minimum: float | None = None
    maximum: float | None = None


@dataclass(frozen=True)
class Event:
    """Sets states or parameters at a time that depends on parameters alone."""

    at: Expr
    changes: Mapping[str, Expr]  # all worked out from the values just before
    every: Expr | None = None
    until: Expr | None = None  # the last time at which a repeat may fall
    late: bool = False  # a value recorded exactly at the event's time is the one before it


@dataclass(frozen=True)
class System:
    """Definitions and tables are written out: expressions hold only states, parameters and `TIME`."""

    name: str
    parameters: Mapping[str, Parameter]
    initial: Mapping[str, Expr]  # of parameters; fixes the order of the states
    equations: Mapping[str, Expr]
    observed: Mapping[str, Expr] = field(default_factory=dict)
    infected: tuple[str, ...] = ()
    signed: tuple[str, ...] = ()
    new_infections: Mapping[str, Expr] | None = None
    disease_free: Mapping[str, Expr] | None = None
    events: tuple[Event, ...] = ()
    scenarios: Mapping[str, Mapping[str, Expr]] = field(default_factory=dict)
    time_unit: str = ""
    document: Mapping[str, Any] = field(default_factory=dict)  # in the model format, as plain JSON
    place: Place = Place()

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
        values = {name: parameter.value for name, parameter in self.parameters.items()} | dict(self.initial)
        return {self.input_name(name): value.value for name, value in values.items() if value.op == "const"}

    def start(self) -> list[Expr]:
        """The initial state, in terms of parameters and inputs."""
        return [initial_symbol(name) if value.op == "const" else value for name, value in self.initial.items()]

    def expand(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Writes derived parameters in terms of the inputs."""
        derived = {symbol(name): p.value for name, p in self.parameters.items() if p.value.op != "const"}
        while (deeper := substitute(derived.values(), derived)) != list(derived.values()):
            derived = dict(zip(derived, deeper, strict=True))
        return substitute(expressions, derived)
