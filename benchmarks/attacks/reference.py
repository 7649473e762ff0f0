"""A family's true values, from reference.c. Python's parser reads the equations, and `cc` compiles them."""

from __future__ import annotations

import ast
import ctypes
import hashlib
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.attacks.families import Family

_SOLVER = Path(__file__).with_suffix(".c")
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.And: "*", ast.Or: "+"}
_SIGNS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
# A second run is a hundred times less accurate, and starts this far off.
_TOLERANCE, _NUDGE = 1e-17, 1e-16
_LARGEST_CONDITION = 1e8


@dataclass(frozen=True)
class Truth:
    """Arrays over points, recorded rows and quantities."""

    values: NDArray[np.float64]
    floors: NDArray[np.float64]
    shifts: NDArray[np.float64]  # to the second run

    def errors(self, found: NDArray[np.float64]) -> NDArray[np.float64]:
        """Each point's worst error as a study defines it, less what the reference itself may be off."""
        with np.errstate(all="ignore"):
            gaps = np.maximum(abs(found - self.values) - 0.1 * self.shifts, 0)
            return np.where(gaps == 0, 0, gaps / (abs(found) + self.floors)).max(axis=(1, 2))

    @property
    def well_posed(self) -> NDArray[np.bool_]:
        allowed = _LARGEST_CONDITION * _NUDGE * (abs(self.values) + self.floors)
        return np.asarray((self.shifts <= allowed).all(axis=(1, 2)))


class _Translator:
    """Writes expressions in C. With `holds`, each condition gets a place among the modes."""

    def __init__(self, *, holds: bool) -> None:
        self.modes = 0
        self._holds = holds

    def __call__(self, text: str) -> str:
        return self._code(ast.parse(text, mode="eval").body)

    def _held(self, code: str) -> str:
        self.modes += self._holds
        return f"HELD({self.modes - 1}, {code})" if self._holds else f"({code})"

    def _code(self, node: ast.expr) -> str:
        code = self._code
        match node:
            case ast.Constant(value):
                return f"((real){float(value)!r})"
            case ast.Name(name):
                return f"v_{name}"
            case ast.UnaryOp(ast.USub(), operand):
                return f"(-{code(operand)})"
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                return f"__builtin_powil({code(left)}, {power})"
            case ast.BinOp(left, ast.Pow(), right):
                return f"powl({code(left)}, {code(right)})"
            case ast.BinOp(left, sign, right) | ast.BoolOp(sign, [left, right]):
                return f"({code(left)} {_SIGNS[type(sign)]} {code(right)})"
            case ast.Compare(left, [sign], [right]):
                return self._held(f"{code(left)} {_SIGNS[type(sign)]} {code(right)}")
            case ast.IfExp(test, yes, no):
                return f"({{real yes = {code(yes)}, no = {code(no)}; {code(test)} ? yes : no;}})"
            case ast.Call(ast.Name(name), args):
                return self._call(name, *map(code, args))
        raise ValueError(f"the reference cannot read {ast.unparse(node)}")

    def _call(self, name: str, a: str, b: str = "") -> str:
        match name:
            case "abs":
                return f"({self._held(f'{a} < 0')} ? -{a} : {a})"
            case "min" | "max":
                return f"({self._held(a + '<>'[name == 'max'] + b)} ? {a} : {b})"
            case "floor":
                return self._held(f"floorl({a})")
            case "mod":
                return f"({a} - {b} * {self._held(f'floorl({a} / {b})')})"
        return f"{name}l({a})"


def header(family: Family) -> str:
    """The family as model.h."""
    held, plain = _Translator(holds=True), _Translator(holds=False)
    parameters = ["real v_pi = M_PI;", *(f"real v_{name} = p[{i}];" for i, name in enumerate(family.ranges))]
    states = ["real v_t = t;", *(f"real v_{name} = y[{i}];" for i, name in enumerate(family.initial))]

    def body(translate: _Translator, results: Iterable[str]) -> str:
        definitions = family.definitions | family.restated
        lines = [f"real v_{name} = {translate(text)};" for name, text in definitions.items()]
        lines += [f"out[{i}] = {translate(text)};" for i, text in enumerate(results)]
        return "\n".join([*parameters, *states, *lines])

    rates = body(held, (family.equations[name] for name in family.initial))
    quantities = [*family.initial, *family.observe.values()]
    sizes = {"STATES": len(family.initial), "PARAMETERS": len(family.ranges), "QUANTITIES": len(quantities)}
    sizes |= {"MODES": held.modes, "NEGLIGIBLE": family.negligible}
    start = [
        f"real v_{name} = out[{i}] = {plain(text)};" for i, (name, text) in enumerate(family.initial.items())
    ]
    place = "real t, const real *y, const real *p"
    return "\n".join(
        [
            *(f"#define {name} {size}" for name, size in sizes.items()),
            f"static void initial(const real *p, real *out) {{ {' '.join([*parameters, *start])} }}",
            f"static inline void rates({place}, real *modes, int thawed, real *out) {{ {rates} }}",
            f"static void quantities({place}, real *out) {{ {body(plain, quantities)} }}",
            f"static real longest({place}) {{ real out[1]; {body(plain, [family.longest])} return out[0]; }}",
        ]
    )


def truth(family: Family, points: dict[str, NDArray[np.float64]], cache: Path | None = None) -> Truth:
    """NaN where the reference gave up."""
    inputs = np.ascontiguousarray(np.transpose(list(points.values())))
    text = f"{header(family)}{_SOLVER.read_text()}{family.times}{family.record}"
    path = (
        cache
        and cache / f"{family.name}-{hashlib.sha256(text.encode() + inputs.tobytes()).hexdigest()[:16]}.npy"
    )
    runs = np.load(path) if path and path.exists() else _solve(family, inputs)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, runs)
    values, other = runs[:, :, -2:-1] if family.record == "peak" else runs[:, :, :-2]
    values = np.where(np.isnan(runs[0, :, -3:-2]), np.nan, values)
    return Truth(values, 1e-6 * runs[0, :, -1:], abs(values - other))


def _solve(family: Family, inputs: NDArray[np.float64]) -> NDArray[np.float64]:
    times = np.array(family.times, dtype=float)
    runs = np.full((2, len(inputs), len(times) + 2, len(family.initial) + len(family.observe)), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.h").write_text(header(family))
        library = f"{folder}/reference.so"
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", f"-I{folder}", _SOLVER, "-o", library, "-lm"], check=True
        )
        solve = ctypes.CDLL(library).solve
    array, whole, real = np.ctypeslib.ndpointer(float), ctypes.c_int, ctypes.c_double
    solve.argtypes = [array, array, whole, whole, real, real, array]
    for run, (tolerance, nudge) in zip(runs, ((_TOLERANCE, 0), (100 * _TOLERANCE, _NUDGE)), strict=True):
        for point, out in zip(inputs, run, strict=True):
            solve(point, times, len(times), family.record == "peak", tolerance, nudge, out)
    return runs
