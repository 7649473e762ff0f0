"""The names that a model declares, each once, with its value as written and its unit and meaning."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.parsing import in_order, read_expression
from sweep.model.system import Label
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep.text.locating import Keys
from sweep.text.names import canonical, checked_name, spelt_out, suggest_name
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic.expr import Expr, symbol


@dataclass(frozen=True)
class Declaration:
    """One key of a table such as [parameters] or [equations]."""

    document: Document
    keys: Keys
    value: Any
    label: Label = Label()

    @property
    def place(self) -> Place:
        return self.document.place(*self.keys)

    def expression(self, scope: Scope) -> Expr:
        try:
            return read_expression(self.value, scope, self.place)
        except InputError as error:
            raise self.or_misplaced(error) from None

    def or_misplaced(self, error: InputError) -> InputError:
        """Text under a key such as `infected` may as well be a formula with a mistake of its own."""
        misplaced = self.document.misplaced(*self.keys)
        if misplaced and isinstance(self.value, str):
            return InputError(
                error.cause, f"{error.fix}\nOr else: {misplaced.cause} {misplaced.fix}", error.place
            )
        return misplaced or error

    def names_used(self) -> list[str]:
        if not isinstance(self.value, str):
            return []
        try:
            return [token.text for token in tokenize(self.value, self.place) if token.kind == "name"]
        except InputError as error:
            raise self.or_misplaced(error) from None


def _entries(document: Document, keys: Keys) -> Iterator[tuple[str, Declaration]]:
    seen = set()
    for key, value in document.table(*keys).items():
        entry = Declaration(document, (*keys, key), value)
        name = checked_name(key, entry.place)
        if name in seen:
            raise InputError(
                f"'{name}' is given twice, in letters that look alike.", "Keep one.", entry.place
            )
        seen.add(name)
        yield name, entry


def declared(document: Document, section: str, extra_keys: Collection[str] = ()) -> dict[str, Declaration]:
    """New names, each with a bare value or with `{ value = ..., unit = ..., about = ... }`."""
    entries = {}
    for name, entry in _entries(document, (section,)):
        if isinstance(entry.value, Mapping):
            keys = entry.keys
            document.check_keys(("value", "unit", "about", *extra_keys), *keys)
            if "value" not in entry.value and "values" not in extra_keys:
                raise InputError(f"'{name}' has no value.", "Add value = ...", entry.place)
            label = Label(document.text(*keys, "unit"), document.text(*keys, "about"))
            entry = Declaration(document, keys, entry.value.get("value"), label)
        entries[name] = entry
    return entries


def given(document: Document, keys: Keys, known: Collection[str], kind: str) -> dict[str, Declaration]:
    """Values for names that exist already. `kind` says what they must be, as in "a state"."""
    entries = dict(_entries(document, keys))
    for name, entry in entries.items():
        if name not in known:
            raise entry.or_misplaced(not_one_of(name, known, kind, entry.place))
    return entries


def not_one_of(name: str, known: Collection[str], kind: str, place: Place) -> InputError:
    return InputError(f"'{name}' is not {kind}.", suggest_name(name, known), place)


def listed_states(document: Document, key: str, states: Collection[str]) -> tuple[str, ...]:
    """A list of states, put in the model's order."""
    names = set()
    for index, item in enumerate(document.items(key)):
        name = canonical(str(item))
        if name not in states:
            raise not_one_of(name, states, "a state", document.place(key, index))
        if name in names:
            raise InputError(
                f"'{name}' is listed twice.", "Did you mean another?", document.place(key, index)
            )
        names.add(name)
    return tuple(state for state in states if state in names)


def resolved(entries: Mapping[str, Declaration], scope: Scope) -> dict[str, Expr]:
    """Named expressions that may use one another in any order, written out."""
    values = dict(scope.values)
    # An entry such as N = "N" under [observe] records the N that exists already.
    new = {name for name in entries if name not in values}
    uses = {}
    for name, entry in entries.items():
        words = (word if word in values or word in new else spelt_out(word) for word in entry.names_used())
        uses[name] = [word for word in words if word in new]
    values |= {name: symbol(name) for name in entries if name in new}  # for suggestions until each is read
    growing = Scope(values, scope.calls, scope.constants)
    for name in in_order(uses, lambda name: entries[name].place):
        values[name] = entries[name].expression(growing)
    return {name: values[name] for name in entries}


def records_itself(name: str, entry: Declaration) -> bool:
    return isinstance(entry.value, str) and canonical(entry.value) == name
