"""The stage that solves for a parameter at each point, so that an output equals a target."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.design.streams import uniform
from sweep.dynamics.analysis.threshold import read_search, threshold_quantity, unit_attributes
from sweep.dynamics.analysis.threshold_search import Excess, Search, ThresholdKind
from sweep.errors import InputError
from sweep.model.settings import current_values
from sweep.policy.noisy_search import noisy_zeros
from sweep.policy.quantities import THRESHOLD, THRESHOLD_ERROR, THRESHOLD_KIND
from sweep.records.evaluator import Evaluator, build_stages, run_stages
from sweep.records.record import Record, Setup
from sweep.records.registry import records_with
from sweep.records.stage import ERROR, STATUS, Points, Quantity, Results, Status
from sweep.result.outputs import Contents, OutputName, label_key, record_needed, split_output
from sweep.result.values import BRANCH, EQUILIBRIUM_TYPE, numeric, on_stable_branch, output_dims, stable_types
from sweep.text.numbers import number
from sweep_kernels import Floats, Indices

TABLE = "threshold"
_TIGHTER = 10  # the search integrates to this much below the study's tolerance
_EXACT = 1e-8  # the tolerance for an output that needs no integration
_USABLE_ERROR = 0.01  # of a run that misses its tolerance, and still guides the search
_EVEN_NODES = 9
_FEWEST_REPLICATES = 20  # for a standard error that means something
_DECADES, _DECADES_FROM_ZERO = 5, 9  # either side of the parameter's own value, or of 1 if that is 0


@dataclass(frozen=True)
class Target:
    """What [threshold] asks for."""

    names: tuple[str, ...]  # the first is solved for, and the others keep their proportions to it
    low: float
    high: float
    of: str
    equals: float | str  # a number, or the input that holds it
    setup: Setup  # of the search, in which the names are inputs
    records: Sequence[Record]


@dataclass(frozen=True)
class ThresholdStage:
    inner: Evaluator  # of the output. Its inputs are those of the search that the study itself lacks
    output: OutputName
    stable_types: tuple[int, ...]
    keys: tuple[str, ...]
    equals: float | str
    nodes: tuple[float, ...]
    tolerance: float
    floor: float
    quantities: Sequence[Quantity]

    coords: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    replicates: int = 0  # whose mean is to reach the target, if the output is of stochastic runs

    @property
    def attrs(self) -> dict[str, Any]:
        return {"threshold_search": self.inner.attrs}

    def following(self, attrs: Mapping[str, Any]) -> ThresholdStage:
        """This stage with the steps that a store records."""
        return dataclasses.replace(self, inner=self.inner.following(attrs["threshold_search"]))

    def compile(self) -> None:
        self.inner.compile()

    def compute(self, points: Points) -> Results:
        known = points.with_inputs({**self.inner.inputs, **points.inputs})

        def excess(trial: Floats, rows: Indices) -> Excess:
            tried = _with_trial(known.take(rows), self.keys, trial)
            return self._mean_excess(tried) if self.replicates else self._excess(tried)

        if self.replicates:
            zeros, errors, kinds = noisy_zeros(excess, self.nodes, points.count)
        else:
            search = Search(excess, self.nodes, self.tolerance / (3 * _TIGHTER), self.floor)
            zeros, errors, kinds = search.lowest_zeros(points.count)
            kinds[errors > 10 * self.tolerance * np.maximum(np.abs(zeros), self.floor)] = (
                ThresholdKind.IMPRECISE
            )
        return {THRESHOLD.name: zeros, THRESHOLD_ERROR.name: errors, THRESHOLD_KIND.name: kinds}

    def _mean_excess(self, points: Points) -> Excess:
        """That of the mean over each point's replicates, with its standard error. A flagged run spoils it."""
        runs = points.take(np.repeat(np.arange(points.count), self.replicates))
        runs.numbers = np.add.outer(points.numbers, np.arange(self.replicates)).ravel()
        values = self._excess(runs).value.reshape(points.count, -1)
        return Excess(values.mean(axis=1), values.std(axis=1, ddof=1) / math.sqrt(self.replicates))

    def _excess(self, points: Points) -> Excess:
        results, quantity = run_stages(self.inner.stages, points), self.output.quantity
        index = (self.output.positions.get(dim, slice(None)) for dim in quantity.dims)
        values = results[quantity.name][:, *index]
        if self.stable_types:
            values = on_stable_branch(values, np.isin(results[EQUILIBRIUM_TYPE], self.stable_types))
        errors, flagged = np.full(points.count, _EXACT / 100), np.zeros(points.count, bool)
        if quantity.checked:
            errors, status = results.get(ERROR.name, errors), results[STATUS.name]
            flagged = (status > Status.INACCURATE) | (
                (status == Status.INACCURATE) & ~(errors < _USABLE_ERROR)
            )
        target = points.inputs[self.equals] if isinstance(self.equals, str) else self.equals
        usable = np.where(flagged | np.isinf(values), np.nan, values)
        return Excess(usable - target, errors * np.abs(usable), flagged)


