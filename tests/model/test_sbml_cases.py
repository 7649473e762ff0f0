"""The SBML Test Suite and BioModels, through the same reader and integrator as any model."""

import csv
import tomllib

import numpy as np
import pytest
import support

from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.settings import Solver
from sweep.model.loading import load_system
from sweep.model.settings import configure
from sweep.model.writing import to_toml
from sweep.records.stage import Points, Status
from sweep.text.document import Document

FOLDER = support.SHARED / "sbml"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the SBML cases in ../shared/sbml are absent")


def read_results(path):
    with open(path, newline="") as file:
        headings, *rows = filter(None, csv.reader(file))
    table = np.array(rows, dtype=float)
    return [heading.strip() for heading in headings[1:]], table[:, 0], table[:, 1:]


def simulate(path, names, kinds, times):
    """`kinds` says "amount" or "concentration", which counts only for a species."""
    imported = load_system(path)
    system = load_system(tomllib.loads(to_toml(imported)))
    assert system.equations == imported.equations and system.document == imported.document
    species = {
        name: f"{name}_{kind}" for name, kind in kinds.items() if f"{name}_amount" in system.definitions
    }
    observe = {f"column_{index:03}": species.get(name, name) for index, name in enumerate(names)}
    system = configure(system, Document.of({"observe": observe}))
    solver = Solver(times[-1], method="rosenbrock", tolerance=1e-6, times=tuple(times))
    results = integration_stage(system, solver, ["trajectory"], system.inputs(), 1).compute(
        Points(system.inputs(), 1)
    )
    assert Status(results["status"][0]) == Status.OK
    return results["trajectory"][0][:, -len(names) :]


CASES = [path for part in ("suite", "events") for path in sorted(FOLDER.glob(f"{part}/*/*.xml"))]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.parent.name)
def test_suite_case_is_within_its_own_tolerances(path):
    lines = (path.parent / f"{path.parent.name}-settings.txt").read_text().splitlines()
    settings = {
        key: value.replace(",", " ").split() for key, _, value in (row.partition(":") for row in lines)
    }
    names, times, expected = read_results(path.parent / f"{path.parent.name}-results.csv")
    kinds = {name: kind for kind in ("amount", "concentration") for name in settings[kind]}
    found = simulate(path, names, kinds, times)
    absolute, relative = float(settings["absolute"][0]), float(settings["relative"][0])
    np.testing.assert_allclose(found, expected, rtol=relative, atol=absolute)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.glob("biomodels/*.xml")), ids=lambda path: path.stem)
def test_biomodel_matches_its_trajectory(path):
    names, times, expected = read_results(path.with_suffix(".csv"))
    kinds = {name.strip("[]"): "concentration" if name[0] == "[" else "amount" for name in names}
    found = simulate(path, list(kinds), kinds, times)
    assert (abs(found - expected) <= 1e-4 * abs(expected).max(axis=0)).all()
