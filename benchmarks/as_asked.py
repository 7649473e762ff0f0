"""What a user gets: `Study.run` with default settings, against the fastest peer at the tolerance asked for.

Our time runs from the study's keywords to its dataset, with the pilot and the check. The peer is unchecked,
at its loosest setting that meets the tolerance. Needs benchmarks/requirements.txt and a C compiler.
"""

from __future__ import annotations

import argparse
import contextlib
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks import against_heyoka, stratified, workloads
from benchmarks.cases import Case
from benchmarks.curves import Curve, time_again, trace
from benchmarks.harness import report, timed, use_one_core
from benchmarks.large_cases import LargeCase

_TOLERANCES = (1e-4, 1e-8)
# For each workload: the points in our study, and our least lead over the peer at each tolerance.
_SMALL = {"W1": 2**20, "W5": 2**18, "W6": 2**15, "seasonal": 2**17}
_LARGE = {"W3": 2048, "hiv": 4096, "pertussis": 4096, "dengue": 1024, "W4": 256}
_HELD_OUT = dict.fromkeys(workloads.HELD_OUT, 2048)
_POINTS = {**_SMALL, "60 states": 2**14, **_LARGE, **_HELD_OUT}
_OVER_PEER = dict.fromkeys(_SMALL, (1.5, 1.5)) | dict.fromkeys(_LARGE, (1.3, 3))
_OVER_PEER |= dict.fromkeys(("W4", "60 states"), (1.3, 2))
_OVER_RELEASE = dict.fromkeys(set(_LARGE) - {"W4"}, (3, 6)) | dict.fromkeys(_HELD_OUT, (3, 3))
_CALLED_POINTS = 32

# For each line of input, prints the seconds of a compiled study's call, by the episweep in its folder.
_TIME_CALLS = """
import pickle, sys, time, warnings
sys.path[:0] = [".", "kernels"]
import sweep
warnings.simplefilter("ignore")
workload, inputs = pickle.load(sys.stdin.buffer)
compiled = sweep.Study(**workload).compile()
for _ in sys.stdin.buffer:
    start = time.process_time()
    compiled(**inputs)
    print(time.process_time() - start, flush=True)
"""


def _small(name: str, count: int) -> tuple[workloads.Workload, Case]:
    if name == "60 states":
        return workloads.ages(count), Case(workloads.ages(2**10), judged=64)
    family = against_heyoka.families()[name]
    workload = {"model": family.model, "vary": family.vary, "solver": {"t_end": family.t_end}}
    design = {"design": {"kind": "random", "n": count, "seed": 0}, "record": ["final"]}
    return workload | design, against_heyoka.FamilyCase(family, 2**14, 256)


def _heyoka(case: Case, down_to: float) -> Iterator[Curve]:
    from benchmarks.peers import with_heyoka

    yield trace("heyoka", case, [partial(with_heyoka.prepare, case, 10.0**-k) for k in range(2, 42)], down_to)


def _at(workload: workloads.Workload, tolerance: float) -> workloads.Workload:
    return workload | {"solver": workload["solver"] | {"tolerance": tolerance}}


def over_peers(name: str, workload: workloads.Workload, case: Any, curves: Sequence[Curve]) -> None:
    for curve in curves:
        curve.keep_beside(_TOLERANCES)

    def run(tolerance: float) -> Any:
        return sweep.Study(**_at(workload, tolerance)).run(workers=1)

    results = [run(tolerance) for tolerance in _TOLERANCES]
    seconds = np.full(len(results), np.inf)
    for _ in range(2):
        seconds = np.minimum(seconds, [timed(partial(run, one)) for one in _TOLERANCES])
        time_again(case, curves, repeats=2)
    targets = _OVER_PEER.get(name, (None, None))
    for tolerance, result, own, target in zip(_TOLERANCES, results, seconds, targets, strict=True):
        each, trusted = own / result.sizes["sample"], (result["error"] <= tolerance).mean().item()
        title = f"{name} at {tolerance:.0e}"
        report(f"{title} ({result.attrs['method']}, {trusted:.1%} trusted): microseconds a point", 1e6 * each)
        if curves:
            peer = min(curves, key=lambda curve: curve.seconds_at(tolerance))
            report(f"{title}: speed over {peer.name}", peer.seconds_at(tolerance) / each, at_least=target)


def over_release(name: str, workload: workloads.Workload, folder: Path, release: str) -> None:
    """Compiled studies, so that the release is spared its long pilot."""
    rng = np.random.default_rng(0)
    inputs = {key: rng.uniform(x["from"], x["to"], _CALLED_POINTS) for key, x in workload["vary"].items()}

    for tolerance, target in zip(_TOLERANCES, _OVER_RELEASE.get(name, (None, None)), strict=True):
        given = pickle.dumps((_at(workload, tolerance), inputs))
        with _timer(folder, given) as theirs, _timer(Path(__file__).parent.parent, given) as ours:
            lead = _lead(ours, theirs)
        report(f"{name} at {tolerance:.0e}: speed over commit {release}", lead, at_least=target)


@contextlib.contextmanager
def _timer(root: Path, given: bytes) -> Iterator[Callable[[], float]]:
    """What times one call in a process of its own, which has already made the first."""
    command = [sys.executable, "-c", _TIME_CALLS]
    with subprocess.Popen(command, cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def seconds(first: bytes = b"") -> float:
            assert process.stdin and process.stdout
            process.stdin.write(first + b"\n")
            process.stdin.flush()
            return float(process.stdout.readline())

        seconds(given)
        yield seconds


def _lead(ours: Callable[[], float], theirs: Callable[[], float]) -> float:
    own, other = np.min([(ours(), theirs()) for _ in range(5)], axis=0)
    return float(other / own)


def _prepared(name: str, count: int) -> tuple[workloads.Workload, Any, Callable[[float], Iterator[Curve]]]:
    """The workload, the case that judges a peer, and what traces the peers down to an error."""
    if name in _HELD_OUT:
        return workloads.held_out(name, count), None, lambda _: iter(())
    if name in _LARGE:
        case: LargeCase = stratified.case_of(name, count)
        return case.workload, case, partial(stratified.c_curves, name, case)
    workload, small = _small(name, count)
    return workload, small, partial(_heyoka, small)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tiny", action="store_true", help="a few points and no peer; its times mean nothing"
    )
    parser.add_argument("--release", help="compare with this commit of the repository instead of with peers")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(_POINTS)}; by default, all")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(_POINTS):
        parser.error(f"{unknown.pop()} is no workload")
    use_one_core()
    warnings.simplefilter("ignore", sweep.SweepWarning)
    if arguments.tiny:
        over_peers("hiv", *_prepared("hiv", 8)[:2], [])
    elif arguments.release:
        with tempfile.TemporaryDirectory() as folder:
            tree = subprocess.run(["git", "archive", arguments.release], stdout=subprocess.PIPE, check=True)
            subprocess.run(["tar", "x", "-C", folder], input=tree.stdout, check=True)
            for name in arguments.names or [*_LARGE, *_HELD_OUT]:
                over_release(name, _prepared(name, _POINTS[name])[0], Path(folder), arguments.release)
    else:
        for name in arguments.names or _POINTS:
            workload, case, curves = _prepared(name, _POINTS[name])
            over_peers(name, workload, case, list(curves(_TOLERANCES[-1])))


if __name__ == "__main__":
    main()
