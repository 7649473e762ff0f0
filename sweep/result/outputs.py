"""The names of outputs, such as `final.I` or `final.E[child,1]`, as plots, indices and exports read them."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.errors import InputError, Place, suggest
from sweep.records.registry import quantities, record_of
from sweep.records.stage import Quantity, Stage
from sweep.result.metadata import metadata
from sweep.store.format.names import result_name
from sweep.text.names import canonical, suggest_name

if TYPE_CHECKING:
    import xarray as xr

_FORMS = 'Outputs are written as "R0", "final.I", "peak.I", "outcome.deaths" or "stability.endemic".'
_LONGEST_SHOWN = 100


@dataclass(frozen=True)
class OutputName:
    """A variable, narrowed by the labels that followed it."""

    quantity: Quantity  # as declared; its `dims` are as this result has them
    variable: str  # the array that holds it
    positions: Mapping[str, int] = field(default_factory=dict)  # along each dimension that has a label
    labels: tuple[str, ...] = ()  # as the result spells them, and last the class, if any
    code: int | None = None  # of the class that is named, as in `stability.endemic`

    def __str__(self) -> str:
        return ".".join([self.quantity.name, *self.labels])

    @property
    def free_dims(self) -> tuple[str, ...]:
        """The quantity's dimensions that no label fixed, such as `time`."""
        return tuple(dim for dim in self.quantity.dims if dim not in self.positions)

    def values(self, dataset: xr.Dataset) -> xr.DataArray:
        """Its values, still lazy. For a class: 1 in it, 0 outside, and NaN where the class is unknown."""
        array = dataset[self.variable].isel(self.positions)
        if self.code is None:
            return array
        return (array == self.code).where(~array.isin(self.unknown_codes))

    @property
    def unknown_codes(self) -> tuple[int, ...]:
        """The codes of points whose class is not known."""
        unknown = ("not_computed", *(() if self.quantity.name == "status" else self.quantity.doubtful))
        return tuple(code for code, flag in enumerate(self.quantity.flags) if flag in unknown)


@dataclass(frozen=True)
class Contents:
    """The variables that a result holds, or will hold."""

    quantities: Mapping[str, Quantity]  # by the array that holds each
    coords: Mapping[str, Sequence[Any]]  # the labels along their dimensions

    @classmethod
    def planned(cls, stages: Sequence[Stage], inputs: Sequence[str] = ()) -> Contents:
        """What these stages will store, beside the stored names of the varied `inputs`."""
        held = {
            result_name(one.name, inputs): _as_held(
                one.name, one, dims=tuple(result_name(dim, inputs) for dim in one.dims), flags=one.flags
            )
            for stage in stages
            for one in stage.quantities
        }
        coords = {result_name(dim, inputs): list(each) for one in stages for dim, each in one.coords.items()}
        return cls(held, coords)

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Contents:
        """What a dataset holds. The dimensions of its points are no part of a quantity."""
        points = set(dataset["status"].dims) if "status" in dataset else set()
        inputs = (*metadata(dataset).varied, *metadata(dataset).carried)
        declared = {result_name(name, inputs): name for name in quantities()}
        held = {}
        for key, array in dataset.data_vars.items():
            name = declared.get(str(key), str(key))
            held[str(key)] = _as_held(
                name,
                Quantity(name, array.attrs.get("long_name", name)),
                dims=tuple(str(dim) for dim in array.dims if dim not in points),
                flags=tuple(array.attrs.get("flag_meanings", "").split()),
                dtype=str(array.dtype),
            )
        dims = {dim for quantity in held.values() for dim in quantity.dims}
        return cls(held, {dim: dataset[dim].values.tolist() for dim in dims})

    def output(self, text: object, place: Place | None = None, *, whole: bool = False) -> OutputName:
        """The output that `text` names. It needs a label along each dimension whose labels are words.

        Labels along the others, such as `branch`, may be given too. With `whole`, a variable's name alone
        is accepted, and stands for all of it.
        """
        name, rest = split_output(text)
        variable = self._variable(name, place)
        quantity = self.quantities[variable]
        worded = [dim for dim in quantity.dims if self._is_worded(dim)]
        if not rest and (whole or not worded):
            return OutputName(quantity, variable)
        untimed = [dim for dim in quantity.dims if dim != "time"]
        for dims in (worded, untimed, quantity.dims):
            choices = [[label_text(label) for label in self.coords[dim]] for dim in dims]
            for classes in ([], [quantity.flags]) if quantity.flags else ([],):
                if (found := _match(rest, [*choices, *classes])) is not None:
                    labels = tuple(each[at] for each, at in zip([*choices, *classes], found, strict=True))
                    positions = dict(zip(dims, found, strict=False))
                    return OutputName(quantity, variable, positions, labels, found[-1] if classes else None)
        raise self._mismatch(quantity, worded, rest, place)

    def _is_worded(self, dim: str) -> bool:
        return all(isinstance(label, str) for label in self.coords[dim][:1])

    def _variable(self, name: str, place: Place | None) -> str:
        by_name = {quantity.name: variable for variable, quantity in self.quantities.items()}
        if name in self.quantities or name in by_name:
            return by_name.get(name, name)
        if record := record_of(name):
            fix = f"Add '{record}' to the study's 'record', and run it into a new store."
            raise InputError(f"This result has no '{name}'.", fix, place)
        dims = self.quantities[by_name["outcome"]].dims if "outcome" in by_name else ()
        raise _unknown(name, list(by_name), (label for dim in dims for label in self.coords[dim]), place)

    def _mismatch(
        self, quantity: Quantity, dims: Sequence[str], rest: str, place: Place | None
    ) -> InputError:
        name = quantity.name
        choices = {dim: [str(label) for label in self.coords[dim]] for dim in dims}
        if quantity.flags and not dims:
            choices["class"] = [flag for flag in quantity.flags if flag != "not_computed"]
        if not choices:
            return InputError(f"'{name}' takes no label here.", f'Write "{name}".', place)
        parts = [rest] if len(choices) == 1 else split_outside_brackets(rest, ".")
        for (dim, labels), part in zip(choices.items(), parts, strict=False):
            if part and _match(part, [labels]) is None:
                cause = f"There is no {dim} '{part[:_LONGEST_SHOWN]}' here."
                if elements := [label for label in labels if label.startswith(f"{part}[")]:
                    cause = f"'{part}' is an array, and an output is one number."
                    fix = f'Name an element, such as "{name}.{elements[0]}", or observe sum({part}).'
                    return InputError(cause, fix, place)
                return InputError(cause, suggest_name(part, labels), place)
        example = ".".join([name, *(labels[0] for labels in choices.values() if labels)])
        return InputError(f"'{name}' needs a {' and a '.join(choices)}.", f'Write "{example}", say.', place)


