"""How much of the kernels' speed reaches the finished store, on threads and on a dask cluster.

python -m benchmarks.throughput [--points N] [--repeats N] [--folder FOLDER]
"""

from __future__ import annotations

import argparse
import contextlib
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import report, timed
from benchmarks.workloads import Workload, w1
from sweep import Study
from sweep.engine.plan import Plan
from sweep.engine.pool import Pool, allowed_cores, open_pool
from sweep.engine.running import run
from sweep.engine.scaling import seconds_a_task
from sweep.store.writing.overwriting import remove_store
from sweep.study.planning import prepare

TARGET = 0.75
TILES = (2**12, 2**14, 2**16)
WARM_UP_POINTS = 2**17


def cases(points: int) -> Iterator[tuple[str, Workload, float | None]]:
    workload = w1(points)
    checked = workload | {"solver": workload["solver"] | {"dt": 1}}
    yield "final", checked, TARGET
    yield "final, no check", checked | {"solver": checked["solver"] | {"check": False}}, TARGET
    yield "default record", {key: value for key, value in checked.items() if key != "record"}, None


def seconds_alone(plan: Plan, tile: int, points: int, cores: int) -> float:
    """The stages' time for a point that is sampled beforehand, with the results thrown away."""
    values = plan.design.points(0, tile)
    tiles = range(points // tile)

    def compute(_: int) -> None:
        plan.evaluator.at(values, range(tile))

    with ThreadPoolExecutor(cores) as threads:
        return timed(lambda: list(threads.map(compute, tiles))) / (len(tiles) * tile)


@contextlib.contextmanager
def cluster_pool(cores: int) -> Iterator[Pool]:
    from distributed import LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=cores, threads_per_worker=1, **loopback) as cluster,
        open_pool(client=cluster) as pool,
    ):
        yield pool


def measure(
    name: str, opened: contextlib.AbstractContextManager[Pool], arguments: argparse.Namespace
) -> None:
    cores, points, began = allowed_cores(), arguments.points, time.perf_counter()
    with opened as pool, tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        store = Path(folder, "out.zarr")
        for _, workload, _ in cases(min(WARM_UP_POINTS, points)):
            run(prepare(Study(**workload)).plan, store, pool, overwrite=True, progress=False)
        report(f"{name}: start-up, with compilation and three small runs (s)", time.perf_counter() - began)
        report(f"{name}: an empty task (ms)", 1e3 * seconds_a_task(pool))
        for case, workload, target in cases(points):
            plan = prepare(Study(**workload)).plan
            trial = min(points, 8 * cores * max(TILES))
            tile = min(
                (one for one in TILES if one <= points),
                key=lambda one: seconds_alone(plan, one, trial, cores),
            )
            alone, whole = [], []
            for _ in range(arguments.repeats):  # in turns, so that both meet the same state of the machine
                remove_store(store)
                alone.append(seconds_alone(plan, tile, points, cores) * points)
                whole.append(timed(lambda plan=plan: run(plan, store, pool, progress=False)))
            report(f"{name}, {case}: million points a second on {cores} cores", points / min(whole) / 1e6)
            report(
                f"{name}, {case}: share of the kernels' throughput", min(alone) / min(whole), at_least=target
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where the stores go, at 250 bytes a point")
    arguments = parser.parse_args()
    measure("threads", open_pool(), arguments)
    measure("cluster", cluster_pool(allowed_cores()), arguments)


if __name__ == "__main__":
    main()
