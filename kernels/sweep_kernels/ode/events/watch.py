"""Cuts a stride short where the stored solution meets a watched surface, and notes what is in doubt.

The stored solution alone decides when things happen. The solution that checks it stops at the same time, and
its height there says how much later it would have met the surface: its lag.
"""

from __future__ import annotations

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.events.locating import Search, WatchedSurfaces
from sweep_kernels.ode.problem import END
from sweep_kernels.ode.state_space.base import Moment, Position, StateSpace
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, smaller

NEGLIGIBLE_LAG = 1e-10 * END
_ON_THE_SURFACE = 1e-9  # of a height's largest size
_BEND_MARGIN = 4


class Watch:
    """It costs nothing in a problem with no watched surface."""

    def __init__(self, space: StateSpace) -> None:
        self._space, build = space, space.build
        self.is_active = bool(space.problem.watched)
        self._surfaces = WatchedSurfaces(space) if self.is_active else None
        if space.problem.conditions:
            self.lag, self.doubt = (Variable(build.carried(stem, [ZERO])) for stem in ("lag", "doubt"))
        if self.is_active:
            self._cut = Variable(build.carried("cut", [INF]))  # the time at which the stride ended
            self._met = build.carried("met", [ZERO] * 4)  # the surface, its height, slope and bend
            self._miss = build.carried("miss", [INF, ZERO, ZERO, INF])  # time, surface, height, closeness

    @property
    def has_cut(self) -> Expr:
        return self._cut.get() < INF if self.is_active else ZERO

    def arrival(self, planned: Expr) -> Expr:
        """The time at which the last stride ended."""
        return smaller(self._cut.get(), planned) if self.is_active else planned

    def length(self, time: Expr, planned: Expr) -> Expr:
        """The length of the last stride, which began at `time`."""
        return smaller(self._cut.get() - time, planned) if self.is_active else planned

    def resume(self) -> None:
        """Lets the next stride go on from a cut."""
        self.lag.set(0)
        if self.is_active:
            self._cut.set(INF)

    def shortened(self, step: Interpolant, *, is_stored: bool) -> Interpolant:
        """A solution's step, up to the cut. In each stride, the stored solution's steps must come first."""
        if self._surfaces is None:
            return step
        share = (self._lead if is_stored else self._follow)(self._surfaces, step)
        return step.shortened(self._space, share)

    def compare_sides(self, fine: Moment, coarse: Moment) -> None:
        """Doubts a point that lies closer to a surface than the solutions lie to each other."""
        if (surfaces := self._surfaces) is None:
            return
        own, other = surfaces.at(fine).heights, surfaces.at(coarse).heights

        def is_unsure(k: Position) -> Expr:
            is_clear = abs(own[k]) > _ON_THE_SURFACE * surfaces.scales[k]  # or else it has just been met
            return is_clear & (abs(own[k]) < abs(other[k] - own[k]))

        self.note_doubt(surfaces.any(is_unsure))

    def note_doubt(self, is_unsure: Expr) -> None:
        self.doubt.set(self.doubt.get() | is_unsure)

    def _lead(self, surfaces: WatchedSurfaces, step: Interpolant) -> Expr:
        space, build = self._space, self._space.build

        def note_miss(share: Expr, surface: Position, height: Expr) -> None:
            closeness = abs(height) / surfaces.scales[surface]
            with build.only(closeness < self._miss[3]):
                self._miss.set([step.at(share).time, surface, height, closeness])

        was_cut = self.has_cut
        share = build.variable("share", where(was_cut, 0, 1))
        with build.only(~was_cut):
            search = Search(surfaces, step, note_miss)
            with build.when(search.has_met):
                met = search.meeting()
                slopes = step.scaled_slopes_within(space, surfaces.heights, met.share)
                slope, first, last = (surfaces.pick(one, met.surface) for one in (slopes, *search.slopes))
                bend = (last - first) / (step.length * step.length)
                self._met.set([met.surface, met.height, slope / step.length, bend])
                self._cut.set(met.time)
                share.set(met.share)
        return share.get()

    def _follow(self, surfaces: WatchedSurfaces, step: Interpolant) -> Expr:
        build = self._space.build

        def gap(share: Expr, surface: Expr, height: Expr) -> Expr:
            return surfaces.pick(surfaces.at(step.at(share)).heights, surface) - height

        with build.when(self._miss[0] < INF):
            time, surface, height, _ = self._miss.get()
            apart = gap((time - step.time) / step.length, surface, height)
            self.note_doubt((time <= self._cut.get()) & (abs(height) < abs(apart)))
            self._miss.set([INF, ZERO, ZERO, INF])
        share = build.variable("share", 1)
        with build.when(self.has_cut):
            share.set(smaller((self._cut.get() - step.time) / step.length, 1))
            surface, height, slope, bend = self._met.get()
            apart = gap(share.get(), surface, height)
            lag = where(equal(apart, 0), 0, -apart / slope)
            # Where the slope could turn within the lag, the true solution may only graze the surface.
            is_sure = (abs(lag) <= NEGLIGIBLE_LAG) | (_BEND_MARGIN * abs(bend * lag) < abs(slope))
            self.note_doubt(~is_sure)
            self.lag.set(where(is_sure, lag, 0))
        return share.get()
