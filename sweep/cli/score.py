"""Score a forecast against the observations that its fit did not see."""

from __future__ import annotations

import argparse

from sweep.cli.options import add_select, read_select


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a run that has a fit as its table, and later data")
    parser.add_argument("--of", nargs="+", action="extend", metavar="SERIES", help="(default: all)")
    add_select(parser)
    parser.add_argument("-o", "--output", metavar="TABLE", help="also write each observation's scores")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def execute(arguments: argparse.Namespace) -> None:
    from sweep.exporting import export
    from sweep.policy.forecasts import describe_scores, score

    scores = score(arguments.store, arguments.of, select=read_select(arguments.select))
    print(describe_scores(scores))
    if arguments.output:
        export(scores, arguments.output, overwrite=arguments.overwrite)
        print(f"Wrote {arguments.output}")
