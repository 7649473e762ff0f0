"""The kernel of stochastic runs: one run in each lane, and a new run for a lane as soon as its own has ended.

The kernel is one round of a loop. In a round, all lanes make moves until one of them has to stop: to record a
value, for an event, or because its run is over. The lanes that have stopped are dealt with, and the others go
on. In a binomial chain, a lane whose run is over waits a while for the others: see `_Waiting`. The
kernel's outputs are:

    values           each kept quantity at each time, NaN from a fault on (the caller sizes it)
    peak, peak_time  of each kept quantity, if they are wanted
    outcome          the problem's outcomes
    fault            a `Fault`
    fractional       the position and the value of the first count that does not start whole
    moves            how many moves or steps the run took
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.simulation.problem import END, TIME_COUNT, TIMES, WORK_LIMIT, Measure, Problem
from sweep_kernels.simulation.schedule import Schedule
from sweep_kernels.simulation.state_space import space_of
from sweep_kernels.simulation.state_space.base import Moment
from sweep_kernels.simulation.time_switches import Segment, resolution
from sweep_kernels.stochastic.binomial_chain import BinomialChain
from sweep_kernels.stochastic.chain import Chain, depends
from sweep_kernels.stochastic.events import LARGEST_COUNT, Events
from sweep_kernels.stochastic.exact import Direct, Thinning
from sweep_kernels.stochastic.population import Fault, Peaks, Population, quantities
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, symbol, table, walk, where
from sweep_kernels.symbolic.functions import differ, entry, equal, larger, smaller
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import size_of
from sweep_kernels.symbolic.operations import NONSMOOTH

STARTS, RUN = table("(starting counts)"), symbol("(row of the starting counts)")

_PATIENCE = 0.25  # more keeps more unequal runs together, and leaves a lane idle for up to that share


class Method(Protocol):
    """A way to draw moves. It keeps `Population.due`, the time of the next, up to date."""

    is_exact: bool

    def restart(self, horizon: Expr, has_changed: Expr) -> None:
        """Goes on after events, which may have changed the rates. The next event is not before `horizon`."""

    def move(self, horizon: Expr) -> None:
        """Makes the moves that are due. The clock has been set to their time."""


@dataclass(frozen=True)
class Recording:
    """What is wanted of a run."""

    kept: tuple[int, ...]  # the positions of the quantities that are stored, rising
    has_peaks: bool = False
    takes_over: bool = False  # whether the counts start from the table `STARTS`, as after a burn-in

    def followed(self, problem: Problem) -> list[int]:
        """The positions of the quantities whose peaks are needed, to be stored or for an outcome."""
        measured = (i for one in problem.measures if one.kind != "at" for i in _positions(problem, one))
        return sorted({*measured, *(self.kept if self.has_peaks else ())})

    def followed_expressions(self, problem: Problem) -> list[Expr]:
        """The observed expressions among those."""
        followed, first, found = set(self.followed(problem)), problem.size, []
        for expression in problem.observed:
            if not followed.isdisjoint(range(first, first := first + size_of([expression]))):
                found.append(expression)
        return found


def stochastic_kernel(chain: Chain, recording: Recording, *, exact: bool) -> Kernel:
    """The kernel of the exact method, or else of the binomial chain."""
    problem = _read_just_after(chain.problem)
    title = f"Simulates by {'the exact method' if exact else 'the binomial chain'}."
    build = Builder(title, flush_subnormals=True, refills=True)
    space = space_of(build, problem)
    space.layouts = (problem.states, chain.moves)
    population = Population(space, chain)
    if recording.takes_over:
        with build.when(build.fresh):
            for i in space.each(chain.size):
                population.states[i] = entry(STARTS, RUN * chain.size + i)
    kind = BinomialChain if not exact else Thinning if chain.reads_time(chain.rates) else Direct
    _Round(population, kind(population), recording).emit()
    return build.finish()


def _read_just_after(problem: Problem) -> Problem:
    """The problem with its conditions read an instant late, so that `t > 50` holds at a stop at 50."""
    late = {problem.time: problem.time + resolution(problem.time)}
    triggers = (
        dataclasses.replace(x, condition=substitute([x.condition], late)[0]) for x in problem.triggers
    )
    latches = (dataclasses.replace(x, condition=substitute([x.condition], late)[0]) for x in problem.latches)
    return dataclasses.replace(problem, triggers=tuple(triggers), latches=tuple(latches))


def _positions(problem: Problem, measure: Measure) -> range:
    """Those of the values that a measure is of, among the quantities."""
    first = problem.size + size_of(problem.observed[: measure.observed])
    return range(first, first + size_of([measure.state]))


class _Waiting:
    """Keeps the lanes of a binomial chain at the same phase of their epidemics, by starting runs together.

    A step costs what its dearest lane does: a large mean needs rejection, and a small one inversion. So a
    lane whose run is over waits until all are, or until it has waited for a fraction of the steps it took.
    """

    def __init__(self, population: Population, is_over: Callable[[], Expr]) -> None:
        self._build, self._is_over = population.build, is_over
        self._patience = population.carried("patience")  # in steps

    def ends_round(self, has_stopped: Expr) -> Expr:
        return where(self._is_over(), self._patience.get() <= 0, has_stopped)

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        """Limits a step to the lanes that have a run under way."""
        self._patience.set(self._patience.get() + where(self._is_over(), -1, _PATIENCE))
        with self._build.only(~self._is_over()):
            yield

    def released(self) -> Expr:
        """The lanes that take new runs now: all that wait, or none."""
        goes = self._build.variable("goes", ONE)
        for decides, verdict in ((~self._is_over(), 0), (self._is_over() & (self._patience.get() <= 0), 1)):
            with self._build.when(decides):
                goes.set(verdict, masked=False)
        return self._is_over() & goes.get()


class _Round:
    def __init__(self, population: Population, method: Method, recording: Recording) -> None:
        self._population, self._method, self._recording = population, method, recording
        self._space, self._build, problem = population.space, population.build, population.chain.problem
        self._events = Events(population)
        self._schedule = Schedule(self._space, [population.states], self._events, stops_to_read=False)
        self._peaks = Peaks(population, recording.followed(problem))
        # Something may happen at the horizon. The stop is that, or an earlier time at which a value is read.
        # A lane is interrupted when a move has turned a condition.
        self._horizon, self._stop, self._is_interrupted, self._row, self._moves = (
            population.carried(stem) for stem in ("horizon", "stop", "interrupted", "row", "moves")
        )
        self._values = self._build.output_array("values")
        self._observed = recording.followed_expressions(problem)
        # The exact method stops wherever one of these switches in time. The chain reads them once a step.
        self._switching = (*problem.rates, *problem.conditions, *self._observed) if method.is_exact else ()

    def emit(self) -> None:
        population, build, stop = self._population, self._build, self._stop.get()
        latest, horizon = stop + resolution(stop), self._horizon.get()
        all_under_way = build.variable("all_under_way", 1)

        waiting = None if self._method.is_exact else _Waiting(population, self._is_over)

        def has_stopped() -> Expr:
            is_due = (population.due.get() <= latest) & (self._moves.get() < WORK_LIMIT)
            return ~is_due | self._is_interrupted.get()

        with build.repeat(INF):
            with build.when(waiting.ends_round(has_stopped()) if waiting else has_stopped()):
                all_under_way.set(0, masked=False)
            build.break_unless(all_under_way.get())
            # Every lane with a run moves. The others may too, unless their garbage could keep a loop going.
            has_loops = type(self._method) is not Direct or population.chain.reads_time(
                self._space.problem.rates
            )
            with waiting.step() if waiting else contextlib.nullcontext() if has_loops else build.unmasked():
                self._move(horizon)
        with build.when(has_stopped() & ~self._is_over() if waiting else has_stopped()):
            self._arrive(stop, latest)
            self._record()
            with build.when(self._is_over()):
                self._conclude()
            with build.when(~self._is_over() & equal(population.fault.get(), 0)):
                self._depart()
        build.release(waiting.released() if waiting else self._is_over())

    def _is_over(self) -> Expr:
        return self._row.get() >= TIME_COUNT

    def _move(self, horizon: Expr) -> None:
        population = self._population
        population.wait_until(population.due.get(), exactly=self._method.is_exact)
        if depends(self._observed, self._space.problem.moving):
            self._note_peaks()
        self._method.move(horizon)
        self._moves.set(self._moves.get() + 1)
        self._note_peaks()
        if self._switching and _switches_with_counts(population.chain, self._switching):
            self._is_interrupted.set(1)
        elif self._space.problem.conditions:
            self._is_interrupted.set(self._events.has_turned())

    def _note_peaks(self) -> None:
        now = self._population.clock.get()
        self._peaks.note(now + resolution(now))

    def _arrive(self, stop: Expr, latest: Expr) -> None:
        """Takes the lanes to their stop, and makes the changes that a value recorded there shows."""
        population, due, is_interrupted = (
            self._population,
            self._population.due.get(),
            self._is_interrupted.get(),
        )
        is_negative = population.lowest_rate.get() < 0
        population.fail(differ(due, due), where(is_negative, Fault.NEGATIVE_RATE, Fault.NOT_FINITE))
        population.fail((due <= latest) & (self._moves.get() >= WORK_LIMIT), Fault.MOVE_LIMIT)
        now = where(is_interrupted, population.clock.get(), larger(stop, population.clock.get()))
        population.wait_until(now, exactly=self._method.is_exact)
        if depends(self._observed, self._space.problem.moving):
            self._peaks.note(now)
        self._is_interrupted.set(is_interrupted | (self._horizon.get() <= now + resolution(now)))
        self._events.begin(self._is_interrupted.get())
        self._schedule.before_recording(now)
        population.fail(self._events.is_stuck, Fault.ENDLESS)
        is_exact = self._space.reduce(
            Expr.__and__, ONE, population.chain.size, lambda i: population.states[i] < LARGEST_COUNT
        )
        population.fail(~(self._schedule.is_sound() & is_exact), Fault.NOT_FINITE)
        with self._build.when(self._is_interrupted.get()):
            self._note_peaks()

    def _record(self) -> None:
        """Records each time that a lane has reached; or all that are left, as NaN, after a fault."""
        population, row, kept = self._population, self._row, self._recording.kept
        now, has_failed = population.clock.get(), population.fault.get() > 0

        def is_due() -> Expr:
            return (row.get() < TIME_COUNT) & (
                has_failed | (entry(TIMES, row.get()) <= now + resolution(now))
            )

        with self._build.repeat_while(is_due, INF):
            first = row.get() * len(kept)
            for k, value in quantities(self._space, kept, population.at(entry(TIMES, row.get()))):
                self._values[first + k] = where(has_failed, NAN, value)
            row.set(row.get() + 1)

    def _depart(self) -> None:
        """Makes the changes that follow a record, and finds the next stop."""
        population, schedule, now = self._population, self._schedule, self._population.clock.get()
        schedule.after_recording(now)
        with self._build.when(self._is_interrupted.get()):
            self._note_peaks()
            horizon = schedule.next_time(END)
            self._method.restart(horizon, self._events.has_changed.get())
            self._events.has_changed.set(0)
            self._horizon.set(self._next_switch(now, horizon))
            self._is_interrupted.set(self._events.has_turned())
        horizon, reading = (
            self._horizon.get(),
            smaller(schedule.next_reading(), entry(TIMES, self._row.get())),
        )
        self._stop.set(where(horizon <= reading + resolution(reading), horizon, reading))
        with self._build.only(self._events.is_stuck | (population.fault.get() > 0)):
            self._is_interrupted.set(1)

    def _next_switch(self, now: Expr, latest: Expr) -> Expr:
        """The time at which an integrand, a condition or a followed value next switches, or `latest`."""
        population, chain = self._population, self._population.chain
        if not chain.reads_time(self._switching):
            return latest
        landmarks = chain.reads_time(chain.problem.rates)
        segment = Segment(chain.problem, self._switching, now, population.at(now).states, landmarks=landmarks)
        if _switches_with_counts(chain, self._switching):
            latest = smaller(population.due.get(), latest)
        end = segment.end(self._space, latest, self._build.variable("search", ZERO))
        return smaller(larger(end, now + resolution(now)), latest)

    def _conclude(self) -> None:
        population, space, build, peaks = self._population, self._space, self._build, self._peaks
        problem, has_failed = space.problem, population.fault.get() > 0
        build.output("fault", [population.fault.get()])
        build.output("moves", [self._moves.get()])
        if isinstance(self._method, BinomialChain):
            build.output("fastest", [self._method.fastest.get()])
        if self._recording.has_peaks:
            rows = [peaks.positions.index(position) for position in self._recording.kept]
            for name, found in (("peak", peaks.heights), ("peak_time", peaks.times)):
                output = build.output_array(name, len(rows))
                for k, row in space.numbered(rows):
                    output[k] = where(has_failed | equal(peaks.heights[row], -INF), NAN, found[row])
        for measure in (one for one in problem.measures if one.kind != "at"):
            first = peaks.positions.index(_positions(problem, measure)[0])
            for k, position in space.numbered(problem.positions_of(measure.state)):
                population.states[position] = (peaks.heights if measure.kind == "peak" else peaks.times)[
                    first + k
                ]
        if expressions := [outcome.value for outcome in problem.outcomes]:
            values = space.at(expressions, Moment(END, space.current(population.states)))
            output = build.output_array("outcome", size_of(expressions))
            for k in space.each(size_of(expressions)):
                output[k] = where(has_failed, NAN, values[k])


def _switches_with_counts(chain: Chain, roots: Sequence[Expr]) -> bool:
    """Whether the time of some switch depends on the counts, as that of `I > 100 - t` does."""
    both = dependants(roots, [chain.problem.time]) & dependants(roots, chain.stepped)
    return any(node in both and node.op in NONSMOOTH - {"and", "or", "not"} for node in walk(roots))
