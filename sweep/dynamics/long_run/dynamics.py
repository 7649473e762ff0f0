"""A reduced model evaluated at many points: its start, rates, time scales and integrator."""

from __future__ import annotations

import functools

import numpy as np

from sweep.dynamics.long_run.forcing import common_period
from sweep.dynamics.long_run.reduced import ReducedModel
from sweep.model.system import TIME
from sweep_kernels import Flags, Floats, Values
from sweep_kernels.codegen import Formula, MatrixFormula, named
from sweep_kernels.ode import Propagator
from sweep_kernels.symbolic import SAFETY, ZERO, Expr, Rounding, jacobian

_LOCAL_SHARE = 1e-4  # of the tolerance, for each step
_SLOWEST_SHARE = 1e-7  # of the fastest rate; a slower one is taken for terms that cancel


@functools.lru_cache(maxsize=32)
def dynamics_of(
    model: ReducedModel, infected: tuple[Expr, ...], time_unit: float, tolerance: float
) -> Dynamics:
    return Dynamics(model, infected, time_unit, tolerance)


class Dynamics:
    """States have the shape (state, point). `time_unit` is any time of the order of the forcing's period."""

    def __init__(
        self, model: ReducedModel, infected: tuple[Expr, ...], time_unit: float, tolerance: float
    ) -> None:
        self._model, problem = model, model.problem
        self.is_forced = model.is_forced
        self.is_signed = np.array([i in problem.signed for i in range(len(problem.states))])
        self._is_infected = np.array([state in infected for state in problem.states])
        self.propagator = Propagator(problem, model.is_forced, time_unit, _LOCAL_SHARE * min(tolerance, 1e-5))
        self.observed_count = len(problem.observed)
        self.is_remainder = np.array([i in model.remainders for i in range(len(problem.observed))])
        self._start = Formula(start=problem.initial, first=[ZERO, *(jump.at for jump in problem.jumps)])
        self._rates = Formula(rates=problem.rates)
        self._noise = Formula(noise=list(map(Rounding().error, problem.rates)))
        self._jacobian = MatrixFormula(slopes=jacobian(problem.rates, problem.states))
        self._observed = Formula(observed=problem.observed)

    def _at(self, inputs: Values, states: Floats, time: Floats | float = 0.0) -> tuple[Values, int]:
        return {**inputs, **named(self._model.problem.states, states), TIME.value: time}, states.shape[1]

    def start(self, inputs: Values, count: int) -> Floats:
        return self._start(inputs, count)["start"].copy()

    def last_start(self, inputs: Values, count: int) -> Floats:
        """The time from which every event has begun to repeat."""
        return self._start(inputs, count)["first"].max(axis=0)

    def forcing_period(self, inputs: Values, count: int) -> Floats:
        return common_period(self._model.periods, inputs, count) if self.is_forced else np.full(count, np.inf)

    def rates(self, inputs: Values, states: Floats) -> Floats:
        return self._rates(*self._at(inputs, states))["rates"]

    def jacobians(self, inputs: Values, states: Floats) -> Floats:
        """With shape (point, rate, state)."""
        return self._jacobian(*self._at(inputs, states))["slopes"]

    def observed(self, inputs: Values, states: Floats, time: Floats | float = 0.0) -> Floats:
        """Every state of the whole model, and then its observed expressions."""
        return self._observed(*self._at(inputs, states, time))["observed"]

    def is_at_rest(self, inputs: Values, states: Floats) -> Flags:
        """Whether every rate is zero, to rounding."""
        noise = self._noise(*self._at(inputs, states))["noise"]
        return np.asarray((np.abs(self.rates(inputs, states)) <= 100 * SAFETY * noise).all(axis=0))

    def time_scales(self, inputs: Values, states: Floats) -> tuple[Floats, Floats]:
        """The shortest time scale at the start, and the longest stay in a state with or without infection."""
        healthy = np.where(self._is_infected[:, None], 0, states)
        matrices = np.nan_to_num([np.abs(self.jacobians(inputs, x)) for x in (states, healthy)], posinf=0)
        fastest = np.sqrt(matrices[0] * matrices[0].swapaxes(1, 2)).max(axis=(1, 2))
        fastest[fastest == 0] = 1
        leaving = np.hstack(list(np.diagonal(matrices, axis1=2, axis2=3))).T
        slowest = np.where(leaving > _SLOWEST_SHARE * fastest, leaving, fastest).min(axis=0)
        return 1 / fastest, 1 / slowest
