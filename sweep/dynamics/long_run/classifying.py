"""Runs each point in rounds until its attractor is known, or its transient and window are used up.

After each round a point may be found unbounded, or captured by an equilibrium or a cycle. One that is still
free at the end of its window is judged chaotic, quasiperiodic or neutrally periodic, or left undetermined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.dynamics.long_run.capture import FADED, NEAR, capture, equilibrium_system, orbit_system
from sweep.dynamics.long_run.findings import AttractorResults
from sweep.dynamics.long_run.quantities import Attractor
from sweep.dynamics.long_run.runs import DIVERGING, Dynamics, RunBatch, Sections
from sweep.dynamics.long_run.window import FEWEST_ROUNDS, Window
from sweep.errors import InputError, suggest
from sweep.records.stage import Results
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.numbers import number
from sweep_kernels import Flags, Floats, Indices, Values
from sweep_kernels.codegen import select

_TOLERANCES = (1e-9, 1e-2)  # the range that a study may ask for

# Longer defaults decide more points, and cost time in proportion. Chaos is often a transient itself, which
# takes many hundreds of crossings to end.
TRANSIENT = 1536  # the fewest crossings in a default transient
LIFETIMES = 3  # it also lasts this many times the longest mean stay in a state
_LONGEST_TRANSIENT = 20_000  # crossings, after which it ends whatever the lifetimes
WINDOW = 512  # crossings in a default window
EXTENSION = 3  # a default window grows to this many times its length, while its point is undecided

# A round that ends short of its crossings is idle, and the next is twice as long. This many end the search.
_IDLE_ROUNDS = 70
# A run is unbounded at this multiple of its start: the first if its steps fail, and otherwise the second.
_BLOWN_UP, _UNBOUNDED = 1e10, 1e18
_NEUTRAL_DRIFT = 3e-7  # the most that a neutral cycle may move in a window. Any more may be a slow spiral
_RESTING_ERROR = 3e-7  # reported on a continuum of equilibria, where nothing damps the transient's errors
_MISS_RELAXATION = 1.1  # each round. A larger factor retries Newton's method sooner after a miss
_ATTEMPTS = 3  # lags tried as a period in each round. More find a doubled cycle sooner, at a solve for each


@dataclass(frozen=True)
class AttractorSettings:
    """A study's `[attractor]` table. A time that is None follows from the model, point by point."""

    transient: float | None = None
    window: float | None = None
    tolerance: float = 1e-6
    maxima_of: str | None = None


def read_settings(study: Document, names: Sequence[str]) -> AttractorSettings:
    """The study's settings, checked. `maxima_of` must be one of `names`."""
    study.check_keys(("transient", "window", "tolerance", "maxima_of"), "attractor")
    table = study.table("attractor")
    settings: dict[str, Any] = {
        key: number(value, study.place("attractor", key))
        for key, value in table.items()
        if key != "maxima_of"
    }
    for key, is_sound in (("transient", lambda time: time >= 0), ("window", lambda time: time > 0)):
        if key in settings and not is_sound(settings[key]):
            fix = "Give a length of time, or leave it out to have it follow from the model."
            raise InputError(f"The {key} cannot be {settings[key]:g}.", fix, study.place("attractor", key))
    if not _TOLERANCES[0] <= settings.get("tolerance", _TOLERANCES[0]) <= _TOLERANCES[1]:
        raise InputError(
            f"A tolerance of {settings['tolerance']:g} cannot be used for attractors.",
            f"It is a relative error: give one from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}.",
            study.place("attractor", "tolerance"),
        )
    if "maxima_of" in table:
        settings["maxima_of"] = name = canonical(study.text("attractor", "maxima_of"))
        if name not in names:
            cause = f"'{name}' is not a state or an observed total."
            raise InputError(cause, suggest(name, names), study.place("attractor", "maxima_of"))
    return AttractorSettings(**settings)


