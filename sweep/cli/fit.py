"""Fit a study's varied names to its data. Run it again to resume."""

from __future__ import annotations

import argparse

from sweep.cli.options import add_worker_arguments, checked_batch, pool_of
from sweep.errors import InputError, SweepError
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
    parser.add_argument(
        "--best", action="store_true", help="find the point of greatest likelihood, instead of a posterior"
    )
    parser.add_argument("--profile", action="store_true", help="with --best: profile-likelihood intervals")
    parser.add_argument("--overwrite", action="store_true", help="replace the store instead of resuming it")
    add_worker_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    if arguments.profile and not arguments.best:
        raise InputError("Profiles start from the best fit.", "Add --best, or leave out --profile.")
    batch = checked_batch(arguments)
    try:
        with announcements(arguments.progress):
            with announced("Loading libraries"), collector_paused():
                from sweep.study.best_fit import execute_best_fit, prepare_best_fit
                from sweep.study.fitting import execute_fit, prepare_fit
                from sweep.study.study import Study
                from sweep.study.summary import summarise

            source = Study.load(arguments.study)._source
            fit = (
                prepare_best_fit(source, profile=arguments.profile) if arguments.best else prepare_fit(source)
            )
            carry_out = execute_best_fit if arguments.best else execute_fit
            options = {"overwrite": arguments.overwrite, "progress": arguments.progress}
            with pool_of(arguments.workers, arguments.scheduler, batch) as pool:
                dataset = carry_out(fit, arguments.output, pool, **options)
    except KeyboardInterrupt:
        again = "the same command without --overwrite" if arguments.overwrite else "the same command again"
        if arguments.best:
            raise SweepError("Stopped.", f"To begin the search anew, run {again}.") from None
        raise SweepError("Stopped. The sampler's progress is kept.", f"To go on, run {again}.") from None
    print(f"{summarise(dataset)}\n{'store':<11}{arguments.output}")
