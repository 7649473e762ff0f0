"""The table of methods. A study can name any that is in it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.refilling import RefillingMethod
from sweep_kernels.ode.step_control.adaptive import AdaptiveSteps
from sweep_kernels.ode.step_control.fixed import FixedSteps
from sweep_kernels.ode.step_control.taylor_steps import SeriesSteps
from sweep_kernels.ode.steppers.looped_runge_kutta import LoopedRungeKutta
from sweep_kernels.ode.steppers.rosenbrock import RODAS4
from sweep_kernels.ode.steppers.runge_kutta import CLASSICAL, DORMAND_PRINCE_8, RungeKutta, Tableau
from sweep_kernels.ode.steppers.sparse_rosenbrock import ROS34PW2
from sweep_kernels.ode.steppers.taylor import Taylor

METHODS: dict[str, Method] = {}


def register(method: Method) -> Method:
    METHODS[method.name] = method
    return method


def runge_kutta(name: str, tableau: Tableau) -> Method:
    """An explicit formula with fixed steps, for problems of any size."""
    return Method(name, FixedSteps(), RungeKutta(tableau), LoopedRungeKutta(tableau))


RK4 = register(runge_kutta("rk4", CLASSICAL))
DOP853 = register(runge_kutta("dop853", DORMAND_PRINCE_8))
ROSENBROCK = register(Method("rosenbrock", AdaptiveSteps(), RODAS4, ROS34PW2))
TAYLOR = register(RefillingMethod("taylor", SeriesSteps(), Taylor()))
# What repeats a point that a method's first pass could not vouch for, where that is another kernel.
SECOND_PASSES = {
    TAYLOR: dataclasses.replace(
        TAYLOR, name="taylor with a thorough check", control=SeriesSteps(thorough=True)
    )
}
TAYLOR_WITH_SLIDES = dataclasses.replace(
    TAYLOR, name="taylor with slides", control=SeriesSteps(follows_slides=True)
)


@dataclass(frozen=True)
class Stepping:
    """A method and, unless it is adaptive, its longest step, which is halved within `taper` of either end."""

    method: Method
    step: float | None = None
    taper: float = 0.0

    @classmethod
    def tapered(cls, method: Method, step: float) -> Stepping:
        """The stepping with four half steps at each end, which can cut the error tenfold or more.

        A run starts with its fastest transients, and fast modes remember only the last few steps.
        """
        return cls(method, step, taper=2 * step)
