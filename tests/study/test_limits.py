"""A study past a limit is refused at once, under a cap on memory and time."""

import subprocess
import sys

import pytest

CAPPED = """
import resource, sys
import psutil
from sweep.cli import main
import sweep.study.study
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
print(*(main(["run", study, "-o", "out.zarr"]) for study in sys.argv[1:]))
"""
EXCESSES = [
    "solver = { t_end = 1e9, dt = 1e-9 }",
    "solver = { t_end = 1, max_steps = 1e18 }",
    "solver = { t_end = 1, times = { points = 1e12 } }",
    "solver = { t_end = '9**9**9**9' }",
    "solver = { max_equilibria = 1e9 }",
    "run = { chunk = 1e18 }",
    "vary = { gamma = { from = 0, to = 1, points = 1e15 } }",
    "#" * 6_000_000,
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on address space")
def test_each_limit_is_refused(tmp_path):
    names = [f"{index}.toml" for index in range(len(EXCESSES))]
    for name, text in zip(names, EXCESSES, strict=True):
        (tmp_path / name).write_text(f'model = "seir"\n{text}')
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *names], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["2"] * len(names), done.stderr
    assert all(f"error: {name}" in done.stderr for name in names)
    assert not (tmp_path / "out.zarr").exists()
