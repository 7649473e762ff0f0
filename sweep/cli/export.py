"""Write a store as CSV, Parquet or NetCDF, with class names in place of codes."""

from __future__ import annotations

import argparse
from typing import Any

from sweep.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "-o", "--output", required=True, metavar="TABLE", help="a .csv, .tsv, .parquet or .nc file"
    )
    lists: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "A,B"}
    parser.add_argument(
        "--variables", **lists, help="what to write (default: all that has a value for each point)"
    )
    parser.add_argument(
        "--rows", **lists, help="dimensions that run down the rows, beside the points and time"
    )
    parser.add_argument(
        "--select",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="keep only these, as in beta=0.1:0.3, state=S,I or stability=bistable; may be repeated",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.add_argument("--unfinished", action="store_true", help="accept a store that is not finished")


def execute(arguments: argparse.Namespace) -> None:
    select: dict[str, str] = {}
    for text in arguments.select:
        name, equals, wanted = (part.strip() for part in text.partition("="))
        if not equals or name.endswith(("<", ">", "!")):
            raise InputError(f"Cannot read --select {text}.", "Write NAME=a,b or NAME=low:high, as in R0=1:")
        if name in select:
            raise InputError(f"'{name}' is selected twice.", f"Give its values together, as in {name}=a,b.")
        select[name] = wanted

    from sweep.exporting import export

    options = {name: getattr(arguments, name) for name in ("variables", "rows", "overwrite", "unfinished")}
    export(arguments.store, arguments.output, select=select, **options)
    print(f"Wrote {arguments.output}")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
