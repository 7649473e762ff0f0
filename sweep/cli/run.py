"""Run a study into a store. Run it again to resume."""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING

from sweep.cli.options import add_worker_arguments, checked_batch, pool_of
from sweep.errors import InputError, SweepError
from sweep_kernels import announced, announcements, collector_paused

if TYPE_CHECKING:
    from sweep.engine.batch.settings import Batch
    from sweep.study.planning import PreparedStudy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="a study file")
    parser.add_argument(
        "-o", "--output", metavar="STORE", help="a folder such as out.zarr, or s3://BUCKET/NAME"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="estimate memory, disk and time; write nothing"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the store instead of resuming it")
    parser.add_argument("--part", type=_part, metavar="K/N", help="compute only the Kth of N shares, from 1")
    add_worker_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    batch = checked_batch(arguments)
    if arguments.output is None and not arguments.dry_run:
        raise InputError("The results need a store.", "Add -o out.zarr, say.")
    try:
        with announcements(arguments.progress):
            with announced("Loading libraries"), collector_paused():
                from sweep.study.planning import prepare
                from sweep.study.study import Study

            with announced("Reading the study"):
                study = Study.load(arguments.study)
            with announced("Preparing the study"):
                job = prepare(study)
            print(_dry_run(job, arguments, batch) if arguments.dry_run else _run(job, arguments, batch))
    except KeyboardInterrupt:
        if arguments.dry_run:
            raise
        again = "the same command without --overwrite" if arguments.overwrite else "the same command again"
        raise SweepError("Stopped. Finished chunks are kept.", f"To go on, run {again}.") from None


def _run(job: PreparedStudy, arguments: argparse.Namespace, batch: Batch | None) -> str:
    with announced("Loading libraries"), collector_paused():
        import sweep.store.reading.zarr_store  # noqa: F401
        from sweep.result.metadata import metadata
        from sweep.study import execution
        from sweep.study.summary import summarise

    options = {name: getattr(arguments, name) for name in ("overwrite", "part", "progress")}
    with pool_of(arguments.workers, arguments.scheduler, batch) as pool:
        dataset = execution.execute(job, arguments.output, pool, **options)
    if metadata(dataset).complete:
        return f"{summarise(dataset)}\n{'store':<11}{arguments.output}"
    totals, (index, count) = metadata(dataset).totals, arguments.part
    return (
        f"Part {index} of {count} is done. The store has {totals.chunks_done:,} of its "
        f"{totals.chunks:,} chunks, and the last part to end will finish it."
    )


def _dry_run(job: PreparedStudy, arguments: argparse.Namespace, batch: Batch | None) -> str:
    from sweep.engine.estimate import estimate

    workers, machines = (batch.settings()["cores"], batch.jobs) if batch else (arguments.workers, 1)
    options = {"overwrite": arguments.overwrite, "part": arguments.part, "machines": machines}
    with pool_of(workers, arguments.scheduler, None) as pool:
        return str(estimate(job.plan, arguments.output, pool, **options))


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not K/N with K from 1 to N, as in 3/8")
    return int(match[1]), int(match[2])
