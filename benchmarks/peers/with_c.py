"""A model as C source, compiled with the solvers of solvers.c. Needs cc."""

from __future__ import annotations

import atexit
import ctypes
import functools
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.curves import Run
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.target import architecture, vector_width

_FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-shared", "-fPIC")
_PREAMBLE = """#include <math.h>
#include <string.h>
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ALIGNED __attribute__((aligned(64)))
"""


def c_array(name: str, values: NDArray[np.generic], kind: str = "double") -> str:
    return f"static const {kind} {name}[] ALIGNED = {{{', '.join(map(repr, np.ravel(values).tolist()))}}};\n"


@dataclass(frozen=True, eq=False)
class CModel:
    """`source` defines what solvers.c needs. `order` gives the model's position of each state in C."""

    source: str
    order: NDArray[np.intp]
    initial: Floats
    inputs: Floats  # (point, input)
    t_end: float
    vector_bits: int = 512

    @functools.cached_property
    def folder(self) -> Path:
        """Where model.so lies."""
        folder = Path(tempfile.mkdtemp())
        atexit.register(shutil.rmtree, folder)
        sizes = f"#define SIZE {len(self.initial)}\n#define INPUTS {self.inputs.shape[1]}\n"
        solvers = Path(__file__).with_name("solvers.c").read_text()
        (folder / "model.c").write_text(_PREAMBLE + sizes + self.source + solvers)
        width = [f"-mprefer-vector-width={self.vector_bits}"] if architecture() == "x86_64" else []
        width += (
            ["-mno-avx512f"] if width and vector_width() < 8 else []
        )  # held to the same registers as we are
        subprocess.run(["cc", *_FLAGS, *width, "model.c", "-o", "model.so", "-lm"], cwd=folder, check=True)
        return folder

    @functools.cached_property
    def _library(self) -> ctypes.CDLL:
        return ctypes.CDLL(str(self.folder / "model.so"))

    def in_model_order(self, finals: Floats) -> Floats:
        return finals[..., np.argsort(self.order)]

    def rates(self, point: int, time: float, state: Floats) -> Floats:
        given, rates = np.ascontiguousarray(state[self.order]), np.empty_like(state)
        self._library.rates_at(self.inputs[point].ctypes, ctypes.c_double(time), given.ctypes, rates.ctypes)
        return self.in_model_order(rates)

    def rk4(self, steps: int) -> Run:
        return functools.partial(self._solve, "rk4", steps, 0)

    def dopri5(self, tolerance: float, absolute_share: float) -> Run:
        return functools.partial(self._solve, "dopri5", tolerance, tolerance * absolute_share)

    def _solve(self, solver: str, first: float, second: float, count: int) -> Floats:
        finals = np.tile(self.initial[self.order], (count, 1))
        settings = map(ctypes.c_double, (self.t_end, first, second))
        getattr(self._library, solver)(self.inputs.ctypes, count, *settings, finals.ctypes)
        return self.in_model_order(finals)
