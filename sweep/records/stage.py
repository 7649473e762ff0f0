"""What the store and the engine need to know of any calculation: its quantities, and how to get them."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

# `System.inputs()`, with an array of one value per point in place of each varied number.
Inputs: TypeAlias = Mapping[str, float | NDArray[np.float64]]


@dataclass(frozen=True)
class Quantity:
    """A recorded variable. Its `dims` follow the dimensions of the design."""

    name: str
    about: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    flags: tuple[str, ...] = ()  # the meanings of the codes 0, 1, ... of an int8 variable
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def coded(cls, name: str, about: str, codes: type[enum.IntEnum], dims: tuple[str, ...] = ()) -> Quantity:
        return cls(name, about, dims, "int8", tuple(code.name.lower() for code in codes))

    @property
    def fill(self) -> Any:
        """What a point holds until it is computed."""
        return {"f": np.nan, "c": complex(np.nan, np.nan)}.get(np.dtype(self.dtype).kind, 0)


class Status(enum.IntEnum):
    NOT_COMPUTED = 0
    OK = 1
    RESCUED = 2
    UNCHECKED = 3
    INACCURATE = 4
    NEGATIVE = 5
    FAILED = 6


STATUS = Quantity.coded("status", "outcome of the integration", Status)


class Stage(Protocol):
    """One calculation over points. It is pickled to workers, so it holds kernel source but no sympy."""

    @property
    def quantities(self) -> Sequence[Quantity]: ...

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        """Labels along each dimension that the quantities add."""

    @property
    def attrs(self) -> Mapping[str, Any]:
        """Plain JSON for the dataset's attributes, such as the step used."""

    @property
    def notes(self) -> Sequence[str]:
        """Sentences that a reader of the results must see."""

    def compile(self) -> None:
        """Loads or builds the kernels that most points need, so that this can be timed apart."""

    def compute(self, inputs: Inputs, count: int) -> dict[str, NDArray[Any]]:
        """Each quantity with shape (count, *dims), in any memory order. Safe in threads.

        A point's values do not depend, even in the last bit, on the other points.
        """
