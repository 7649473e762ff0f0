"""Time a fixed workload on more and more workers, to try a machine or a cluster."""

from __future__ import annotations

import argparse
import dataclasses
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep.cli.options import add_cluster_arguments, batch_of, pool_of, positive
from sweep.errors import InputError, Place
from sweep.version import __version__

if TYPE_CHECKING:
    from sweep.engine.plan import Plan
    from sweep.engine.pool import Pool

_WORKLOAD: dict[str, Any] = {
    "model": "cholera_sveirb",
    "scenario": "case2",
    "record": ["final"],
    "vary": {"*": {"plus_minus": "50%"}},
    "solver": {"t_end": 365, "dt": 1, "method": "rk4", "check": False},
}
_POINTS, _POINTS_A_THREAD = 2**22, 2**18
_COLUMNS = {"scaling": "", "workers": ",", "threads": ",", "points": ",", "efficiency": ".0%"}
_COLUMNS |= dict.fromkeys(("seconds", "compile", "compute", "write", "scheduling"), ".2f")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "a scratch store that all workers can see; it is removed (default: %(default)s)"
    parser.add_argument("-o", "--output", metavar="STORE", default="sweep-bench.zarr", help=about)
    about = "worker counts to try (default: 1, 2, 4, ... and all)"
    parser.add_argument("--workers", type=_counts, metavar="N,N", help=about)
    about = f"points of the largest runs (default: {_POINTS_A_THREAD:,} a thread, and at least {_POINTS:,})"
    parser.add_argument("--points", type=positive, metavar="N", help=about)
    parser.add_argument("--json", metavar="FILE", help="also write the figures to this new file")
    add_cluster_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from sweep.store.backends.files import files_at
    from sweep.store.writing.overwriting import occupant

    batch = batch_of(arguments)
    if occupant(files_at(arguments.output)):
        raise InputError("There is a store here already.", "Name a new one with -o.", Place(arguments.output))
    if arguments.json and (Path(arguments.json).exists() or not Path(arguments.json).parent.is_dir()):
        raise InputError(
            "Cannot create this file.", "Name a new file in a folder that exists.", Place(arguments.json)
        )
    is_embedded = not (batch or arguments.scheduler)
    threads = max(arguments.workers) if arguments.workers and is_embedded else None
    with pool_of(threads, arguments.scheduler, batch) as pool:
        figures = _measure(pool, arguments, batch.jobs * batch.settings()["cores"] if batch else 1)
    if arguments.json:
        Path(arguments.json).write_text(json.dumps(figures, indent=1) + "\n")


def _measure(pool: Pool, arguments: argparse.Namespace, expected_threads: int) -> dict[str, Any]:
    from sweep.engine.scaling import seconds_a_task, trials

    began = time.perf_counter()
    for stage in _plan(1, 1).stages:
        stage.compile()
    preparing = time.perf_counter() - began
    present = pool.await_workers(expected_threads)
    counts = arguments.workers or sorted({present, *(2**n for n in range(present.bit_length()))})
    if max(counts) > present:
        raise InputError(
            f"The cluster has {present} workers, not {max(counts)}.", "Start more, or lower --workers."
        )
    points = arguments.points or max(_POINTS, _POINTS_A_THREAD * pool.threads)
    print("".join(f"{name:>{_width(name)}}" for name in _COLUMNS))
    rows = []
    for trial in trials(_plan, arguments.output, pool, counts, points):
        rows.append(row := dataclasses.asdict(trial))
        cells = {
            name: "" if row[name] is None else format(row[name], form) for name, form in _COLUMNS.items()
        }
        print("".join(f"{cell:>{_width(name)}}" for name, cell in cells.items()), flush=True)
    per_task = seconds_a_task(pool)
    print(f"Preparing the kernel here took {preparing:.2f} s. An empty task takes {1e3 * per_task:.2f} ms.")
    timings = {"prepare_seconds": preparing, "empty_task_seconds": per_task}
    return {"version": __version__, "workload": _WORKLOAD, **timings, "trials": rows}


def _plan(points: int, chunk: int) -> Plan:
    from sweep.study.planning import prepare
    from sweep.study.study import Study

    design = {"kind": "random", "n": points, "seed": 0}
    return dataclasses.replace(prepare(Study(**_WORKLOAD, design=design)).plan, chunk=chunk)


def _width(column: str) -> int:
    return 14 if column == "points" else len(column) + 2


def _counts(text: str) -> list[int]:
    return sorted({positive(count) for count in text.split(",")})
