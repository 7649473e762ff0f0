"""The sampler's state in the folder of an unfinished fit, from which the same command goes on."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import time
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError, Place, SweepWarning
from sweep.fitting.likelihood import Flagged
from sweep.fitting.modes import Cloud
from sweep.fitting.population import Population
from sweep.fitting.sampler import SamplerState
from sweep.result.fits import BEST_FIT, POSTERIOR
from sweep.store.backends.files import StorePath, files_at
from sweep.store.format.root import Root, new_attrs, plain, read_root
from sweep.store.writing.overwriting import REPLACE, claim
from sweep.store.writing.same_study import changes, study_as_then
from sweep.version import __version__

_FILE, _PROGRESS = "sampler.npz", "progress.txt"
_CLASSES = {one.__name__: one for one in (SamplerState, Cloud, Population)}
_SECONDS_BETWEEN_SAVES = 2.0
_CHANGES_SHOWN = 8


class Checkpoint:
    """A store that is claimed for one fit. It becomes an ordinary sweep's once the draws are known."""

    def __init__(
        self,
        store: StorePath,
        inputs: Mapping[str, Any],
        stated: Mapping[str, Any],
        last_array: str,
        *,
        overwrite: bool,
    ) -> None:
        """Claims the store. An unfinished fit of another release is begun again, with a warning.

        Args:
            store: Where the fit goes.
            inputs: The `kind`, the `model` and the `study`, as a store's attributes have them.
            stated: The study as its user wrote it, without the defaults, which differ between releases.
            last_array: One that a fit adds in its last step.
            overwrite: Whether to replace whatever store is there.
        """
        self._files, inputs = files_at(store), plain(inputs)
        self._identity = hashlib.sha256(
            json.dumps([inputs, __version__], sort_keys=True).encode()
        ).hexdigest()
        self._saved_at, root = time.monotonic(), Root(new_attrs(inputs), {})
        present = claim(self._files, root, overwrite=overwrite)
        self.is_finished = bool(present and present.complete and last_array in present.attrs.get("added", ()))
        if present:
            self._check_same(present, inputs, stated)
        if present and present.release != __version__ and not self.is_finished:
            message = (
                f"{self._files.location}: episweep {present.release} left this fit unfinished. This is "
                f"{__version__}, which cannot go on from there, so the fit begins again."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)
            present, overwrite = claim(self._files, root, overwrite=True), True
        if overwrite:
            self.remove()
        self.has_draws = bool(present and present.is_sweep)

    def _check_same(self, present: Root, inputs: Mapping[str, Any], stated: Mapping[str, Any]) -> None:
        place, stored = Place(self._files.location), present.attrs
        if stored.get("kind") != inputs["kind"]:
            raise InputError("This store holds another kind of result.", REPLACE, place)
        if present.release != __version__:
            study = study_as_then(inputs["study"], stored, stated)
            if "record" not in stated and not self.is_finished:  # it will be made with today's default
                study["record"] = stored["study"]["record"]
            inputs = {**inputs, "study": study}
        if found := list(changes({key: stored.get(key) for key in inputs}, inputs)):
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
    goes_on = files.read(_FILE) and root.release == __version__
    advice = f"If it is not still running, the same {command} " + (
        "goes on from its last saved step." if goes_on else "begins it again."
    )
    return "\n".join(
        [
            f"{root.attrs['study']['model']}: an unfinished fit, by episweep {root.release}",
            f"progress   {line or 'none is recorded'}",
            *([f"           {when}"] if when else []),
            f"next       {advice}",
        ]
    )
