"""The sampler's state in the folder of an unfinished fit, from which the same command goes on."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import time
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.fitting.likelihood import Flagged
from sweep.fitting.modes import Cloud
from sweep.fitting.population import Population
from sweep.fitting.sampler import SamplerState
from sweep.result.fits import BEST_FIT, POSTERIOR
from sweep.store.backends.files import StorePath, files_at
from sweep.store.format.root import Root, new_attrs, plain, read_root
from sweep.store.writing.overwriting import REPLACE, claim
from sweep.store.writing.same_study import changes, of_another_release
from sweep.version import __version__

_FILE, _PROGRESS = "sampler.npz", "progress.txt"
_CLASSES = {one.__name__: one for one in (SamplerState, Cloud, Population)}
_SECONDS_BETWEEN_SAVES = 2.0
_CHANGES_SHOWN = 8


class Checkpoint:
    """A store that is claimed for one fit. It becomes an ordinary sweep's once the draws are known."""

    def __init__(self, store: StorePath, inputs: Mapping[str, Any], *, overwrite: bool) -> None:
        """`inputs` has the `kind`, the `model` and the `study`, as a store's attributes do."""
        self._files, inputs = files_at(store), plain(inputs)
        self._identity = hashlib.sha256(
            json.dumps([inputs, __version__], sort_keys=True).encode()
        ).hexdigest()
        self._saved_at = time.monotonic()
        present = claim(self._files, Root(new_attrs(inputs), {}), overwrite=overwrite)
        if overwrite:
            self.remove()
        if present:
            self._check_same(present, inputs)
        self.has_draws = bool(present and present.is_sweep)
        self.added: Sequence[str] = present.attrs.get("added", ()) if present and present.complete else ()

    def _check_same(self, present: Root, inputs: Mapping[str, Any]) -> None:
        place = Place(self._files.location)
        if present.attrs.get("kind") != inputs["kind"]:
            raise InputError("This store holds another kind of result.", REPLACE, place)
        if present.release != __version__ and not present.complete:
            raise of_another_release(self._files, present, "is an unfinished fit")
        if found := list(changes({key: present.attrs.get(key) for key in inputs}, inputs)):
            lines = ["This fit was made from other inputs:", *found[:_CHANGES_SHOWN]]
            raise InputError("\n  ".join(lines), REPLACE, place)

    def load(self) -> tuple[SamplerState, Flagged]:
        """The saved state. A damaged one counts as none, since sampling again gives the same draws."""
        try:
            with np.load(io.BytesIO(self._files.read(_FILE) or b""), allow_pickle=False) as saved:
                state = json.loads(saved["state"].tobytes())
                if state["identity"] == self._identity:
                    return _unpacked(state["sampler"], saved), Flagged(**state["flagged"])
        except (EOFError, OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            pass
        return SamplerState(), Flagged()

    def save(self, sampler: SamplerState, flagged: Flagged) -> None:
        """Saves the state between two steps, if it is a posterior or the one before is not recent."""
        is_last = sampler.populations and all(one.power == 1 for one in sampler.populations)
        if not is_last and time.monotonic() - self._saved_at < _SECONDS_BETWEEN_SAVES:
            return
        arrays: dict[str, Any] = {}
        state = {"identity": self._identity, "sampler": _packed(sampler, arrays), "flagged": vars(flagged)}
        arrays["state"] = np.frombuffer(json.dumps(state).encode(), np.uint8)
        np.savez(content := io.BytesIO(), **arrays)
        self._files.write(_FILE, content.getvalue())
        self._saved_at = time.monotonic()

    def note(self, progress: str) -> None:
        """Keeps a line on how far the fit has come, for `sweep info`."""
        self._files.write(_PROGRESS, f"{progress}\nat {time.strftime('%Y-%m-%d %H:%M:%S %Z')}".encode())

    def remove(self) -> None:
        self._files.remove(_FILE)
        self._files.remove(_PROGRESS)


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """A part of the sampler's state as JSON, with its arrays put in `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return name
    if isinstance(value, list):
        return [_packed(item, arrays) for item in value]
    if dataclasses.is_dataclass(value):
        return {type(value).__name__: {key: _packed(item, arrays) for key, item in vars(value).items()}}
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, arrays) for item in value]
    if isinstance(value, dict):
        ((name, fields),) = value.items()
        return _CLASSES[name](**{key: _unpacked(item, arrays) for key, item in fields.items()})
    return arrays[value] if isinstance(value, str) else value


def describe_unfinished(store: StorePath) -> str:
    """A few lines on a fit that has no draws yet; empty for any other store."""
    files = files_at(store)
    root = read_root(files)
    if root.complete or root.arrays or root.attrs.get("kind") not in (POSTERIOR, BEST_FIT):
        return ""
    line, _, when = (files.read(_PROGRESS) or b"").decode(errors="replace").partition("\n")
    command = "`sweep fit --best`" if root.attrs["kind"] == BEST_FIT else "`sweep fit`"
    goes_on = files.read(_FILE)
    advice = f"If it is not still running, the same {command} " + (
        "goes on from its last saved step." if goes_on else "begins it again."
    )
    if root.release != __version__:
        advice = f"Finish it with {root.release}, or begin it again with {command} and --overwrite."
    return "\n".join(
        [
            f"{root.attrs['study']['model']}: an unfinished fit, by episweep {root.release}",
            f"progress   {line or 'none is recorded'}",
            *([f"           {when}"] if when else []),
            f"next       {advice}",
        ]
    )
