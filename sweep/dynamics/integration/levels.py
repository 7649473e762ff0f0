"""Outcomes that differ only in a level, such as the days over 20, 40 and 60 cases, found a few to a run.

Each crossing of a level ends a step, and each step looks at every level. So one run with all of them takes a
time that grows as the square of their number. Here the levels become inputs of a kernel that watches only a
few, and each point is run in as many rounds as cover them all.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.dynamics.integration.stage import IntegrationStage
from sweep.model.parts import Outcome
from sweep.model.system import System
from sweep.records.evaluator import WORST
from sweep.records.stage import Points, Quantity, Results
from sweep_kernels.symbolic import COMPARISONS, Expr, apply, const, substitute, symbol, walk

_TAKE_A_LEVEL = frozenset({*COMPARISONS, "add", "sub", "min", "max"})
_WATCHING = ("total", "first")  # the measures whose conditions end steps
_IN_A_ROUND = 4  # levels at the least. More would save runs, and make each crossing dearer
_FEWEST = 13  # levels. With fewer, one run is about as quick

Family = dict[str, tuple[float, ...]]  # the levels of each outcome that has one form


@dataclass(frozen=True)
class RoundsStage:
    """Runs each point once for each round of levels. The point has the worst of their statuses and errors.

    Attributes:
        each: The stage of one round. The first round also gives whatever else is recorded.
        rounds: The levels of each round, as inputs.
        places: For each of the study's outcomes, its round and its place among the outcomes of that round.
    """

    each: IntegrationStage
    rounds: Sequence[Mapping[str, float]]
    places: Mapping[str, tuple[int, int]]
    notes: Sequence[str] = ()

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self.each.quantities

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        return {**self.each.coords, "measure": list(self.places)}

    @property
    def attrs(self) -> dict[str, Any]:
        return self.each.attrs

    def following(self, attrs: Mapping[str, Any]) -> RoundsStage:
        """This stage with the method and step that a store records."""
        return dataclasses.replace(self, each=self.each.following(attrs))

    def compile(self) -> None:
        self.each.compile()

    def compute(self, points: Points) -> Results:
        results = self.each.compute(points.with_inputs(self.rounds[0]))
        outcomes = [results["outcome"]]
        for levels in self.rounds[1:]:
            later = self.each.compute(points.with_inputs(levels))
            results |= {name: worst(results[name], later[name]) for name, worst in WORST}
            outcomes.append(later["outcome"])
        rounds, columns = np.transpose(list(self.places.values()))
        return results | {"outcome": np.stack(outcomes)[rounds, :, columns].T}


def in_rounds(
    system: System, pilot: Points, stage_of: Callable[[System, Points], IntegrationStage]
) -> RoundsStage | None:
    """The stage for a model with many levels, given what makes that of one round. None if one run is best."""
    outcomes, families = system.indexed.outcomes, _families(system.indexed.outcomes)
    alike = {name for family in families.values() for name in family}
    others = [name for name in system.outcomes if name not in alike]
    repeated = len(system.states) + len(system.events) + len(others)  # in every round
    if len(alike) < max(_FEWEST, 2 * repeated):
        return None
    count = math.ceil(len(alike) / max(_IN_A_ROUND, repeated / 2))
    kept = {name: one for name, one in outcomes.items() if name not in alike}
    rounds: list[dict[str, float]] = [{} for _ in range(count)]
    stands_in = {name: (0, name) for name in others}  # the round and the outcome that give each
    for form, family in families.items():
        names = list(family)
        varies = [len(set(levels)) > 1 for levels in zip(*family.values(), strict=True)]
        for first in range(0, len(names), count):
            seat, levels = names[first : first + count], {}
            for slot, level in enumerate(family[seat[0]]):
                levels[_slot(slot)] = const(level)
                if varies[slot]:
                    levels[_slot(slot)] = given = symbol(f"(level {len(rounds[0])})")
                    for number, inputs in enumerate(rounds):  # a short seat repeats its last level
                        inputs[given.value] = family[seat[min(number, len(seat) - 1)]][slot]
            kept[seat[0]] = dataclasses.replace(outcomes[seat[0]], formula=substitute([form], levels)[0])
            stands_in |= {name: (number, seat[0]) for number, name in enumerate(seat)}
    rows = np.arange(max(pilot.count, count))
    mixed = {key: np.array([one[key] for one in rounds])[rows % count] for key in rounds[0]}
    each = stage_of(
        system.holding(dataclasses.replace(system.indexed, outcomes=kept)),
        pilot.take(rows % pilot.count).with_inputs(mixed),
    )
    columns = {name: column for column, name in enumerate(each.coords["measure"])}
    places = {name: (stands_in[name][0], columns[stands_in[name][1]]) for name in system.outcomes}
    return RoundsStage(each, rounds, places, each.notes)


def _families(outcomes: Mapping[str, Outcome]) -> dict[Expr, Family]:
    """The single outcomes that watch a level, by their form, where more share it than one round takes."""
    families: dict[Expr, Family] = collections.defaultdict(dict)
    for name, outcome in outcomes.items():
        operations = {node.op for node in walk([outcome.formula])}
        switches = not operations.isdisjoint({*COMPARISONS, "min", "max", "abs"})
        if switches and not operations.isdisjoint(_WATCHING) and not outcome.shape.dimensions:
            form, levels = _form_of(outcome.formula)
            families[form][name] = levels
    return {form: family for form, family in families.items() if len(family) > _IN_A_ROUND}


def _form_of(formula: Expr) -> tuple[Expr, tuple[float, ...]]:
    """The formula with a slot for each number that it compares or adds, and those numbers."""
    levels: list[float] = []
    done: dict[Expr, Expr] = {}
    for node in walk([formula]):
        args = [done[arg] for arg in node.args]
        # The time of a reading and a subscript must stay numbers.
        if node.op == "at":
            args[1] = node.args[1]
        if node.op in _TAKE_A_LEVEL and all(arg.op != "index" for arg in args):
            for place in (place for place, arg in enumerate(args) if arg.op == "const"):
                levels.append(args[place].value)
                args[place] = _slot(len(levels) - 1)
        done[node] = apply(node.op, *args) if args and node.op != "element" else node
    return done[formula], tuple(levels)


def _slot(number: int) -> Expr:
    return symbol(f"(slot {number})")