def threshold_stage(setup: Setup, pilot: Points) -> ThresholdStage:
    """The stage for a study's [threshold]. Its own stages run their pilots here."""
    target, system = read_target(setup), setup.system
    inner, name = target.setup.system, target.names[0]
    keys, own = tuple(map(inner.input_name, target.names)), current_values(inner)[name]
    inputs = {key: value for key, value in inner.inputs().items() if key not in system.inputs()}
    width = target.high - target.low
    trial = np.full(pilot.count, min(max(own, target.low), target.high))
    if math.isfinite(width):
        trial = target.low + width * uniform(0, range(pilot.count))
    sample = _with_trial(pilot.with_inputs({**inputs, **pilot.inputs}), keys, trial)
    evaluator = Evaluator(build_stages(target.setup, target.records, sample), inputs, {})
    contents, place = Contents.planned(evaluator.stages), setup.study.place(TABLE, "of")
    output = numeric(contents.output(target.of, place), place)
    if output_dims(output) or output.code is not None:
        fix = 'Name one such as "peak.I", "R0" or "outcome.worst".'
        raise InputError(f"'{output}' is not one measured number for each point.", fix, place)
    replicates = setup.stochastic.replicates if setup.stochastic and output.quantity.checked else 0
    if replicates and (replicates < _FEWEST_REPLICATES or not math.isfinite(width)):
        cause = "A threshold of stochastic runs is that of their mean, which is sought within a closed range."
        fix = f"Give [threshold] a 'from' and a 'to', and use at least {_FEWEST_REPLICATES} replicates."
        raise InputError(cause, fix, setup.study.place(TABLE))
    return ThresholdStage(
        evaluator,
        output,
        stable_types(contents, output) if BRANCH in output.free_dims else (),
        keys,
        target.equals,
        _nodes(target.low, target.high, abs(own)),
        setup.solver.tolerance if output.quantity.checked else _EXACT,
        0.01 * (min(width, abs(own) or math.inf) if math.isfinite(width) else abs(own) or 1e-6),
        _quantities(setup, target, output),
        notes=evaluator.notes if replicates else (),
        replicates=replicates,
    )


def read_target(setup: Setup) -> Target:
    """A study's [threshold], with every check that needs no stage."""
    study, system, place = setup.study, setup.system, setup.study.place(TABLE, "of")
    names, low, high = read_search(study, system, ("of", "equals"))
    if not (of := study.text(TABLE, "of")):
        raise InputError("[threshold] has 'equals' but no output.", 'Add of = "peak.I", say.', place)
    values, solver = current_values(system), setup.solver
    inner = dataclasses.replace(
        setup,
        system=system.with_values({name: values[name] for name in names}),
        varied=tuple(dict.fromkeys([*setup.varied, *names])),
        solver=solver and dataclasses.replace(solver, tolerance=max(solver.tolerance / _TIGHTER, 1e-12)),
        keep=tuple(name for name in (*system.states, *system.observed) if name == split_output(of)[1])
        or None,
    )
    if (needed := record_needed(of, place, setup.study.table("outcomes"))) == THRESHOLD.name:
        raise InputError("A threshold cannot be of a threshold.", 'Name an output such as "peak.I".', place)
    records = records_with(inner, needed)
    for record in records:
        record.require(inner, place)
    return Target(names, low, high, of, _equals(inner), inner, records)


def _equals(setup: Setup) -> float | str:
    given, place, system = setup.study.get(TABLE, "equals"), setup.study.place(TABLE, "equals"), setup.system
    if given is None:
        raise InputError("[threshold] names an output, but not its target.", "Add equals = 1, say.", place)
    if isinstance(given, str) and (name := label_key(given)) in system.parameters:
        if name not in system.inputs():
            fix = f"Observe the output divided by {name}, and solve for that to equal 1."
            raise InputError(f"'{name}' is worked out from others, so it cannot be the target.", fix, place)
        return name
    return number(given, place)


def _with_trial(points: Points, keys: Sequence[str], trial: Floats) -> Points:
    (first, *others), inputs = keys, points.inputs
    with np.errstate(all="ignore"):
        scaled = {key: trial * np.divide(inputs[key], inputs[first]) for key in others}
    return points.with_inputs({first: trial, **scaled})


def _nodes(low: float, high: float, size: float) -> tuple[float, ...]:
    """The values that are tried in turn: even ones in a closed range, and powers in a wide or open one."""
    if math.isfinite(high - low):
        nodes = [*np.linspace(low, high, _EVEN_NODES)]
        if low > 0:
            nodes += [*np.geomspace(low, high, math.ceil(2 * math.log10(high / low)) + 1)[1:-1]]
        else:
            nodes += [low + (high - low) / 32, low + (high - low) / 256]
        return tuple(sorted(set(map(float, nodes))))
    decades = _DECADES if size else _DECADES_FROM_ZERO
    powers = (size or 1.0) * np.logspace(-decades, decades, 4 * decades + 1)
    origin = min(max(0.0, low), high)
    return tuple(
        sorted(
            {
                float(x)
                for x in (origin, *origin + powers, *origin - powers, low, high)
                if low <= x <= high and math.isfinite(x)
            }
        )
    )


def _quantities(setup: Setup, target: Target, output: OutputName) -> list[Quantity]:
    equals = target.equals if isinstance(target.equals, str) else f"{target.equals:g}"
    found = threshold_quantity(THRESHOLD, setup.system, target.names, f"{output} = {equals}")
    units = unit_attributes(setup.system, target.names[0])
    return [found, dataclasses.replace(THRESHOLD_ERROR, attrs=units), THRESHOLD_KIND]
