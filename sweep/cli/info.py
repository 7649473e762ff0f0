"""Summarise a store: its study, statuses, stability classes, R0 and variables."""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "store", metavar="STORE", help="a store from 'sweep run', 'sweep fit' or 'sweep branch'"
    )


def execute(arguments: argparse.Namespace) -> None:
    from sweep.fitting.checkpoint import describe_unfinished
    from sweep.result.metadata import metadata
    from sweep.store.reading.opening import open_store
    from sweep.study.summary import summarise

    if unfinished_fit := describe_unfinished(arguments.store):
        print(unfinished_fit)
        return
    dataset = open_store(arguments.store, unfinished=True)
    if "status" in dataset:
        print(summarise(dataset))
    elif metadata(dataset).kind not in ("branches", "curves") or not {"branch", "curve"} & set(dataset.dims):
        print("This is part of a result. Without its 'status', nothing can be said of how far to trust it.")
    else:
        from sweep.bifurcation.summary import summarise_branches

        print(summarise_branches(dataset))
    print("\nvariables")
    shapes = {
        name: ", ".join(f"{dim}: {n}" for dim, n in array.sizes.items()) for name, array in dataset.items()
    }
    for name in sorted(map(str, shapes), key=str.casefold):
        print(f"  {name}({shapes[name]})")
