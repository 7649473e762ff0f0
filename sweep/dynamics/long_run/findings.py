"""The results for a batch of points, filled in as each point's attractor becomes known."""

from __future__ import annotations

import numpy as np

from sweep.dynamics.long_run.capture import Captured, newton_steps
from sweep.dynamics.long_run.quantities import Attractor
from sweep.dynamics.long_run.runs import LONGEST_PERIOD, RunBatch
from sweep.dynamics.long_run.window import Window
from sweep.records.stage import Results, Status
from sweep_kernels import Floats, Indices
from sweep_kernels.codegen import select
from sweep_kernels.ode import Leg

CROSSINGS = 32  # that are stored in the variable `orbit`
# Crossings that differ by less than this fraction of the swing count as one. A smaller value sees a period
# doubling sooner, but may take the integration's error for one.
_SAME = 1e-5
_STILL = 1e-8  # a forced orbit whose relative swing is less than this is an equilibrium
_CHECK_TOLERANCE = 1e-2  # times the run's tolerance, for the finer turn that estimates an orbit's error


class AttractorResults:
    """`values` has the variables of the record, and `is_known` marks the points that are decided."""

    def __init__(self, count: int, quantities: int, tolerance: float) -> None:
        self._tolerance = tolerance
        self.is_known = np.zeros(count, bool)
        single = ("period", "lyapunov_exponent", "lyapunov_exponent_error", "attractor_error", "error")
        self.values: Results = {
            "attractor": np.full(count, Attractor.UNDETERMINED, np.int8),
            "period_crossings": np.zeros(count, np.int16),
            "orbit_maxima_of": np.full(count, -1, np.int16),
            "status": np.full(count, Status.OK, np.int8),
            **{name: np.full(count, np.nan) for name in single},
            **{name: np.full((count, quantities), np.nan) for name in ("attractor_min", "attractor_max")},
            "orbit": np.full((count, CROSSINGS, quantities), np.nan),
        }

    def decide(
        self, runs: RunBatch, points: Indices, kind: Attractor | Indices, **values: Floats | float
    ) -> None:
        """Gives some points their kind of attractor. Each of `values` has the points along its last axis."""
        own = runs.numbers[points]
        self.is_known[own], self.values["attractor"][own] = True, kind
        self.values["orbit_maxima_of"][own] = runs.section[points]
        for name, value in values.items():
            self.values[name][own] = np.moveaxis(np.asarray(value), -1, 0) if np.ndim(value) else value
        self.values["status"][own[self.values["error"][own] > self._tolerance]] = Status.INACCURATE
        self.values["status"][own[runs.was_negative[points]]] = Status.NEGATIVE

    def fail(self, runs: RunBatch, points: Indices) -> None:
        """Marks points whose integration failed."""
        self.decide(runs, points, Attractor.UNDETERMINED)
        self.values["status"][runs.numbers[points]] = Status.FAILED

    def steady(
        self, runs: RunBatch, points: Indices, states: Floats, exponents: tuple[Floats, Floats], error: Floats
    ) -> None:
        """Decides points at an equilibrium. `exponents` holds the largest exponents and their errors."""
        if not points.size:
            return
        values = _observed(runs, points, states[None])[0]
        self.decide(
            runs,
            points,
            Attractor.STEADY,
            lyapunov_exponent=exponents[0],
            lyapunov_exponent_error=exponents[1],
            attractor_min=values,
            attractor_max=values,
            attractor_error=error,
            error=error,
            orbit=values[None],
        )

    def periodic(self, runs: RunBatch, found: Captured) -> None:
        """Decides points that a cycle has captured.

        One turn gives each orbit's extremes and least period. A second with finer steps gives the error.
        """
        points, n = found.points, len(found.states)
        rough, fine = (_once_round(runs, found, tolerance) for tolerance in (1, _CHECK_TOLERANCE))
        scale = np.where(found.states == 0, found.scale, runs.scale(found.states, points))
        swing = ((fine.highest - fine.lowest)[:n] / scale).max(axis=0)
        residual = ((fine.states - found.states) / found.scale).T
        steps = newton_steps(found.matrix, np.pad(residual, ((0, 0), (0, found.matrix.shape[1] - n))))
        steps[:n] *= found.scale / scale
        lowest, highest = (runs.dynamics.propagator.observed(x) for x in (fine.lowest, fine.highest))
        sizes = np.where(fine.lowest > 0, [fine.lowest, fine.highest], np.fmax(-fine.lowest, fine.highest))
        gaps = np.nan_to_num(np.abs([fine.lowest - rough.lowest, fine.highest - rough.highest]) / sizes)
        error = 2 * (np.abs(steps).max(axis=0) + gaps.max(axis=(0, 1))) + 1e-12
        samples, count = _crossings(runs, found, fine)
        least = _least_count(samples / scale, count, _SAME * np.minimum(swing, 1))
        repeated = np.take_along_axis(samples, (np.arange(CROSSINGS)[:, None] % least)[:, None], axis=0)
        is_forced, is_still = runs.dynamics.is_forced, swing < _STILL
        values = {
            "period": np.where(is_still, np.nan, found.period * least / count),
            "period_crossings": np.where(is_still, 0, least),
            # Along an autonomous cycle, nearby runs neither diverge nor converge.
            "lyapunov_exponent": found.exponent if is_forced else 0 * error,
            "lyapunov_exponent_error": found.exponent_error if is_forced else 0 * error,
            "attractor_min": _without_rounding(runs, lowest, highest),
            "attractor_max": _without_rounding(runs, highest, highest),
            "attractor_error": error,
            "error": error,
            "orbit": _observed(runs, points, repeated),
            "orbit_maxima_of": runs.first_swinging(fine, points),
        }
        sound = np.flatnonzero(np.isfinite(error) & (count > 0) & (is_forced | ~is_still))
        kinds = np.where(is_still, Attractor.STEADY, Attractor.PERIODIC)
        self.decide(runs, points[sound], kinds[sound], **{name: x[..., sound] for name, x in values.items()})

    def aperiodic(self, runs: RunBatch, points: Indices, kind: Attractor, window: Window) -> None:
        """Decides points from their window, with the extremes that it saw.

        Those extremes are only a sample. That is no fault of the run, so their error stays out of `error`.
        """
        if not points.size:
            return
        exponent, exponent_error = window.exponent(runs.numbers[points])
        lowest, highest, gap = window.extremes(runs.numbers[points])
        observed = runs.dynamics.propagator.observed
        self.decide(
            runs,
            points,
            kind,
            lyapunov_exponent=exponent,
            lyapunov_exponent_error=np.maximum(
                exponent_error, np.abs(exponent) * (kind is Attractor.QUASIPERIODIC)
            ),
            attractor_min=observed(lowest),
            attractor_max=observed(highest),
            attractor_error=gap,
            orbit=_latest(runs, points),
        )

    def neutral(self, runs: RunBatch, points: Indices, lags: Indices, drifts: Floats, window: Window) -> None:
        """Decides points on a periodic orbit that attracts nothing, as in a conservative model."""
        if not points.size:
            return
        self.aperiodic(runs, points, Attractor.PERIODIC, window)
        period = runs.history[0, 0, points] - runs.history[lags, 0, points]
        error = 3 * drifts + 1e-8
        values = {"period": period, "period_crossings": lags, "attractor_error": error, "error": error}
        self.decide(runs, points, Attractor.PERIODIC, lyapunov_exponent=0.0, **values)

    def undetermined(self, runs: RunBatch, points: Indices) -> None:
        """Gives up on some points, and keeps their latest crossings."""
        if not points.size:
            return
        self.decide(runs, points, Attractor.UNDETERMINED, orbit=_latest(runs, points))


