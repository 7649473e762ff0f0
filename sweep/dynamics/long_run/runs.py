"""A batch of runs on their way to their attractors, advanced one round at a time.

In its window a run carries one tangent vector, which is renormalised after each round. The mean growth of its
logarithm is the largest Lyapunov exponent (Benettin and others, 1980).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep.dynamics.long_run.reduced import ReducedModel
from sweep.dynamics.structure.forcing import common_period
from sweep.model.system import TIME
from sweep_kernels import Flags, Floats, Indices, Values
from sweep_kernels.codegen import Formula, MatrixFormula, named, select
from sweep_kernels.ode import Leg, LegRequest, Propagator
from sweep_kernels.symbolic import SAFETY, ZERO, Expr, Rounding, jacobian

_STEP_TOLERANCE = 1e-4  # times the study's tolerance, for one step, since the steps' errors add up
_LOOSENING = 300  # times that, in a transient or in chaos, where speed matters and the exact path does not
_SLOWEST_RATE = 1e-7  # times the fastest. A slower rate is taken for terms that cancel, and sets no lifetime

ROUND = 32  # crossings. Longer rounds spend less time in Python, but run on for longer after a capture
LONGEST_PERIOD = 32  # in crossings. Each run keeps this many, so a longer period is not found
DIVERGING = 3  # nearby runs are diverging if the tangent's logarithm grows by more than this in a round
_PERTURBATION = 1e-10  # times a state's swing, each round of the transient: above rounding, below tolerance
_GOLDEN = 0.6180339887  # its multiples, modulo 1, never repeat


@functools.lru_cache(maxsize=32)
def dynamics_of(
    model: ReducedModel, infected: tuple[Expr, ...], time_unit: float, tolerance: float
) -> Dynamics:
    """The model's `Dynamics`, which are kept between calls because they hold compiled formulas."""
    return Dynamics(model, infected, time_unit, tolerance)


class Dynamics:
    """A reduced model evaluated at many points: its start, rates, time scales and integrator.

    States have the shape (state, point). `time_unit` is any time of the order of the forcing's period.
    """

    def __init__(
        self, model: ReducedModel, infected: tuple[Expr, ...], time_unit: float, tolerance: float
    ) -> None:
        self._model, problem = model, model.problem
        self.is_forced = model.is_forced
        self.is_signed = np.array([i in problem.signed for i in range(len(problem.states))])
        self._is_infected = np.array([state in infected for state in problem.states])
        self.propagator = Propagator(
            problem, model.is_forced, time_unit, _STEP_TOLERANCE * min(tolerance, 1e-5)
        )
        self.observed_count = len(problem.observed)
        self.is_remainder = np.array([i in model.remainders for i in range(len(problem.observed))])
        self._start = Formula(start=problem.initial, first=[ZERO, *(jump.at for jump in problem.jumps)])
        self._rates = Formula(rates=problem.rates)
        self._noise = Formula(noise=list(map(Rounding().error, problem.rates)))
        self._jacobian = MatrixFormula(slopes=jacobian(problem.rates, problem.states))
        self._observed = Formula(observed=problem.observed)

    def _at(self, inputs: Values, states: Floats) -> tuple[Values, int]:
        return {**inputs, **named(self._model.problem.states, states), TIME.value: 0.0}, states.shape[1]

    def start(self, inputs: Values, count: int) -> Floats:
        return self._start(inputs, count)["start"].copy()

    def last_start(self, inputs: Values, count: int) -> Floats:
        """The time from which every event has begun to repeat."""
        return self._start(inputs, count)["first"].max(axis=0)

    def forcing_period(self, inputs: Values, count: int) -> Floats:
        """The forcing's period at each point: infinite without forcing, and NaN if its parts share none."""
        return common_period(self._model.periods, inputs, count) if self.is_forced else np.full(count, np.inf)

    def rates(self, inputs: Values, states: Floats) -> Floats:
        return self._rates(*self._at(inputs, states))["rates"]

    def jacobians(self, inputs: Values, states: Floats) -> Floats:
        """The derivatives of the rates by the states, as (point, rate, state)."""
        return self._jacobian(*self._at(inputs, states))["slopes"]

    def observed(self, inputs: Values, states: Floats) -> Floats:
        """Every state of the whole model, and then its observed expressions."""
        return self._observed(*self._at(inputs, states))["observed"]

    def is_at_rest(self, inputs: Values, states: Floats) -> Flags:
        """Whether every rate is zero, to rounding."""
        noise = self._noise(*self._at(inputs, states))["noise"]
        return np.asarray((np.abs(self.rates(inputs, states)) <= 100 * SAFETY * noise).all(axis=0))

    def time_scales(self, inputs: Values, states: Floats) -> tuple[Floats, Floats]:
        """The shortest time scale at the start, and the longest stay in a state with or without infection."""
        healthy = np.where(self._is_infected[:, None], 0, states)
        matrices = np.nan_to_num([np.abs(self.jacobians(inputs, x)) for x in (states, healthy)], posinf=0)
        fastest = np.sqrt(matrices[0] * matrices[0].swapaxes(1, 2)).max(axis=(1, 2))
        fastest[fastest == 0] = 1
        leaving = np.hstack(list(np.diagonal(matrices, axis1=2, axis2=3))).T
        slowest = np.where(leaving > _SLOWEST_RATE * fastest, leaving, fastest).min(axis=0)
        return 1 / fastest, 1 / slowest


