"""The published models that ship with the package: ordinary model files."""

from __future__ import annotations

from pathlib import Path

from sweep.text.document import Document

_FOLDER = Path(__file__).parent


def names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


def document(name: str) -> Document:
    return Document.decoded((_FOLDER / f"{name}.toml").read_bytes(), f"{name} (catalogue)")
