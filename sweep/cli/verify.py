"""Check a store's files against their checksums. The next run redoes any damaged chunk."""

from __future__ import annotations

import argparse

from sweep.errors import Place, SweepError

_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")


def execute(arguments: argparse.Namespace) -> None:
    from sweep.store.backends.files import StorageError
    from sweep.store.reading.verifying import verify, withdraw_faults

    findings, place = verify(arguments.store), Place(arguments.store)
    root, faults = findings.root, findings.faults
    fix = "Run the study again into this store: it computes only what is missing."
    if not root.is_sweep:
        fix = "Run the command that wrote it again, with --overwrite."
    if faults:
        for key, fault in list(faults.items())[:_SHOWN]:
            print(f"{fault:<11}{key}")
        try:
            withdraw_faults(arguments.store, findings)
        except StorageError as error:
            fix = f"{error.cause} Verify it again where you can write to it. {fix}"
        raise SweepError(
            f"{len(faults):,} {'file is' if len(faults) == 1 else 'files are'} unsound.", fix, place
        )
    if not root.complete:
        done = (
            f": {findings.chunks_checked:,} of {root.layout.chunks:,} chunks are done"
            if root.is_sweep
            else ""
        )
        raise SweepError(f"No file is damaged, but the store is unfinished{done}.", fix, place)
    print(f"{arguments.store} is complete, and every file is sound.")
