"""Families of models that are built to fool an error estimate. families.toml lists them."""

from __future__ import annotations

import re
import tomllib
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

STRATA = 25


@dataclass(frozen=True)
class Family:
    """Expressions are in the part of the model language that is also Python's."""

    name: str
    t_end: float
    ranges: dict[str, list[float]]  # log-uniform where they span a factor of 5 or more, otherwise uniform
    initial: dict[str, str]
    equations: dict[str, str]
    definitions: dict[str, str] = field(default_factory=dict)
    observe: dict[str, str] = field(default_factory=dict)
    signed: list[str] = field(default_factory=list)
    record: str = "final"
    share: float = 1  # of the usual number of points, where the reference is slow
    # For the reference alone: its longest step, which forces it through each feature; definitions in a form
    # that is the same but for stiffness or round-off; and the size below which a state does not matter.
    longest: str = "1e300"
    restated: dict[str, str] = field(default_factory=dict)
    negligible: float = 1e-300

    @property
    def times(self) -> list[float]:
        return [self.t_end * k / 5 for k in range(1, 6)] if self.record == "trajectory" else [self.t_end]

    @property
    def model(self) -> dict[str, Any]:
        tables = ("initial", "equations", "definitions", "observe", "signed")
        parameters = {name: low for name, (low, _) in self.ranges.items()}
        return {"name": self.name, "parameters": parameters} | {key: getattr(self, key) for key in tables}

    @property
    def in_strata(self) -> dict[str, Any]:
        """The model copied into separate strata, which are enough to make it a large one."""
        own = "|".join([*self.initial, *self.definitions, *self.observe])

        def indexed(text: str) -> str:
            return re.sub(rf"\b({own})\b", r"\1[stratum_]", text)

        tables = {
            key: {indexed(name): indexed(text) for name, text in getattr(self, key).items()}
            for key in ("initial", "equations", "definitions", "observe")
        }
        return self.model | tables | {"dimensions": {"copy_": {"size": STRATA, "index": "stratum_"}}}

    @property
    def vary(self) -> dict[str, Any]:
        """The ranges that `points` samples, as a study gives them."""
        return {
            name: {"from": low, "to": high} | ({"scale": "log"} if 0 < 5 * low <= high else {})
            for name, (low, high) in self.ranges.items()
        }

    def points(self, count: int, seed: int) -> dict[str, NDArray[np.float64]]:
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        shares = rng.random((max(round(self.share * count), 6), len(self.ranges)))
        return {
            name: low * (high / low) ** share if 0 < 5 * low <= high else low + (high - low) * share
            for (name, (low, high)), share in zip(self.ranges.items(), shares.T, strict=True)
        }


def families() -> dict[str, Family]:
    """A family that is `like` another starts from its keys, and adds to its tables."""
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    for name, entry in entries.items():
        base = entries.get(entry.pop("like", None), {})
        merged = {key: base[key] | value for key, value in entry.items() if isinstance(base.get(key), dict)}
        entries[name] = base | entry | merged
    return {name: Family(name, **entry) for name, entry in entries.items()}
