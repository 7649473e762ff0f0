"""Check a store's files against their checksums. The next run redoes any damaged chunk."""

from __future__ import annotations

import argparse

from sweep.errors import Place, SweepError
from sweep.version import __version__

_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")


def execute(arguments: argparse.Namespace) -> None:
    from sweep.store.backends.interface import StorageError
    from sweep.store.reading.verifying import restore_root, verify, withdraw_faults

    findings, place = verify(arguments.store), Place(arguments.store)
    root, faults = findings.root, findings.faults
    release = "" if root.release == __version__ else f" with episweep {root.release}"
    fix = f"Run the study again{release} into this store: it computes only what is missing."
    if root.attrs.get("kind") in ("fit", "best_fit"):
        fix = "Run the same `sweep fit` again."
    elif not root.is_sweep:
        fix = "Run the command that wrote it again, with --overwrite."
    for key, fault in list(faults.items())[:_SHOWN]:
        print(f"{fault:<11}{key}")
    try:
        if restore_root(arguments.store):
            print(f"{'restored':<11}the store's attributes and their backup")
        if faults:
            withdraw_faults(arguments.store, faults, findings.chunks)
    except StorageError as error:
        if not faults:
            raise
        fix = f"{error.cause} Verify it again where you can write to it. {fix}"
    if faults:
        count = f"{len(faults):,} {'file is' if len(faults) == 1 else 'files are'}"
        raise SweepError(f"{count} unsound.", fix, place)
    if not root.complete:
        done = (
            f": {findings.chunks_checked:,} of {root.layout.chunks:,} chunks are done"
            if root.is_sweep
            else ""
        )
        raise SweepError(f"No file is damaged, but the store is unfinished{done}.", fix, place)
    print(f"{arguments.store} is complete, and every file is sound.")
