"""Work out global sensitivity indices from a finished store, with no new integration."""

from __future__ import annotations

import argparse

from sweep.cli.options import add_select, positive, read_select


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "--of",
        nargs="+",
        action="extend",
        metavar="OUTPUT",
        help="such as R0 or final.I (default: the store's)",
    )
    add_select(parser)
    parser.add_argument("--method", help="sobol, prcc or morris (default: the one that fits the design)")
    parser.add_argument("--confidence", metavar="LEVEL", help="of the bounds (default: 0.95)")
    parser.add_argument(
        "--precision", metavar="WIDTH", help="the half-width that counts as converged (default: 0.05)"
    )
    parser.add_argument(
        "--drop-flagged",
        action=argparse.BooleanOptionalAction,
        help="leave out sample groups that hold a flagged run",
    )
    parser.add_argument(
        "--no-save", dest="save", action="store_false", help="print them, and leave the store as it is"
    )
    parser.add_argument(
        "--workers", type=positive, metavar="N", help="threads here (default: every allowed core)"
    )
    parser.add_argument(
        "--scheduler", dest="client", metavar="ADDRESS", help="a dask scheduler to use instead"
    )


def execute(arguments: argparse.Namespace) -> None:
    from sweep.result.outputs import split_outside_brackets
    from sweep.sensitivity.analysis import analyse
    from sweep.sensitivity.report import describe_indices

    of = [name for text in arguments.of or () for name in split_outside_brackets(text)] or None
    names = ("method", "confidence", "precision", "drop_flagged", "save", "workers", "client")
    options = {name: getattr(arguments, name) for name in names}
    indices = analyse(arguments.store, of, select=read_select(arguments.select), **options)
    print(describe_indices(indices, most=None))
