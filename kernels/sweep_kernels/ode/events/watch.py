"""Cuts a macro step short where the stored solution meets a watched surface, and flags grazing.

The stored solution alone decides when an event happens. The coarse solution stops at the same time, and its
switch value there says how much later it would have met the surface: that is its lag.

A solution grazes a surface if it only just crosses it or only just misses it, by less than the two solutions
differ. The check then cannot tell whether the event happens, so the point is flagged.
"""

from __future__ import annotations

from typing import NamedTuple

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.events.locating import StepSearch, WatchedSurfaces
from sweep_kernels.simulation.problem import END
from sweep_kernels.simulation.schedule import could_change
from sweep_kernels.simulation.state_space.base import Moment, Position, StateSpace
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, larger, smaller

_NEGLIGIBLE_LAG = 1e-10 * END  # a shorter lag is accepted however slowly the surface is met
# Fractions of a switch value's largest size. Within the first, a solution is on the surface. Within the
# second it is too, if locating the last event overshot that far. Neither counts as grazing.
_ON_THE_SURFACE, _JUST_BEYOND = 1e-11, 1e-7
_MARGIN = 2  # on the gap between the solutions; a wider margin flags more near misses


class _Mark(NamedTuple):
    """The stored solution's switch value over one surface, at some time and at the start of that step."""

    surface: Expr
    time: Expr
    switch_value: Expr
    start: Expr
    first_switch_value: Expr


