"""What a study can list under `record`: one declaration, which everything else reads."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from sweep.errors import InputError, Place
from sweep.records.stage import Points, Quantity, Stage

if TYPE_CHECKING:
    from sweep.data.observations import ObservedSeries
    from sweep.model.system import System
    from sweep.text.document import Document


class ChoiceNeeded(InputError):
    """A refusal that the user can lift by saying what is meant, so a default record is not just left out."""


class Projection(NamedTuple):
    """The series of the fit that gives a study its points, carried on to the end of the run."""

    system: System  # the study's, with the parameters that only the observations use
    series: tuple[ObservedSeries, ...]
    draws: Mapping[str, Any]  # of those parameters, with a value for each row of the study's table


@dataclass(frozen=True)
class Setup:
    """What a study has settled before its records are chosen."""

    study: Document
    system: System  # as the study runs it
    varied: tuple[str, ...] = ()
    solver: Any = None  # the `Solver` of the integration, or None without `t_end`
    keep: tuple[str, ...] | None = None  # the labels of `state`, unless it has them all
    max_equilibria: int | None = None
    size: int = 1  # the number of points
    data: tuple[ObservedSeries, ...] = ()
    base: Path = Path()  # the folder that the study's relative paths start from
    data_scenarios: Mapping[str, System] = field(default_factory=dict)  # of each scenario that a series names
    stochastic: Any = None  # the `Stochastic` settings of the runs, or None if they are deterministic
    projection: Projection | None = None
    set_by_scenario: frozenset[str] = frozenset()  # the elements that a listed or own scenario gives values

    def of_series_in(self, scenario: str) -> Setup:
        """The setup that runs the scenario of some series, with those series alone."""
        data = tuple(series for series in self.data if series.scenario == scenario)
        return replace(
            self, system=self.data_scenarios.get(scenario, self.system), data=data, data_scenarios={}
        )

    @property
    def in_force(self) -> Setup:
        """The setup in which a scenario that takes effect during the run holds for all time."""
        from sweep.model.switching import in_force

        return replace(self, system=in_force(self.system))


class Wanted(enum.Enum):
    """Whether a study has a record that it does not list."""

    NO = enum.auto()
    IF_POSSIBLE = enum.auto()  # without `record`; a refusal becomes a note
    BY_DEFAULT = enum.auto()  # without `record`; a refusal is an error
    ALWAYS = enum.auto()  # whatever `record` says


@dataclass(frozen=True)
class Computation:
    """How the stage for some records is made."""

    # From the setup, the names of the chosen records that name this computation, and the pilot's points.
    build: Callable[[Setup, Sequence[str], Points], Stage]
    order: int  # stages run in rising order: the integration is 20, and the analysis 30
    is_random: bool = False  # whether the replicates of a point differ


@dataclass(frozen=True)
class Record:
    name: str
    quantities: Sequence[Quantity]  # as far as they are known without a study
    computation: Computation
    refusal: Callable[[Setup], InputError | None] = lambda setup: None  # why a study cannot have it
    wanted: Callable[[Setup], Wanted] = lambda setup: Wanted.NO
    setting: tuple[str, ...] = ()  # the keys of a setting in a study that serves this record alone
    listed: bool = True  # whether `record` may name it
    # Of two records with one name, the one with a condition that holds takes the place of the other.
    replaces_when: Callable[[Setup], bool] | None = None
    # More lines for a summary, by their labels, from the counts of each flag of each variable.
    remarks: Callable[[Mapping[str, Mapping[str, int]]], Mapping[str, str]] = lambda counts: {}

    def require(self, setup: Setup, place: Place) -> None:
        """Raises the refusal, if there is one. `place` is where the record was asked for."""
        if error := self.refusal(setup):
            raise error if error.place.line else InputError(error.cause, error.fix, place)
