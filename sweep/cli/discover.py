"""Find the ranges of the varied names in which a condition holds, such as a policy's failure."""

from __future__ import annotations

import argparse

from sweep.cli.options import add_select, read_select


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument("--where", required=True, metavar="CONDITION", help='such as "outcome.worst > 1"')
    parser.add_argument(
        "--density", metavar="SHARE", help="the least density of a box (default: balance it with coverage)"
    )
    parser.add_argument("--boxes", default=3, metavar="N", help="the most boxes in a scenario (default: 3)")
    add_select(parser)


def execute(arguments: argparse.Namespace) -> None:
    from sweep.policy.discovery import discover
    from sweep.policy.report import describe_boxes

    options = {
        "density": arguments.density,
        "boxes": arguments.boxes,
        "select": read_select(arguments.select),
    }
    print(describe_boxes(discover(arguments.store, arguments.where, **options)))
