"""Which columns are the model's names, which nearly are, and which are only carried along.

An element is headed by its labels, as `beds[icu]`, or by position, as Stan's `beds.2` or R's `beds[2]`.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from sweep.errors import InputError, Place, SweepWarning, closest, suggest
from sweep.text.names import canonical, spelt_out
from sweep.text.selections import split_subscripts
from sweep.text.shapes import Shape
from sweep.text.tables.reporting import listed
from sweep.text.tokens import CURLY_QUOTES

MOST_CARRIED = 100  # each is an array in the store, and a Stan fit may have thousands
_ELEMENT = re.compile(r"(\w+)(?:\[(?P<bracketed>.*)\]|(?P<dotted>(?:\.\d+)+)\.?)")
_NUMBER = re.compile(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?")


def tidy(heading: object) -> str:
    """The heading without padding or quotes, and with one spelling for letters that look alike."""
    text = "" if heading is None else " ".join(canonical(str(heading)[:300]).split())
    return text.strip(f"\"'` {CURLY_QUOTES}")


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", spelt_out(text)).casefold()


def _mistyped(word: str, by_bare: Mapping[str, str]) -> str | None:
    match = closest(word, (bare for bare in by_bare if abs(len(bare) - len(word)) <= 1))
    return by_bare[match] if match else None


def columns_headed(headings: Sequence[str], wanted: str) -> list[int]:
    """The columns with exactly this heading, or else with it in another case."""
    exact = [at for at, heading in enumerate(headings) if heading == tidy(wanted)]
    return exact or [
        at for at, heading in enumerate(headings) if heading.casefold() == tidy(wanted).casefold()
    ]


def named_column(headings: Sequence[str], wanted: str, place: Place) -> int:
    """The one column that a key at `place` names."""
    if len(found := columns_headed(headings, wanted)) != 1:
        cause = f"The file has {'more than one' if found else 'no'} column {wanted[:60]!r}."
        raise InputError(cause, "Keep one." if found else suggest(wanted[:60], filter(None, headings)), place)
    return found[0]


@dataclass(frozen=True)
class ColumnRoles:
    """The position of each column that is used."""

    varied: dict[str, int]
    carried: dict[str, int]


class Vocabulary:
    """The names that a table is expected to hold."""

    def __init__(
        self,
        names: Sequence[str],
        rename: Mapping[str, str] | None = None,
        carry: Collection[str] = (),
        shapes: Mapping[str, Shape] | None = None,
    ) -> None:
        """Takes the names, and the `shapes` of the arrays whose elements are among them."""
        self.shapes = shapes or {}
        self._known = set(names)
        self.names = names
        self.rename = dict(rename or {})
        self.carry = carry
        self._meanings = {name: name for name in names if name not in carry} | self.rename
        self._by_bare = {_bare(name): name for name in reversed(names)}

    def meaning(self, heading: str) -> str | None:
        if heading in self._meanings or heading in self.carry:
            return self._meanings.get(heading)
        return next((name for name in _elements_named(heading, self.shapes) if name in self._known), None)

    def respelling(self, heading: str) -> str | None:
        """The name that this is but for case, script, punctuation, a unit, an index or a 0 for the start."""
        stem = re.split(r"\s*[(\[/]|\.\d", heading)[0]
        forms = (_bare(heading), _bare(stem), re.sub("^init(ial)?|(0|init(ial)?)$", "", _bare(stem)))
        return next((self._by_bare[form] for form in forms if form in self._by_bare), None)

    def recognises(self, heading: str) -> bool:
        return bool(self.meaning(heading) or self.respelling(heading))

    def assign(self, headings: Sequence[str], place: Place) -> ColumnRoles:
        for heading in (*self.rename, *self.carry):
            if heading not in headings:
                cause = f"The table has no column {heading!r}, which [design] names."
                raise InputError(cause, f"Its columns are {listed(headings)}.", place)
        varied = self._varied(headings, place)
        taken = set(varied.values())
        others = {position: heading for position, heading in enumerate(headings) if position not in taken}
        if 0 in taken and others and all(map(_NUMBER.fullmatch, others.values())):
            fix = "Put the names across the top, with one row for each point."
            raise InputError("This table seems to have its names down the side.", fix, place)
        doubts = self._near_misses([h for h in others.values() if h not in self.carry], varied, place)
        if not varied:
            raise self.nothing_known(place)
        return ColumnRoles(varied, self._carried(others, doubts, place))

    def nothing_known(self, place: Place) -> InputError:
        fix = f"Head each column with one of {listed(self.names)}, or map your own with [design] rename."
        return InputError("No column of this table is a parameter or a state of the model.", fix, place)

    def _varied(self, headings: Sequence[str], place: Place) -> dict[str, int]:
        found: dict[str, int] = {}
        unsettled = [
            heading for heading in headings if heading not in self.rename and heading not in self.carry
        ]
        arrays = {name: shape for name, shape in self.shapes.items() if next(shape.names()) in self._known}
        elements = _element_columns(unsettled, arrays, place)
        for heading in (heading for heading in unsettled if heading in arrays):
            fix = (
                f"Head a column for each element, as {next(arrays[heading].names())}; or list it under carry."
            )
            raise InputError(f"The column {heading!r} has the name of a whole array.", fix, place)
        for position, heading in enumerate(headings):
            if (name := elements.get(heading) or self.meaning(heading)) and found.setdefault(
                name, position
            ) != position:
                cause = f"Columns {found[name] + 1} and {position + 1} both give '{name}'."
                raise InputError(cause, "Remove one, or give it another heading.", place)
        return {name: found[name] for name in self.names if name in found}

    def _near_misses(self, headings: Sequence[str], varied: Collection[str], place: Place) -> list[str]:
        """Refuses a column that was probably meant as a name, and gives a sentence for each that may be."""
        unset = {_bare(name): name for name in self.names if name not in varied}
        doubts = []
        for heading in headings:
            words = map(_bare, re.split(r"[\W_]+", heading))
            likely = self.respelling(heading) or _mistyped(_bare(heading), unset)
            # R0 is far more often the reproduction number than the start of R.
            if likely and likely not in varied and (heading, likely) != ("R0", "R"):
                cause = f"The column {heading!r} is nearly '{likely}', but would not set it."
                fix = (
                    f'To set it, head the column {likely}, or add rename = {{ "{heading}" = "{likely}" }} '
                    f'to [design]. If it is something else, add carry = ["{heading}"].'
                )
                raise InputError(cause, fix, place)
            if possible := likely or next((unset[word] for word in words if word in unset), None):
                doubts.append(f"{heading!r} does not set '{possible}'.")
        return doubts

    def _carried(self, others: Mapping[int, str], doubts: Sequence[str], place: Place) -> dict[str, int]:
        unasked = [heading for heading in others.values() if heading not in self.carry]
        too_many = len(unasked) > MOST_CARRIED
        if unasked:
            fate = "too many to keep unless [design] carry lists them" if too_many else "only carried along"
            sentence = f"{place}: these columns are not in the model, and are {fate}: {listed(unasked)}."
            warnings.warn(" ".join([sentence, *doubts[:12]]), SweepWarning, stacklevel=2)
        carried: dict[str, int] = {}
        for position, heading in others.items():
            if heading in self.carry or not too_many:
                while heading in carried or heading in self._known:
                    heading += "_column"
                carried[heading] = position
        return carried


def _elements_named(heading: str, shapes: Mapping[str, Shape]) -> tuple[str | None, str | None]:
    """The element that a heading names by its labels, and the one that it names by its positions."""
    match = _ELEMENT.fullmatch(heading)
    if not match or not (shape := shapes.get(match[1])):
        return None, None
    if match["dotted"]:
        return None, _at(shape, match["dotted"][1:].split("."))
    parts = split_subscripts(match["bracketed"])
    found = shape.find(match["bracketed"]) or shape.find(",".join(part.strip("'") for part in parts))
    return shape.name_at(found) if found else None, _at(shape, parts)


def _at(shape: Shape, parts: Sequence[str]) -> str | None:
    if len(parts) != len(shape.sizes) or not all(part.isdecimal() for part in parts):
        return None
    positions = [int(part) - 1 for part in parts]
    inside = all(0 <= at < size for at, size in zip(positions, shape.sizes, strict=True))
    return shape.name_at(positions) if inside else None


def _element_columns(headings: Sequence[str], shapes: Mapping[str, Shape], place: Place) -> dict[str, str]:
    """The element under each heading that names one. All the columns of an array are read in the same way."""
    by_array: dict[str, dict[str, tuple[str | None, str | None]]] = {}
    for heading in headings:
        if (match := _ELEMENT.fullmatch(heading)) and match[1] in shapes:
            by_array.setdefault(match[1], {})[heading] = _elements_named(heading, shapes)
    meanings: dict[str, str] = {}
    for name, columns in by_array.items():
        for heading in (heading for heading, both in columns.items() if both == (None, None)):
            example = next(shapes[name].names())
            fix = f"Use labels, as in {example}, or positions from 1; or list it under carry."
            raise InputError(f"The column {heading!r} is not an element of {shapes[name].key}.", fix, place)
        doubtful = [heading for heading, both in columns.items() if all(both) and both[0] != both[1]]
        ways = [way for way in (0, 1) if all(both[way] for both in columns.values())]
        if doubtful and len(ways) != 1:
            by_label, by_position = columns[doubtful[0]]
            cause = f"{doubtful[0]!r} may be {by_label}, by its label, or {by_position}, by its position."
            raise InputError(cause, f'Say which with [design] rename = {{ "{doubtful[0]}" = "..." }}.', place)
        meanings |= {h: str(both[ways[0]] if ways else both[0] or both[1]) for h, both in columns.items()}
    return meanings
