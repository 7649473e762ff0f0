"""What a result says of itself, typed. Whatever a dataset's attributes lack reads as empty."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import xarray as xr

_Fields = TypeVar("_Fields", "ModelFacts", "Totals", "Extent")


@dataclass(frozen=True)
class ModelFacts:
    """What figures and tables need to know of the model, so that they need not parse its equations."""

    names: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # `units`, `long_name` and `symbol`
    values: Mapping[str, float] = field(default_factory=dict)  # of parameters and initial states
    states: Sequence[str] = ()
    infected: Sequence[str] = ()
    time_unit: str = ""
    start_date: str = ""  # ISO, of time 0
    dimensions: Mapping[str, Sequence[str]] = field(default_factory=dict)  # their labels
    arrays: Mapping[str, Sequence[str]] = field(default_factory=dict)  # their dimensions

    def unit(self, name: str) -> str:
        """The unit of a name. An element has that of its array."""
        return self._described(name).get("units", "")

    def about(self, name: str) -> str:
        """The meaning of a name. An element has that of its array."""
        return self._described(name).get("long_name", "")

    def symbol(self, name: str) -> str:
        """The LaTeX that a model gives for a name. An element has that of its array."""
        return self._described(name).get("symbol", "")

    def _described(self, name: str) -> Mapping[str, str]:
        return self.names.get(name) or self.names.get(name.partition("[")[0], {})


@dataclass(frozen=True)
class Extent:
    """The range of one number for each point. Its ends are None where no value is finite."""

    min: float | None = None
    max: float | None = None
    above_one: int = 0
    nan: int = 0
    infinite: int = 0


@dataclass(frozen=True)
class Totals:
    """The counts and ranges that the engine kept over the whole run. A selection does not change them."""

    points: int = 0
    computed: int = 0
    chunks: int = 0
    chunks_done: int = 0
    counts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # by variable and flag
    ranges: Mapping[str, Extent] = field(default_factory=dict)


@dataclass(frozen=True)
class Metadata:
    kind: str  # "sweep", "branches", "curves", "fit" or "best_fit"
    complete: bool
    varied: tuple[str, ...]  # as stored
    carried: tuple[str, ...]
    chunked: tuple[str, ...]  # the arrays with values for every point
    chunk_shape: tuple[int, ...]
    notes: tuple[str, ...]
    study: Mapping[str, Any]  # with the keys of a study file
    model: Mapping[str, Any]  # with the keys of a model file
    design: Mapping[str, Any]  # `Design.describe()`
    method: str | None  # as the pilot chose it
    dt: float | None
    facts: ModelFacts
    totals: Totals


def metadata(dataset: xr.Dataset) -> Metadata:
    """The attributes of a result."""
    attrs = dataset.attrs
    summary = _table(attrs, "summary")
    ranges = {name: _filled(Extent, extent) for name, extent in summary.get("ranges", {}).items()}
    return Metadata(
        kind=attrs.get("kind", "sweep"),
        complete=bool(attrs.get("complete", True)),
        varied=_listed(attrs, "varied"),
        carried=_listed(attrs, "carried"),
        chunked=_listed(attrs, "chunked"),
        chunk_shape=_listed(attrs, "chunk_shape"),
        notes=_listed(attrs, "notes"),
        study=_table(attrs, "study"),
        model=_table(attrs, "model"),
        design=_table(attrs, "design"),
        method=attrs.get("method"),
        dt=attrs.get("dt"),
        facts=_filled(ModelFacts, _table(attrs, "labels")),
        totals=_filled(Totals, {**summary, "ranges": ranges}),
    )


def _table(attrs: Mapping[Any, Any], key: str) -> Mapping[str, Any]:
    return value if isinstance(value := attrs.get(key), Mapping) else {}


def _listed(attrs: Mapping[Any, Any], key: str) -> tuple[Any, ...]:
    value = attrs.get(key, ())
    return tuple(value) if isinstance(value, list | tuple) else ()


def _filled(kind: type[_Fields], values: Mapping[str, Any]) -> _Fields:
    """An instance from the keys that it knows, since a later release may store more."""
    return kind(**{one.name: values[one.name] for one in dataclasses.fields(kind) if one.name in values})
