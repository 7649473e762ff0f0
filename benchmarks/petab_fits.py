"""The best fits of published PEtab problems, beside pyPESTO with AMICI."""

from __future__ import annotations

import argparse
import json
import subprocess
import time
import warnings
from pathlib import Path

import sweep
from benchmarks.harness import cold_cache, report

# The best log-likelihoods that are known (Grein and others, as PyBNF quotes them). For other problems, the
# mark is that of the nominal values.
_BEST_KNOWN = {"Bertozzi_PNAS2020": -158.864, "Rahman_MBS2016": -21.1535}
_CLOSE = 0.1
_PEER = Path(__file__).with_name("peers") / "with_pypesto.py"


def _mark(path: Path, study: sweep.Study) -> float:
    if path.parent.name in _BEST_KNOWN:
        return _BEST_KNOWN[path.parent.name]
    function = study.compile()
    return float(
        function(**{name: study.model.parameters[name] for name in function.names})["log_likelihood"]
    )


def _compare(path: Path, starts: int | None, peer: str | None, peer_starts: int | None) -> None:
    name, study = path.parent.name.partition("_")[0], sweep.Study.load(path)
    if starts:
        study = sweep.Study(
            **{**study._source.document.data, "model": study.model, "fit": {"starts": starts}}
        )
    began = time.process_time()
    with cold_cache(), warnings.catch_warnings(action="ignore"):
        fit = study.best_fit(workers=1, progress=False).attrs["fit"]
        seconds, mark = time.process_time() - began, _mark(path, study)
    report(
        f"{name}: best log-likelihood, less the mark of {mark:.3f}",
        fit["best_log_likelihood"] - mark,
        at_least=-_CLOSE,
    )
    report(
        f"{name}: starts of {fit['starts']} that reach the mark",
        sum(x >= mark - _CLOSE for x in fit["start_log_likelihoods"]),
    )
    report(f"{name}: CPU seconds, with compilation", seconds)
    if peer:
        starts = peer_starts or fit["starts"]
        done = subprocess.run([peer, _PEER, path, str(starts)], stdout=subprocess.PIPE, text=True, check=True)
        found = json.loads(done.stdout.splitlines()[-1])
        report(f"{name}, pyPESTO: best log-likelihood, less the mark", max(found["values"]) - mark)
        report(
            f"{name}, pyPESTO: starts of {starts} that reach the mark",
            sum(x >= mark - _CLOSE for x in found["values"]),
        )
        report(f"{name}, pyPESTO: CPU seconds to build the model", found["build"])
        search = found["search"] * fit["starts"] / starts
        report(f"{name}, pyPESTO: CPU seconds for {fit['starts']} starts", search)
        report(
            f"{name}: pyPESTO's time over ours, both with compilation", (found["build"] + search) / seconds
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", type=Path, help="YAML files, each in a folder with its name")
    parser.add_argument(
        "--peer", metavar="PYTHON", help="an interpreter that has pypesto, amici, fides and petab"
    )
    parser.add_argument(
        "--peer-starts", type=int, help="fewer starts for the peer, whose time is then scaled up"
    )
    parser.add_argument("--starts", type=int, help="in place of the default number")
    arguments = parser.parse_args()
    for path in arguments.problems:
        _compare(path, arguments.starts, arguments.peer, arguments.peer_starts)


if __name__ == "__main__":
    main()
