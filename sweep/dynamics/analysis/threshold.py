"""The value of one parameter at which R0 equals 1."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.dynamics.analysis.quantities import QUANTITIES
from sweep.dynamics.analysis.r0_function import R0Function, r0_function
from sweep.dynamics.analysis.threshold_search import exact_zeros
from sweep.errors import InputError, suggest
from sweep.model.settings import unit_of
from sweep.model.system import System
from sweep.records.stage import Quantity
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.numbers import number
from sweep_kernels import Floats, Indices, Values
from sweep_kernels.codegen import select
from sweep_kernels.symbolic import symbol, symbols_in

_DECADES = 15  # either side of 1, where the range is open
_NODES_PER_DECADE = 2
_EVEN_NODES = 17


@dataclass(frozen=True)
class Threshold:
    """The lowest value of a parameter at which R0 = 1, as a function of the other inputs."""

    R0: R0Function  # of which each of the keys is an input
    keys: tuple[str, ...]  # the first is solved for, and the others keep their proportions to it
    low: float
    high: float
    quantity: Quantity

    def __call__(self, values: Values, count: int) -> Floats:
        """The lowest value in the range, or NaN."""
        first, *others = self.keys
        ratios = {**values, **{key: np.divide(values[key], values[first]) for key in others}}

        def excess(trial: Floats, points: Indices) -> Floats:
            known = select(ratios, points) if len(points) < count else ratios
            changed = known | {first: trial} | {key: known[key] * trial for key in others}
            return self.R0(changed, len(points)) - 1

        return exact_zeros(excess, search_nodes(self.low, self.high), count, tolerance=1e-7)


def search_nodes(low: float, high: float) -> list[float]:
    """The values at which a range is scanned for a change of sign."""
    powers = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _NODES_PER_DECADE + 1)
    nodes = [*powers, *-powers, 0.0, low, high]
    if math.isfinite(high - low):
        nodes += list(np.linspace(low, high, _EVEN_NODES))
    return sorted({float(x) for x in nodes if low <= x <= high and math.isfinite(x)})


def read_threshold(study: Document, system: System, varied: Collection[str] = ()) -> Threshold | None:
    """The study's [threshold] table, if it has one."""
    if "threshold" not in study.data:
        return None
    names, low, high = read_search(study, system)
    if solved := [name for name in names if symbol(name) in symbols_in(system.indexed.from_R0.values())]:
        cause = f"'{solved[0]}' sets R0 through from_R0, so R0 = 1 where that expression is 1."
        raise InputError(
            cause, "Solve for the from_R0 parameter, or another.", study.place("threshold", "parameter")
        )
    R0 = r0_function(system.with_values(dict.fromkeys(names, 1.0)), dict.fromkeys([*varied, *names]))
    quantity = threshold_quantity(QUANTITIES["threshold"][0], system, names, "R0 = 1")
    return Threshold(R0, tuple(map(system.input_name, names)), low, high, quantity)


def read_search(
    study: Document, system: System, also_keys: Sequence[str] = ()
) -> tuple[tuple[str, ...], float, float]:
    """The names that [threshold] solves for, and the ends of the range to search."""
    study.check_keys(("parameter", "from", "to", *also_keys), "threshold")
    names = _names(study, system)
    parameter = system.parameters.get(names[0])
    lowest, highest = (parameter.minimum, parameter.maximum) if parameter else (None, None)
    low = _end(study, "from", 0.0 if lowest is None else lowest)
    high = _end(study, "to", math.inf if highest is None else highest)
    if not low < high:
        cause = f"The threshold is sought from {low:g} to {high:g}, which is no range."
        raise InputError(cause, "Make 'from' smaller than 'to'.", study.place("threshold"))
    return names, low, high


def threshold_quantity(declared: Quantity, system: System, names: Sequence[str], condition: str) -> Quantity:
    """The declared quantity, with what is solved for, and the `condition` that holds there, in words."""
    name, *others = names
    about = f"{name} at which {condition}" + (f", with {', '.join(others)} in proportion" if others else "")
    return dataclasses.replace(
        declared, about=about, attrs={"parameter": name} | unit_attributes(system, name)
    )


def unit_attributes(system: System, name: str) -> dict[str, str]:
    """The attribute `units` of a variable that holds values of this name, if the model gives it a unit."""
    return {"units": unit} if (unit := unit_of(system, name)) else {}


def _names(study: Document, system: System) -> tuple[str, ...]:
    place, known = study.place("threshold", "parameter"), [*system.parameters, *system.states]
    names = tuple(dict.fromkeys(canonical(str(name)) for name in study.items("threshold", "parameter")))
    if not names:
        raise InputError("[threshold] needs a parameter to solve for.", 'Add parameter = "beta", say.', place)
    for name in names:
        if name not in known:
            raise InputError(f"The model has no parameter '{name}'.", suggest(name, known), place)
        if len(names) > 1 and system.input_name(name) not in system.inputs():
            cause = (
                f"'{name}' is an expression of other parameters, so it cannot be scaled together with others."
            )
            raise InputError(cause, "List the parameters that it is made of instead.", place)
    return names


def _end(study: Document, key: str, default: float) -> float:
    given = study.get("threshold", key)
    return default if given is None else number(given, study.place("threshold", key), infinite=True)
