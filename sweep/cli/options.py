"""The options that several commands share: where tasks run, cost-effectiveness, and --select."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Iterable, Iterator

from sweep.engine.batch.settings import Batch
from sweep.engine.batch.systems import SYSTEMS
from sweep.engine.pool import Pool, open_pool
from sweep.errors import InputError

_JOB_OPTIONS = ("jobs", "cores", "memory", "walltime", "queue", "account", "host")


def positive(text: str) -> int:
    if not text.strip().isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show the bar (default: in a terminal); --no-progress also hides what start-up is doing",
    )
    parser.add_argument(
        "--workers", type=positive, metavar="N", help="threads here (default: every allowed core)"
    )
    add_cluster_arguments(parser)


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="a dask scheduler's address, or its .json file")
    where.add_argument("--cluster", choices=SYSTEMS, help="submit dask workers as jobs to this batch system")
    jobs = parser.add_argument_group("with --cluster", "dask-jobqueue's configuration gives what is left out")
    jobs.add_argument("--jobs", type=positive, metavar="N", help="jobs to keep going (default: 1)")
    jobs.add_argument("--cores", type=positive, metavar="N", help="cores of each job")
    jobs.add_argument("--memory", metavar="SIZE", help="memory of each job, as in 32GB")
    jobs.add_argument("--walltime", metavar="HH:MM:SS", help="time limit of each job")
    jobs.add_argument("--queue", metavar="NAME", help="queue or partition")
    jobs.add_argument("--account", metavar="NAME", help="account to charge")
    jobs.add_argument(
        "--host", help="this machine's name or address as jobs reach it (default: its host name)"
    )


def checked_batch(arguments: argparse.Namespace) -> Batch | None:
    """The batch jobs, if any, of a command that also takes a number of threads."""
    batch = batch_of(arguments)
    if arguments.workers and (batch or arguments.scheduler):
        raise InputError("--workers counts threads on this machine.", "Leave it out: a cluster has its own.")
    return batch


def batch_of(arguments: argparse.Namespace) -> Batch | None:
    given = {name: value for name in _JOB_OPTIONS if (value := getattr(arguments, name)) is not None}
    if arguments.cluster:
        return Batch(arguments.cluster, **given)
    if given:
        fix = "Add --cluster slurm, say. For threads on this machine, use --workers."
        raise InputError(f"--{next(iter(given))} describes batch jobs.", fix)
    return None


@contextlib.contextmanager
def pool_of(workers: int | None, scheduler: str | None, batch: Batch | None) -> Iterator[Pool]:
    if batch is None:
        with open_pool(workers, scheduler) as pool:
            yield pool
        return
    from sweep.engine.batch.jobs import submitted

    with submitted(batch) as jobs, open_pool(workers, jobs.cluster, jobs.check) as pool:
        yield pool


def add_cost_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cost-effectiveness", "of each scenario, against --baseline")
    group.add_argument("--cost", metavar="OUTPUT", help="such as outcome.cost")
    group.add_argument("--burden", metavar="OUTPUT", help="what is to be averted, such as outcome.deaths")
    group.add_argument(
        "--willingness", nargs="+", action="extend", metavar="PRICE", help="to pay for each unit averted"
    )


def add_select(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--select",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="keep only these, as in scenario=none, beta=0.1:0.3 or stability=bistable; may be repeated",
    )


def read_select(texts: Iterable[str]) -> dict[str, str]:
    """What is wanted of each name."""
    select: dict[str, str] = {}
    for text in texts:
        # The subscripts of an element may hold an equals sign.
        start = text.find("]") + 1 if "[" in text.partition("=")[0] else 0
        rest, equals, wanted = text[start:].partition("=")
        name = (text[:start] + rest).strip()
        if not (name and equals and wanted.strip()) or name.endswith(("<", ">", "!")):
            fix = "Write NAME=VALUE, NAME=a,b or NAME=low:high, as in R0=1:"
            raise InputError(f"Cannot read --select {text}.", fix)
        if name in select:
            raise InputError(f"'{name}' is selected twice.", f"Give its values together, as in {name}=a,b.")
        select[name] = wanted.strip()
    return select