class Classifier:
    """Finds the attractors of one batch of points.

    Args:
        dynamics: The reduced model.
        settings: The lengths of the transient and the window, and the tolerance.
        inputs: The model's inputs, each a number or an array over the points.
        count: The number of points.
        sections: What may give the crossings, by its maxima.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        settings: AttractorSettings,
        inputs: Values,
        count: int,
        sections: Sections,
    ) -> None:
        self._settings = settings
        self._runs = RunBatch(dynamics, inputs, count, sections)
        self._window = Window(count, dynamics.propagator.quantities)
        self._results = AttractorResults(count, dynamics.observed_count, settings.tolerance)
        self._size = np.maximum(self._runs.peaks.max(axis=0), 1)
        self._idle = np.zeros(count, int)

    def run(self) -> Results:
        """The variables of the record `attractor`, for every point."""
        runs, results = self._runs, self._results
        results.fail(runs, np.flatnonzero(np.isnan(runs.period) | ~np.isfinite(runs.states).all(axis=0)))
        runs.keep(~results.is_known)
        while len(runs):
            in_window, most_time = self._schedule()
            span = runs.span
            leg = runs.advance(most_time, in_window)
            self._idle[runs.numbers] += runs.span > span
            growth = runs.peaks.max(axis=0) / self._size[runs.numbers]
            is_unbounded = growth > np.where(leg.failed, _BLOWN_UP, _UNBOUNDED)
            results.decide(runs, np.flatnonzero(is_unbounded), Attractor.UNBOUNDED)
            # Rounds that have doubled many times over with no crossing run out of steps by design.
            results.undetermined(
                runs, self._undecided(leg.failed & (self._idle[runs.numbers] > _IDLE_ROUNDS // 5))
            )
            results.fail(runs, self._undecided(leg.failed))
            self._window.add(runs, leg, self._undecided(in_window))
            self._find_steady()
            gaps, swing = self._returns()
            self._find_periodic(gaps, swing)
            self._judge_window(in_window, gaps, swing)
            results.undetermined(runs, self._undecided(self._idle[runs.numbers] > _IDLE_ROUNDS))
            runs.keep(~results.is_known[runs.numbers])
        return results.values

    def _undecided(self, condition: Flags) -> Indices:
        """The points that meet a condition and are not decided yet."""
        return np.flatnonzero(condition & ~self._results.is_known[self._runs.numbers])

    def _schedule(self) -> tuple[Flags, Floats]:
        """Which points are past their transient, and the longest that their next round may be."""
        runs, transient, window = self._runs, self._settings.transient, self._settings.window
        if transient is None:
            is_late = runs.time >= LIFETIMES * runs.lifetime + runs.delay
            in_window = (is_late & (runs.crossings >= TRANSIENT)) | (runs.crossings > _LONGEST_TRANSIENT)
        else:
            in_window = runs.time >= transient * (1 - 1e-12)
        has_begun = runs.time >= runs.delay
        in_window &= has_begun
        left = np.where(has_begun, (np.inf if transient is None else transient) - runs.time, np.inf)
        return in_window, np.where(in_window, (window or np.inf) / (FEWEST_ROUNDS + 4), left)

    def _find_steady(self) -> None:
        """Decides the points that a stable equilibrium has captured, or that have come to rest."""
        runs, results = self._runs, self._results
        if not runs.dynamics.is_forced and (points := self._undecided(np.ones(len(runs), bool))).size:
            found = capture(runs, points, runs.states[:, points], None, np.full(len(points), NEAR))
            exponents = found.exponent, found.exponent_error
            results.steady(
                runs, found.points, found.states, exponents, np.maximum(found.step**2, 1e-14) * 100
            )
        # On a continuum of equilibria, as after an epidemic in a closed population, only waiting will do.
        has_faded = (np.abs(runs.states) < 1e-12 * runs.peaks) & (runs.swing < 1e-10 * runs.peaks)
        is_still = (has_faded | (runs.swing <= 1e-10 * runs.scale(runs.states))).all(axis=0)
        if (points := self._undecided(is_still & (runs.time > runs.delay))).size:
            inputs, states = select(runs.inputs, points), np.where(has_faded, 0, runs.states)[:, points]
            rests = runs.dynamics.is_at_rest(inputs, states) & self._is_neutral(points, states)
            zeros = np.zeros(np.count_nonzero(rests))
            results.steady(
                runs,
                points[rests],
                states[:, rests],
                (zeros, 1e-9 / runs.time[points[rests]]),
                zeros + _RESTING_ERROR,
            )

    def _is_neutral(self, points: Indices, states: Floats) -> Flags:
        """Whether no mode grows at these states of rest, and one is neutral."""
        runs = self._runs
        scale = np.where(runs.peaks > 0, runs.peaks, 1)[:, points]
        linearise = orbit_system if runs.dynamics.is_forced else equilibrium_system
        matrices = linearise(runs, points, states, runs.period[points], scale).stability
        values = np.linalg.eigvals(np.nan_to_num(matrices))
        if runs.dynamics.is_forced:
            margins = np.abs(values).max(axis=1) - 1
        else:
            margins = values.real.max(axis=1) / np.abs(values).max(axis=1, initial=1e-300)
        return np.isfinite(matrices).all(axis=(1, 2)) & (np.abs(margins) < 1e-9)

    def _find_periodic(self, gaps: Floats, swing: Floats) -> None:
        """Tries to capture each point on a cycle, at the shortest lags after which it nearly returned."""
        runs = self._runs
        latest = runs.history[0, 1:]
        reach = NEAR * swing
        # While nearby runs still diverge, a near return is by chance.
        is_ready = runs.is_cycling & ~(runs.growth > DIVERGING) & (runs.time >= runs.delay)
        # Newton's method is costly, so after a miss it waits for a closer return, or for some rounds.
        runs.nearest_miss *= _MISS_RELAXATION
        limit = np.where(is_ready, np.minimum(reach, runs.nearest_miss), 0)
        for _ in range(_ATTEMPTS):
            if not (points := self._undecided(np.asarray((gaps < limit).any(axis=0)))).size:
                break
            lags = np.argmax((gaps < limit)[:, points], axis=0)
            limit[points] = 0.3 * gaps[lags, points] * (gaps[lags, points] > 1e-8)
            runs.nearest_miss[points] = 0.3 * gaps[lags, points] + 1e-9
            period = runs.history[0, 0, points] - runs.history[lags + 1, 0, points]
            period = (lags + 1) * runs.period[points] if runs.dynamics.is_forced else period
            found = capture(runs, points, latest[:, points], period, reach[points])
            if found.points.size:
                self._results.periodic(runs, found)

    def _returns(self) -> tuple[Floats, Floats]:
        """Each run's relative distance from its earlier crossings, as (lag, point), and its relative swing.

        A return is near only if that distance is small against the swing.
        """
        runs = self._runs
        latest, earlier = runs.history[0, 1:], runs.history[1:, 1:]
        scale = runs.scale(latest)
        is_fading = (np.abs(latest) <= FADED * runs.peaks) & (
            np.abs(latest) < np.fmin.reduce(np.abs(earlier))
        )
        gaps = (np.abs(earlier - latest) / np.where(is_fading, runs.peaks, scale)).max(axis=1)
        swing = np.minimum((runs.swing / scale * ~is_fading).max(axis=0), 1)
        return gaps, np.ones(len(runs)) if runs.dynamics.is_forced else swing

    def _judge_window(self, in_window: Flags, gaps: Floats, swing: Floats) -> None:
        """Decides the points whose window is full, from the growth of their tangents and their crossings."""
        runs, window, given = self._runs, self._window, self._settings.window
        used = window.crossings[runs.numbers] / WINDOW if given is None else window.time[runs.numbers] / given
        if not (is_full := in_window & (used >= 1 - 1e-9)).any():
            return
        is_late = (runs.time >= 4 * LIFETIMES * runs.lifetime) | (runs.crossings > _LONGEST_TRANSIENT)
        is_spent = is_late & (used >= EXTENSION)
        repeats = gaps < 1e-7 * swing
        lags = (1 + np.argmax(repeats, axis=0)) * repeats.any(axis=0)
        # A run that lingers on an unstable state or orbit has a positive exponent too.
        is_wandering = ~(gaps < 1e-6).any(axis=0) & (swing > 1e-5)
        tests = {Attractor.CHAOTIC: window.is_chaotic, Attractor.QUASIPERIODIC: window.is_quasiperiodic}
        for kind, test in tests.items():
            points = self._undecided(is_full & is_wandering)
            self._results.aperiodic(runs, points[test(runs.numbers[points])], kind, window)
        points = self._undecided(is_full & (lags > 0))
        drifts = window.drifts(runs.numbers[points], lags[points])
        points, drifts = points[drifts < _NEUTRAL_DRIFT], drifts[drifts < _NEUTRAL_DRIFT]
        self._results.neutral(runs, points, lags[points], drifts, window)
        self._results.undetermined(runs, self._undecided(is_full & (given is not None or is_spent)))
