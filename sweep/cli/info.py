"""Summarise a store: its study, statuses, stability classes, R0 and variables."""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store from 'sweep run' or 'sweep branch'")


def execute(arguments: argparse.Namespace) -> None:
    from sweep.store.reading.opening import open_store
    from sweep.study.summary import summarise

    dataset = open_store(arguments.store, unfinished=True)
    if "status" in dataset:
        print(summarise(dataset))
    else:
        from sweep.bifurcation.summary import summarise_branches

        print(summarise_branches(dataset))
    print("\nvariables")
    shapes = {
        name: ", ".join(f"{dim}: {n}" for dim, n in array.sizes.items()) for name, array in dataset.items()
    }
    for name in sorted(map(str, shapes), key=str.casefold):
        print(f"  {name}({shapes[name]})")
