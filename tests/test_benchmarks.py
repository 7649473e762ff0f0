"""The commands of docs/performance.md, at small sizes where they have one. No time is judged."""

import os
import re
import runpy
import shutil
import sys

import pytest
from support import ROOT, call

pytestmark = pytest.mark.slow

NEED_A_PROCESS = ("summaries", "throughput")  # they measure their own memory, or spawn copies of themselves


@pytest.mark.parametrize(
    ("command", "figure"),
    [
        ("trust --points 20 sir", r"worst error, in tolerances .*: met"),
        ("sensitivity --memory 1000", r"1,792 runs: peak memory"),
        ("sensitivity --tiny", r"(?s)sobol: drawing one.*whole study of 224 runs"),
        ("analysis --tiny", r"(?s)calls of eigvals.*error of R0 .*: met.*from LAPACK's .*: met"),
        ("integrators --tiny", r"(?s)speed over one-point Numba.*subnormal numbers, with the check"),
        ("against_peers --tiny", r"(?s)SciPy odeint +\d.*fastest peer +\d.*Drew"),
        (
            "published_files --tiny",
            r"(?s)WHO.s: difference.*?: met.*CDC.s: difference.*?: met.*UN.s: difference",
        ),
        ("history --tiny", r"(?s)immunity, steady: largest error.*?: met.*ten scenarios over one"),
        ("start_up --tiny", r"time over those imports"),
        ("summaries --tiny", r"(?s)one number: peak memory.*1,000 numbers: peak memory"),
        ("fitting --tiny", r"(?s)error of the log-likelihood.*: met.*over one call of odeint"),
        ("calibration --tiny", r"share of 2 intervals"),
        ("gradients --tiny", r"true error of a gradient that passed .*: met"),
        ("control --tiny", r"share that converged .*: met"),
        ("two_waves --tiny", r"error of the log evidence .*: met"),
        ("posterior_trust --first 1 --cases 2", r"wrong, with no doubt .*: met"),
        ("large_r0 --tiny", r"(?s)relative error of R0 .*: met.*over its bound .*: met"),
        ("conditions --tiny", r"largest error.*: met"),
        ("large_start_up --tiny", r"seconds to the first result"),
        ("stratified --tiny", r"(?s)ok or rescued .*: met.*in tolerances .*: met"),
        ("events --tiny", r"against SciPy, in tolerances .*: met"),
        ("event_trust --points 8 time_over", r"trusted; their worst error.*: met"),
        ("against_heyoka --tiny", r"W5, default tolerance .*microseconds a point"),
        ("as_asked --tiny", r"hiv at 1e-08 \(taylor, 100.0% trusted\): microseconds a point"),
        ("stochastic --tiny", r"(?s)S1: mean size.*?: met.*S2: mean size.*?: met.*peak memory"),
        ("scale --points 2000000", r"2,000,000 points: files"),
        ("throughput --points 4096 --repeats 1", r"cluster, default record: share"),
    ],
    ids=lambda words: words.split(" --")[0] if " --" in words else "",
)
def test_a_benchmark_runs_to_its_figures(command, figure, monkeypatch, capsys):
    name, *options = command.split()
    if name == "against_heyoka" and not shutil.which("cc"):
        pytest.skip("its reference needs a C compiler")
    if name in NEED_A_PROCESS or "--memory" in options:
        assert re.search(figure, call(sys.executable, "-m", f"benchmarks.{name}", *options, cwd=ROOT))
        return
    monkeypatch.chdir(ROOT)
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(sys, "argv", [name, *options])
    monkeypatch.setattr(os, "sched_setaffinity", lambda *_: None, raising=False)
    runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    assert re.search(figure, capsys.readouterr().out)


def test_the_page_names_every_benchmark_and_no_other():
    page = (ROOT / "docs/performance.md").read_text(encoding="utf-8")
    named = {"".join(match) for match in re.findall(r"[Ff]rom `(\w+)`|^`(\w+)` runs", page, re.MULTILINE)}
    runnable = {path.stem for path in ROOT.glob("benchmarks/[a-z]*.py") if '"__main__"' in path.read_text()}
    assert named == runnable


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_bench_keeps_the_peers_in_an_environment_of_their_own():
    recipe = call("make", "--dry-run", "--always-make", "bench", cwd=ROOT)
    assert re.search(
        r"\.venv-bench/bin/pip install .*\.venv-bench/bin/python -m benchmarks", recipe, re.DOTALL
    )
