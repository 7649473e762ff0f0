"""From a model and one or two ranges to a dataset of branches or curves."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from sweep.bifurcation.branches import Diagram
from sweep.bifurcation.continuation import Box, End, Path
from sweep.bifurcation.curves import Plane
from sweep.bifurcation.datasets import branches_dataset, curves_dataset, no_branches
from sweep.bifurcation.field import Array, Field, Range
from sweep.bifurcation.interruption import Interrupted, Interruption
from sweep.bifurcation.survey import Survey, Surveyor
from sweep.dynamics.analysis.from_r0 import with_R0_explicit
from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.equilibria.classes import Stability
from sweep.dynamics.long_run.reduced import autonomous_model, reduced_model
from sweep.dynamics.structure.regimes import require_constant_rates
from sweep.dynamics.structure.size import too_large_for_formulas
from sweep.errors import InputError, SweepWarning
from sweep.model.system import System
from sweep_kernels import announced


def trace(
    system: System, ranges: Mapping[str, tuple[float, float, bool]], *, cycles: bool = False
) -> xr.Dataset:
    """The branches along one range, or the curves in two. Each is (low, high, is_log), by an input's name.

    Ctrl-C raises `Interrupted`, which has those that were done, if there are any.
    """
    extents = [Range(name, float(low), float(high), log) for name, (low, high, log) in ranges.items()]
    if too_large_for_formulas(system):
        raise refusal(system, "equilibria") or InputError("This model is too large for continuation.")
    system = with_R0_explicit(system)
    stop = Interruption()
    with np.errstate(all="ignore"):
        dataset, doubts, notes = (_with_cycles if cycles else _equilibria)(system, extents, stop)
    for doubt in doubts:
        warnings.warn(doubt, SweepWarning, stacklevel=2)
    if not stop.happened:
        return dataset.assign_attrs(notes=doubts + notes)
    if not any(dataset.sizes.get(dim) for dim in ("branch", "curve", "cycle_branch")):
        raise KeyboardInterrupt
    note = "This continuation was interrupted, so branches may be missing. Each that is here is whole."
    raise Interrupted(dataset.assign_attrs(notes=[note, *doubts, *notes], interrupted=1))


def _with_cycles(
    system: System, extents: list[Range], stop: Interruption
) -> tuple[xr.Dataset, list[str], list[str]]:
    from sweep.bifurcation.cycles.tracing import trace_cycles  # it loads sparse solvers

    extent = extents[0]
    if system.from_R0:
        (name,) = system.from_R0
        cause = f"{name} is solved for from R0, and here it follows no formula that can be continued."
        raise InputError(cause, f"Under [set], give {name} as a number or a formula.", system.place)
    doubts: list[str] = []
    notes: list[str] = []
    if (model := reduced_model(system, [extent.name])).is_forced:
        dataset = no_branches(system, extent, len(model.problem.states))
    else:
        dataset, doubts, notes = _equilibria(system, [extent], stop)
        if stop.happened:
            return dataset, doubts, notes
        model = autonomous_model(system, [extent.name])
    dataset, more_doubts, more_notes = trace_cycles(system, model, extent, dataset, stop)
    return dataset, doubts + more_doubts, notes + more_notes


def _equilibria(
    system: System, extents: list[Range], stop: Interruption
) -> tuple[xr.Dataset, list[str], list[str]]:
    """The dataset, the doubts that deserve a warning, and other notes."""
    _check_unforced(system, extents)
    surveyor = Surveyor(system, extents)
    with announced("Finding equilibria to start from"):
        survey = surveyor.survey(*(_scan(extent, len(extents), len(system.states)) for extent in extents))
    _check_isolated(system, survey)
    field = Field(system, extents, survey.samples())
    box = Box(np.array([extent.low for extent in extents]), np.array([extent.high for extent in extents]))
    dataset, doubts = (_branches if len(extents) == 1 else _curves)(field, surveyor, survey, box, stop)
    note = (
        "The search for equilibria is not provably complete for this model, "
        "so a branch that meets no other may be missing."
    )
    notes = [] if survey.complete.all() else [note]
    if field.totals:
        notes.append(
            f"{', '.join(field.totals)}: a running total has no equilibrium, so it is left out as NaN."
        )
    if field.are_proportions:
        notes.append("The population grows or shrinks exponentially, so the states are given as proportions.")
    return dataset, doubts, notes


def _check_unforced(system: System, extents: list[Range]) -> None:
    try:
        require_constant_rates(system, [extent.name for extent in extents])
    except InputError as error:
        fix = "If it is periodic, follow its cycles in one range with --cycles (cycles=True in Python)."
        raise InputError(error.cause, fix, system.place) from None


def _branches(
    field: Field, surveyor: Surveyor, survey: Survey, box: Box, stop: Interruption
) -> tuple[xr.Dataset, list[str]]:
    diagram = Diagram(field, 0, box)
    with stop:
        diagram.add(survey.seeds(field))
    doubts = list(_unfinished(field, "Branch", [branch.path for branch in diagram.branches]))
    if lost := diagram.lost:
        doubts.append(
            f"A branch is missing: none could be started from {len(lost)} equilibria, such as one at "
            f"{_where(field, lost[0])}. "
            "It may be too short to resolve, or its equilibria may not be isolated."
        )
    elif not diagram.branches and not stop.happened:
        doubts.append("No non-negative equilibrium was found in this range.")
    return branches_dataset(field, surveyor, diagram.branches), doubts


def _curves(
    field: Field, surveyor: Surveyor, survey: Survey, box: Box, stop: Interruption
) -> tuple[xr.Dataset, list[str]]:
    plane = Plane(field, survey, box)
    with stop:
        plane.trace()
    doubts = list(_unfinished(field, "Curve", [curve.path for curve in plane.curves]))
    if skipped := plane.skipped:
        doubts.append(
            f"The {skipped[0].kind} point at {_where(field, skipped[0].point.u)} has no curve, "
            "because it lies on a kink of the equations or at a repeated eigenvalue."
        )
    if places := plane.unexplained:
        doubts.append(
            f"The equilibria change with no curve nearby in {len(places)} places, such as "
            f"{_where(field, places[0])}. One may leave the non-negative region there, or grow without bound."
        )
    return curves_dataset(field, surveyor, plane.curves), doubts


def _scan(extent: Range, dimensions: int, states: int) -> Array:
    """Where to look for equilibria. Not at the ends, where a rate of zero can make a model degenerate."""
    count = {1: (400, 60), 2: (100, 24)}[dimensions][states > 12]
    values = extent.at(np.linspace(3e-4, 1 - 3e-4, count))
    if dimensions == 1 and not extent.log and 0 <= extent.low < 0.01 * extent.high:
        # Much can happen between zero and the first few values.
        values = np.union1d(values, extent.at(np.geomspace(1e-5, 0.02, count // 10)))
    return values


def _check_isolated(system: System, survey: Survey) -> None:
    if np.mean(survey.stability == Stability.NONISOLATED) > 0.5:
        raise InputError(
            f"The equilibria of '{system.name}' form a continuum, as in a closed SIR, and not branches.",
            'To find where R0 = 1, use `sweep run` with record = ["threshold"].',
            system.place,
        )


def _unfinished(field: Field, noun: str, paths: Sequence[Path]) -> Iterator[str]:
    for index, path in enumerate(paths):
        for end in (0, -1):
            if path.ends[end] is End.UNFINISHED:
                yield (
                    f"{noun} {index} could not be followed beyond {_where(field, path.points[end].u)}. "
                    "The equations may jump or be singular there."
                )


def _where(field: Field, u: Array) -> str:
    values = u[field.states :]
    return ", ".join(
        f"{extent.name} = {value:.7g}" for extent, value in zip(field.ranges, values, strict=False)
    )
