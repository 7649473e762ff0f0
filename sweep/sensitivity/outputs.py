"""The entries of `of`, such as "final.I", as columns of a result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sweep.errors import InputError, Place, suggest
from sweep.records.stage import Stage
from sweep.text.names import canonical, suggest_name

if TYPE_CHECKING:
    import xarray as xr

# For each variable that can be an output: the record that holds it, and what follows its dot.
VARIABLES = {
    "R0": ("R0", None),
    "threshold": ("threshold", None),
    "final": ("final", "state"),
    "peak": ("peak", "state"),
    "peak_time": ("peak", "state"),
    "trajectory": ("trajectory", "state"),
    "elasticity": ("elasticity", "parameter"),
    "stability": ("stability", "class"),
}
UNKNOWN_CLASSES = ("not_computed", "undetermined")


@dataclass(frozen=True)
class OutputColumn:
    """One number for each run."""

    variable: str
    index: tuple[int, ...] = ()  # along the variable's own dimensions
    code: int | None = None  # of the class whose indicator this is
    unknown_codes: tuple[int, ...] = ()

    @property
    def is_integrated(self) -> bool:
        """Whether `status` and `error` speak of it."""
        return VARIABLES[self.variable][1] == "state"


@dataclass(frozen=True)
class Output:
    label: str
    columns: tuple[OutputColumn, ...]
    times: tuple[float, ...] | None = None  # of the columns of a trajectory


@dataclass(frozen=True)
class Recorded:
    """What a result holds, or will hold."""

    variables: frozenset[str]
    labels: Mapping[str, Sequence[Any]]  # of each dimension, and under "class" the stability classes

    @classmethod
    def by(cls, stages: Sequence[Stage]) -> Recorded:
        quantities = {quantity.name: quantity for stage in stages for quantity in stage.quantities}
        labels = {dim: list(values) for stage in stages for dim, values in stage.coords.items()}
        classes = list(quantities["stability"].flags) if "stability" in quantities else []
        return cls(frozenset(quantities), labels | {"class": classes})

    @classmethod
    def within(cls, dataset: xr.Dataset) -> Recorded:
        labels = {
            dim: dataset[dim].values.tolist() for dim in ("state", "parameter", "time") if dim in dataset.dims
        }
        classes = dataset["stability"].attrs["flag_meanings"].split() if "stability" in dataset else []
        return cls(frozenset(map(str, dataset.data_vars)), labels | {"class": classes})

    def output(self, label: object, place: Place) -> Output:
        variable, name = split_label(label, place)
        record, dimension = VARIABLES[variable]
        if variable not in self.variables:
            fix = f'Add "{record}" to the study\'s record, and run it into a new store.'
            raise InputError(f"This result does not hold '{variable}'.", fix, place)
        if dimension is None:
            return Output(variable, (OutputColumn(variable),))
        position = self._position(name, dimension, place)
        label = f"{variable}.{name}"
        if dimension == "class":
            unknown = tuple(code for code, word in enumerate(self.labels["class"]) if word in UNKNOWN_CLASSES)
            return Output(label, (OutputColumn(variable, (), position, unknown),))
        if variable != "trajectory":
            return Output(label, (OutputColumn(variable, (position,)),))
        if "time" not in self.labels:
            raise InputError(
                "This selection has no dimension 'time'.", "Select with a list, to keep it.", place
            )
        times = tuple(map(float, self.labels["time"]))
        return Output(label, tuple(OutputColumn(variable, (at, position)) for at in range(len(times))), times)

    def _position(self, name: str, dimension: str, place: Place) -> int:
        labels = list(self.labels.get(dimension, ()))
        choices = [label for label in labels if dimension != "class" or label not in UNKNOWN_CLASSES]
        if name not in choices:
            raise InputError(
                f"There is no {dimension} '{name[:100]}' here.", suggest_name(name, choices), place
            )
        return labels.index(name)


def split_label(label: object, place: Place) -> tuple[str, str]:
    variable, _, name = (canonical(part) for part in str(label).partition("."))
    if variable not in VARIABLES:
        forms = 'Outputs are written as "R0", "final.I", "peak.I", "trajectory.I" or "stability.endemic".'
        raise InputError(
            f"Unknown output {str(label)[:100]!r}.", f"{suggest(variable, VARIABLES)} {forms}", place
        )
    dimension = VARIABLES[variable][1]
    if dimension and not name:
        example = {"state": "I", "parameter": "beta", "class": "endemic"}[dimension]
        raise InputError(f"'{variable}' needs a {dimension}.", f'Write "{variable}.{example}", say.', place)
    if name and not dimension:
        raise InputError(f"'{variable}' is a single number.", f'Write "{variable}".', place)
    return variable, name
