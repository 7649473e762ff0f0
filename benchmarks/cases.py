"""A workload as arrays, with a tight reference from SciPy to measure errors against."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.workloads import Workload
from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.problem import problem_of
from sweep.dynamics.integration.settings import Solver
from sweep.dynamics.integration.stage import IntegrationStage
from sweep.model.loading import load_system
from sweep_kernels.array_types import Floats
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import Stepping
from sweep_kernels.ode.observers.ranges import FLOOR_FRACTION
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.symbolic.expr import Expr, symbol, walk
from sweep_kernels.symbolic.graph import dependants, evaluate, substitute
from sweep_kernels.symbolic.regrouping import equal_forms, regroup

_PILOT = 512
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


@dataclass(frozen=True)
class Equations:
    """Rates for a peer, over `t`, `y0`, `y1`, ... and `c0`, `c1`, ...

    Peers get the same start as our kernels: what depends on parameters alone is worked out beforehand.
    """

    rates: list[Expr]
    constants: Floats  # (constant, point)

    def lines(self, name: Callable[[str, str], str]) -> tuple[list[str], list[str]]:
        """Straight-line Python, and what holds each rate after it. `name("y", "0")` spells a symbol."""
        names, lines = {}, []
        for node in walk(self.rates):
            args = [names[arg] for arg in node.args]
            if not args:
                names[node] = (
                    f"({node.value!r})" if node.op == "const" else name(node.value[0], node.value[1:])
                )
                continue
            call = f"-{args[0]}" if node.op == "neg" else f"library.{node.op}({', '.join(args)})"
            names[node] = f"v{len(lines)}"
            lines.append(f"v{len(lines)} = {_INFIX[node.op].join(args) if node.op in _INFIX else call}")
        return lines, [names[rate] for rate in self.rates]

    def function(self, library: Any) -> Callable[..., tuple[Any, ...]]:
        """`f(t, y, c)`, with `exp`, `cos` and the like from `library`."""
        lines, rates = self.lines(lambda letter, index: f"{letter}[{index}]" if index else letter)
        scope = {"library": library}
        exec("\n    ".join(["def rates(t, y, c):", *lines, f"return {', '.join(rates)},"]), scope)
        return scope["rates"]


def for_peers(problem: Problem, rates: Sequence[Expr], inputs: dict[str, Any], count: int) -> Equations:
    changing = dependants(rates, [problem.time, *problem.states])
    operands = [*(arg for node in walk(rates) if node in changing for arg in node.args), *rates]
    fixed = list(dict.fromkeys(arg for arg in operands if arg not in changing and arg.op != "const"))
    names = {problem.time: symbol("t")}
    for letter, nodes in (("y", problem.states), ("c", fixed)):
        names |= {node: symbol(f"{letter}{i}") for i, node in enumerate(nodes)}
    constants = [np.broadcast_to(value, count) for value in evaluate(fixed, inputs)]
    return Equations(substitute(rates, names), np.array(constants))


class Case:
    seconds_per_timing = 0.04

    def __init__(self, workload: Workload, *, judged: int = 256, stiff: bool = False) -> None:
        system = load_system(workload["model"])
        self.system = system.holding(
            system.indexed.changed(system.indexed.scenarios.get(workload.get("scenario", ""), {}))
        )
        self.count = workload["design"]["n"]
        self.t_end = float(workload["solver"]["t_end"])
        rng = np.random.default_rng(0)
        varied = {
            name: rng.uniform(span["from"], span["to"], self.count) for name, span in workload["vary"].items()
        }
        self.inputs = self.system.inputs() | varied
        self.problem = problem_of(self.system)
        self.initial = np.array(evaluate(self.problem.initial, self.inputs), dtype=float)
        self.judged = min(judged, self.count)
        self._stiff = stiff

    def first(self, count: int) -> dict[str, Any]:
        return {name: value[:count] if np.ndim(value) else value for name, value in self.inputs.items()}

    def stage(self, **solver: Any) -> IntegrationStage:
        pilot = min(_PILOT, self.count)
        return integration_stage(
            self.system, Solver(self.t_end, **solver), ["final"], self.first(pilot), pilot
        )

    def fixed_stage(self, method: Method, steps: int) -> IntegrationStage:
        """What a study without `dt` or a check runs, had its pilot settled on this many steps."""
        stage = self.stage(dt=self.t_end, method=method.name, check=False)
        return dataclasses.replace(stage, stepping=Stepping.tapered(method, self.t_end / steps))

    @functools.cached_property
    def equations(self) -> Equations:
        return self._for_peers(regroup(self.problem.rates, [self.problem.time, *self.problem.states]))

    def all_equations(self) -> list[Equations]:
        forms = equal_forms(self.problem.rates, [self.problem.time, *self.problem.states])
        return [self._for_peers(rates) for rates in forms]

    def _for_peers(self, rates: Sequence[Expr]) -> Equations:
        return for_peers(self.problem, rates, self.inputs, self.count)

    @functools.cached_property
    def _reference(self) -> tuple[Floats, Floats]:
        """Final values and floors, from the equations as written."""
        equations = self._for_peers(self.problem.rates)
        rates, points = equations.function(np), equations.constants.T[: self.judged].tolist()
        method, rtol = ("LSODA", 1e-12) if self._stiff else ("DOP853", 3e-14)
        each = (functools.partial(rates, c=c) for c in points)
        return reference(each, self.initial, self.t_end, method=method, rtol=rtol, atol=1e-25)

    def error(self, finals: Floats) -> float:
        return worst_error(finals[: self.judged], *self._reference)


def reference(
    rates: Iterable[Callable[[float, Floats], Any]], initial: Floats, t_end: float, **solver: Any
) -> tuple[Floats, Floats]:
    """SciPy's final values for each of these rates, and the floors that a study would give them."""
    paths = (solve_ivp(one, (0, t_end), initial, **solver).y for one in rates)
    finals, highest = zip(*((path[:, -1].copy(), abs(path).max(axis=1)) for path in paths), strict=True)
    return np.array(finals), FLOOR_FRACTION * np.array(highest)


def worst_error(finals: Floats, truth: Floats, floors: Floats) -> float:
    """Over all points and states, as a study defines it."""
    with np.errstate(all="ignore"):
        errors = np.where(finals == truth, 0, abs(finals - truth) / (abs(truth) + floors))
    return float(np.nan_to_num(errors, nan=np.inf).max())
