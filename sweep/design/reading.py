"""A study's [vary] and [design] to a design."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from sweep.design.conditionals import described_factors, read_factors
from sweep.design.correlation import read_correlation
from sweep.design.crossed import Crossed, in_cells
from sweep.design.design import Design
from sweep.design.distributions import Factor
from sweep.design.grid import Grid
from sweep.design.grouped import Morris, Saltelli
from sweep.design.ranges import (
    EVERY_PARAMETER,
    RANGE_KEYS,
    Shapes,
    VaryEntry,
    known_names,
    named_entries,
    read_axis,
    read_entries,
    read_range,
)
from sweep.design.sampled import Independent, LatinHypercube, Random, Sampled, Sobol
from sweep.design.table import TableDesign, read_table
from sweep.errors import InputError, Place, SweepWarning, suggest
from sweep.text.document import Document
from sweep.text.limits import MAX_POINTS, check_limit
from sweep.text.names import canonical
from sweep.text.numbers import whole_number

# The keys of [design] that each kind takes, beside `kind`.
KINDS = {
    "grid": (),
    "random": ("n", "seed", "correlation"),
    "lhs": ("n", "seed", "correlation"),
    "sobol": ("n", "seed", "correlation"),
    "saltelli": ("n", "seed", "groups", "second_order"),
    "morris": ("n", "seed", "groups", "levels"),
    "table": ("file", "sheet", "where", "decimal", "rename", "carry"),
}
_INDEPENDENT: dict[str, type[Independent]] = {"random": Random, "lhs": LatinHypercube, "sobol": Sobol}
_MOST_LEVELS = 1000
_MOST_FACTORS = 10_000  # a Saltelli design takes two of the 21,201 Sobol dimensions for each


def read_design(
    study: Document,
    nominal: Mapping[str, float],
    parameters: Sequence[str],
    base: Path | None = None,
    shapes: Shapes = None,
    replicates: int = 0,
) -> Design:
    """A study's design, with so many `replicates` of each point if it is stochastic.

    `nominal` has every parameter and initial state, in the model's order; "*" covers `parameters`.
    """
    crossed, scenarios = named_entries(study, nominal, "cross", shapes), listed_scenarios(study)
    draws = _draws(study, nominal, [name for name in parameters if name not in crossed], base, shapes)
    if not (crossed or scenarios or replicates):
        return draws
    for name in (name for name in draws.names if name in crossed):
        source = "a column of the table" if draws.kind == "table" else "under [vary]"
        raise crossed[name].error(f"'{name}' is both crossed and {source}.", "Keep one.")
    design = Crossed(
        scenarios, _grid(study, [crossed[name] for name in nominal if name in crossed]), draws, replicates
    )
    fix, place = (
        f"Use fewer draws, or fewer {'replicates' if replicates else 'cells'}.",
        study.place("stochastic" if replicates else "cross" if crossed else "scenario"),
    )
    check_limit(math.prod(design.shape), MAX_POINTS, "points in this design", fix, place)
    return design


def listed_scenarios(study: Document) -> tuple[str, ...]:
    """The names under `scenario`, if that is a list."""
    if isinstance(study.get("scenario"), str | None):
        return ()
    names = study.items("scenario")
    if not names or not all(isinstance(name, str) and name for name in names):
        fix = 'Write scenario = ["none", "schools"], or one name in quotes.'
        raise InputError("'scenario' must list the names of scenarios.", fix, study.place("scenario"))
    for name, count in collections.Counter(map(str, names)).items():
        if count > 1:
            raise InputError(f"The scenario '{name}' is listed twice.", "Keep one.", study.place("scenario"))
    return tuple(map(str, names))


def _draws(
    study: Document,
    nominal: Mapping[str, float],
    parameters: Sequence[str],
    base: Path | None,
    shapes: Shapes,
) -> Design:
    kind = _kind(study)
    if kind == "table":
        return read_table(study, tuple(nominal), base, shapes)
    entries = read_entries(study, nominal, parameters, shapes)
    design: Design = (
        _grid(study, entries) if kind == "grid" else _sampled(study, kind, entries, shapes, nominal)
    )
    if kind in ("sobol", "saltelli"):
        _warn_unless_power_of_two(design.describe()["n"])
    return design


def extremes(study: Document, design: Design, name: str) -> list[tuple[float, Place]]:
    """The least and the greatest value of a varied name, each with the place that gives it."""
    cells = in_cells(design)
    table = "cross" if name in cells.cross.names else "vary"
    if isinstance(cells.draws, TableDesign) and table == "vary":
        places = cells.draws.extreme_cells[name]
    else:
        keys = {canonical(str(key)).partition("[")[0]: key for key in study.table(table)}
        key = name if name in study.table(table) else keys.get(name.partition("[")[0], EVERY_PARAMETER)
        places = (study.place(table, key),) * 2
    return list(zip(design.extent(name), places, strict=True))


def design_notes(design: Design) -> tuple[str, ...]:
    """What a reader of the results must know of the points."""
    draws = in_cells(design).draws
    return draws.notes if isinstance(draws, TableDesign) else ()


def described_design(description: Mapping[str, Any]) -> Design:
    """The sampled design, or the draws of the crossed one, whose `describe` gave this."""
    settings = {
        key: value
        for key, value in description.items()
        if key not in ("names", "vary", "scenarios", "cross", "replicates")
    }
    study = Document.of({"vary": description["vary"], "design": settings})
    entries = read_entries(study, dict.fromkeys(description["names"], 0.0), ())
    return _drawn(study, _kind(study), described_factors(entries), None)


def read_ranges(
    study: Document, nominal: Mapping[str, float], parameters: Sequence[str]
) -> dict[str, tuple[float, float, bool]]:
    """The ends of each range, and whether it is on a log scale, for following branches through it."""
    if listed_scenarios(study):
        cause = "Branches are followed in one scenario at a time."
        raise InputError(cause, "Name one scenario, without a list.", study.place("scenario"))
    if study.table("cross"):
        cause = "Branches are followed at one value of each other name."
        raise InputError(
            cause, "Remove [cross], and give each name a value under [set].", study.place("cross")
        )
    entries = read_entries(study, nominal, parameters)
    for entry in entries:
        if not isinstance(entry.value, Mapping) or "distribution" in entry.value:
            raise entry.error(f"Branches need a range for '{entry.name}'.", "Write { from = ..., to = ... }.")
        entry.check_keys(RANGE_KEYS)
    return {entry.name: read_range(entry) for entry in entries}


def _kind(study: Document) -> str:
    given = study.table("design")
    study.check_keys(["kind", *dict.fromkeys(key for keys in KINDS.values() for key in keys)], "design")
    kind = study.text("design", "kind") or ("table" if "file" in given else "grid")
    if kind not in KINDS:
        fix = 'Write "lhs".' if "latin" in kind.lower() else suggest(kind, KINDS)
        raise InputError(f"Unknown kind of design {kind!r}.", fix, study.place("design", "kind"))
    if "correlation" in given and kind in ("saltelli", "morris"):
        cause = (
            f"A {kind} design cannot have correlated factors: it moves one factor while it holds the others, "
            "and its indices are defined only for independent ones."
        )
        fix = 'Use kind = "lhs", whose PRCC allows for the correlation.'
        raise InputError(cause, fix, study.place("design", "correlation"))
    for key in given:
        if key != "kind" and key not in KINDS[kind]:
            takers = ", ".join(other for other, keys in KINDS.items() if key in keys)
            fix = f"Remove it, or set kind to one that does: {takers}."
            raise InputError(f"A {kind} design takes no '{key}'.", fix, study.place("design", key))
    return kind


def _grid(study: Document, entries: list[VaryEntry]) -> Grid:
    axes = {}
    for entry in entries:
        axes[entry.name] = read_axis(entry)
        points = math.prod(len(axis.values) for axis in axes.values())
        fix = 'Use fewer points along each axis, or a sampled design such as kind = "sobol".'
        check_limit(points, MAX_POINTS, "points in this grid", fix, study.place(entry.table))
    return Grid(axes)


def _sampled(
    study: Document, kind: str, entries: list[VaryEntry], shapes: Shapes = None, known: Collection[str] = ()
) -> Sampled:
    if not entries:
        fix = "Add [vary] with a range, such as beta = { from = 0.1, to = 0.5 }."
        raise InputError(f"A {kind} design has nothing to sample.", fix, study.place("design"))
    check_limit(len(entries), _MOST_FACTORS, "factors", "Fix some under [set].", study.place("vary"))
    factors = read_factors(entries, shapes or {}, known)
    design = _drawn(study, kind, factors, shapes)
    for entry in (entry for entry in entries if factors[entry.name].parents):
        _check_dependant(entry, design)
    check_limit(design.shape[0], MAX_POINTS, "points in this design", "Lower n.", study.place("design", "n"))
    return design


def _check_dependant(entry: VaryEntry, design: Sampled) -> None:
    """Refuses a factor that depends on others, in a design that needs it to be free."""
    depends = f"'{entry.name}' depends on '{design.factors[entry.name].parents[0]}'"
    if not isinstance(design, Independent):
        cause = f"{depends}, and the indices of a {design.kind} design are for independent factors."
        raise entry.error(cause, 'Use kind = "lhs", or vary an independent part and derive this under [set].')
    if design.correlation and entry.name in design.correlation.names:
        cause = f"{depends}, so its correlations are not free."
        raise InputError(cause, "Leave it out of them.", entry.study.place("design", "correlation"))


def _drawn(study: Document, kind: str, factors: Mapping[str, Factor], shapes: Shapes) -> Sampled:
    if study.get("design", "n") is None:
        raise InputError(f"A {kind} design needs its size.", "Add n = 1024, say.", study.place("design"))
    n, seed = _count(study, "n", least=1), _count(study, "seed", least=0)
    if kind == "saltelli":
        return Saltelli(
            factors, n, seed, _groups(study, factors, shapes), study.flag("design", "second_order")
        )
    if kind == "morris":
        return Morris(factors, n, seed, _groups(study, factors, shapes), _levels(study))
    return _INDEPENDENT[kind](factors, n, seed, read_correlation(study, tuple(factors), shapes))


def _count(study: Document, key: str, least: int, default: int = 0) -> int:
    place, written = study.place("design", key), study.get("design", key)
    value = default if written is None else whole_number(written, place)
    if value < least:
        raise InputError(f"{key} is {value}.", f"Make it at least {least}.", place)
    return value


def _levels(study: Document) -> int:
    levels = _count(study, "levels", least=2, default=4)
    if levels % 2 or levels > _MOST_LEVELS:
        fix = f"Give an even number up to {_MOST_LEVELS}, usually 4 to 10: a move spans half of them."
        raise InputError(f"levels is {levels}.", fix, study.place("design", "levels"))
    return levels


def _groups(study: Document, factors: Mapping[str, Factor], shapes: Shapes) -> dict[str, tuple[str, ...]]:
    """The members of each group, in the order of their first factors. A lone factor is a group too."""
    labels: dict[str, str] = {}
    for label in study.table("design", "groups"):
        place = study.place("design", "groups", label)
        words = study.items("design", "groups", label)
        members = [name for word in words for name in known_names(word, factors, "varied", place, shapes)]
        if not members:
            raise InputError(f"The group '{label}' is empty.", "List its factors, or remove it.", place)
        if label in factors and label not in members:
            raise InputError(f"'{label}' is the name of a factor.", "Give the group another name.", place)
        for name in members:
            if labels.setdefault(name, str(label)) != str(label):
                cause = f"'{name}' is in both the groups '{labels[name]}' and '{label}'."
                raise InputError(cause, "Keep it in one.", place)
    groups: dict[str, tuple[str, ...]] = {}
    for name in factors:
        label = labels.get(name, name)
        groups[label] = (*groups.get(label, ()), name)
    return groups


def _warn_unless_power_of_two(n: int) -> None:
    below = 1 << (n.bit_length() - 1)
    if n != below:
        nearest = below if n - below < 2 * below - n else 2 * below
        message = (
            f"n = {n} is not a power of two, so Sobol's points lose their balance. The nearest is {nearest}."
        )
        warnings.warn(message, SweepWarning, stacklevel=3)
