"""Write a store as CSV, Parquet or NetCDF, with class names in place of codes."""

from __future__ import annotations

import argparse
from typing import Any

from sweep.cli.options import add_select, read_select
from sweep.errors import InputError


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
    parser.add_argument(
        "--hubverse",
        nargs="*",
        metavar="COLUMN=TEXT",
        help="write a forecast's quantiles for a hub, with any more task IDs; --variables then names series",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.add_argument("--unfinished", action="store_true", help="accept a store that is not finished")


def execute(arguments: argparse.Namespace) -> None:
    select = read_select(arguments.select)

    from sweep.exporting import export

    if arguments.hubverse is not None:
        _export_forecast(arguments, select)
        return
    options = {name: getattr(arguments, name) for name in ("variables", "rows", "overwrite", "unfinished")}
    export(arguments.store, arguments.output, select=select, **options)
    print(f"Wrote {arguments.output}")


def _export_forecast(arguments: argparse.Namespace, select: Any) -> None:
    from sweep.policy.forecasts import export_forecast

    if arguments.rows or arguments.unfinished:
        raise InputError(
            "A hub's table has its own rows, of a finished run.", "Leave out --rows and --unfinished."
        )
    for text in (text for text in arguments.hubverse if "=" not in text):
        raise InputError(f"'{text}' gives its column no text.", "Write location=US, say.")
    columns = dict(text.split("=", 1) for text in arguments.hubverse)
    export_forecast(
        arguments.store,
        arguments.output,
        arguments.variables,
        columns=columns,
        select=select,
        overwrite=arguments.overwrite,
    )
    print(f"Wrote {arguments.output}")


def _names(text: str) -> list[str]:
    from sweep.result.outputs import split_outside_brackets

    return split_outside_brackets(text)
