"""The names that a result gives to a point's stability, and to each of its equilibria."""

from __future__ import annotations

import enum

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.equilibria.batch import SearchResult, Verdict
from sweep_kernels import Flags, Floats

CRITICAL_R0_GAP = 1e-8  # an R0 this close to 1 is called critical, since rounding may decide its side
_REAL_ENOUGH = 1e-6  # a double eigenvalue splits into a complex pair this close to the real axis


class Stability(enum.IntEnum):
    NOT_COMPUTED = 0
    DISEASE_FREE = 1
    ENDEMIC = 2
    STABLE = 3
    BISTABLE = 4
    UNSTABLE = 5
    CRITICAL = 6
    NONISOLATED = 7
    UNDETERMINED = 8
    EXTINCT = 9


class EquilibriumKind(enum.IntEnum):
    NONE = 0
    DISEASE_FREE = 1
    ENDEMIC = 2


class EquilibriumType(enum.IntEnum):
    NONE = 0
    STABLE_NODE = 1
    STABLE_FOCUS = 2
    UNSTABLE_NODE = 3
    UNSTABLE_FOCUS = 4
    SADDLE = 5
    NONHYPERBOLIC = 6


def stability_classes(
    findings: SearchResult, is_endemic: Flags | None, extinct: Flags, R0: Floats
) -> NDArray[np.int8]:
    """The class of each point. `is_endemic` runs over the equilibria, and is None without infected states."""
    found, count = findings.equilibria, len(R0)
    is_stable = found.verdicts == Verdict.STABLE
    stable = found.per_point(is_stable, count)
    classes = np.full(
        count, Stability.STABLE if is_endemic is None else Stability.DISEASE_FREE, dtype=np.int8
    )
    if is_endemic is not None:
        classes[found.points[is_stable & is_endemic]] = Stability.ENDEMIC
    # The last that applies wins.
    for where, name in (
        (stable == 0, Stability.UNSTABLE),
        (findings.unfinished, Stability.UNDETERMINED),
        (extinct, Stability.EXTINCT),
        (found.points[found.verdicts == Verdict.UNKNOWN], Stability.UNDETERMINED),
        (stable > 1, Stability.BISTABLE),
        (found.points[found.verdicts == Verdict.CRITICAL], Stability.CRITICAL),
        (findings.nonisolated, Stability.NONISOLATED),
        (np.abs(R0 - 1) <= CRITICAL_R0_GAP, Stability.CRITICAL),
    ):
        classes[where] = name
    return classes


def equilibrium_types(values: NDArray[np.complex128], doubtful: Flags) -> NDArray[np.int8]:
    """The types, from eigenvalues over (equilibrium, mode) and whether each real part's sign is in doubt."""
    turns = (np.abs(values.imag) > _REAL_ENOUGH * np.abs(values)).any(axis=1)
    conditions = [
        np.isnan(values).any(axis=1),
        ~(np.abs(values.real) > 0).all(axis=1) | doubtful.any(axis=1),
        (values.real < 0).all(axis=1),
        (values.real > 0).all(axis=1),
    ]
    choices = [
        np.array(EquilibriumType.NONE),
        np.array(EquilibriumType.NONHYPERBOLIC),
        np.where(turns, EquilibriumType.STABLE_FOCUS, EquilibriumType.STABLE_NODE),
        np.where(turns, EquilibriumType.UNSTABLE_FOCUS, EquilibriumType.UNSTABLE_NODE),
    ]
    return np.select(conditions, choices, EquilibriumType.SADDLE).astype(np.int8)