class Watch:
    """Follows the watched surfaces through a run. It emits no code for a problem that has none.

    In a problem with conditions, `lag` holds the coarse solution's lag at the cut, and `is_grazing` the flag.
    """

    def __init__(self, space: StateSpace) -> None:
        self._space, build = space, space.build
        self.is_active = bool(space.problem.watched)
        self._surfaces = WatchedSurfaces(space) if self.is_active else None
        if space.problem.conditions:
            self.lag, self.is_grazing = (Variable(build.carried(stem, [ZERO])) for stem in ("lag", "grazing"))
        if self.is_active:
            self._cut = Variable(build.carried("cut", [INF]))  # the time at which the macro step ended
            # The surface that ended it, and the one that was most narrowly missed.
            self._met, self._missed = (build.carried("mark", [ZERO] * len(_Mark._fields)) for _ in range(2))
            self._motion = build.carried("motion", [ZERO, ZERO])  # the met switch value's slope and bend
            self._closeness = Variable(build.carried("closeness", [INF]))

    @property
    def has_cut(self) -> Expr:
        """Whether the last macro step ended early, on a surface."""
        return self._cut.get() < INF if self.is_active else ZERO

    def arrival(self, planned: Expr) -> Expr:
        """The time at which the last macro step ended."""
        return smaller(self._cut.get(), planned) if self.is_active else planned

    def length(self, time: Expr, planned: Expr) -> Expr:
        """The length of the last macro step, which began at `time`."""
        return smaller(self._cut.get() - time, planned) if self.is_active else planned

    def resume(self) -> None:
        """Lets the next macro step go on from a cut."""
        self.lag.set(0)
        if self.is_active:
            self._cut.set(INF)

    def shortened(self, step: Interpolant, *, is_stored: bool) -> Interpolant:
        """A solution's step, up to the cut. In a macro step, the stored solution must go first."""
        if self._surfaces is None:
            return step
        step = step.in_rows(self._space)
        fraction = (self._lead if is_stored else self._follow)(self._surfaces, step)
        return step.shortened(self._space, fraction)

    def compare_sides(self, fine: Moment, coarse: Moment) -> None:
        """Flags a point that lies closer to a surface than the solutions lie to each other."""
        if (surfaces := self._surfaces) is None:
            return
        own, other = surfaces.at(fine).switch_values, surfaces.at(coarse).switch_values
        overshoot = 2 * abs(_Mark(*self._met.get()).switch_value)

        def is_close(k: Position) -> Expr:
            scale = surfaces.scales[k]
            is_clear = abs(own[k]) > larger(smaller(overshoot, _JUST_BEYOND * scale), _ON_THE_SURFACE * scale)
            return is_clear & (abs(own[k]) < _MARGIN * abs(other[k] - own[k]))

        self._flag_at(fine, self._space.reduce(Expr.__or__, ZERO, surfaces.deciding, is_close))

    def flag_grazing(self, is_unsure: Expr) -> None:
        self.is_grazing.set(self.is_grazing.get() | is_unsure)

    def _flag_at(self, moment: Moment, is_unsure: Expr) -> None:
        """Flags the lanes that are unsure, unless an event at this moment would change nothing."""
        with self._space.build.when(is_unsure):
            self.flag_grazing(could_change(self._space, moment))

    def _lead(self, surfaces: WatchedSurfaces, step: Interpolant) -> Expr:
        """The fraction of the stored solution's step up to its first meeting, which becomes the cut."""
        space, build, was_cut = self._space, self._space.build, self.has_cut
        fraction = build.variable("fraction", where(was_cut, 0, 1))

        def note_miss(at: Expr, surface: Position, switch_value: Expr, first_switch_value: Expr) -> None:
            closeness = abs(switch_value) / surfaces.scales[surface]
            with build.only(closeness < self._closeness.get()):
                self._closeness.set(closeness)
                self._missed.set(
                    _Mark(surface, step.at(at).time, switch_value, step.time, first_switch_value)
                )

        with build.only(~was_cut):
            search = StepSearch(surfaces, step, note_miss)
            with build.when(search.has_met):
                met = search.meeting()
                slopes = step.scaled_slopes_within(space, surfaces.switch_values, met.fraction)
                known = (search.first.switch_values, slopes, *search.slopes)
                first_switch_value, slope, first, last = (surfaces.pick(one, met.surface) for one in known)
                self._met.set(_Mark(met.surface, met.time, met.switch_value, step.time, first_switch_value))
                self._motion.set([slope / step.length, (last - first) / (step.length * step.length)])
                self._cut.set(met.time)
                fraction.set(met.fraction)
        return fraction.get()

    def _follow(self, surfaces: WatchedSurfaces, step: Interpolant) -> Expr:
        """The fraction of the coarse solution's step up to the cut. Also finds the lag, and any grazing."""
        build = self._space.build
        with build.when(self._closeness.get() < INF):
            missed = _Mark(*self._missed.get())
            is_close = abs(missed.switch_value) < _MARGIN * abs(self._gap(surfaces, step, missed))
            moment = step.at((missed.time - step.time) / step.length)
            self._flag_at(moment, (missed.time <= self._cut.get()) & is_close)
            self._closeness.set(INF)
        fraction = build.variable("fraction", 1)
        with build.when(self.has_cut):
            fraction.set(smaller((self._cut.get() - step.time) / step.length, 1))
            met, (slope, bend) = _Mark(*self._met.get()), self._motion.get()
            gap = self._gap(surfaces, step, met)
            lag = where(equal(gap, 0) | (met.surface >= surfaces.deciding), 0, -gap / slope)
            # Where the slope could turn within the lag, the true solution may only graze the surface.
            is_sure = (abs(lag) <= _NEGLIGIBLE_LAG) | (2 * _MARGIN * abs(bend * lag) < abs(slope))
            self._flag_at(step.at(fraction.get()), ~is_sure)
            self.lag.set(where(is_sure, lag, 0))
        return fraction.get()

    def _gap(self, surfaces: WatchedSurfaces, step: Interpolant, mark: _Mark) -> Expr:
        """The check's switch value less the stored one, at a mark.

        There the errors of the steps and of the interpolant may cancel. So the gap is taken to be at
        least what it was when the stored step began.
        """
        gap = self._space.build.variable("gap", ZERO)
        with self._space.build.repeat(2, rolled=True) as turn:
            time, switch_value = (
                where(turn < 1, mark.time, mark.start),
                where(turn < 1, mark.switch_value, mark.first_switch_value),
            )
            own = surfaces.pick(
                surfaces.at(step.at((time - step.time) / step.length)).switch_values, mark.surface
            )
            size = larger(abs(own - switch_value), abs(gap.get()))
            gap.set(where(turn < 1, own - switch_value, where(gap.get() < 0, -size, size)))
        return gap.get()
