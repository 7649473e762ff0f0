"""Write a store as CSV, Parquet or NetCDF, with class names in place of codes."""

from __future__ import annotations

import argparse
from typing import Any

from sweep.cli.options import add_select, read_select


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "-o", "--output", required=True, metavar="TABLE", help="a .csv, .tsv, .parquet or .nc file"
    )
    lists: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "A,B"}
    parser.add_argument(
        "--variables",
        **lists,
        help="variables, or outputs such as final.I (default: all that has a value for each point)",
    )
    parser.add_argument(
        "--rows",
        **lists,
        help="dimensions that run down the rows, beside the points and time; state brings the model's own",
    )
    add_select(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.add_argument("--unfinished", action="store_true", help="accept a store that is not finished")


def execute(arguments: argparse.Namespace) -> None:
    select = read_select(arguments.select)

    from sweep.exporting import export

    options = {name: getattr(arguments, name) for name in ("variables", "rows", "overwrite", "unfinished")}
    export(arguments.store, arguments.output, select=select, **options)
    print(f"Wrote {arguments.output}")


def _names(text: str) -> list[str]:
    from sweep.result.outputs import split_outside_brackets

    return split_outside_brackets(text)
