"""Follow every equilibrium along one range, or the bifurcation curves in the plane of two."""

from __future__ import annotations

import argparse

from sweep.errors import SweepError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="a study file with one or two ranges under [vary]")
    parser.add_argument("-o", "--output", metavar="STORE", required=True, help="the store to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the store if it exists")
    parser.add_argument("--cycles", action="store_true", help="follow periodic orbits too, along one range")


def execute(arguments: argparse.Namespace) -> None:
    from sweep.bifurcation.interruption import Interrupted
    from sweep.bifurcation.summary import summarise_branches
    from sweep.study.study import Study

    study = Study.load(arguments.study)
    try:
        dataset = study.branch(arguments.output, overwrite=arguments.overwrite, cycles=arguments.cycles)
    except Interrupted as stop:
        print(summarise_branches(stop.dataset))
        cause = f"Stopped. The branches that were done are in {arguments.output}."
        raise SweepError(
            cause, "For the rest, run it again with --overwrite, or over a narrower range."
        ) from None
    print(summarise_branches(dataset))
