"""Whether a store holds the study that is about to run, so that it may be resumed or returned."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

from sweep.errors import InputError, Place
from sweep.store.backends.interface import Files
from sweep.store.format.layout import Layout
from sweep.store.format.root import Root, new_attrs, plain
from sweep.store.format.schema import Schema
from sweep.store.writing.overwriting import REPLACE
from sweep.version import __version__

_CHANGES_SHOWN = 8
_FIRST_DEFAULT_RECORDS = ("final", "R0", "elasticity", "stability", "threshold")
_ABSENT = object()
_LONGEST = 60


def sweep_attrs(schema: Schema, layout: Layout, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A study's attributes, with those that describe its store and a digest of them as its identity."""
    chunked = [column.name for column in schema.columns]
    own = {"varied": schema.varied, "carried": schema.carried, "chunked": chunked}
    whole = new_attrs({**attrs, **own, "chunk_shape": layout.chunk_shape})
    inputs = schema.varied + schema.carried  # the design describes their values
    order = {name: plain(one.values) for name, one in schema.labels.items() if name not in inputs}
    # First what a resume must share with the store, and then what a pilot chose, which it takes over.
    shared = _digest([_compared(whole), order, layout.chunk_shape, __version__])
    return whole | {"identity": f"{shared}-{_digest(plain(attrs))}"}


def check_same(
    files: Files,
    root: Root,
    schema: Schema,
    attrs: Mapping[str, Any],
    stated: Mapping[str, Any] | None = None,
) -> None:
    """Refuses a store of another study, and an unfinished store of another release.

    `stated` is the study without its defaults, which differ between releases.
    """
    place = Place(files.location)
    if not root.is_sweep:
        raise InputError("This store holds another kind of result.", REPLACE, place)
    stored, now = root.attrs, sweep_attrs(schema, root.layout, attrs)
    compared = _compared(now) if root.release == __version__ else _as_then(now, stored, stated)
    if found := list(itertools.islice(changes(_compared(stored), compared), _CHANGES_SHOWN + 1)):
        lines = [*found[:_CHANGES_SHOWN], *["and more"] * (len(found) > _CHANGES_SHOWN)]
        raise InputError("\n  ".join(["This store was made from other inputs:", *lines]), REPLACE, place)
    if root.release != __version__:
        if not root.complete:
            raise of_another_release(files, root, "is unfinished")
    elif stored["identity"].partition("-")[0] != now["identity"].partition("-")[0]:
        raise InputError("This store has the same states or parameters in another order.", REPLACE, place)


def of_another_release(files: Files, root: Root, fault: str) -> InputError:
    return InputError(
        f"This store was made by episweep {root.release} and {fault}. This is {__version__}, and the "
        "results of two releases are never mixed.",
        f"Finish it with {root.release}. Or n{REPLACE[1:]}",
        Place(files.location),
    )


def _as_then(
    now: Mapping[str, Any], stored: Mapping[str, Any], stated: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The model, study and design, less what this release adds of itself and the store's did not."""
    study = now["study"] if stated is None else study_as_then(now["study"], stored, stated)
    # A key that is new in a design's description follows from the study, which is compared in full.
    known = {key: value for key, value in now["design"].items() if key in stored["design"]}
    return {"study": study, "model": now["model"], "design": known}


def study_as_then(
    study: Mapping[str, Any], stored: Mapping[str, Any], stated: Mapping[str, Any]
) -> dict[str, Any]:
    """A study's description, with the defaults of the release that wrote the attributes `stored`."""
    then = _without_new_defaults(study, stored["study"], stated)
    if "record" not in stated and _is_default_record(stored, then.get("record", ())):
        then["record"] = stored["study"]["record"]
    return then


def _without_new_defaults(now: Mapping[str, Any], then: Mapping[str, Any], stated: Any) -> dict[str, Any]:
    kept = {}
    for key, value in now.items():
        if (
            isinstance(value, Mapping)
            and isinstance(then.get(key), Mapping)
            and key in ("solver", "design", "stochastic")
        ):
            kept[key] = _without_new_defaults(value, then[key], stated.get(key) or {})
        elif key in then or key in stated:
            kept[key] = value
    return kept


def _is_default_record(stored: Mapping[str, Any], default_now: Any) -> bool:
    """Whether the store has each of today's default records that its release could have given."""
    record = stored["study"].get("record")
    if record is None or not set(record) <= set(default_now):
        return False
    notes = [note for note in stored.get("notes", ()) if note.startswith("Not recorded: ")]
    refused = {
        name for note in notes for name in note.removeprefix("Not recorded: ").split(".")[0].split(", ")
    }
    return all(name in (*record, *refused) for name in default_now if name in _FIRST_DEFAULT_RECORDS)


def _compared(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: attrs.get(key) for key in ("study", "model", "design")}


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def changes(before: Any, after: Any, path: str = "") -> Iterator[str]:
    """A line for each entry that differs between two JSON values."""
    if isinstance(before, dict) and after is _ABSENT and before:
        after = {}
    if isinstance(after, dict) and before is _ABSENT and after:
        before = {}
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            inner = f"{path}.{key}" if path else key
            yield from changes(before.get(key, _ABSENT), after.get(key, _ABSENT), inner)
    elif _are_long_lists(before, after):
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            yield from changes(old, new, f"{path}[{index}]")
    elif before != after:
        yield f"{path} was {_shown(before)} and is now {_shown(after)}"


def _are_long_lists(before: Any, after: Any) -> bool:
    are_lists = isinstance(before, list) and isinstance(after, list)
    return are_lists and len(before) == len(after) and len(json.dumps(before)) > _LONGEST


def _shown(value: Any) -> str:
    text = "absent" if value is _ABSENT else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 2 * _LONGEST else f"{text[: 2 * _LONGEST]}..."
