"""The names of a store's arrays. Each is a folder, so no two may differ by case alone."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Iterable

_INDICES = (
    "sobol_first",
    "sobol_total",
    "sobol_second",
    "prcc",
    "morris_mu",
    "morris_mu_star",
    "morris_sigma",
)

# Fixed for format 1: a variable that is added later gives way to a varied name instead.
RESERVED = (
    *("sample", "state", "time", "parameter", "branch", "mode", "output", "factor", "special"),
    *("status", "error", "final", "peak", "peak_time", "trajectory", "R0", "elasticity", "stability"),
    *("equilibrium", "growth_rate", "equilibrium_kind", "equilibrium_type", "equilibria_complete"),
    *("eigenvalue", "threshold", "equilibrium_elasticity", "special_kind", "special_value"),
    *("R0_periodic", "other_factor", "indices_flagged", "indices_dropped", "indices_note", "prcc_p_value"),
    *(index + bound for index in _INDICES for bound in ("", "_low", "_high", "_converged")),
)
# Windows has no folders of these names. Elsewhere they are kept, as the first release kept them.
_DEVICES = ("aux", "con", "nul", "prn", *(f"{port}{n}" for port in ("com", "lpt") for n in range(10)))
_LONGEST = 60  # characters of up to four bytes, within a file name's 255


def stored_names(varied: Iterable[str], carried: Iterable[str] = ()) -> list[str]:
    """The arrays that hold the varied names, and then those of a table's other columns."""
    stored: list[str] = []
    for name in varied:
        stored.append(stored_name(name, stored))
    for name in carried:
        stored.append(stored_name(re.sub(r"\W", "_", name), stored))
    return stored


def stored_name(varied: str, earlier: Iterable[str] = ()) -> str:
    """The array that holds a varied name, given the stored names before it. An element keeps its brackets."""
    unsafe = r"[^\w\[\],+\-.]" if re.fullmatch(r"\w+\[.+\]", varied) else r"\W"
    safe = re.sub(r"^__+", "_", re.sub(unsafe, "_", varied))[:_LONGEST].rstrip(".") or "_"
    devices = _DEVICES if sys.platform == "win32" else ()
    return _distinct(safe, [*RESERVED, *devices, *earlier], "_input")


def result_name(result: str, inputs: Iterable[str]) -> str:
    """The array that holds a result, beside the stored names of the inputs."""
    return _distinct(result, inputs, "_output")


def _distinct(name: str, taken: Iterable[str], suffix: str) -> str:
    folded = {_folded(other) for other in taken}
    candidate, count = name, 0
    while _folded(candidate) in folded:
        count += 1
        candidate = name + suffix * count if count < 3 else f"{name}{suffix}_{count}"
    return candidate


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()
