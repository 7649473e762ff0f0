"""A model's arrays as one graph that can be evaluated and differentiated at many points."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from sweep.errors import InputError
from sweep.model.array_model import array_model
from sweep.model.system import TIME, System
from sweep_kernels import Flags, Floats, Values
from sweep_kernels.arrays import (
    ArrayGraph,
    Arrays,
    Assignment,
    Definition,
    Dependence,
    Transfer,
    element_count,
    evaluate_all,
    flat_positions,
)
from sweep_kernels.symbolic import (
    ZERO,
    Expr,
    array,
    evaluate,
    name_of,
    source_of,
    subscripts_of,
    substitute,
    symbol,
    walk,
)

# The infected states have this value, not 0, so that a corner such as max(I, 0) is seen from inside.
TRACE = 1e-100


class EmptyGroup(InputError):
    """A rate divides by the size of a group that has nobody in it."""


class ModelGraph:
    """The rates, without the fixed parameters that are 0. Only the `varied` inputs may change."""

    def __init__(self, system: System, varied: Collection[str]) -> None:
        self.model = model = array_model(system, varied)
        self.names, self._indexed = system.states, system.indexed
        self.offsets, self.size = model.system.offsets, model.system.size
        self.varied = {system.input_name(name) for name in varied} | model.from_R0.keys()
        self.parameters = [system.indexed.shape(name).source() for name in system.indexed.parameters]
        self.is_infected, self.is_signed = np.zeros((2, self.size), dtype=bool)
        self.is_infected[model.infected] = self.is_signed[model.signed] = True
        if len(model.signed) == self.size:  # as in SBML; the states of an epidemic are counts all the same
            self.is_signed[: model.size] = False
        self.graph = ArrayGraph()
        self._add_formulas()
        self.on_infected = Dependence(self.graph, self.offsets, self.is_infected)
        self.on_states = Dependence(self.graph, self.offsets, np.arange(self.size) < model.size)

    def _add_formulas(self) -> None:
        model, definitions = self.model, self.model.system.definitions
        transfers, given = [*model.system.transfers, *(model.new_infections or ())], model.disease_free or ()
        zeros = {symbol(name): ZERO for name, x in model.inputs.items() if x == 0 and name not in self.varied}
        values = [*(one.value for one in (*definitions, *given)), *(one.rate for one in transfers)]
        values = substitute([*values, *model.from_R0.values()], zeros)
        own = [Definition(one.target, value) for one, value in zip(definitions, values, strict=False)]
        terms = iter(self.graph.add(own, values[len(own) :]))
        self.disease_free = [source_of(self.graph.part(next(terms), subscripts_of(x.target))) for x in given]
        rewritten = [Transfer(one.source, one.target, next(terms)) for one in transfers]
        self.transfers = rewritten[: len(model.system.transfers)]
        self.new_infections = None if model.new_infections is None else rewritten[len(self.transfers) :]
        self.target_R0 = [self.graph.part(term, ()) for term in terms]

    def split(self, targets: Iterable[Expr]) -> tuple[list[Assignment], list[Assignment]]:
        """The assignments that these targets need: those of parameters alone, and the others."""
        changing = {TIME, *self.offsets}
        parts: tuple[list[Assignment], list[Assignment]] = [], []
        for assignment in self.graph.needed(targets):
            changes = not changing.isdisjoint(assignment.sources)
            changing.update([assignment.target] if changes else [])
            parts[changes].append(assignment)
        return parts

    def constants(self, assignments: Sequence[Assignment], inputs: Values) -> Arrays:
        """The inputs, the data and these assignments, which read no state."""
        values = {
            symbol(name): np.reshape(np.asarray(inputs[name], float), (-1, 1)) for name in self.model.inputs
        }
        for source, data in self.model.system.data.items():
            columns = evaluate(data.varied.values(), inputs)
            values[source] = data.values.reshape(1, -1).repeat(max(map(np.size, columns), default=1), axis=0)
            for position, column in zip(data.varied, columns, strict=True):
                values[source][:, position] = column
        return evaluate_all(assignments, values)

    def scattered_inputs(self) -> dict[str, float]:
        """The inputs, with each varied one at an arbitrary value that is not 0."""
        inputs, generator = dict(self.model.inputs), np.random.default_rng(0)
        for name in sorted(self.varied & inputs.keys()):
            inputs[name] = (np.nan_to_num(inputs[name]) or 0.5) * generator.uniform(0.7, 0.9)
        return inputs

    def flat(self, sources: Iterable[Expr], values: Arrays) -> Floats:
        """The values of these arrays side by side, over (point, position)."""
        parts = [values[source] for source in sources]
        count = max(map(len, parts), default=1)
        return np.concatenate(
            [np.broadcast_to(x, (count, x.shape[1])) for x in parts] or [np.empty((1, 0))], 1
        )

    def at(
        self, assignments: Sequence[Assignment], constants: Arrays, state: Floats, time: Floats | float = 0
    ) -> Arrays:
        """The values of the assignments at a flat state."""
        states = self._by_array(np.where(self.is_infected, np.maximum(state, TRACE), state))
        return evaluate_all(assignments, constants | states | {TIME: np.reshape(time, (-1, 1)).astype(float)})

    def is_read_by(self, assignments: Iterable[Assignment]) -> Flags:
        """For each position of the flat state, whether one of the assignments reads its array."""
        read = {source for one in assignments for source in one.sources}
        return np.concatenate([np.full(element_count(x), x in read) for x in self.offsets])

    def _by_array(self, state: Floats) -> Arrays:
        return {x: state[:, first : first + element_count(x)] for x, first in self.offsets.items()}

    def require_defined(self, rates: Sequence[Expr], inputs: Values, state: Floats) -> None:
        """Raises EmptyGroup if a divisor of 0 leaves one of these rates without a value at a flat state."""
        constant, changing = self.split(rates)
        states = self._by_array(state)
        values = evaluate_all(changing, self.constants(constant, inputs) | states | {TIME: np.zeros((1, 1))})
        if all(np.isfinite(values[rate]).all() for rate in rates):
            return
        for one in (one for one in (*constant, *changing) if not np.isfinite(values[one.target]).all()):
            for divisor in (node.args[1] for node in walk([one.term]) if node.op == "div"):
                whole = Assignment(array("(divisor)", one.shape), one.axes, divisor)
                zeros = np.flatnonzero(whole.evaluate(values)[0] == 0)
                if (
                    len(zeros)
                    and not self.on_infected.vanishes(divisor)
                    and (names := self._read(whole, zeros[0]))
                ):
                    raise EmptyGroup(
                        f"Without infection, a rate divides by {' and '.join(names)}, which "
                        f"{'is' if len(names) == 1 else 'come to'} 0: that group is empty.",
                        "Leave the group out, or guard the division, as in I/N if N > 0 else 0.",
                    )

    def _read(self, assignment: Assignment, position: int) -> list[str]:
        """The user's names for what one element of an assignment reads, seen through sums."""
        names = []
        for read in (read for read in assignment.reads if read.op != "index"):
            flat = np.broadcast_to(flat_positions(read, assignment.axes)[0], assignment.shape).flat[position]
            if name := name_of(source_of(read)).partition("(")[0]:
                shape = self._indexed.shape(name)
                names.append(shape.name_at(shape.unravel(int(flat))) if read.args else name)
            elif part := self.graph.assignments.get(source_of(read)):
                names += self._read(part, int(flat) * math.prod(part.shape[len(part.indices) :]))
        return names

    def taken_by_state(self, gradients: Arrays, assignments: Sequence[Assignment], count: int) -> Floats:
        """The gradient by the flat state. It and the gradients of the assignments leave `gradients`."""
        by_state = np.zeros((count, self.size))
        for source, first in self.offsets.items():
            if source in gradients:
                by_state[:, first : first + element_count(source)] = gradients.pop(source)
        for assignment in assignments:
            gradients.pop(assignment.target, None)
        return by_state


def add_gradients(gradients: Arrays, sources: Iterable[Expr], flat: Floats) -> None:
    """Adds a gradient by arrays that lie side by side."""
    first = 0
    for source in sources:
        gradients[source] = gradients.get(source, 0.0) + flat[:, first : first + element_count(source)]
        first += element_count(source)