class Sections(NamedTuple):
    """What may give an autonomous run its crossings, by its maxima: a state, or a total of states.

    A section is the position of a free state, or for the total, the number of free states.
    """

    preference: Sequence[int]  # best first
    total: Floats  # the weights of the total, as (state, point). They are 0 if there is none


class RunBatch:
    """The runs that are still undecided. Every array has the points along its last axis."""

    def __init__(self, dynamics: Dynamics, inputs: Values, count: int, sections: Sections) -> None:
        self.dynamics, self.inputs, self._preference = dynamics, inputs, list(sections.preference)
        self._total = sections.total
        self.numbers = np.arange(count)  # each point's row in the batch as it began
        self.states = dynamics.start(inputs, count)
        self.period = dynamics.forcing_period(inputs, count)
        self.delay = dynamics.last_start(inputs, count)
        fastest, self.lifetime = dynamics.time_scales(inputs, self.states)
        self.span = ROUND * fastest  # the longest that an autonomous round may last
        self.peaks = np.abs(self.states)  # the largest magnitude of each state so far
        self.is_signed = np.repeat(dynamics.is_signed[:, None], count, axis=1)
        self.tangent = self._fresh_tangent()
        self.is_stiff, self.was_negative, self.is_cycling = np.zeros((3, count), bool)
        self.nearest_miss = np.full(count, np.inf)  # the closest return that led to no stable orbit
        self.section = np.full(count, self._preference[0])  # what has its maxima at the crossings
        # `growth` is that of the tangent's logarithm in the last round.
        self.time, self.growth, self.crossings = np.zeros((3, count))
        self.swing = 0 * self.states  # of each state in the last round
        # The time and the states at the latest crossings, newest first.
        self.history = np.full((LONGEST_PERIOD + 1, 1 + len(self.states), count), np.nan)

    def __len__(self) -> int:
        return len(self.numbers)

    def keep(self, chosen: Flags) -> None:
        """Drops every point but the chosen ones."""
        if not chosen.all():
            points = np.flatnonzero(chosen)
            arrays = {name: x[..., points] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
            vars(self).update(arrays, inputs=select(self.inputs, points))

    def scale(self, states: Floats, points: Indices | slice = slice(None)) -> Floats:
        """What a change of each state is relative to: itself, so that a deep trough counts in full."""
        scale = np.where(self.is_signed[:, points], self.peaks[:, points], np.abs(states))
        return np.where(self.peaks[:, points] > 0, np.maximum(scale, 1e-290), 1)

    def request(self, points: Indices | slice, states: Floats, duration: Floats, **others: Any) -> LegRequest:
        """A request to carry some of the points on from `states`. By default no crossing is noted."""
        usual: dict[str, Any] = {
            "tangent": np.zeros(states.shape),
            "crossings": np.zeros(len(duration)),
            "sizes": self.peaks[:, points] * self.is_signed[:, points],
            "period": self.period[points],
            "elapsed": self.time[points],
            "is_stiff": self.is_stiff[points],
        }
        section, positions = others.pop("section", self.section[points]), np.arange(len(states))[:, None]
        usual["section"] = np.where(section == len(states), self._total[:, points], positions == section)
        return LegRequest(select(self.inputs, points), states, duration, **usual | others)

    def advance(self, most_time: Floats, in_window: Flags) -> Leg:
        """Runs one round: `ROUND` crossings, or fewer if they would take more than `most_time`.

        Only a point that is `in_window` carries a tangent, and has its extremes located exactly.
        """
        if self.dynamics.is_forced:
            crossings = np.clip(np.ceil(most_time / self.period - 1e-9), 1, ROUND)
            duration = crossings * self.period
        else:
            crossings, duration = np.full(len(self), ROUND), np.minimum(self.span, most_time)
        options = {
            "tangent": self.tangent * in_window,
            "crossings": crossings,
            "exact_extremes": in_window,
            "tightening": np.where(in_window & ~(self.growth > DIVERGING), 1, _LOOSENING),
        }
        leg = self.dynamics.propagator(self.request(slice(None), self.states, duration, **options), ROUND)
        lowest, highest = leg.lowest[: len(self.states)], leg.highest[: len(self.states)]
        size_before = self._tangent_size()
        self.peaks = np.fmax(self.peaks, np.fmax(-lowest, highest))
        is_negative = (lowest < -1e-6 * self.peaks) & ~self.dynamics.is_signed[:, None]
        self.was_negative |= is_negative.any(axis=0)
        self.is_signed |= is_negative
        self._remember(leg)
        self._choose_section(leg)
        self.states, self.tangent, self.swing = leg.states, leg.tangent, highest - lowest
        self.time, self.crossings, self.is_stiff = (
            self.time + leg.time,
            self.crossings + leg.count,
            leg.is_stiff,
        )
        self.span = np.where(leg.count < crossings, 2 * duration, self.span)
        size = self._tangent_size()
        # A symmetry of the start, such as two equal strains, would otherwise last even if unstable.
        moved = np.minimum(self.swing / self.scale(self.states), 1) * (~in_window & (self.states != 0))
        self.states = self.states + _PERTURBATION * moved * self._fresh_tangent()
        self.growth = np.where(in_window, leg.log_factor + np.log(size / size_before), 0)
        # A state that has just appeared has no component in the tangent, unless it is given one.
        is_stale = ~np.isfinite(self.growth) | ~in_window | (self.time == leg.time)
        self.tangent = np.where(is_stale, self._fresh_tangent(), self.tangent / size)
        return leg

    def first_swinging(self, leg: Leg, points: Indices) -> Indices:
        """For each of the points of a leg, the first section that is not constant over it."""
        lowest, highest = leg.lowest[: len(self.states)], leg.highest[: len(self.states)]
        return self._first(self._with_total(highest - lowest > 1e-7 * np.abs(highest), points))

    def _with_total(self, marks: Flags, points: Indices | slice = slice(None)) -> Flags:
        """Marks on the states, and then on the total if any of its states has one."""
        return np.vstack([marks, (marks & (self._total[:, points] != 0)).any(axis=0)])

    def _first(self, marks: Flags) -> Indices:
        return np.array(self._preference)[np.argmax(marks[self._preference], axis=0)]

    def _tangent_size(self) -> Floats:
        return np.abs(self.tangent / self.scale(self.states)).max(axis=0)

    def _fresh_tangent(self) -> Floats:
        """A direction with no symmetry, among the states that are present."""
        fractions = 0.5 + (_GOLDEN * np.arange(1, len(self.states) + 1)) % 1
        return fractions[:, None] * self.scale(self.states) * (self.peaks > 0)

    def _remember(self, leg: Leg) -> None:
        """Puts the crossings of a leg at the front of `history`."""
        noted = leg.crossings.copy()
        noted[:, 0] += self.time
        ages, counts = np.arange(len(self.history))[:, None], leg.count.astype(int)
        if (counts == ROUND).all():
            self.history = np.concatenate([noted[::-1], self.history[:-ROUND]])
            return
        rows = np.where(ages < counts, counts - 1 - ages, ROUND + ages - counts)
        self.history = np.take_along_axis(np.concatenate([noted, self.history]), rows[:, None], axis=0)

    def _choose_section(self, leg: Leg) -> None:
        """Moves the crossings to the first section that has a maximum, as when the infection has died out."""
        if self.dynamics.is_forced:
            self.is_cycling[:] = True
            return
        ends = np.maximum(self.states, leg.states)
        peaked = self._with_total(leg.highest[: len(ends)] - ends > 1e-9 * np.abs(ends))
        peaked[self.section, np.arange(len(self))] |= leg.count > 0
        best = self._first(peaked)
        moves = peaked.any(axis=0) & (best != self.section)
        self.history[..., moves], self.section = np.nan, np.where(moves, best, self.section)
        self.is_cycling = ~moves & (leg.count > 0)
