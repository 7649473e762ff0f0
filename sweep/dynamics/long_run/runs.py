"""A batch of runs on their way to their attractors, advanced one round at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sweep.dynamics.long_run.dynamics import Dynamics
from sweep_kernels import Flags, Floats, Indices, Values
from sweep_kernels.codegen import select
from sweep_kernels.ode import Leg, LegRequest

ROUND = 32  # crossings: periods of the forcing, or else maxima of one state
LONGEST_PERIOD = 32  # in crossings
PARTING = 3  # the growth of a tangent's logarithm in one round, beyond which nearby runs are parting
_ROUGH = 300  # times the tolerance of a step, in a transient or in chaos
_NUDGE = 1e-10  # of a state's swing, in each round of the transient
_GOLDEN = 0.6180339887


class RunBatch:
    """Every array has the points along its last axis, and `keep` drops those that are done."""

    def __init__(self, dynamics: Dynamics, inputs: Values, count: int, preference: Sequence[int]) -> None:
        """`preference` orders the states whose maxima may serve as crossings."""
        self.dynamics, self.inputs, self._preference = dynamics, inputs, list(preference)
        self.numbers = np.arange(count)
        self.states = dynamics.start(inputs, count)
        self.period = dynamics.forcing_period(inputs, count)
        self.delay = dynamics.last_start(inputs, count)
        fastest, self.lifetime = dynamics.time_scales(inputs, self.states)
        self.span = ROUND * fastest  # the longest that an autonomous round may last
        self.peaks = np.abs(self.states)
        self.is_signed = np.repeat(dynamics.is_signed[:, None], count, axis=1)
        self.tangent = self._fresh_tangent()
        self.is_stiff, self.was_negative, self.is_cycling = np.zeros((3, count), bool)
        self.nearest_miss = np.full(count, np.inf)  # the closest return that led to no stable orbit
        self.section = np.full(count, preference[0])
        self.time, self.growth, self.crossings = np.zeros((3, count))
        self.swing = 0 * self.states  # of each state in the last round
        # The time and the states at the latest crossings, newest first.
        self.history = np.full((LONGEST_PERIOD + 1, 1 + len(self.states), count), np.nan)

    def __len__(self) -> int:
        return len(self.numbers)

    def keep(self, chosen: Flags) -> None:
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
            "section": self.section[points],
            "elapsed": self.time[points],
            "is_stiff": self.is_stiff[points],
        }
        return LegRequest(select(self.inputs, points), states, duration, **usual | others)

    def advance(self, most_time: Floats, is_watched: Flags) -> Leg:
        """One round: `ROUND` crossings, or fewer if they would take more than `most_time`.

        Only a point that `is_watched` carries a tangent, and has exact extremes.
        """
        if self.dynamics.is_forced:
            crossings = np.clip(np.ceil(most_time / self.period - 1e-9), 1, ROUND)
            duration = crossings * self.period
        else:
            crossings, duration = np.full(len(self), ROUND), np.minimum(self.span, most_time)
        options = {
            "tangent": self.tangent * is_watched,
            "crossings": crossings,
            "exact_extremes": is_watched,
            "tightening": np.where(is_watched & ~(self.growth > PARTING), 1, _ROUGH),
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
        moved = np.minimum(self.swing / self.scale(self.states), 1) * (~is_watched & (self.states != 0))
        self.states = self.states + _NUDGE * moved * self._fresh_tangent()
        self.growth = np.where(is_watched, leg.log_factor + np.log(size / size_before), 0)
        # A state that has just appeared has no share in the tangent, unless it is given one.
        is_stale = ~np.isfinite(self.growth) | ~is_watched | (self.time == leg.time)
        self.tangent = np.where(is_stale, self._fresh_tangent(), self.tangent / size)
        return leg

    def first_swinging(self, leg: Leg) -> Indices:
        """For each point of a leg, the first state that is not constant over it."""
        lowest, highest = leg.lowest[self._preference], leg.highest[self._preference]
        return np.array(self._preference)[np.argmax(highest - lowest > 1e-7 * np.abs(highest), axis=0)]

    def _tangent_size(self) -> Floats:
        return np.abs(self.tangent / self.scale(self.states)).max(axis=0)

    def _fresh_tangent(self) -> Floats:
        """A direction with no symmetry, among the states that are present."""
        shares = 0.5 + (_GOLDEN * np.arange(1, len(self.states) + 1)) % 1
        return shares[:, None] * self.scale(self.states) * (self.peaks > 0)

    def _remember(self, leg: Leg) -> None:
        noted = leg.crossings.copy()
        noted[:, 0] += self.time
        ages, counts = np.arange(len(self.history))[:, None], leg.count.astype(int)
        if (counts == ROUND).all():
            self.history = np.concatenate([noted[::-1], self.history[:-ROUND]])
            return
        rows = np.where(ages < counts, counts - 1 - ages, ROUND + ages - counts)
        self.history = np.take_along_axis(np.concatenate([noted, self.history]), rows[:, None], axis=0)

    def _choose_section(self, leg: Leg) -> None:
        """Moves the crossings to the first state that has a maximum, as when the infection has died out."""
        if self.dynamics.is_forced:
            self.is_cycling[:] = True
            return
        ends = np.maximum(self.states, leg.states)
        peaked = leg.highest[: len(ends)] - ends > 1e-9 * np.abs(ends)
        peaked[self.section, np.arange(len(self))] |= leg.count > 0
        best = np.array(self._preference)[np.argmax(peaked[self._preference], axis=0)]
        moves = peaked.any(axis=0) & (best != self.section)
        self.history[..., moves], self.section = np.nan, np.where(moves, best, self.section)
        self.is_cycling = ~moves & (leg.count > 0)
