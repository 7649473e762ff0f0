"""Reads a study's `[stochastic]` table."""

from __future__ import annotations

from dataclasses import dataclass

from sweep.errors import InputError, suggest
from sweep.text import limits
from sweep.text.document import Document
from sweep.text.numbers import number, whole_number

TABLE = "stochastic"
AUTO, EXACT, BINOMIAL = METHODS = ("auto", "exact", "binomial")

_RANGES = {"replicates": (1, limits.MAX_POINTS), "seed": (0, 2**63 - 1), "max_moves": (1, 10**15)}


@dataclass(frozen=True)
class Stochastic:
    """A study's `[stochastic]` table, checked."""

    replicates: int = 100
    seed: int = 0
    method: str = AUTO
    dt: float | None = None  # of the binomial chain; None to have a pilot choose it
    max_moves: int = 10**8  # or steps, in one run. It stops a population that grows without bound


def read_stochastic(study: Document) -> Stochastic | None:
    """The settings of the runs, or None if the study is deterministic."""
    if TABLE not in study.data:
        return None
    study.check_keys((*_RANGES, "method", "dt"), TABLE)
    table = study.table(TABLE)
    counts = {key: whole_number(table[key], study.place(TABLE, key)) for key in _RANGES if key in table}
    for key, count in counts.items():
        low, high = _RANGES[key]
        if not low <= count <= high:
            fix = f"Give a whole number from {low} to {high:,}."
            raise InputError(f"{key} = {count:,} is out of range.", fix, study.place(TABLE, key))
    method = (study.text(TABLE, "method") or AUTO).strip().lower()
    if method not in METHODS:
        cause = f"There is no stochastic method '{table['method']}'."
        raise InputError(cause, suggest(method, METHODS), study.place(TABLE, "method"))
    if "dt" not in table:
        return Stochastic(method=method, dt=None, **counts)
    dt = number(table["dt"], place := study.place(TABLE, "dt"))
    if method == EXACT:
        raise InputError("The exact method takes no steps.", 'Remove dt, or use method = "binomial".', place)
    if dt <= 0:
        raise InputError(f"The step dt is {dt:g}.", "Give a positive step, such as 0.25.", place)
    return Stochastic(method=BINOMIAL, dt=dt, **counts)
