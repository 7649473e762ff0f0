"""Draw the picture that suits a store, as PNG, SVG or PDF."""

from __future__ import annotations

import argparse
import io
from pathlib import Path

from sweep.errors import InputError

FORMATS = ("png", "svg", "pdf")
DOTS_PER_INCH = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store from 'sweep run' or 'sweep branch'")
    parser.add_argument(
        "-o", "--output", metavar="FIGURE", type=Path, required=True, help=".png, .svg or .pdf"
    )
    parser.add_argument(
        "--kind", help="map, response, trajectories, elasticities, sobol, prcc, morris, diagram or curves"
    )
    parser.add_argument(
        "--of",
        metavar="NAME",
        action="append",
        help="what to draw, such as R0, final.I, stability, status or a state; again for another panel",
    )
    parser.add_argument("--x", metavar="NAME", help="the varied name along the horizontal axis")
    parser.add_argument("--y", metavar="NAME", help="the varied name along the vertical axis of a map")
    parser.add_argument(
        "--select",
        metavar="NAME=VALUE",
        action="append",
        help="cut a dimension at the nearest value; repeatable",
    )
    parser.add_argument("--curves", metavar="STORE", help="curves from 'sweep branch', to draw over a map")
    parser.add_argument("--unfinished", action="store_true", help="draw a run that has not finished")


def execute(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    suffix = output.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(
            f"'{output}' does not name a format for a figure.", "End it with .png, .svg or .pdf."
        )
    select = dict(map(_assignment, arguments.select or ()))

    import matplotlib
    from matplotlib.figure import Figure

    from sweep.plot.choice import draw
    from sweep.store.reading.opening import open_store

    dataset = open_store(arguments.store, unfinished=arguments.unfinished)
    options = {key: getattr(arguments, key) for key in ("of", "x", "y", "curves")}
    figure = draw(lambda: Figure(layout="constrained"), dataset, arguments.kind, select=select, **options)
    # Drawn in memory first, so that a failure leaves an earlier figure whole.
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3 fonts
        figure.savefig(content, format=suffix, dpi=DOTS_PER_INCH)
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_bytes(content.getvalue())
    print(f"Wrote {output}")


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise InputError(
            f"--select {text} is not of the form NAME=VALUE.", "Write it like --select sigma=0.2."
        )
    return name.strip(), value.strip()
