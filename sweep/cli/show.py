"""Print a model: its equations, disease-free state and R0, what its files were read as, and more algebra."""

from __future__ import annotations

import argparse
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from sweep.errors import InputError, SweepWarning

if TYPE_CHECKING:
    from sweep.dynamics.control.reading import ControlRequest
    from sweep.model.system import System
    from sweep.study.source import Source
    from sweep.text.document import Document

_SECTIONS = {
    "jacobian": "the Jacobian",
    "next_generation": "the matrices F and V",
    "stability": "each equilibrium's Jacobian, characteristic polynomial and Routh-Hurwitz determinants",
    "endemic": "the endemic equilibria, in terms of R0 or of the force of infection",
    "centre_manifold": "Castillo-Chavez and Song's a and b, which tell a forward bifurcation from a backward",
    "elasticities": "the formula of each elasticity of R0",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a catalogue name, a model file, or a study file")
    parser.add_argument("--scenario", metavar="NAME", help="take the values of this scenario")
    parser.add_argument(
        "--set", metavar="NAME=VALUE", action="append", default=[], help="change a parameter or initial state"
    )
    for name, about in _SECTIONS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=f"print {about}")
    parser.add_argument(
        "--control", action="store_true", help="print Pontryagin's conditions for a study's [control]"
    )
    parser.add_argument("--all", action="store_true", help="print all that the model has")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="print LaTeX in place of plain text")
    form.add_argument("--source", action="store_true", help="print the generated RK4 kernel")
    form.add_argument("--toml", action="store_true", help="print the model as a model file")


def execute(arguments: argparse.Namespace) -> None:
    chosen = [name for name in _SECTIONS if getattr(arguments, name)]
    if (arguments.source or arguments.toml) and (chosen or arguments.all or arguments.control):
        raise InputError("--source and --toml print nothing else.", "Ask for the rest in another command.")
    if arguments.toml and (arguments.scenario or arguments.set):
        raise InputError(
            "--toml prints the model as it is, with all its scenarios.", "Omit --scenario and --set."
        )
    from sweep.text.tables.reporting import collected_readings

    has_files = not (arguments.toml or arguments.source or arguments.latex)
    with collected_readings() as readings:
        system, study = _load(arguments, has_files)
    for (key, file), lines in readings.items() if has_files else ():
        print(
            f"{key}, from {file.removeprefix(os.getcwd() + os.sep)}",
            *(f"  {line}" for line in lines),
            "",
            sep="\n",
        )
    if arguments.toml:
        from sweep.model.writing import to_toml

        print(to_toml(system), end="")
    elif arguments.source:
        from sweep.dynamics.integration.planning import kernel_source

        print(kernel_source(system))
    else:
        from sweep.report.sections import report

        control = (
            _control(system, study)
            if arguments.control or (arguments.all and "control" in study.data)
            else None
        )
        for part in report(system, chosen, everything=arguments.all, latex=arguments.latex, control=control):
            print(part)


def _control(system: System, study: Document) -> ControlRequest:
    from sweep.dynamics.control.reading import read_control

    if "control" not in study.data:
        raise InputError(
            "--control needs a study file with a [control] table.", "Name one in place of the model."
        )
    return read_control(study, system)


def _load(arguments: argparse.Namespace, with_files: bool) -> tuple[System, Document]:
    """The model, and the study that named it, which is empty if there was none."""
    from sweep.model.loading import load_system
    from sweep.model.settings import configure
    from sweep.study.loading import is_petab, load_source
    from sweep.text.document import Document

    path = Path(arguments.model).expanduser()
    options = {"set": dict(map(_assignment, arguments.set))} if arguments.set else {}
    options |= {"scenario": arguments.scenario} if arguments.scenario else {}
    is_study = path.suffix.lower() == ".toml" and path.is_file() and "model" in Document.read(path).data
    if is_study or is_petab(path):
        source = load_source(path)
        system, study = configure(source.system, source.document), source.document
        if with_files:
            _read_files(source)
    else:
        system, study = load_system(arguments.model), Document.of({})
    return configure(system, Document.of(options, "the command line")), study


def _read_files(source: Source) -> None:
    """Reads a study's data and its table of points. A mistake in them does not hide the model."""
    from sweep.data.reading import read_data
    from sweep.model.settings import configure
    from sweep.study.planning import Planner
    from sweep.study.scenarios import systems_of_data
    from sweep.study.solver import read_solver

    study = source.document
    try:
        if study.table("data"):
            system = configure(source.system, study)
            solver = read_solver(study, system)
            read_data(
                study, system, source.base, solver.t_end if solver else None, systems_of_data(source, ())
            )
        if study.get("design", "file") is not None:
            Planner(source).design()
    except InputError as error:
        warnings.warn(f"This study cannot be run as it is. {error}", SweepWarning, stacklevel=2)


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise InputError(f"--set got '{text}', which has no value.", "Write it as in --set beta=0.5.")
    return name.strip(), value
