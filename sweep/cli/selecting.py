"""The option --select, which means the same in every command."""

from __future__ import annotations

import argparse
from collections.abc import Iterable

from sweep.errors import InputError


def add_select(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--select",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="keep only these, as in scenario=none, beta=0.1:0.3 or stability=bistable; may be repeated",
    )


def read_select(texts: Iterable[str]) -> dict[str, str]:
    """What is wanted of each name."""
    select: dict[str, str] = {}
    for text in texts:
        # The subscripts of an element may hold an equals sign.
        start = text.find("]") + 1 if "[" in text.partition("=")[0] else 0
        rest, equals, wanted = text[start:].partition("=")
        name = (text[:start] + rest).strip()
        if not (name and equals and wanted.strip()) or name.endswith(("<", ">", "!")):
            fix = "Write NAME=VALUE, NAME=a,b or NAME=low:high, as in R0=1:"
            raise InputError(f"Cannot read --select {text}.", fix)
        if name in select:
            raise InputError(f"'{name}' is selected twice.", f"Give its values together, as in {name}=a,b.")
        select[name] = wanted.strip()
    return select
