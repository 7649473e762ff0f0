"""The chance of a major outbreak, from the branching process at the disease-free state.

While the infected are few, each acts alone (Whittle 1955; Allen and van den Driessche 2013). One in state i
gives rise to new ones in state j at the rate B[i, j], and itself moves on or leaves at the rates in row i of
V. The chance s[i] that its line never ends is the largest solution of V s = (1 - s) B s. Newton's method
falls to that solution from s = 1 (Esparza, Kiefer and Luttenberger 2010).

B is the F of the next-generation matrix, transposed, with one difference. What an infected state sheds
without loss to itself is a transition for R0, but here it is a birth.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.dynamics.reproduction.disease_free import GIVE_IT
from sweep.dynamics.reproduction.matrix_free.disease_free import DiseaseFreeArrays
from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph
from sweep.dynamics.reproduction.matrix_free.transmission import Transmission
from sweep.errors import InputError
from sweep.model.system import System
from sweep.records.stage import Points, Quantity, Results
from sweep_kernels import Floats, Values, announced
from sweep_kernels.arrays import LinearMap
from sweep_kernels.numerics import SlotMemory, Slots, TooDense, matrix_of

_MOST_STEPS = 100  # at R0 = 1 each halves the distance to 0, and elsewhere a few are enough
_SETTLED, _NEGLIGIBLE = 1e-14, 1e-15  # a step, as a fraction of the chance and by itself
_ROUNDING = 1e-13  # of a rate, relative to the others in its row
_MOST_DENSE = 300  # infected states. Beyond it, one sparse factorisation for each point is quicker
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True)
class OutbreakStage:
    """It is plain data: each process derives the branching process once."""

    system: System
    varied: tuple[str, ...]
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @functools.cached_property
    def _process(self) -> BranchingProcess:
        if isinstance(process := branching_process(self.system, self.varied), InputError):
            raise process
        return process

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_process"}

    def compile(self) -> None:
        self._process(self.system.trial_inputs(), 1)

    def compute(self, points: Points) -> Results:
        found, batch = np.empty((2, points.count)), self._process.batch
        for first in range(0, points.count, batch):
            part = points.take(slice(first, first + batch))
            found[:, first : first + batch] = self._process(part.inputs, part.count)
        return {quantity.name: values for quantity, values in zip(self.quantities, found, strict=True)}


@functools.lru_cache(maxsize=8)
def branching_process(system: System, varied: tuple[str, ...]) -> BranchingProcess | InputError:
    """The process of a model that has an R0, or why it cannot be had."""
    try:
        with np.errstate(all="ignore"), announced("Deriving the branching process"):
            return BranchingProcess(system, varied)
    except TooDense:
        cause = "The states are too densely joined to solve for the chance of an outbreak."
        return InputError(
            cause, f"Simulate it with [stochastic]. If it is the uninfected: {GIVE_IT}", system.place
        )
    except InputError as error:
        return error


class BranchingProcess:
    """Calling it gives the chance of an outbreak at each point, and the error of that."""

    def __init__(self, system: System, varied: Sequence[str]) -> None:
        self._model = model = ModelGraph(system, [name for name in varied if name not in system.from_R0])
        transmission = _transmission(model, are_flows=not system.indexed.equations)
        shed = transmission.shedding(are_flows=not system.indexed.equations)
        births = [*transmission.new, *(one for one in transmission.transitions if one.rate in shed)]
        moves = [one for one in transmission.transitions if one.rate not in shed]
        self._disease_free, self._slots = DiseaseFreeArrays(model, transmission), Slots()
        infected, first = model.model.infected, self._slots.take(model.size)
        inputs = {source: first + offset for source, offset in model.offsets.items()}
        self._parts = []
        for contributions in (births, moves):
            outputs = self._slots.take(model.size) + np.arange(model.size)
            linear = LinearMap(
                model.graph, contributions, lambda _: model.on_infected.tangent, self._slots, inputs, outputs
            )
            self._parts.append(
                (linear, matrix_of(linear.runs, first + infected, outputs[infected], self._slots))
            )
        factors = [factor for linear, _ in self._parts for factor in linear.factors]
        self._changing = model.split(factors)[1]
        self._constant = model.split([*factors, *self._disease_free.sources, *model.model.system.initial])[0]
        self._size = len(infected)
        dense = 4 * self._size**2 if self._size <= _MOST_DENSE else 0
        self.batch = max(_NUMBERS_AT_ONCE // (self._slots.count + dense), 1)

    def __call__(self, inputs: Values, count: int) -> tuple[Floats, Floats]:
        model = self._model
        with np.errstate(all="ignore"):
            constants = model.constants(self._constant, inputs)
            state, state_error = self._disease_free(constants)
            values, memory = model.at(self._changing, constants, state), SlotMemory(self._slots.count, count)
            rates = []
            for linear, matrix in self._parts:
                linear.load(memory, values, count)
                memory.run(matrix.assembly)
                entries = memory.read(matrix.first, len(matrix.rows))
                rates.append(_Rates(self._size, matrix.columns, matrix.rows, entries))
            lasting, errors = _survival(rates[0], rates[1], np.broadcast_to(state_error + _ROUNDING, count))
            start = model.flat(model.model.system.initial, constants)[:, model.model.infected]
            cases = np.broadcast_to(np.rint(start), lasting.shape)
            is_sound = ((np.abs(start - cases) <= 1e-9) & (cases >= 0)).all(axis=1) & np.isfinite(state).all(
                axis=1
            )
            log_ending = np.where(cases > 0, cases * np.log1p(-lasting), 0 * lasting).sum(axis=1)
            slopes = np.where(
                (cases > 0) & (lasting < 1), cases * np.exp(log_ending)[:, None] / (1 - lasting), 0
            )
            chance = np.where(is_sound, 0 - np.expm1(log_ending), np.nan)
            return chance, (slopes * errors).sum(axis=1) + _NEGLIGIBLE * chance


def _transmission(model: ModelGraph, *, are_flows: bool) -> Transmission:
    """The terms as they are inferred. A model's own [new_infections] is read only to settle a doubt.

    It may count a move as new, which gives another R0 but not another process.
    """
    given, model.new_infections = model.new_infections, None
    transmission = Transmission(model)
    if transmission.doubt and not are_flows:
        model.new_infections = given
        transmission = Transmission(model)
        if transmission.doubt:
            raise transmission.doubt
    return transmission


@dataclass(frozen=True)
class _Rates:
    """A sparse matrix at each point: the rate at which one in `rows` adds to the state in `columns`."""

    size: int
    rows: Any
    columns: Any
    values: Floats  # over (point, entry)

    def at(self, points: Any) -> _Rates:
        return _Rates(self.size, self.rows, self.columns, self.values[points])

    def row_sums(self, values: Floats) -> Floats:
        sums = np.zeros((self.size, len(values)))
        np.add.at(sums, self.rows, values.T)
        return sums.T

    def times(self, vectors: Floats) -> Floats:
        return self.row_sums(self.values * vectors[:, self.columns])


def _survival(births: _Rates, moves: _Rates, rate_errors: Floats) -> tuple[Floats, Floats]:
    """Each state's chance of an endless line, and its error, over (point, state). `moves` is minus V."""
    scale = births.row_sums(np.abs(births.values)) + moves.row_sums(np.abs(moves.values))
    noise = _ROUNDING * scale
    is_sound = (births.values >= -noise[:, births.rows]).all(axis=1) & np.isfinite(scale).all(axis=1)
    is_sound &= ((moves.values >= -noise[:, moves.rows]) | (moves.rows == moves.columns)).all(axis=1)
    is_sound &= (moves.row_sums(moves.values) <= noise).all(axis=1)  # no more arrive than leave
    lasting, errors = np.ones(scale.shape), np.zeros(scale.shape)
    going = np.flatnonzero(is_sound)
    for _ in range(_MOST_STEPS):
        if not going.size:
            break
        own, moving, s = births.at(going), moves.at(going), lasting[going]
        born = own.times(s)
        # A state that nobody leaves has a row of zeros, and keeps its chance of 1.
        diagonal = born + np.maximum(1e-3 * noise[going] * s, 1e-300)
        entries = np.concatenate([diagonal, -moving.values, -(1 - s)[:, own.rows] * own.values], axis=1)
        each = np.arange(own.size)
        jacobian = _Rates(
            own.size, np.r_[each, moving.rows, own.rows], np.r_[each, moving.columns, own.columns], entries
        )
        step, sensitivity = _solved(jacobian, [-moving.times(s) - (1 - s) * born, (1 - s) * born])
        lasting[going] = s = np.clip(s - step, 0, s)
        errors[going] = np.abs(step) + np.abs(sensitivity) * rate_errors[going, None]
        going = going[(step > _SETTLED * s + _NEGLIGIBLE).any(axis=1)]
    is_sound[going] = False
    return np.where(is_sound[:, None], np.where(lasting <= errors + _NEGLIGIBLE, 0, lasting), np.nan), errors


def _solved(matrix: _Rates, sides: Sequence[Floats]) -> Floats:
    """The solution at each point for each right side, over (side, point, state); NaN where there is none."""
    size, right = matrix.size, np.stack(sides, axis=-1)
    if size <= _MOST_DENSE:
        dense = np.zeros((size * size, len(right)))
        np.add.at(dense, matrix.rows * size + matrix.columns, matrix.values.T)
        stacked = dense.T.reshape(-1, size, size)
        is_singular = np.linalg.slogdet(stacked).sign == 0
        stacked[is_singular], right[is_singular] = np.eye(size), np.nan
        return np.moveaxis(np.asarray(np.linalg.solve(stacked, right), np.float64), -1, 0)
    from scipy.sparse import csc_array, linalg

    each = (csc_array((values, (matrix.rows, matrix.columns)), (size, size)) for values in matrix.values)
    return np.moveaxis(np.array(list(map(linalg.spsolve, each, right))), -1, 0)
