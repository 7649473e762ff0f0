"""Sobol indices beside SALib and SciPy on one core, the cost of sampling, and the memory of a large study.

python -m benchmarks.sensitivity [--n N] [--tiny]
python -m benchmarks.sensitivity --memory RUNS [--folder FOLDER]
"""

from __future__ import annotations

import argparse
import functools
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

import sweep
from benchmarks.cases import Case
from benchmarks.curves import tolerances, trace
from benchmarks.harness import best_time, report, timed, use_one_core
from benchmarks.peers import with_scipy
from benchmarks.workloads import Workload, w1
from sweep.design.reading import KINDS, read_design
from sweep.text.document import Document

OUTPUT = "final.I"
FACTORS = 12
RUNS_A_GROUP = FACTORS + 2
_SCIPY_RUNS = 512
_SALIB_SAMPLE = 2048


def cholera(n: int) -> Workload:
    """W1 with default settings, and so with the error of every run checked."""
    return w1(n) | {"design": {"kind": "saltelli", "n": n}, "sensitivity": {"of": [OUTPUT]}}


def salib_problem() -> dict[str, Any]:
    vary = w1(1)["vary"]
    bounds = [[span["from"], span["to"]] for span in vary.values()]
    return {"num_vars": FACTORS, "names": list(vary), "bounds": bounds}


def odeint_seconds(result: xr.Dataset) -> float:
    """The seconds of one run, at the worst error that we make on the same points."""
    case = Case(w1(_SCIPY_RUNS))
    points = result.isel(sample=slice(0, _SCIPY_RUNS * RUNS_A_GROUP, RUNS_A_GROUP))
    case.inputs |= {name: points[name].values for name in w1(1)["vary"]}
    error = case.error(points["final"].values)
    runs = (functools.partial(with_scipy.prepare, case, tolerance) for tolerance in tolerances())
    report("largest error of a sample of our runs, at which odeint is timed", error)
    return trace("odeint", case, runs, error).seconds_at(error)


def time_ours(n: int, store: Path) -> tuple[float, float]:
    """The seconds of the whole study, and of its analysis alone."""
    whole = best_time(lambda: sweep.Study(**cholera(n)).run(store, workers=1, overwrite=True), 3)
    analysis = best_time(lambda: sweep.indices(store, workers=1, save=False))
    report(f"analysis with bounds, n = {n:,}, reading the store included (s)", analysis)
    report(f"whole study of {n * RUNS_A_GROUP:,} runs into a store, with a warm kernel cache (s)", whole)
    return whole, analysis


def compare(n: int, store: Path) -> None:
    from SALib.analyze import sobol as salib_analysis
    from SALib.sample import sobol as salib_sample

    whole, our_analysis = time_ours(n, store)
    result = sweep.open(store).load()
    problem, outputs = salib_problem(), result["final"].sel(state="I").values
    analyse = functools.partial(salib_analysis.analyze, problem, outputs, calc_second_order=False)
    theirs, their_analysis = analyse(), min(timed(analyse) for _ in range(2))
    difference = np.abs(result["sobol_total"].values[0] - theirs["ST"]).max()
    report("largest difference from SALib's total indices on the same runs", difference, at_most=1e-10)
    report("SALib's analysis of an array in memory, against ours", their_analysis / our_analysis, at_least=20)
    sampling = best_time(lambda: salib_sample.sample(problem, _SALIB_SAMPLE, calc_second_order=False), 2)
    peer = sampling * n / _SALIB_SAMPLE + odeint_seconds(result) * len(outputs) + their_analysis
    report("SALib with odeint: sampling and runs timed on a part, and scaled (s)", peer)
    report("SALib with odeint, against our whole study", peer / whole, at_least=300)


def sampling_costs(tile: int = 2**15, repeats: int = 30) -> None:
    vary = w1(1)["vary"]
    for kind in (kind for kind, keys in KINDS.items() if "n" in keys):
        study = Document.of({"vary": vary, "design": {"kind": kind, "n": 2**30}})
        design = read_design(study, dict.fromkeys(vary, 1.0), ())
        seconds = best_time(functools.partial(design.points, 10**9, 10**9 + tile), repeats)
        report(f"{kind}: drawing one uniform value (ns)", seconds / tile / FACTORS * 1e9)


def memory(runs: int, folder: Path) -> None:
    """Measures the real command on every core. n is the first power of two that gives this many runs."""
    n = 1 << (-(-runs // RUNS_A_GROUP) - 1).bit_length()
    (folder / "study.toml").write_text(tomli_w.dumps(cholera(n)))
    command = [sys.executable, "-m", "sweep", "run", "study.toml", "-o", "out.zarr"]
    seconds = timed(lambda: subprocess.run(command, cwd=folder, check=True))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    size = f"{n * RUNS_A_GROUP:,} runs"
    report(f"{size}: the whole command (s)", seconds)
    report(f"{size}: disk (GB)", sum(path.stat().st_size for path in folder.rglob("*")) / 1e9)
    report(f"{size}: peak memory (GB)", peak / 1e9, at_most=2)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--n", type=int, default=65_536, help="sample groups in the comparison")
    parser.add_argument(
        "--memory", type=float, metavar="RUNS", help="measure a study this large, such as 1e8"
    )
    parser.add_argument("--folder", help="where the store goes")
    parser.add_argument(
        "--tiny", action="store_true", help="a few points and no peer; its times mean nothing"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        if arguments.memory:
            memory(int(arguments.memory), Path(folder))
        elif arguments.tiny:
            sampling_costs(64, 1)
            time_ours(16, Path(folder, "out.zarr"))
        else:
            use_one_core()
            sampling_costs()
            compare(arguments.n, Path(folder, "out.zarr"))


if __name__ == "__main__":
    main()
