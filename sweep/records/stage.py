"""What the store and the engine need to know of any calculation: its quantities, and how to get them."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

# `System.inputs()`, with an array of one value per point in place of each varied number.
Inputs: TypeAlias = Mapping[str, float | NDArray[np.float64]]
Numbers: TypeAlias = NDArray[np.int64] | range  # the places of points in their design
Results: TypeAlias = dict[str, NDArray[Any]]  # by quantity, with shape (points, *dims)


@dataclass(frozen=True)
class Quantity:
    """A recorded variable. Its `dims` follow the dimensions of the design."""

    name: str
    about: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    flags: tuple[str, ...] = ()  # the meanings of the codes 0, 1, ... of an int8 variable
    attrs: Mapping[str, Any] = field(default_factory=dict)
    checked: bool = False  # whether `status` and `error` speak of it
    supplies: str | None = None  # the input that takes its values, in later stages and their pilots
    label: str = ""  # on an axis, where {} is its label along `dims`; by default, `about`
    unit_of: Literal["", "label", "time"] = ""  # whose unit it has: its label's (a state's, say), or time's
    # In a summary: the points with each code, the range, or a single point's values.
    summary: Literal["", "counts", "range", "values"] = ""
    doubtful: tuple[str, ...] = ()  # the flags that make a point unfit for use
    # What a summary says of each flag. Under "nan" or "infinite": that it is a fault, and what to do.
    advice: Mapping[str, str] = field(default_factory=dict)
    critical_at_one: bool = False  # whether a summary counts the points above 1

    @classmethod
    def coded(
        cls, name: str, about: str, codes: type[enum.IntEnum], dims: tuple[str, ...] = (), **others: Any
    ) -> Quantity:
        """A quantity whose values are the members of `codes`."""
        return cls(name, about, dims, "int8", tuple(code.name.lower() for code in codes), **others)

    @property
    def fill(self) -> Any:
        """What a point holds until it is computed."""
        return {"f": np.nan, "c": complex(np.nan, np.nan)}.get(np.dtype(self.dtype).kind, 0)


class Status(enum.IntEnum):
    NOT_COMPUTED = 0
    OK = 1
    RESCUED = 2
    UNCHECKED = 3
    INACCURATE = 4
    NEGATIVE = 5
    FAILED = 6


FLAGGED = ("inaccurate", "negative", "failed")
STATUS = Quantity.coded(
    "status",
    "outcome of the integration",
    Status,
    summary="counts",
    doubtful=FLAGGED,
    advice={
        "not_computed": "Run the same command again to finish them.",
        "unchecked": "Their error was not estimated. Remove check = false to have it checked.",
        "inaccurate": "They miss the tolerance even with adaptive steps. Under [solver], raise 'floor' if "
        "the smallest values do not matter, raise max_steps, or shorten t_end if the solution is chaotic.",
        "negative": "The equations drive a state below zero. Look for an outflow that does not shrink with "
        "its source, or list the state under 'signed' if it may rightly be negative.",
        "failed": "The solution blew up, met 0/0 or ran out of steps. Look for a divisor that reaches zero "
        "or for growth without bound; for a long, fast oscillation raise [solver] max_steps.",
    },
)
ERROR = Quantity("error", "estimated relative error of the worst recorded value")
_CAUSES = {  # in the order of the kernels' codes, from 1; then the burn-in's, and those of stochastic runs
    "long_step": 'The fixed step is too long. Use method = "auto" under [solver], which redoes such points, '
    "or a smaller dt.",
    "step_limit": "They ran out of steps. Raise max_steps under [solver], or shorten t_end.",
    "not_finite": "The solution blew up or met 0/0. Look for a divisor that reaches zero, a root or "
    "logarithm of a negative number, or growth without bound.",
    "sliding": "A state slides along a switch: the rates on both sides push it back, as when a lockdown "
    'holds I at its cap. The methods "auto" and "taylor" follow most slides. Otherwise smooth the switch, '
    "or start and end it with two events at different levels.",
    "roundoff": "Round-off exceeds the tolerance, as when a small value is the difference of large ones. "
    "Give that value a state of its own, or under [solver] raise floor or tolerance.",
    "sensitive": "Tiny errors grow large: the run is chaotic, or passes close to the border between two "
    'outcomes. Shorten t_end, raise tolerance, or record "attractor".',
    "underflow": "A state fell below 1e-290, where its digits are lost, and could have grown back. "
    "Integrate its logarithm, or add a small inflow if the system has one.",
    "endless": "An event with `when` fires again and again with almost no time between, or has over 64 "
    "changes waiting. If two events undo each other at one level, give them different levels or an `after`. "
    "If firings pile up, as a bouncing ball's do, end the run before they do.",
    "grazing": "A condition only just turns true, or only just fails to, or two peaks are almost equal, so "
    "that no tolerance can tell what happens. Move the level a little, or the time that it falls on.",
    "unsettled": 'The burn-in "steady" found no stable state that repeats with the rates. The run may be '
    'chaotic, have a cycle of its own, or settle very slowly: record "attractor" to see which. Then give '
    "burn_in a length, or raise max_steps.",
    "negative_rate": "A flow's rate fell below zero, and a move cannot happen a negative number of times. "
    "Write a difference of two rates as two flows, or hold the rate at max(..., 0).",
    "negative_count": "A count starts below zero, or an event takes more from a state than it holds. Limit "
    "that change with min(...).",
    "fractional": "A count does not start at a whole number. Put floor(...) around its initial value.",
    "move_limit": "They reached max_moves under [stochastic]. Look for growth without bound, raise that "
    'limit, or use method = "binomial".',
    "unconverged": "The optimal controls did not settle to the tolerance. If a control enters linearly, add "
    "a small cost of its square. Otherwise raise tolerance under [solver], or record less.",
}
CAUSE = Quantity(
    "cause", "why the point is failed or inaccurate", (), "int8", ("none", *_CAUSES), advice=_CAUSES
)


@dataclass(slots=True)
class Points:
    """Some points of a study, with all that is known of them so far. Stages read it and never change it.

    Attributes:
        inputs: What the kernels read: a number that all points share, or an array with one for each.
        count: How many points there are.
        numbers: Each point's place in the design; by default 0, 1, 2 and so on. It is the same in any
            chunk, in every scenario and in each trial of a threshold search, so it can key a random stream.
        results: What the earlier stages gave for these points.
    """

    inputs: Inputs
    count: int
    numbers: Numbers = range(0)
    results: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.numbers):
            self.numbers = range(self.count)

    def take(self, rows: NDArray[np.intp] | slice) -> Points:
        """The points in these rows, which keep their numbers."""
        numbers: Numbers
        if isinstance(self.numbers, range) and not isinstance(rows, slice):
            numbers = self.numbers.start + self.numbers.step * rows
        else:
            numbers = self.numbers[rows]  # type: ignore[assignment]
        inputs = {
            name: x[rows] if isinstance(x, np.ndarray) and x.ndim else x for name, x in self.inputs.items()
        }
        return Points(inputs, len(numbers), numbers, {name: x[rows] for name, x in self.results.items()})

    def with_inputs(self, changed: Inputs) -> Points:
        """The same points with some inputs added or replaced, and without the earlier results."""
        return Points({**self.inputs, **changed}, self.count, self.numbers)


class Stage(Protocol):
    """One calculation over points. It is pickled to workers, so it holds kernel source but no sympy."""

    @property
    def quantities(self) -> Sequence[Quantity]:
        """The variables that `compute` gives."""

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        """Labels along each dimension that the quantities add."""

    @property
    def attrs(self) -> Mapping[str, Any]:
        """Plain JSON for the dataset's attributes, such as the step used."""

    @property
    def notes(self) -> Sequence[str]:
        """Sentences that a reader of the results must see."""

    def compile(self) -> None:
        """Loads or builds the kernels that most points need, so that this can be timed apart."""

    def compute(self, points: Points) -> Results:
        """Each quantity by its name, with shape (points.count, *dims) in any memory order. Safe in threads.

        A point's values do not depend, even in the last bit, on the other points.
        """


@runtime_checkable
class Piloted(Protocol):
    """A stage whose settings come from a pilot, which another CPU's rounding could sway."""

    def following(self, attrs: Mapping[str, Any]) -> Stage:
        """This stage with the settings that a store has recorded."""
