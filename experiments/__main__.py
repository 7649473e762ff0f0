"""Reproduces five papers, prints their numbers beside ours, and then goes past them."""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

import matplotlib

from experiments.paper import Paper

PAPERS = ("hamdin", "faruk", "nuha", "fadilah", "gunawan")
ON_REQUEST = ("seasonal",)  # it takes minutes


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "papers",
        nargs="*",
        metavar="PAPER",
        help=f"any of {', '.join(PAPERS)}, which are the default, or seasonal",
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out/experiments"), help="folder for the results"
    )
    parser.add_argument("--small", action="store_true", help="thousands of points in place of millions")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.papers if name not in PAPERS + ON_REQUEST]:
        parser.error(f"there is no paper '{unknown[0]}'. Choose from: {', '.join(PAPERS + ON_REQUEST)}.")
    matplotlib.use("agg")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    verdicts = []
    for name in arguments.papers or PAPERS:
        script = importlib.import_module(f"experiments.{name}.run")
        print(f"\n# {script.__doc__}")
        paper = Paper(Path(__file__).parent / name, arguments.output / name, small=arguments.small)
        script.run(paper)
        verdicts += paper.verdicts
    counts = {verdict: verdicts.count(verdict) for verdict in ("reproduced", "misprint", "UNEXPECTED")}
    print("\n{reproduced} values reproduced, {misprint} misprints, {UNEXPECTED} unexpected.".format(**counts))
    print(f"The figures and tables are in {arguments.output}.")
    return int(counts["UNEXPECTED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
