"""R's deSolve: `lsoda` on rates compiled from C, one call for each point. Needs Rscript, deSolve and cc.

One R process serves every timing, so its start and the compiler's are left out of them.
"""

from __future__ import annotations

import atexit
import functools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.curves import Run

_MODEL = """#include <math.h>
static double c[{constants}];

void initmod(void (*odeparms)(int *, double *)) {{
    int count = {constants};
    odeparms(&count, c);
}}

void derivs(int *states, double *time, double *y, double *rates, double *out, int *sizes) {{
    const double t = *time;
    {body}
}}
"""
# Each request is a line with a number of points and a tolerance. `hmax = 0` leaves the step unbounded.
_SERVER = """
library(deSolve)
dyn.load("./model.so")
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
initial <- numbers("initial")
constants <- matrix(numbers("constants"), nrow = {constants})
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {{
    request <- as.numeric(strsplit(line, " ")[[1]])
    finals <- vapply(seq_len(request[1]), function(point) {{
        path <- lsoda(initial, c(0, {t_end!r}), "derivs", constants[, point], dllname = "model",
            initfunc = "initmod", rtol = request[2], atol = request[2] * 1e-4, maxsteps = 1e5, hmax = 0)
        if (path[nrow(path), 1] == {t_end!r}) path[nrow(path), -1] else initial * NaN
    }}, initial)
    writeBin(as.vector(finals), "finals")
    cat("\\nfinished\\n")
    flush(stdout())
}}
"""


def is_installed() -> bool:
    if not (shutil.which("Rscript") and shutil.which("cc")):
        return False
    return not subprocess.run(["Rscript", "-e", "library(deSolve)"], capture_output=True).returncode


def _c_source(case: Case) -> str:
    lines, rates = case.equations.lines(lambda letter, index: f"{letter}[{index}]" if index else letter)
    lines = [re.sub(r"= (.*)\*\*(.*)", r"= pow(\1, \2)", line).replace("library.", "") for line in lines]
    body = [f"const double {line};" for line in lines] + [f"rates[{i}] = {r};" for i, r in enumerate(rates)]
    return _MODEL.format(constants=len(case.equations.constants), body="\n    ".join(body))


@functools.cache
def _server(case: Case) -> tuple[subprocess.Popen[str], Path]:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    (folder / "model.c").write_text(_c_source(case))
    (folder / "server.R").write_text(
        _SERVER.format(constants=len(case.equations.constants), t_end=case.t_end)
    )
    case.initial.tofile(folder / "initial")
    case.equations.constants.T.tofile(folder / "constants")
    options = ["-O3", "-march=native", "-shared", "-fPIC"]
    subprocess.run(["cc", *options, "model.c", "-o", "model.so", "-lm"], cwd=folder, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen(["Rscript", "--vanilla", "server.R"], cwd=folder, text=True, **pipes)
    atexit.register(server.communicate)
    return server, folder


def prepare(case: Case, tolerance: float) -> Run:
    server, folder = _server(case)

    def run(count: int) -> np.ndarray:
        print(count, repr(tolerance), file=server.stdin, flush=True)
        if "finished\n" not in server.stdout:  # skips what lsoda has printed
            raise RuntimeError("R has stopped")
        return np.fromfile(folder / "finals").reshape(count, -1)

    return run