def _latest(runs: RunBatch, points: Indices) -> Floats:
    return _observed(runs, points, runs.history[CROSSINGS - 1 :: -1, 1:, points])


def _observed(runs: RunBatch, points: Indices, samples: Floats) -> Floats:
    """From free states to all that is recorded, with shape (sample, quantity, point)."""
    inputs = select(runs.inputs, np.tile(points, len(samples)))
    values = runs.dynamics.observed(inputs, np.hstack(list(samples)))
    values = values.reshape(len(values), len(samples), len(points)).swapaxes(0, 1)
    return _without_rounding(runs, values, values)


def _without_rounding(runs: RunBatch, values: Floats, sizes: Floats) -> Floats:
    """The values, with 0 for a state that is a total less the others and is negative only by rounding."""
    largest = np.nan_to_num(np.abs(sizes)).max(axis=-2, keepdims=True)
    return np.where(
        runs.dynamics.is_remainder[:, None] & (values < 0) & (values > -1e-12 * largest), 0, values
    )


def _once_round(runs: RunBatch, found: Captured, tolerance: float) -> Leg:
    count = len(found.points)
    options = {"exact_extremes": np.ones(count, bool), "tightening": tolerance}
    if runs.dynamics.is_forced:
        options["crossings"] = np.full(count, LONGEST_PERIOD + 1)
    request = runs.request(found.points, found.states, found.period, **options)
    return runs.dynamics.propagator(request, LONGEST_PERIOD + 1)


def _crossings(runs: RunBatch, found: Captured, leg: Leg) -> tuple[Floats, Indices]:
    """The states at the crossings of one period, and their number."""
    if runs.dynamics.is_forced:
        return leg.crossings[:, 1:], leg.count.astype(int)
    # The orbit starts at about a maximum, so the period is counted from a little later.
    section = runs.first_swinging(leg, found.points)
    margin, rows = found.period / (8 * LONGEST_PERIOD), 2 * LONGEST_PERIOD + 1
    options = {"crossings": np.full(len(margin), rows), "section": section}
    leg = runs.dynamics.propagator(
        runs.request(found.points, found.states, found.period + margin, **options), rows
    )
    early = (leg.count > 0) & (leg.crossings[0, 0] < margin)
    return np.where(early, leg.crossings[1:, 1:], leg.crossings[:-1, 1:]), (leg.count - early).astype(int)


def _least_count(samples: Floats, count: Indices, tolerance: Floats) -> Indices:
    """The fewest crossings after which each orbit repeats. Newton's method may have gone round it twice."""
    least = np.maximum(count, 1)
    for divisor in range(count.max(initial=0) // 2, 0, -1):
        if (points := np.flatnonzero((count % divisor == 0) & (count > divisor))).size:
            gaps = np.abs(samples[divisor, :, points] - samples[0, :, points]).max(axis=1)
            least[points[gaps <= tolerance[points]]] = divisor
    return least
