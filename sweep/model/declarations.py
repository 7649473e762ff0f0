"""The keys of a model's tables: the names that they declare or refer to, and their values as written."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.arrays.lists import list_pieces
from sweep.model.indexed import Elements
from sweep.model.parsing import in_order, read_expression
from sweep.model.parts import Label
from sweep.model.pieces import Piece, covered, formula_of
from sweep.text.document import Document
from sweep.text.limits import check_formula_count
from sweep.text.locating import Keys
from sweep.text.names import canonical, spelt_out, suggest_name
from sweep.text.scope import Scope
from sweep.text.selections import ElementSelection, select, shape_from_keys, split_key
from sweep.text.shapes import Dimension, Shape
from sweep.text.symbols import checked_symbol
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic import Expr, substitute


@dataclass(frozen=True)
class KeyValue:
    """One key of a table such as [parameters] or [equations]."""

    document: Document
    keys: Keys
    value: Any
    selection: ElementSelection

    @property
    def place(self) -> Place:
        return self.document.place(*self.keys)

    def pieces(self, scope: Scope) -> list[Piece]:
        try:
            return self._pieces(scope)
        except InputError as error:
            raise self.or_misplaced(error) from None

    def _pieces(self, scope: Scope) -> list[Piece]:
        selection = self.selection
        if selection.free and isinstance(self.value, list | tuple):
            return list_pieces(self.value, selection, scope, self.place)
        is_array = isinstance(self.value, list | tuple) or bool(getattr(self.value, "ndim", False))
        if is_array and scope.indices and not selection.free:
            fix = 'Only a key with indices, such as "x[a]", takes several.'
            raise InputError("One number is needed here.", fix, self.place)
        inside = scope.binding(selection.free, selection.shape.name * selection.is_bare)
        value = read_expression(self.value, inside, self.place)
        renaming = selection.renaming
        return [Piece(selection, substitute([value], renaming)[0] if renaming else value)]

    def or_misplaced(self, error: InputError) -> InputError:
        """The error, with a word on a key such as `infected` that may belong at the top of the file."""
        misplaced = self.document.misplaced(*self.keys)
        if misplaced and isinstance(self.value, str):
            return InputError(
                error.cause, f"{error.fix}\nOr else: {misplaced.cause} {misplaced.fix}", error.place
            )
        return misplaced or error

    def names_used(self) -> list[str]:
        names, waiting = [], [self.value]
        while waiting:
            value = waiting.pop()
            waiting += value if isinstance(value, list | tuple) else ()
            try:
                tokens = tokenize(value, self.place) if isinstance(value, str) else []
            except InputError as error:
                raise self.or_misplaced(error) from None
            names += [token.text for token in tokens if token.kind == "name"]
        return names


@dataclass(frozen=True)
class Declaration:
    """All the keys that one table has for one name, the more general first."""

    shape: Shape
    entries: Sequence[KeyValue]
    label: Label = Label()

    @property
    def place(self) -> Place:
        return self.entries[0].place

    def pieces(self, scope: Scope) -> list[Piece]:
        return [piece for entry in self.entries for piece in entry.pieces(scope)]

    def formula(self, scope: Scope, otherwise: Expr | None = None) -> Expr:
        """One formula for all elements. Those that no key gives are `otherwise`, or else are refused."""
        pieces = self.pieces(scope)
        check_formula_count(len(pieces), self.place)
        if otherwise is not None:
            return formula_of(pieces, otherwise)
        if not self.entries[0].selection.is_whole and not (mask := self.covered()).all():
            name = self.shape.name_at(self.shape.unravel(int(mask.argmin())))
            fix = f'Add a general key, "{self.shape.key}", which the others override.'
            raise InputError(f"Nothing here gives {name}.", fix, self.place)
        return formula_of(pieces)

    def covered(self) -> Any:
        return covered(self.shape, (entry.selection for entry in self.entries))

    @property
    def records_itself(self) -> bool:
        """Whether it reads N = "N", which under [observe] records the N that exists already."""
        value, key = self.entries[0].value, str(self.entries[0].keys[-1])
        spellings = (self.shape.name, canonical(key).replace(" ", ""))
        return (
            len(self.entries) == 1
            and isinstance(value, str)
            and canonical(value).replace(" ", "") in spellings
        )


def keys_by_name(document: Document, keys: Keys) -> dict[str, dict[Any, str | None]]:
    """The keys of a table, grouped by name, each with the text of its subscripts."""
    groups: dict[str, dict[Any, str | None]] = defaultdict(dict)
    for key in document.table(*keys):
        name, subscripts = split_key(key, document.place(*keys, key))
        groups[name][key] = subscripts
    return dict(groups)


def new_shapes(document: Document, section: str, indices: Mapping[str, Dimension]) -> dict[str, Shape]:
    """The arrays that a table declares."""
    shapes = {}
    for name, group in keys_by_name(document, (section,)).items():
        places = {text: document.place(section, key) for key, text in group.items() if text is not None}
        if places and None in group.values():
            cause = f"'{name}' is declared both with subscripts and without."
            raise InputError(cause, "Rename one, or give both their indices.", next(iter(places.values())))
        if places:
            shapes[name] = shape_from_keys(name, places, indices)
    return shapes


def declared(
    document: Document, section: str, scope: Scope, extra_keys: Collection[str] = ()
) -> dict[str, Declaration]:
    """New names, each with a bare value or with `{ value = ..., unit = ..., about = ... }`."""
    found = {}
    for name, group in keys_by_name(document, (section,)).items():
        entries, label = [], Label()
        for entry in _entries(document, (section,), group, scope.shape(name), scope, by_label=False):
            if isinstance(entry.value, Mapping):
                keys = entry.keys
                if "file" in entry.value and "file" not in extra_keys:
                    fix = f'Give it indices, as in "{name}[a]". A rate over time belongs under [tables].'
                    raise InputError("Only an array takes its numbers from a file.", fix, entry.place)
                document.check_keys(("value", "unit", "about", "symbol", *extra_keys), *keys)
                if not {"value", "from_R0"} & set(entry.value) and "values" not in extra_keys:
                    raise InputError(f"'{name}' has no value.", "Add value = ...", entry.place)
                unit, about = document.text(*keys, "unit"), document.text(*keys, "about")
                symbol = checked_symbol(document.text(*keys, "symbol"), document.place(*keys, "symbol"))
                label = Label(label.unit or unit, label.about or about, symbol=label.symbol or symbol)
                entry = dataclasses.replace(entry, value=entry.value.get("value"))
            entries.append(entry)
        found[name] = Declaration(scope.shape(name), entries, label)
    return found


def given(
    document: Document, keys: Keys, known: Collection[str], kind: str, scope: Scope, *, by_label: bool = False
) -> dict[str, Declaration]:
    """Values for names that exist already. `kind` says what they must be, as in "a state"."""
    found = {}
    for name, group in keys_by_name(document, keys).items():
        if name not in known:
            key = next(iter(group))
            entry = KeyValue(document, (*keys, key), document.get(*keys, key), ElementSelection(Shape(name)))
            raise entry.or_misplaced(not_one_of(name, known, kind, entry.place))
        found[name] = Declaration(
            scope.shape(name), _entries(document, keys, group, scope.shape(name), scope, by_label)
        )
    return found


def _entries(
    document: Document,
    keys: Keys,
    group: Mapping[Any, str | None],
    shape: Shape,
    scope: Scope,
    by_label: bool,
) -> list[KeyValue]:
    entries = []
    for key, text in group.items():
        selection = select(shape, text, scope.indices, document.place(*keys, key), by_label=by_label)
        entries.append(KeyValue(document, (*keys, key), document.get(*keys, key), selection))
    if len(entries) > 1:
        entries.sort(key=lambda entry: -len(entry.selection.free))
        _check_overlaps(entries, shape)
    return entries


def _check_overlaps(entries: Sequence[KeyValue], shape: Shape) -> None:
    """Refuses two keys for one element, unless one lies inside the other or a third settles it."""
    owners, rivals = np.full(shape.size, -1), np.full(shape.size, -1)
    for number, entry in enumerate(entries):
        positions = entry.selection.positions.ravel()
        before = owners[positions]
        for owner in np.unique(before[before >= 0]):
            other = entries[owner].selection
            if entry.selection.contains(other):
                how = (
                    f"as {entries[owner].keys[-1]!r} too"
                    if shape.dimensions
                    else "in letters that look alike"
                )
                raise InputError(f"'{entry.keys[-1]}' is given twice, {how}.", "Keep one.", entry.place)
            rivals[positions[before == owner]] = -1 if other.contains(entry.selection) else owner
        owners[positions] = number
    for flat in np.flatnonzero(rivals >= 0):
        first, second = entries[rivals[flat]], entries[owners[flat]]
        name = shape.name_at(shape.unravel(int(flat)))
        cause = (
            f"Both {first.keys[-1]!r} and {second.keys[-1]!r} give {name}, and neither is the more general."
        )
        raise InputError(cause, "Add a key for the elements that they share.", second.place)


def not_one_of(name: str, known: Collection[str], kind: str, place: Place) -> InputError:
    return InputError(f"'{name}' is not {kind}.", suggest_name(name, known), place)


def listed_states(
    document: Document, key: str, states: Collection[str], scope: Scope, *, by_label: bool = False
) -> Elements:
    """A list of states, arrays or their elements, put in the model's order."""
    masks: dict[str, Any] = {}
    for index, item in enumerate(document.items(key)):
        place, text = document.place(key, index), canonical(str(item))
        name, subscripts = split_key(text, place) if "[" in text else (text, None)
        if name not in states:
            raise not_one_of(name, states, "a state", place)
        selection = select(scope.shape(name), subscripts, scope.indices, place, by_label=by_label)
        if name not in masks:
            masks[name] = covered(selection.shape, ())
        if masks[name][selection.positions].all():
            raise InputError(f"'{text}' is listed twice.", "Did you mean another?", place)
        masks[name][selection.positions] = True
    return {state: masks[state] for state in states if state in masks}


def resolved(declarations: Mapping[str, Declaration], scope: Scope) -> dict[str, Expr]:
    """The formulas of names that may use one another in any order, with the scalars among them written in."""
    values = dict(scope.values)
    # An entry such as N = "N" under [observe] records the N that exists already.
    new = {name for name in declarations if name not in values}
    uses = {}
    for name, declaration in declarations.items():
        used = (word for entry in declaration.entries for word in entry.names_used())
        words = (
            word if word in values or word in new or word in scope.indices else spelt_out(word)
            for word in used
        )
        uses[name] = [word for word in words if word in new]
    values |= {name: one.shape.source() for name, one in declarations.items() if name in new}
    growing = dataclasses.replace(scope, values=values)
    formulas = {}
    for name in in_order(uses, lambda name: declarations[name].place):
        formulas[name] = declarations[name].formula(growing)
        if name not in scope.shapes:
            values[name] = formulas[name]
    return {name: formulas[name] for name in declarations}
