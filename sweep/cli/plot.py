"""Draw the picture that suits a store, as PNG, SVG or PDF."""

from __future__ import annotations

import argparse
import io
from pathlib import Path
from typing import Any

from sweep.cli.options import add_cost_arguments, add_select, read_select
from sweep.errors import InputError

FORMATS = ("png", "svg", "pdf")
DOTS_PER_INCH = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store from 'sweep run' or 'sweep branch'")
    parser.add_argument(
        "-o", "--output", metavar="FIGURE", type=Path, required=True, help=".png, .svg or .pdf"
    )
    parser.add_argument(
        "--kind",
        help="such as map, response, trajectories, paths, sizes, comparison, boxes, sobol, diagram or fit",
    )
    parser.add_argument(
        "--of",
        metavar="NAME",
        action="append",
        help="what to draw, such as R0, final.I, stability, status or a state; again for another panel",
    )
    parser.add_argument("--x", metavar="NAME", help="the varied name along the horizontal axis")
    parser.add_argument("--y", metavar="NAME", help="the varied name along the vertical axis of a map")
    add_select(parser)
    parser.add_argument("--curves", metavar="STORE", help="curves from 'sweep branch', to draw over a map")
    parser.add_argument("--unfinished", action="store_true", help="draw a run that has not finished")
    _add_report_options(parser)
    add_cost_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    suffix = output.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(
            f"'{output}' does not name a format for a figure.", "End it with .png, .svg or .pdf."
        )
    select = read_select(arguments.select)

    import matplotlib
    from matplotlib.figure import Figure

    from sweep.plot.choice import draw
    from sweep.result.outputs import split_outside_brackets
    from sweep.store.reading.opening import open_store

    dataset = open_store(arguments.store, unfinished=arguments.unfinished)
    single = ("x", "y", "curves", "baseline", "reference", "mark", "where", "density", "cost", "burden")
    options = {key: getattr(arguments, key) for key in (*single, "noise", "log", "xlim", "ylim")}
    for key in ("of", "quantiles", "by", "pool", "contours", "willingness"):
        options[key] = [
            word for text in getattr(arguments, key) or () for word in split_outside_brackets(text)
        ]
    options["contours"] = options["contours"] or arguments.contours is not None
    figure = draw(lambda: Figure(layout="constrained"), dataset, arguments.kind, select=select, **options)
    # Drawn in memory first, so that a failure leaves an earlier figure whole.
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3 fonts
        figure.savefig(content, format=suffix, dpi=DOTS_PER_INCH)
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_bytes(content.getvalue())
    print(f"Wrote {output}")


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    lists: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument(
        "--baseline", metavar="SCENARIO", help="draw each scenario minus this one, draw by draw"
    )
    parser.add_argument("--quantiles", **lists, metavar="LEVEL", help="of the bands, such as 0.1 0.5 0.9")
    parser.add_argument(
        "--by", **lists, metavar="NAME", help="a dimension of an array, or a name to keep apart"
    )
    parser.add_argument(
        "--pool", **lists, metavar="NAME", help="scenario, or a table's column, to take together"
    )
    parser.add_argument(
        "--reference", **lists, metavar="[LABEL=]VALUE", help="a line at a number or a parameter"
    )
    parser.add_argument("--mark", **lists, metavar="[LABEL=]TIME", help="an upright line at a time or a date")
    parser.add_argument(
        "--contours", nargs="*", metavar="LEVEL", help="labelled lines on a map (default: round)"
    )
    parser.add_argument(
        "--noise",
        action=argparse.BooleanOptionalAction,
        help="a forecast's bands are of new observations (the default), or of their mean",
    )
    parser.add_argument("--log", choices=("x", "y", "xy"), help="the axes that have a log scale")
    for side in "xy":
        parser.add_argument(
            f"--{side}lim", nargs=2, metavar=("LOW", "HIGH"), help="limits: numbers, dates or auto"
        )
    parser.add_argument("--where", metavar="CONDITION", help="draw the boxes of 'sweep discover' for this")
    parser.add_argument("--density", metavar="SHARE", help="the least density of those boxes")
