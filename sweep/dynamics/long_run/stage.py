"""The stage that finds each point's attractor."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.dynamics.long_run.classifying import AttractorSettings, Classifier, read_settings
from sweep.dynamics.long_run.findings import CROSSINGS
from sweep.dynamics.long_run.quantities import QUANTITIES, Attractor
from sweep.dynamics.long_run.reduced import ReducedModel, reduced_model, unforced_models
from sweep.dynamics.long_run.runs import Dynamics, Sections, dynamics_of
from sweep.dynamics.structure.forcing import common_period
from sweep.errors import InputError
from sweep.model.system import TIME, System
from sweep.records.record import Setup
from sweep.records.stage import ERROR, STATUS, Inputs, Points, Quantity, Results
from sweep_kernels.codegen import select
from sweep_kernels.symbolic import ZERO, Expr, Identities, evaluate, gradient, symbol, symbols_in

_BATCH_NUMBERS = 24_000  # points times states in a batch. More spreads Python's overhead, and takes memory


@dataclass(frozen=True)
class AttractorStage:
    """Classifies the long-run behaviour of each point, from the model's initial values."""

    model: ReducedModel
    unforced: Mapping[str, ReducedModel]  # by the varied input that switches the forcing off at 0
    settings: AttractorSettings
    infected: tuple[Expr, ...]
    time_unit: float
    rows: tuple[int, ...]  # of the states and observed expressions, those that are kept
    coords: Mapping[str, Sequence[Any]]
    remarks: Mapping[str, str]  # attributes of the variables along `state`
    names: tuple[str, ...]  # of all the states and observed expressions
    notes: Sequence[str] = ()
    least_points: int = 4096  # worth one call: hundreds of rounds cost much the same for few points

    @property
    def quantities(self) -> Sequence[Quantity]:
        by_state = (dataclasses.replace(x, attrs=self.remarks) if x.dims else x for x in QUANTITIES)
        *others, section, orbit = by_state
        sampled = "at each period of the forcing" if self.model.is_forced else "at each maximum of one state"
        section = dataclasses.replace(section, attrs={"names": list(self.names)})
        orbit = dataclasses.replace(orbit, attrs={**orbit.attrs, "sampled": sampled})
        return [STATUS, ERROR, *others, section, orbit]

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def compile(self) -> None:
        self._dynamics(self.model).propagator.compile()

    def compute(self, points: Points) -> Results:
        inputs, count = points.inputs, points.count
        results: Results = {}
        models, choices = [self.model, *self.unforced.values()], np.zeros(count, int)
        for choice, name in enumerate(self.unforced, 1):
            choices[np.broadcast_to(inputs[name], count) == 0] = choice
        size = max(_BATCH_NUMBERS // len(self.model.problem.states), 64)
        for choice, model in enumerate(models):
            chosen = np.flatnonzero(choices == choice)
            for rows in (chosen[first : first + size] for first in range(0, len(chosen), size)):
                for name, values in self._classify(model, select(inputs, rows), len(rows)).items():
                    kept = values[..., self.rows] if values.ndim > 1 else values
                    results.setdefault(name, np.empty((count, *kept.shape[1:]), kept.dtype))[rows] = kept
        return results

    def _dynamics(self, model: ReducedModel) -> Dynamics:
        return dynamics_of(model, self.infected, self.time_unit, self.settings.tolerance)

    def _classify(self, model: ReducedModel, inputs: Inputs, count: int) -> Results:
        states, chosen = model.problem.states, self.settings.maxima_of or ""
        # A chosen name that is no free state is a total of them.
        is_total = bool(chosen) and symbol(chosen) not in states
        weights = _weights(model, self.names.index(chosen)) if is_total else [ZERO] * len(states)
        total = np.array([weight + np.zeros(count) for weight in evaluate(weights, inputs)])
        names = [*(state.value for state in states), *[chosen] * is_total]
        wanted = [chosen, *(state.value for state in self.infected), *names]
        preference = dict.fromkeys(names.index(name) for name in wanted if name in names)
        with np.errstate(all="ignore"):
            sections = Sections(list(preference), total)
            results = Classifier(self._dynamics(model), self.settings, inputs, count, sections).run()
        positions = np.array(
            [self.names.index(name) if name in self.names else -1 for name in names], np.int16
        )
        has_maxima = (results["attractor"] != Attractor.STEADY) & np.isfinite(results["orbit"]).any(
            axis=(1, 2)
        )
        found = np.where(has_maxima & (not model.is_forced), positions[results["orbit_maxima_of"]], -1)
        return {**results, "orbit_maxima_of": found.astype(np.int16)}


def _weights(model: ReducedModel, row: int) -> list[Expr]:
    """The slopes of one of the model's states or observed expressions, by the free states."""
    return list(map(Identities().tidy, gradient(model.problem.observed[row], model.problem.states)))


def attractor_stage(setup: Setup) -> AttractorStage:
    """The stage for a study. Raises InputError if the model or the settings do not suit."""
    system = setup.system
    model = reduced_model(system, setup.varied)
    names = [*system.states, *system.observed]
    settings = read_settings(setup.study, names)
    if name := settings.maxima_of:
        weights, place = _weights(model, names.index(name)), setup.study.place("attractor", "maxima_of")
        fix = "Name a state that rises and falls, or observe a sum of such states, as in I1 + I2."
        if set(weights) == {ZERO}:
            raise InputError(f"'{name}' is constant or a running total, so it has no maxima.", fix, place)
        if set(symbols_in(weights)) & {*model.problem.states, TIME}:
            raise InputError(f"'{name}' is not a sum of states with fixed weights.", fix, place)
    return stage_for(system, model, setup.varied, settings, setup.keep)


def stage_for(
    system: System,
    model: ReducedModel,
    varied: Sequence[str],
    settings: AttractorSettings,
    keep: Sequence[str] | None = None,
) -> AttractorStage:
    """The stage for a reduced model of `system`. It stores the names in `keep`, or else all of them."""
    names = [*system.states, *system.observed]
    # The last infected state is the likeliest to be the infectious one, unless one is called I.
    infected = sorted(system.infected, key=lambda name: (name != "I", -system.infected.index(name)))
    note = (
        f"{', '.join(model.left_out)}: a running total has no long-run value, so it is NaN on the attractor."
    )
    return AttractorStage(
        model,
        unforced_models(model, [system.input_name(name) for name in varied]),
        settings,
        tuple(map(symbol, infected)),
        float(common_period(model.periods, system.inputs(), 1)[0]) if model.is_forced else 1.0,
        tuple(map(names.index, keep or names)),
        {"state": list(keep or names), "crossing": list(range(CROSSINGS))},
        {"comment": note} if model.left_out else {},
        tuple(names),
    )
