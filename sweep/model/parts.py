"""The parts of a model, as plain data."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sweep.model.pieces import Piece
from sweep.text.shapes import Shape
from sweep_kernels.symbolic import Expr, symbol, walk

# No name in a model can hold a round bracket, so symbols that have one never meet a user's.
TIME = symbol("(t)")
AT_START = "(0)"
OF_START = "(of the start)"  # after a defined array that is worked out from the initial state
IN_SCENARIO = "(scenario)"  # after a name to which a scenario gives a relative value
OUTCOME = "(outcome)"

# Operations on a whole run. An integral has a value at each time, and a measure has one at the end.
INTEGRALS = ("total", "incidence")
MEASURES = ("final", "peak", "peak_time", "lowest", "first", "at")


def initial_symbol(state: str) -> Expr:
    return symbol(state + AT_START)


def has_integral(expression: Expr) -> bool:
    """Whether a scalar expression holds `total` or `incidence`, and so has no value at a state alone."""
    return any(node.op in INTEGRALS for node in walk([expression]))


@dataclass(frozen=True)
class Label:
    """What a model says about a name, besides its value. Only a parameter has bounds."""

    unit: str = ""
    about: str = ""
    minimum: float | None = None
    maximum: float | None = None
    symbol: str = ""  # in LaTeX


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
    """A change to states or parameters, `at` a time that parameters give or `when` a condition turns true."""

    at: Expr | None
    changes: Mapping[str, Expr]  # all worked out from the values just before
    every: Expr | None = None
    until: Expr | None = None  # the last time at which a repeat may fall
    late: bool = False  # a value recorded exactly at the event's time is the one before it
    when: Expr | None = None  # a condition of anything; the fields below go with it
    after: Expr | None = None  # a delay, worked out when the condition turns true; several may be waiting
    once: bool = False  # only the first time that the condition turns true counts
    at_start: bool = True  # a condition that is true at time 0 has turned true there
    persistent: bool = True  # otherwise a waiting change is dropped if the condition turns false
    values_from_trigger: bool = False  # the changes are worked out when the condition turns true
    priority: Expr | None = None  # of changes that are due together the highest goes first, then file order
    # It stands for one event at each value of these, in C order. They are free in its times and its trigger,
    # and in its changes they say which of those events is meant.
    indices: tuple[Expr, ...] = ()

    @property
    def schedule(self) -> dict[str, Expr]:
        """The times that it has, by field."""
        return self._fields("at", "every", "until")

    @property
    def trigger(self) -> dict[str, Expr]:
        """The expressions, by field, that are worked out during a run and say when it happens."""
        return self._fields("when", "after", "priority")

    def _fields(self, *keys: str) -> dict[str, Expr]:
        return {key: value for key in keys if (value := getattr(self, key)) is not None}

    def mapped(self, convert: Callable[[Expr], Expr]) -> Event:
        """This event with each expression converted, but for its changes."""
        converted: dict[str, Any] = {key: convert(one) for key, one in (self.schedule | self.trigger).items()}
        return dataclasses.replace(self, **converted)

    def expressions(self) -> Iterator[Expr]:
        yield from self.schedule.values()
        yield from self.trigger.values()
        yield from self.changes.values()


class Switch(NamedTuple):
    """A listed scenario's changes, and the time at which they take effect."""

    time: float
    changes: Mapping[str, Sequence[Piece]]


@dataclass(frozen=True)
class Outcome:
    """A number for each run, or an array of them. It may read another array of them, as `name(outcome)`."""

    shape: Shape
    formula: Expr
    label: Label = Label()
