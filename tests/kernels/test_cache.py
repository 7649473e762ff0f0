import concurrent.futures
import json
import math
import os
import platform
import re
import subprocess
import sys
import threading
import time

import pytest
from integrating import model

from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep_kernels import cache as kernel_cache
from sweep_kernels.cache import remembered
from sweep_kernels.codegen import compiling
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.compiling import assembly
from sweep_kernels.codegen.target import vector_width
from sweep_kernels.ode.methods import RK4
from sweep_kernels.ode.run import Recording
from sweep_kernels.symbolic.expr import symbol

PROGRAM = """
import json
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.symbolic.expr import apply, symbol
build = Builder("Cached")
x = symbol("x")
build.output("y", [apply("exp", x) * apply("cos", x) + apply("mod", x, 0.3)])
kernel = build.finish()
value = kernel({"x": 1.0}, 1)["y"][0, 0]
print(json.dumps([value, kernel.compile().was_cached, kernel.compile().lanes]))
"""
VALUE = pytest.approx(1.4686939399158851 + 0.1, rel=1e-15)


def start(cache, **environment):
    environment = os.environ | {"EPISWEEP_CACHE": str(cache)} | environment
    return subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment, stdout=subprocess.PIPE)


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(output)


@pytest.mark.slow
def test_a_cold_cache_is_built_once_and_a_damaged_one_again(tmp_path):
    results = [finish(process) for process in [start(tmp_path) for _ in range(4)]]
    assert [result[0] for result in results] == [VALUE] * 4
    assert sorted(result[1] for result in results) == [False, True, True, True]
    (binary,) = tmp_path.rglob("*.code")
    content = binary.read_bytes()
    flipped = content[:1000] + bytes([content[1000] ^ 1]) + content[1001:]
    for damaged in (content[: len(content) // 2], flipped):
        binary.write_bytes(damaged)
        assert finish(start(tmp_path))[:2] == [VALUE, False]
    assert finish(start(tmp_path))[:2] == [VALUE, True]


@pytest.mark.slow
def test_kernels_work_without_a_cache_and_on_a_plain_cpu(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file" / "cache", NUMBA_CPU_NAME="generic")) == [VALUE, False, 2]


WARM_STUDY = """
import sys, sweep
design = {"kind": "lhs", "n": 2**20}  # large enough for the design's own kernel
model = {"parameters": {"k": 1}, "initial": {"x": 1}, "equations": {"x": "-k*x"}}
solver, vary = {"t_end": 1, "dt": 0.125}, {"k": {"from": 0, "to": 1}}
result = sweep.Study(model, vary=vary, design=design, solver=solver, record=["final"]).run(workers=1)
print(result["final"].values.mean(), *{"numba", "zarr", "dask.array", "scipy", "tqdm"} & set(sys.modules))
"""


@pytest.mark.slow
def test_a_run_in_memory_with_cached_kernels_loads_no_library_that_it_does_not_need():
    command = [sys.executable, "-c", WARM_STUDY]
    mean, *libraries = [subprocess.check_output(command, text=True) for _ in range(2)][1].split()
    assert float(mean) == pytest.approx(1 - math.exp(-1), rel=1e-5) and not libraries


def test_machine_code_that_calls_numbas_runtime_is_given_it(entry, monkeypatch):
    from numba.core.registry import cpu_target

    refreshes = []
    monkeypatch.setattr(cpu_target.target_context, "refresh", lambda: refreshes.append(1))
    for names, expected in ((compiling._RUNTIME_NAMES, []), ([b"sweep_"], [1])):
        monkeypatch.setattr(compiling, "_RUNTIME_NAMES", names)
        compiling._loaded.clear()
        assert entry[0]({"x": 1.0}, 1)["y"][0, 0] == 2 and refreshes == expected


def test_a_damaged_symbolic_result_is_worked_out_again(tmp_path, monkeypatch):
    monkeypatch.setenv("EPISWEEP_CACHE", str(tmp_path))
    assert remembered("key", lambda: [1]) == [1]
    assert remembered("key", lambda: [2]) == [1]
    (path,) = tmp_path.rglob("*.json")
    path.write_text(path.read_text().replace("[1]", "[7]"))
    assert remembered("key", lambda: [3]) == [3]


@pytest.mark.slow_after(1)
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize(
    "source", ["cholera_sveirb", model({"x": "exp(-a*x)*cos(x + t) - log(x)*x**a"}, {"x": 1}, {"a": 0.5})]
)
def test_the_inner_loop_uses_packed_instructions_alone(source):
    problem = problem_of(load_system(source))
    kernel = RK4.kernel(problem, Recording(tuple(range(problem.size))))
    body = re.search(r"^\w+_lanes:$(.*?)^\.?Lfunc_end", assembly(kernel.program), re.M | re.S)[1]
    arithmetic = r"^\s+v?(?:fn?m(?:add|sub)\d+|mul|add|sub|div)"
    loop = max(re.split(r"^\.?LBB\w+:", body, flags=re.M), key=lambda b: len(re.findall(arithmetic, b, re.M)))
    register = {8: "zmm", 4: "ymm", 2: "xmm"}[vector_width()]
    assert len(re.findall(rf"{arithmetic}pd\s.*%{register}", loop, re.M)) > 300
    assert not re.findall(rf"{arithmetic}sd\s", loop, re.M)
    assert "call" not in loop or vector_width() == 2


def tiny_kernel(number):
    build = Builder("Tiny")
    build.output("y", [symbol("x") + number])
    return build.finish()


@pytest.fixture
def entry(tmp_path, monkeypatch):
    """A kernel, and its file in a cache of its own. Each call of `compile` goes to that cache."""
    monkeypatch.setenv("EPISWEEP_CACHE", str(tmp_path))
    monkeypatch.setattr(compiling, "_loaded", {})
    kernel = tiny_kernel(1)
    kernel.compile()
    compiling._loaded.clear()
    return kernel, next((tmp_path / "kernels").iterdir())


def test_a_warm_load_takes_no_lock_and_writes_nothing(entry, monkeypatch):
    kernel, folder = entry[0], entry[1].parent
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}
    monkeypatch.setattr(compiling, "build_lock", None)
    assert kernel.compile().was_cached
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("age", [3600, -3600], ids=["old", "dated by a clock that is ahead"])
def test_the_lock_of_a_killed_builder_lapses(entry, monkeypatch, age):
    (kernel, code), lock = entry, entry[1].with_suffix(".lock")
    code.unlink()
    lock.touch()
    os.utime(lock, (time.time() - age,) * 2)
    monkeypatch.setattr(kernel_cache, "LAPSE", 3000 if age > 0 else 0.2)
    assert kernel({"x": 1.0}, 1)["y"][0, 0] == 2
    assert code.exists() and not lock.exists()


def test_the_lock_of_a_slow_builder_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "LAPSE", 0.5)
    monkeypatch.setattr(kernel_cache, "_BEAT", 0.01)
    built = threading.Event()

    def wait_and_see():
        with kernel_cache.build_lock(tmp_path / "building", built.is_set):
            return built.is_set()

    with (
        concurrent.futures.ThreadPoolExecutor(1) as other,
        kernel_cache.build_lock(tmp_path / "building", bool),
    ):
        saw = other.submit(wait_and_see)
        time.sleep(1)
        built.set()
        assert saw.result()


def test_a_kernel_stays_cached_where_text_files_end_lines_as_on_windows(tmp_path, monkeypatch):
    fdopen = os.fdopen

    def as_on_windows(handle, mode="r", *arguments, **options):
        return fdopen(handle, mode, *arguments, **({} if "b" in mode else {"newline": "\r\n"}) | options)

    monkeypatch.setattr(os, "fdopen", as_on_windows)
    monkeypatch.setenv("EPISWEEP_CACHE", str(tmp_path))
    for is_warm in (False, True):
        monkeypatch.setattr(compiling, "_loaded", {})
        assert tiny_kernel(2).compile().was_cached == is_warm
