"""The kernel that improves the controls of each lane on its mesh, until they are optimal there.

It is the spectral projected gradient method of Birgin, Martinez and Raydan (2000), with the gradient from one
run forwards and back. Distances are weighted by the Hamiltonian's second derivative by each control. A step
of length 1 is then the update of the usual forward-backward sweep. The step of Barzilai and Borwein replaces
that sweep's relaxation, and also serves where the Hamiltonian is linear.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

from sweep_kernels.arrays.system import axes_of
from sweep_kernels.codegen.builder import Array, Number, Variable
from sweep_kernels.ode.control.profiles import Controlled, rise_of, value_of
from sweep_kernels.ode.gradient.rules import RuledProblem
from sweep_kernels.ode.gradient.run import AdjointRun
from sweep_kernels.ode.gradient.segments import SmoothRates
from sweep_kernels.ode.gradient.tape import OPEN_SIZE, TapedKernel, Vectors
from sweep_kernels.simulation.problem import END, LOCAL_TOLERANCE, TINY
from sweep_kernels.simulation.state_space.base import Position, Vector
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, symbol, table, where
from sweep_kernels.symbolic.functions import entry, is_finite, larger, smaller
from sweep_kernels.symbolic.indexing import element, size_of, tabulate

NODES, LEVELS = table("(nodes)"), table("(levels)")  # the arrays of `Profiles`
POINT = symbol("(point)")  # the row of those arrays
CELLS = symbol("(cells)")
ITERATIONS = symbol("(most iterations)")
THRESHOLD = symbol("(threshold)")  # on the residual: the mean change of the levels in a step of length 1
SCALE = symbol("(scale)")  # the usual size of the Hamiltonian's slope by a level; 0 to take it from the start
REPORTS = symbol("(reports)")  # whether to write the controls and costates at each cell's start

# Curvatures, in units of the scale. A step assumes at least the first. Below the second a control counts as
# linear, and the Hamiltonian alone does not say where it lies.
_LEAST_CURVATURE, _LINEAR = 0.03, 0.003
_NOISE = 1e-9  # of the scale: a smaller slope has no sign
# Of the run. A shorter cell lies at a switch, where the slope of a linear control is as small as the cell.
# The residual allows for that, or iterations would stop with the control between its bounds.
_SHORT_CELL = 3e-4
_MEMORY = 5  # a step is taken if it betters the worst of so many values before it
_FIRST_STEP = 1 / 16  # of the run
_SHORTEST, _LONGEST = 1e-8, 1e8


def rows_of_a_cell(controls: int) -> int:
    return 4 + 10 * controls


class _Cell:
    """One cell's rows. `kept` and `trial` hold the levels at both ends, their gradient and the curvature."""

    def __init__(self, rows: Array, number: Expr, controls: int) -> None:
        rows = rows.from_row(number * rows_of_a_cell(controls))
        self.times, self.gain, self.corner = rows, rows.from_row(2), rows.from_row(3)
        self.kept, self.trial = rows.from_row(4), rows.from_row(4 + 5 * controls)


def control_kernel(controlled: Controlled, ruled: RuledProblem, reported: Sequence[int]) -> TapedKernel:
    """A kernel with these outputs. `reported` are the positions of the states whose costates are wanted.

    value       the objective
    levels      the improved levels
    residual    how far they are from a stationary point on this mesh
    gains       for each cell, how much lower the Hamiltonian could be if a control were free at each instant
    corners     for each cell, a time within it at which a control meets a bound, or NaN
    misplaced   the fraction of the run in which a linear control may be on the wrong bound
    scale       as `SCALE`
    control     with `REPORTS`, the controls at each cell's start
    costate     likewise, and last those at the end
    """
    return _Writer(controlled, ruled, reported).finish()


