"""Puts the numbers of files, and of NumPy, pandas and xarray values, into a document as nested lists."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sweep.model.arrays.files import FILE_KEYS, array_from_file
from sweep.model.arrays.objects import array_from_object
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.scope import Scope
from sweep.text.selections import ElementSelection, select, split_key
from sweep.text.tables.cells import cell_text

_DECLARING = ("parameters", "initial", "definitions", "observe")
_GIVING = ("equations", "new_infections", "disease_free", "set")


def with_lists(document: Document, scope: Scope, base: Path, *, by_label: bool = False) -> Document:
    """A model or a study in which every array's value is a number, an expression or lists."""
    data = document.data
    for table in _tables(document) if scope.shapes else ():
        new = {}
        for key, value in document.table(*table).items():
            place = document.place(*table, key)
            name, subscripts = split_key(key, place)
            if name in scope.shapes and not isinstance(value, str | int | float):
                selection = select(scope.shapes[name], subscripts, scope.indices, place, by_label=by_label)
                new[key] = _inlined(document, (*table, key), selection, base) if selection.free else value
        data = _updated(data, table, new) if new else data
    return document.holding(data)


def _tables(document: Document) -> Iterable[Keys]:
    yield from ((key,) for key in (*_DECLARING, *_GIVING))
    yield from (("scenarios", name) for name in document.table("scenarios"))
    yield from (("events", index, "set") for index in range(len(document.items("events"))))


def _inlined(document: Document, keys: Keys, selection: ElementSelection, base: Path) -> Any:
    value = document.get(*keys)
    if not isinstance(value, Mapping) or hasattr(value, "dims"):
        return array_from_object(value, selection, document.place(*keys))
    rest = {key: item for key, item in value.items() if key not in FILE_KEYS}
    if "file" in value:
        document.check_keys((*FILE_KEYS, "unit", "about", "symbol", "min", "max"), *keys)
        lists = array_from_file(document, keys, selection, base).tolist()
        return rest | {"value": lists} if rest else lists
    if "value" in value:
        return {**value, "value": array_from_object(value["value"], selection, document.place(*keys))}
    is_by_label = any(cell_text(key) in selection.dimensions[0].positions for key in value)
    return array_from_object(value, selection, document.place(*keys)) if is_by_label else value


def _updated(data: Any, keys: Keys, new: Mapping[str, Any]) -> Any:
    """A copy in which the table at `keys` has these entries."""
    if not keys:
        return {**data, **new}
    copy: Any = dict(data) if isinstance(data, Mapping) else list(data)
    copy[keys[0]] = _updated(data[keys[0]], keys[1:], new)
    return copy
