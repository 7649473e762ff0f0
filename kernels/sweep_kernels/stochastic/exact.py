"""The exact method: one move at a time, each after an exponential wait.

With rates that change only when the state does, this is the direct method (Gillespie 1977). With rates that
read the time it is thinning (Lewis and Shedler 1979): candidates come at a rate that bounds the true one over
a window, and each is kept with the ratio of the two as its chance. Interval arithmetic gives the bound, so
no pulse is too narrow to be seen.

The next move is drawn as soon as the last is made, and stays pending while values are recorded. An event
keeps what is left of the wait. So the random numbers are spent in the same way whatever is recorded.
"""

from __future__ import annotations

from sweep_kernels.simulation.problem import TINY
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.stochastic.population import Population
from sweep_kernels.stochastic.samplers import exponential
from sweep_kernels.symbolic.enclosures import enclosures
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, symbol, where
from sweep_kernels.symbolic.functions import is_finite, larger, smaller

_WINDOW_END = symbol("(end of the window)")
_MOST_SHRINKINGS = 40  # of a window, each to a quarter, in search of a finite bound
_BOUND_SLACK = 1 + 1e-9  # the bounds are not rounded outwards


class Direct:
    """For rates that do not read the time."""

    is_exact = True

    def __init__(self, population: Population) -> None:
        self._population, self._space, self._build = population, population.space, population.build
        # The pending move comes when the total rate, integrated from `since`, reaches `hazard`. Where the
        # uniform number `choice` falls among the rates says which it is.
        self._hazard, self._choice, self._since, self._total, self._chosen = (
            population.carried(stem) for stem in ("hazard", "choice", "since", "total", "chosen")
        )
        # A logarithm takes as long as the rest of a move. So each is begun a move early, from a number that
        # was drawn a move before that, and the processor works on all three at once.
        self._coming = self._build.carried("coming", [ONE, ONE])
        with self._build.when(self._build.fresh), self._build.repeat(3, rolled=True):
            self._draw()

    def restart(self, horizon: Expr, has_changed: Expr) -> None:
        with self._build.when(has_changed):
            spent = self._total.get() * (self._population.clock.get() - self._since.get())
            self._hazard.set(larger(self._hazard.get() - spent, TINY))
            self._schedule()

    def move(self, horizon: Expr) -> None:
        self._population.make_move(self._chosen.get())
        self._draw()
        self._schedule()

    def _draw(self) -> None:
        hazard, uniform = self._coming.get()
        later, choice = self._population.generator.uniforms(2)
        self._coming.set([exponential(uniform), later])
        self._hazard.set(hazard)
        self._choice.set(choice)

    def _schedule(self) -> None:
        population, now = self._population, self._population.clock.get()
        rates = self._space.at(population.chain.rates, population.at(now))
        total, are_sound = population.summed(rates)
        self._since.set(now)
        self._total.set(total)
        self._chosen.set(
            population.chosen(rates, self._choice.get() * total, len(population.chain.sources) - 1)
        )
        population.due.set(where(are_sound, now + self._hazard.get() / total, NAN))


class Thinning(Direct):
    """For any rates. The window doubles when it ends with no candidate, and halves when one is refused."""

    def __init__(self, population: Population) -> None:
        super().__init__(population)
        self._window, self._is_candidate = population.carried("window", ONE), population.carried("candidate")

    def move(self, horizon: Expr) -> None:
        population, bound, is_candidate = self._population, self._total.get(), self._is_candidate.get()
        rates = self._space.at(population.chain.rates, population.at(population.clock.get()))
        total, are_sound = population.summed(rates)
        level = where(is_candidate, self._choice.get() * bound, INF)
        population.make_move(population.chosen(rates, level, len(population.chain.sources)))
        self._window.set(self._window.get() * where(is_candidate, where(level < total, 1, 0.5), 2))
        self._draw()
        self._schedule()
        is_wrong = is_candidate & ~(are_sound & (total <= _BOUND_SLACK * bound))
        population.due.set(where(is_wrong, NAN, population.due.get()))

    def _schedule(self) -> None:
        population, build, now = self._population, self._build, self._population.clock.get()
        self._total.set(INF)
        with build.repeat_while(lambda: ~is_finite(self._total.get()), _MOST_SHRINKINGS) as attempt:
            self._window.set(larger(self._window.get() * where(attempt > 0, 0.25, 1), resolution(now)))
            self._total.set(self._bound(now, now + self._window.get()))
        bound, window = self._total.get(), self._window.get()
        wait = where(bound > 0, self._hazard.get() / bound, INF)
        self._since.set(now)
        self._is_candidate.set(wait < window)
        population.due.set(where(is_finite(bound), now + smaller(wait, window), NAN))

    def _bound(self, start: Expr, stop: Expr) -> Expr:
        """At least the total rate between two times. A negative rate adds to it, so that it is found out."""
        population, time = self._population, self._space.problem.time
        ranges = enclosures(population.chain.rates, {time: (time, _WINDOW_END)})
        ends = [ranges[rate][side] for side in (0, 1) for rate in population.chain.rates]
        values = self._space.evaluate(ends, {time: start, _WINDOW_END: stop}, [population.at(start).states])
        count = len(population.chain.sources)
        return self._space.reduce(
            Expr.__add__, ZERO, count, lambda j: larger(-values[j], abs(values[count + j]))
        )