class _Writer:
    def __init__(self, controlled: Controlled, ruled: RuledProblem, reported: Sequence[int]) -> None:
        self._controlled, self._ruled, self._reported = controlled, ruled, reported
        self._smooth, self._size = SmoothRates(ruled), size_of(controlled.controls)
        self._vectors = vectors = Vectors(
            "Finds the controls that minimise an outcome.", ruled.problem, refills=True
        )
        self._build = build = vectors.build
        self._rows = build.scratch(OPEN_SIZE)
        self._low, self._span = (vectors.values(one, {}, {}) for one in (controlled.low, controlled.span))
        self._scale, self._misplaced = (
            Variable(build.carried("scale", [SCALE])),
            build.variable("misplaced", ZERO),
        )
        # The time at which the way back last looked at the controls, and the levels that it wanted there.
        self._later, self._wanted = build.variable("later", ZERO), vectors.variable("wanted", self._size)
        self._control, self._costate = build.output_array("control"), build.output_array("costate")

    def finish(self) -> TapedKernel:
        """One round is one iteration, after which a lane that is done takes the next point."""
        build, size, span = self._build, self._size, self._span
        with build.when(build.fresh):
            self._load()
        recent = build.carried("recent", [-INF] * _MEMORY)
        value, length, count = (
            Variable(build.carried(*one)) for one in (("value", [NAN]), ("length", [1]), ("count", [0]))
        )
        run = AdjointRun(self._vectors, self._ruled, self._smooth, first_step=_FIRST_STEP)
        found = self._forward(run)
        is_full, is_first = ~run.tape.has_room(), count.get() < 1
        with run.turning_back():
            self._backward(run)
        natural, is_sound = self._secant_length()
        is_sound &= self._vectors.reduce(Expr.__and__, ONE, size, lambda j: (span[j] >= 0) & (span[j] < INF))
        worst = functools.reduce(larger, recent.get())
        is_better = is_sound & is_finite(found) & (is_first | (found <= worst + LOCAL_TOLERANCE * abs(worst)))
        longer = where(is_first, 1, where(natural > 0, natural, 4 * length.get()))
        shorter = smaller(where(natural > 0, natural, INF), 0.3 * length.get())
        length.set(smaller(larger(where(is_better, longer, shorter), _SHORTEST), _LONGEST))
        with build.only(is_better):
            value.set(found)
            recent.set([found, *recent.get()[:-1]])
        residual = self._propose(is_better, length.get())
        count.set(count.get() + 1)
        is_done = is_full | ~is_finite(value.get()) | ~(residual > THRESHOLD) | (count.get() >= ITERATIONS)
        with build.when(is_done):
            with build.repeat(1 - REPORTS):
                self._store()
            results = {"value": where(is_full, NAN, value.get()), "residual": residual, "full": is_full}
            results |= {"scale": self._scale.get(), "misplaced": self._misplaced.get()}
            for name, result in results.items():
                build.output(name, [result])
        build.release(is_done)
        return TapedKernel(build.finish(), run.tape)

    def _cell(self, number: Expr) -> _Cell:
        return _Cell(self._rows, number, self._size)

    def _load(self) -> None:
        with self._build.repeat(CELLS) as number:
            cell, row = self._cell(number), POINT * CELLS + number
            cell.times.write(0, [entry(NODES, row + POINT), entry(NODES, row + POINT + 1), ZERO])
            for k in self._vectors.each(2 * self._size):
                cell.kept[k] = cell.trial[k] = entry(LEVELS, row * (2 * self._size) + k)
                cell.kept[2 * self._size + k] = ZERO

    def _store(self) -> None:
        levels, gains = self._build.output_array("levels"), self._build.output_array("gains")
        corners = self._build.output_array("corners")
        with self._build.repeat(CELLS) as number:
            cell = self._cell(number)
            gains[number], corners[number] = cell.gain[0], cell.corner[0]
            for k in self._vectors.each(2 * self._size):
                levels[number * (2 * self._size) + k] = cell.kept[k]

    def _places(self, states: Sequence[Expr]) -> Iterator[tuple[Position, Position]]:
        return self._vectors.places(self._ruled.problem.states, states)

    def _forward(self, run: AdjointRun) -> Expr:
        """The objective under the trial controls."""
        with self._build.repeat(CELLS) as number:
            self._build.break_unless(run.tape.has_room())
            cell = self._cell(number)
            (start, stop), trial = cell.times.read(0, 2), cell.trial
            for j, position in self._places(self._controlled.controls):
                run.y[position] = value_of(trial[j], self._low[j], self._span[j])
            for j, position in self._places(self._controlled.slopes):
                run.y[position] = rise_of(trial[self._size + j] - trial[j], self._span[j]) * _per(
                    stop - start
                )
            run.forward(stop)
        return run.objective()

    def _backward(self, run: AdjointRun) -> None:
        """Finds the gradient and the curvature of the trial."""
        build, size, costates = self._build, self._size, run.costates
        cells = build.variable("cells", CELLS, Number.SHARED).get()
        self._report_costates(run, cells)
        self._misplaced.set(ZERO)
        with build.repeat(CELLS) as turn:
            cell = self._cell(number := cells - 1 - turn)
            (start, stop), gradient = cell.times.read(0, 2), cell.trial.from_row(2 * size)
            cell.gain[0], cell.corner[0] = ZERO, NAN
            self._later.set(NAN)
            run.backward(functools.partial(self._watch, run, number))
            for j, position in self._places(self._controlled.slopes):
                gradient[size + j], costates[position] = (
                    costates[position] * self._span[j] * _per(stop - start),
                    ZERO,
                )
            for j, position in self._places(self._controlled.controls):
                gradient[j], costates[position] = (
                    costates[position] * self._span[j] - gradient[size + j],
                    ZERO,
                )

    def _watch(
        self,
        run: AdjointRun,
        number: Expr,
        at: Callable[[Sequence[Expr]], Vector],
        weight: Expr,
        *,
        is_start: bool,
    ) -> None:
        """Compares each control with the one that minimises the Hamiltonian at this instant."""
        smooth, controls, size, cell = self._smooth, self._controlled.controls, self._size, self._cell(number)
        slopes = [smooth.adjoint.rates[smooth.problem.states.index(x)] for x in controls]
        ones = (tabulate(ONE, *axes_of(x)) for x in controls)
        bends = [
            directional([slope], {x: one})[0] for slope, x, one in zip(slopes, controls, ones, strict=True)
        ]
        whole = (tabulate(element(x, *axes_of(x)), *axes_of(x)) for x in controls)
        found = at([*whole, *slopes, *bends, smooth.problem.time])
        time = found[3 * size]
        scale = self._scale.get()
        for j in self._vectors.each(size):
            low, span = self._low[j], self._span[j]
            level, slope = (found[j] - low) * _per(span), found[size + j] * span
            bend = found[2 * size + j] * (span * span)
            bend = where((bend > 0) & (bend < INF), bend, 0)
            wish = -slope / (bend + _NOISE * scale + TINY)
            change = _within(wish, level)
            self._note_corner(cell, j, time, level + wish)
            cell.gain[0] = cell.gain[0] - weight * change * (slope + 0.5 * bend * change)
            is_linear = bend <= _LINEAR * scale
            is_misplaced = is_linear & (abs(change) > 1 - 1e-9) & (abs(slope) > _NOISE * scale)
            self._misplaced.set(self._misplaced.get() + where(is_misplaced, weight / (END * size), 0))
            if is_start:
                cell.trial[4 * size + j] = bend
                with self._build.repeat(REPORTS):
                    best = level + where(is_linear, 0, change)
                    self._control[number * size + j] = low + span * where(
                        best < 1e-12, 0, where(best > 1 - 1e-12, 1, best)
                    )
        self._later.set(time)
        if is_start:
            self._report_costates(run, number)

    def _note_corner(self, cell: _Cell, j: Position, time: Expr, wanted: Expr) -> None:
        """Notes the time at which the level that is wanted has passed a bound, since the last look."""
        later = self._wanted[j]
        bound = where(wanted * later < 0, 0, 1)
        corner = time + (self._later.get() - time) * ((bound - wanted) / (later - wanted))
        is_corner = ((wanted - bound) * (later - bound) < 0) & (corner > time)
        cell.corner[0], self._wanted[j] = where(is_corner, corner, cell.corner[0]), wanted

    def _report_costates(self, run: AdjointRun, row: Expr) -> None:
        with self._build.repeat(REPORTS):
            for k, position in self._vectors.numbered(self._reported):
                self._costate[row * len(self._reported) + k] = run.costates[position]

    def _secant_length(self) -> tuple[Expr, Expr]:
        """The step length that the last change of the gradient suggests, and whether that is finite."""
        build, size = self._build, self._size
        sums = build.variables("sums", [ZERO] * 3)
        with build.repeat(CELLS) as number:
            cell = self._cell(number)
            h = cell.times[1] - cell.times[0]
            for j in self._vectors.each(size):
                left, right, first, second = (
                    cell.trial[n * size + j] - cell.kept[n * size + j] for n in range(4)
                )
                square = h * (1 / 3) * (left * left + left * right + right * right)
                terms = (
                    left * first + right * second,
                    square * self._curvature(cell.trial[4 * size + j]),
                    abs(cell.trial[2 * size + j]) + abs(cell.trial[3 * size + j]),
                )
                sums.set([old + new for old, new in zip(sums.get(), terms, strict=True)])
        along, across, magnitude = sums.get()
        self._scale.set(where(self._scale.get() > 0, self._scale.get(), magnitude / (END * size)))
        return across / along, is_finite(magnitude)

    def _curvature(self, bend: Expr) -> Expr:
        return larger(bend, _LEAST_CURVATURE * self._scale.get() + TINY)

    def _propose(self, is_better: Expr, length: Expr) -> Expr:
        """Keeps the trial if it is better, and makes the next. Gives the residual of the kept controls."""
        build, size = self._build, self._size
        distance = build.variable("distance", ZERO)
        with build.repeat(CELLS) as number:
            cell = self._cell(number)
            h, kept = cell.times[1] - cell.times[0], cell.kept
            with build.only(is_better):
                for k in self._vectors.each(5 * size):
                    kept[k] = cell.trial[k]
            for j in self._vectors.each(size):
                left, right, first, second, bend = (kept[n * size + j] for n in range(5))
                reach = -6 / (h * self._curvature(bend))
                is_at_switch = (h < _SHORT_CELL * END) & (bend <= _LINEAR * self._scale.get())
                judged = reach * where(is_at_switch, END / h, 1)
                unit = _projected(left, right, judged * first, judged * second)
                distance.set(distance.get() + h * (abs(unit[0]) + abs(unit[1])))
                step = _projected(left, right, length * reach * first, length * reach * second)
                cell.trial[j], cell.trial[size + j] = left + step[0], right + step[1]
        return distance.get() / (2 * size * END)


def _projected(left: Expr, right: Expr, a: Expr, b: Expr) -> tuple[Expr, Expr]:
    """The changes x and y of a line's ends that minimise x² + xy + y² - ax - by, within the bounds.

    The quadratic is the mean square of the change along the line. Three clippings find its minimum.
    """
    y = _within(0.5 * (b - _within((2 * a - b) * (1 / 3), left)), right)
    return _within(0.5 * (a - y), left), y


def _within(change: Expr, level: Expr) -> Expr:
    """As much of a change as keeps a level between 0 and 1."""
    return smaller(larger(change, -level), 1 - level)


def _per(length: Expr) -> Expr:
    return where(length > 0, 1 / length, 0)
