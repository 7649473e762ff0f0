"""Branches and curves as xarray datasets. docs/bifurcations.md describes the layout."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.bifurcation.branches import Branch
from sweep.bifurcation.continuation import End, Path
from sweep.bifurcation.curves import Curve
from sweep.bifurcation.field import Array, Field, Range
from sweep.bifurcation.normal_forms import exchange, hopf_coefficients, quadratic_coefficient
from sweep.bifurcation.special import Special, SpecialKind, rounding_error, spectrum
from sweep.bifurcation.survey import Surveyor
from sweep.dynamics.equilibria import classes
from sweep.model.settings import about, unit_of
from sweep.model.system import System
from sweep.store.format.names import stored_name

_MEANINGS = {
    "equilibrium": "equilibrium",
    "eigenvalue": "eigenvalues, largest real part first",
    "growth_rate": "largest real part of an eigenvalue",
    "equilibrium_kind": "kind of equilibrium",
    "equilibrium_type": "type of equilibrium",
    "R0": "basic reproduction number",
    "ends": "why the continuation stopped",
    "branch_infected": "infected states that are present on the branch",
    "cycle_infected": "infected states that are present on the branch of cycles",
    "curve_kind": "kind of bifurcation",
    "frequency": "angular frequency at the Hopf point",
    "lyapunov": "first Lyapunov coefficient",
    "coefficient_a": "Castillo-Chavez and Song coefficient a",
    "special_kind": "kind of special point",
    "special_value": "where the special point lies",
    "special_state": "equilibrium at the special point",
    "special_branch": "branch of the special point",
    "special_curve": "curve of the special point",
    "special_step": "step of the special point",
    "special_R0": "basic reproduction number at the special point",
    "special_frequency": "angular frequency at the Hopf point",
    "special_lyapunov": "first Lyapunov coefficient",
    "special_a": "Castillo-Chavez and Song coefficient a",
    "special_b": "Castillo-Chavez and Song coefficient b",
    "special_direction": "direction of the bifurcation",
    "special_right": "right null vector",
    "special_left": "left null vector",
    "special_period": "period of the cycle at the special point",
    "special_cycle_branch": "branch of cycles of the special point",
    "cycle_value": "the varied parameter",
    "cycle_period": "period of the cycle",
    "cycle_stable": "whether the cycle is stable",
    "cycle_min": "minimum over the cycle",
    "cycle_max": "maximum over the cycle",
    "cycle_start": "initial values that lie on the cycle",
    "cycle_multiplier": "Floquet multipliers, largest modulus first",
    "cycle_error": "estimated relative error of the cycle",
    "cycle_ends": "why the continuation stopped",
}
_DIMENSIONS = ("branch", "curve", "step", "end", "special", "state", "mode", "parameter")
_CYCLE_DIMENSIONS = ("cycle_branch", "cycle_step")


def branches_dataset(field: Field, surveyor: Surveyor, branches: Sequence[Branch]) -> xr.Dataset:
    dataset = _paths_dataset(field, surveyor, "branch", branches)
    paths, dims = [branch.path for branch in branches], ("branch", "step")
    eigenvalues = _along(paths, lambda _, u: spectrum(field, u), (field.states,), complex(np.nan, np.nan))
    for branch, step in _critical_steps(branches):
        _put_on_axis(eigenvalues[branch, step])
    dataset["eigenvalue"] = (*dims, "mode"), eigenvalues
    dataset["growth_rate"] = dims, eigenvalues.real.max(axis=-1)
    states = dataset["equilibrium"].values[..., : len(field.system.states)]
    dataset["equilibrium_kind"] = _coded(dims, _kinds(field, states), classes.EquilibriumKind)
    dataset["branch_infected"] = "branch", infected_present(dataset, dataset["equilibrium"].values)
    dataset["equilibrium_type"] = _coded(dims, _types(eigenvalues), classes.EquilibriumType)

    forms = [_normal_form(field, branch.path, special) for branch in branches for special in branch.specials]
    for name in ("frequency", "lyapunov", "a", "b"):
        dataset[f"special_{name}"] = "special", np.array([form.get(name, np.nan) for form in forms], float)
    dataset["special_direction"] = "special", text_array([form.get("direction", "") for form in forms])
    for name in ("right", "left"):
        vectors = np.full(dataset["special_state"].shape, np.nan)
        for row, form in zip(vectors, forms, strict=True):
            row[: states.shape[-1]] = form.get(name, np.nan)
        dataset[f"special_{name}"] = ("special", "state"), vectors
    dataset["special_value"] = dataset["special_value"].isel(parameter=0)
    dataset = dataset.drop_vars("parameter").sortby("special_value")
    return described(dataset.assign_coords(mode=np.arange(field.states)), "branches")


def curves_dataset(field: Field, surveyor: Surveyor, curves: Sequence[Curve]) -> xr.Dataset:
    dataset = _paths_dataset(field, surveyor, "curve", curves)
    paths, dims = [curve.path for curve in curves], ("curve", "step")

    def coefficients(index: int, u: Array) -> tuple[float, float, float]:
        kind, face = curves[index].kind, paths[index].problem.face
        hopf = hopf_coefficients(field, u) if kind is SpecialKind.HOPF else (np.nan, np.nan)
        return *hopf, quadratic_coefficient(field, face, u) if kind is SpecialKind.TRANSCRITICAL else np.nan

    values = _along(paths, coefficients, (3,))
    for index, curve in enumerate(curves):
        for special in curve.specials:
            if special.kind is SpecialKind.BOGDANOV_TAKENS:
                values[index, curve.path.points.index(special.point), :2] = 0, np.nan
    for column, name in enumerate(("frequency", "lyapunov", "coefficient_a")):
        dataset[name] = dims, values[..., column]
    dataset["curve_kind"] = "curve", text_array([curve.kind for curve in curves])
    return described(dataset, "curves")


def _paths_dataset(
    field: Field, surveyor: Surveyor, dim: str, traced: Sequence[Branch | Curve]
) -> xr.Dataset:
    """What branches and curves have in common."""
    system, paths, dims = field.system, [each.path for each in traced], (dim, "step")
    labels = [*system.states, *system.observed]
    parameters = _along(paths, lambda _, u: u[field.states : field.size], (len(field.ranges),))
    equilibria = _along(paths, lambda _, u: field.recorded(u), (len(labels),))
    specials = [(i, special) for i, each in enumerate(traced) for special in each.specials]
    owners = np.array([i for i, _ in specials], np.int64)
    steps = np.array([paths[i].points.index(special.point) for i, special in specials], np.int64)
    dataset = xr.Dataset(
        {
            "equilibrium": ((*dims, "state"), equilibria),
            "ends": ((dim, "end"), text_array([end for path in paths for end in path.ends]).reshape(-1, 2)),
            "special_kind": ("special", text_array([special.kind for _, special in specials])),
            "special_value": (("special", "parameter"), parameters[owners, steps]),
            "special_state": (("special", "state"), equilibria[owners, steps]),
            f"special_{dim}": ("special", owners),
            "special_step": ("special", steps),
        },
        {dim: np.arange(len(paths)), "state": text_array(labels), "end": text_array(["first", "last"])},
        {"varied": [], "infected": list(system.infected)},
    )
    if (numbers := surveyor.reproduction_numbers(parameters)) is not None:
        dataset["R0"], dataset["special_R0"] = (dims, numbers), ("special", numbers[owners, steps])
    _add_varied(dataset, system, field.ranges, dims, parameters)
    return dataset.assign_coords(parameter=text_array(dataset.attrs["varied"]))


def no_branches(system: System, extent: Range, modes: int) -> xr.Dataset:
    """The dataset of a forced model, which has cycles but no equilibria."""
    dims, labels = ("branch", "step"), [*system.states, *system.observed]
    dataset = xr.Dataset(
        {"special_kind": ("special", text_array([])), "special_branch": ("special", np.zeros(0, np.int64))},
        {"state": text_array(labels), "end": text_array(["first", "last"]), "mode": np.arange(modes)},
        {"varied": [], "infected": list(system.infected)},
    )
    _add_varied(dataset, system, [extent], dims, np.zeros((0, 0, 1)))
    return dataset


def _add_varied(
    dataset: xr.Dataset, system: System, ranges: Sequence[Range], dims: tuple[str, str], parameters: Array
) -> None:
    for column, extent in enumerate(ranges):
        taken = [*_MEANINGS, *_DIMENSIONS, *_CYCLE_DIMENSIONS, *dataset.attrs["varied"]]
        name = stored_name(extent.name, taken)
        attrs = {
            "name": extent.name,
            "range": [extent.low, extent.high],
            "scale": "log" if extent.log else "linear",
        }
        meaning = {"units": unit_of(system, extent.name), "long_name": about(system, extent.name)}
        dataset.coords[name] = dims, parameters[..., column], attrs | {k: v for k, v in meaning.items() if v}
        dataset.attrs["varied"].append(name)


def _along(
    paths: Sequence[Path], value: Callable[[int, Array], Any], shape: tuple[int, ...], fill: complex = np.nan
) -> Array:
    """A value at every point, given the number of its path and its unknowns, padded to the longest path."""
    values = np.full((len(paths), max((len(path.points) for path in paths), default=0), *shape), fill)
    for index, path in enumerate(paths):
        values[index, : len(path.points)] = [value(index, point.u) for point in path.points]
    return values


def _critical_steps(branches: Sequence[Branch]) -> list[tuple[int, int]]:
    """The branch and step of each point that has an eigenvalue on the imaginary axis."""
    steps = []
    for index, branch in enumerate(branches):
        points = branch.path.points
        smooth = (special for special in branch.specials if special.is_smooth)
        steps += [(index, points.index(special.point)) for special in smooth]
        ends = zip((0, len(points) - 1), branch.path.ends, strict=True)
        steps += [(index, step) for step, end in ends if end in (End.TRANSCRITICAL, End.EXTINCT)]
    return steps


def _put_on_axis(eigenvalues: Array) -> None:
    """Removes the rounding error of a real part that is known to be zero."""
    parts = np.abs(eigenvalues.real)
    eigenvalues.real[parts == parts.min()] = 0


def infected_present(dataset: xr.Dataset, values: Array) -> Array:
    """For each branch, such as "I1, I12": what tells strains apart. `values` is (branch, step, state)."""
    labels, sizes = dataset["state"].values.tolist(), np.nan_to_num(np.abs(values))
    # Continuation holds an absent state at 0, but one that a conserved total fixes has rounding error.
    is_present = (sizes > 1e-13 * sizes.max(axis=-1, keepdims=True, initial=0)).any(axis=1)
    infected = dataset.attrs["infected"]
    return text_array([", ".join(name for name in infected if row[labels.index(name)]) for row in is_present])


def _kinds(field: Field, states: Array) -> Array:
    system = field.system
    infected = np.abs(states[..., [system.states.index(name) for name in system.infected]]).sum(axis=-1)
    largest = np.fmax.reduce(np.abs(states), axis=-1)  # a running total is NaN
    kinds = np.where(
        infected <= 1e-13 * largest, classes.EquilibriumKind.DISEASE_FREE, classes.EquilibriumKind.ENDEMIC
    )
    return np.where(np.isnan(largest) | (not system.infected), classes.EquilibriumKind.NONE, kinds)


def _types(eigenvalues: Array) -> Array:
    known = ~np.isnan(eigenvalues[..., 0])
    types, values = np.full(known.shape, classes.EquilibriumType.NONE), eigenvalues[known]
    types[known] = classes.equilibrium_types(values, np.abs(values.real) <= rounding_error(values))
    return types


def _coded(dims: tuple[str, ...], values: Array, codes: type[enum.IntEnum]) -> xr.Variable:
    flags = {
        "flag_values": list(map(int, codes)),
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }
    return xr.Variable(dims, values.astype(np.int8), flags)


def _normal_form(field: Field, path: Path, special: Special) -> dict[str, Any]:
    u = special.point.u
    if special.kind is SpecialKind.HOPF:
        frequency, lyapunov = hopf_coefficients(field, u)
        direction = "supercritical" if lyapunov < 0 else "subcritical" if lyapunov > 0 else ""
        return {"frequency": frequency, "lyapunov": lyapunov, "direction": direction}
    if special.kind is not SpecialKind.TRANSCRITICAL:
        return {}
    if (form := exchange(field, path.problem.face, u, 0, special.point.tangent)) is None:
        return {}
    left = np.zeros(len(field.system.states))
    left[field.kept] = form.left
    right = field.full_direction(u, form.right)
    return {"a": form.a, "b": form.b, "direction": form.direction, "right": right, "left": left}


def text_array(words: Sequence[str]) -> Array:
    return np.array([str(word) for word in words], object)


def described(dataset: xr.Dataset, kind: str) -> xr.Dataset:
    for name, variable in dataset.data_vars.items():
        variable.attrs["long_name"] = _MEANINGS[str(name)]
    return dataset.assign_attrs(kind=kind)
