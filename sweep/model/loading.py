"""Finds a model, wherever and in whichever format it is kept."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweep.errors import InputError, Place, suggest
from sweep.model import catalogue
from sweep.model.reading import read_system
from sweep.model.sbml.opening import open_sbml
from sweep.model.system import System
from sweep.text.decoding import decode, read_bytes
from sweep.text.document import Document
from sweep.text.limits import MAX_FILE_BYTES, MAX_SBML_BYTES

_OWN_HEADING = re.compile(r"^[ \t]*(\[(initial|equations|observe)\]|flows *=)", re.MULTILINE)


def load_system(
    source: str | Path | Mapping[str, Any], base: Path | None = None, place: Place | None = None
) -> System:
    """A catalogue name, a TOML or SBML file, or a mapping in the model format.

    Paths are relative to `base`, and `place` is where the source was named.
    """
    base = base or Path()
    if isinstance(source, Mapping):
        return read_system(Document.of(source, place.file if place else None), base)
    if not isinstance(source, str | os.PathLike):
        fix = "Give a name from the catalogue, or the path of a .toml or SBML file."
        raise InputError(f"A model cannot be given as {type(source).__name__}.", fix, place)
    if source in catalogue.names():
        return read_system(catalogue.document(str(source)), base)
    path = base / os.path.expanduser(source)
    if not path.suffix and not os.path.isfile(path):
        fix = (
            f"Did you mean '{source}.toml'?"
            if os.path.isfile(f"{path}.toml")
            else suggest(str(source), catalogue.names())
        )
        raise InputError(f"There is no model '{source}' in the catalogue, and no such file.", fix, place)
    system = read_system(document := _read_file(path, place), path.parent, path.stem)
    return dataclasses.replace(system, network=getattr(document, "network", None))


def _read_file(path: Path, place: Place | None) -> Document:
    """The content tells the format, since SBML files go by many endings."""
    content = read_bytes(path, MAX_FILE_BYTES if path.suffix == ".toml" else MAX_SBML_BYTES, place)
    text = decode(content, Place(str(path)))
    if not text.lstrip().startswith("<"):
        return _toml(content, text, path)
    sbml = open_sbml(text, str(path))
    from sweep.model.sbml.translation import translate  # needs libsbml, which open_sbml has found

    return translate(sbml, str(path))


def _toml(content: bytes, text: str, path: Path) -> Document:
    """The file as TOML. One in another language is told apart, since advice on TOML would mislead."""
    try:
        return Document.decoded(content, str(path))
    except InputError as error:
        if path.suffix.lower() == ".toml" or not error.place.line or _OWN_HEADING.search(text):
            raise
    fix = "Models are read from TOML in the model format, and from SBML. Export it as SBML, or rewrite it."
    raise InputError("This file is in neither of the formats that are read.", fix, Place(str(path)))
