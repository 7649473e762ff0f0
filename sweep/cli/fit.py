"""Fit a study's varied names to its data. Run it again to resume."""

from __future__ import annotations

import argparse

from sweep.cli.options import add_worker_arguments, checked_batch, pool_of
from sweep.errors import SweepError
from sweep_kernels import announced, announcements, collector_paused


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", metavar="STUDY", help="a study file with [data], whose [vary] gives the priors"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="STORE",
        required=True,
        help="a folder such as fit.zarr, or s3://BUCKET/NAME",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the store instead of resuming it")
    add_worker_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    batch = checked_batch(arguments)
    try:
        with announcements(arguments.progress):
            with announced("Loading libraries"), collector_paused():
                from sweep.study.fitting import execute_fit, prepare_fit
                from sweep.study.study import Study
                from sweep.study.summary import summarise

            fit = prepare_fit(Study.load(arguments.study)._source)
            options = {"overwrite": arguments.overwrite, "progress": arguments.progress}
            with pool_of(arguments.workers, arguments.scheduler, batch) as pool:
                dataset = execute_fit(fit, arguments.output, pool, **options)
    except KeyboardInterrupt:
        again = "the same command without --overwrite" if arguments.overwrite else "the same command again"
        raise SweepError("Stopped. The sampler's progress is kept.", f"To go on, run {again}.") from None
    print(f"{summarise(dataset)}\n{'store':<11}{arguments.output}")
