"""R's deSolve: its solvers on rates compiled from C, one call for each point. Needs Rscript, deSolve and cc.

One R process serves every timing, so its start and the compiler's are left out of them.
"""

from __future__ import annotations

import atexit
import functools
import re
import shutil
import subprocess

import numpy as np

from benchmarks.cases import Case
from benchmarks.curves import Run
from benchmarks.peers.with_c import CModel

_MODEL = """static double c[INPUTS];
static void prepare(const double *inputs) {{ memcpy(c, inputs, sizeof c); }}
static void rates(double t, const double *restrict y, double *restrict dy) {{
    {body}
}}
"""
# A request is a line with a number of points, a tolerance and a method. `hmax = 0` leaves steps unbounded.
_SERVER = """
library(deSolve)
dyn.load("./model.so")
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
initial <- numbers("initial")
constants <- matrix(numbers("constants"), nrow = {constants})
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {{
    request <- strsplit(line, " ")[[1]]
    tolerance <- as.numeric(request[2])
    finals <- vapply(seq_len(as.numeric(request[1])), function(point) {{
        path <- ode(initial, c(0, {t_end!r}), "derivs", constants[, point], request[3], dllname = "model",
            initfunc = "initmod", rtol = tolerance, atol = tolerance * 1e-4, maxsteps = 1e5,
            hmax = if (request[3] == "ode45") {t_end!r} else 0)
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


@functools.cache
def _written_out(case: Case) -> CModel:
    lines, rates = case.equations.lines(lambda letter, index: f"{letter}[{index}]" if index else letter)
    lines = [re.sub(r"= (.*)\*\*(.*)", r"= pow(\1, \2)", line).replace("library.", "") for line in lines]
    body = [f"const double {line};" for line in lines] + [f"dy[{i}] = {r};" for i, r in enumerate(rates)]
    source = _MODEL.format(body="\n    ".join(body))
    constants = np.ascontiguousarray(case.equations.constants.T)
    return CModel(source, np.arange(len(rates)), case.initial, constants, case.t_end)


@functools.cache
def _server(model: CModel) -> subprocess.Popen[str]:
    folder = model.folder
    (folder / "server.R").write_text(_SERVER.format(constants=model.inputs.shape[1], t_end=model.t_end))
    model.initial[model.order].tofile(folder / "initial")
    model.inputs.tofile(folder / "constants")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen(["Rscript", "--vanilla", "server.R"], cwd=folder, text=True, **pipes)
    atexit.register(server.communicate)
    return server


def solver(model: CModel, method: str, tolerance: float) -> Run:
    server = _server(model)

    def run(count: int) -> np.ndarray:
        print(count, repr(tolerance), method, file=server.stdin, flush=True)
        if "finished\n" not in server.stdout:  # skips what the solver has printed
            raise RuntimeError("R has stopped")
        return model.in_model_order(np.fromfile(model.folder / "finals").reshape(count, -1))

    return run


def prepare(case: Case, tolerance: float) -> Run:
    return solver(_written_out(case), "lsoda", tolerance)
