"""Reads a study from a file, in whichever format it is kept."""

from __future__ import annotations

from pathlib import Path

from sweep.study.source import Source, read_source
from sweep.text.document import Document


def is_petab(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def load_source(path: Path) -> Source:
    """A study file, or the YAML file of a PEtab problem."""
    if not is_petab(path):
        return read_source(Document.read(path), path.parent)
    from sweep.study.petab.translation import translate

    study, system = translate(path)
    return read_source(study, path.parent, system)