def split_output(text: object) -> tuple[str, str]:
    """An output's variable, and all that follows its dot."""
    variable, _, rest = str(text).partition(".")
    return canonical(variable), canonical(rest)


def record_needed(text: object, place: Place | None = None, outcomes: Iterable[object] = ()) -> str:
    """The record that a study with these outcomes needs for this output."""
    name, _ = split_output(text)
    if record := record_of(name):
        return record
    raise _unknown(name, list(quantities()), outcomes, place)


def split_outside_brackets(text: str, separator: str = ",") -> list[str]:
    """The entries of a list such as `final.E[child,1],peak.I`, less any that are empty.

    Brackets are not counted, since a label such as `[0,5)` need not close its own.
    """
    pieces: list[str] = []
    for stretch in re.split(r"(?=(?<=\w)\[)", text):  # each but the first begins with subscripts
        subscripts, bracket, rest = stretch.rpartition("]") if pieces else ("", "", stretch)
        first, *others = rest.split(separator)
        pieces = [*pieces[:-1], "".join([*pieces[-1:], subscripts, bracket, first]), *others]
    return [piece.strip() for piece in pieces if piece.strip()]


def label_text(label: Any) -> str:
    """A label as it stands in an output's name: a whole number has no decimal point."""
    return repr(float(label)).removesuffix(".0") if isinstance(label, float | np.floating) else str(label)


def label_key(label: str) -> str:
    """One spelling for a label, however the subscripts of an element are spaced or quoted."""
    label = canonical(label)
    return re.sub(r"['\s]*([\[,\]])['\s]*", r"\1", label) if "[" in label else label


def _match(text: str, choices: Sequence[Sequence[str]]) -> list[int] | None:
    """A position in each list, such that the labels, which may hold dots, spell `text` joined by dots."""
    if not choices:
        return None if text else []
    first, *others = choices
    ends = [at for at, character in enumerate(text) if character == "."] if others else [len(text)]
    keys: dict[str, int] = {}
    for end in ends:
        if text[:end] in first:
            position: int | None = first.index(text[:end])
        else:
            keys = keys or {label_key(label): at for at, label in enumerate(first)}
            position = keys.get(label_key(text[:end]))
        if position is not None and (later := _match(text[end + 1 :], others)) is not None:
            return [position, *later]
    return None


def _as_held(name: str, otherwise: Quantity, **changes: Any) -> Quantity:
    """The declared quantity of this name, with what differs in one result."""
    return dataclasses.replace(quantities().get(name, otherwise), about=otherwise.about, **changes)


def _unknown(name: str, known: Sequence[str], outcomes: Iterable[object], place: Place | None) -> InputError:
    shown = name[:_LONGEST_SHOWN]
    if name.partition("[")[0] in (str(label).partition("[")[0] for label in outcomes):
        return InputError(f"{shown!r} is an outcome.", f'Write it as "outcome.{shown}".', place)
    return InputError(f"Unknown output {shown!r}.", f"{suggest(shown, known)} {_FORMS}", place)
