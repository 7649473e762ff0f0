"""libroadrunner: CVODE on a model that LLVM compiles from SBML."""

from __future__ import annotations

import functools
from typing import Any

import libsbml
import numpy as np
import roadrunner

from benchmarks.cases import Case
from benchmarks.curves import Run
from sweep_kernels.array_types import Floats
from sweep_kernels.symbolic.graph import evaluate

_FORMULAS = {"add": "({} + {})", "sub": "({} - {})", "mul": "({} * {})", "div": "({} / {})", "neg": "(-{})"}

roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)


@functools.cache
def _loaded(case: Case) -> Any:
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    values = {f"c{i}": 1.0 for i in range(len(case.equations.constants))}
    values |= {f"y{i}": value for i, value in enumerate(case.initial)}
    for name, value in values.items():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
        parameter.setConstant(name.startswith("c"))
    printing = {op: formula.format for op, formula in _FORMULAS.items()}
    for i, formula in enumerate(evaluate(case.equations.rates, {n: n for n in values}, printing, repr)):
        rule = model.createRateRule()
        rule.setVariable(f"y{i}")
        rule.setMath(libsbml.parseL3Formula(formula))
    return roadrunner.RoadRunner(libsbml.writeSBMLToString(document))


def prepare(case: Case, tolerance: float, *, stiff: bool) -> Run:
    runner = _loaded(case)
    model, integrator = runner.model, runner.integrator
    order = list(model.getGlobalParameterIds())
    states = np.array([order.index(f"y{i}") for i in range(len(case.initial))], dtype=np.int32)
    constants = [order.index(f"c{i}") for i in range(len(case.equations.constants))]
    places = np.array([*constants, *states], dtype=np.int32)
    rows = np.hstack([case.equations.constants.T, np.tile(case.initial, (case.count, 1))])

    def run(count: int) -> Floats:
        integrator.stiff = stiff
        integrator.relative_tolerance, integrator.absolute_tolerance = tolerance, tolerance * 1e-4
        integrator.maximum_num_steps = 1_000_000
        finals = np.empty((count, len(states)))
        for point in range(count):
            model.setGlobalParameterValues(places, rows[point])
            integrator.restart(0.0)
            try:
                integrator.integrate(0.0, case.t_end)
                finals[point] = model.getGlobalParameterValues(states)
            except RuntimeError:  # CVODE gives up on a few points at loose tolerances
                finals[point] = np.nan
        return finals

    return run
