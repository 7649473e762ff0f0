"""The changes of one trigger that have been set off and are not yet made."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sweep_kernels.codegen.builder import Array, Variable
from sweep_kernels.ode.problem import Trigger
from sweep_kernels.ode.state_space.base import StateSpace, Vector
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, smaller
from sweep_kernels.symbolic.indexing import size_of

MOST_WAITING = 64
_DUE, _LAG, _VALUES = range(3)  # the rows of a slot


class WaitingChanges:
    """Slots in memory, each with a time, the lag of the check, and any values worked out in advance."""

    def __init__(self, space: StateSpace, trigger: Trigger, solutions: int) -> None:
        self._space, self._build = space, space.build
        self._size = size_of(state for state, _ in trigger.changes) if trigger.values_from_trigger else 0
        self._width = _VALUES + solutions * self._size
        self._depth = MOST_WAITING if trigger.delay is not None else 2
        self._rows = space.build.scratch(self._depth * self._width)
        self._used = Variable(space.build.carried("used", [ZERO]))  # no slot from this one on is taken
        self._next = space.build.carried("due", [INF, ZERO])

    @property
    def due(self) -> Expr:
        """The earliest time, or infinity."""
        return self._next[_DUE]

    @property
    def lag(self) -> Expr:
        return self._next[_LAG]

    def add(self, due: Expr, lag: Expr, values: Sequence[Vector]) -> Expr:
        """Takes a change, with each solution's values if they are kept. Gives whether there was no room."""
        build, used = self._build, self._used.get()
        homeless = build.variable("homeless", ONE)
        with build.repeat(where(build.active, smaller(used + 1, self._depth), 0)) as slot:
            rows = self._rows.from_row(slot * self._width)
            with build.when(homeless.get() & ((slot >= used) | equal(rows[_DUE], INF))):
                rows.write(0, [due, lag])
                for number, vector in enumerate(values):
                    for i in self._space.each(self._size):
                        rows[_VALUES + number * self._size + i] = vector[i]
                self._used.set(where(slot < used, used, slot + 1))
                homeless.set(0)
        with build.only(due < self.due):
            self._next.set([due, lag])
        return homeless.get()

    def take(self, solutions: int) -> list[Vector]:
        """Removes the earliest change, and gives each solution's kept values."""
        build, due = self._build, self.due
        taken, wanted = build.scratch(max(solutions * self._size, 1)), build.variable("wanted", ONE)
        self._next.set([INF, ZERO])
        for rows in self._slots():
            with build.when(wanted.get() & equal(rows[_DUE], due)):
                for i in self._space.each(solutions * self._size):
                    taken[i] = rows[_VALUES + i]
                rows[_DUE] = INF
                wanted.set(0)
            with build.only(rows[_DUE] < self.due):
                self._next.set(rows.read(0, 2))
        return [taken.from_row(number * self._size) for number in range(solutions)]

    def clear(self) -> None:
        self._used.set(0)
        self._next.set([INF, ZERO])

    def _slots(self) -> Iterator[Array]:
        build, used = self._build, self._used.get()
        with build.repeat(where(build.active, used, 0)) as slot, build.only(slot < used):
            yield self._rows.from_row(slot * self._width)
