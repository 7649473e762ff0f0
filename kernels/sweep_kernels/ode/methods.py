"""The table of methods. A study can name any that is in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

from sweep_kernels.ode.integrator import LockstepMethod, Method
from sweep_kernels.ode.refilling import TaylorMethod
from sweep_kernels.ode.step_control.adaptive import AdaptiveSteps
from sweep_kernels.ode.step_control.fixed import FixedSteps
from sweep_kernels.ode.step_control.taylor_steps import TaylorSteps
from sweep_kernels.ode.steppers.looped_runge_kutta import LoopedRungeKutta
from sweep_kernels.ode.steppers.rosenbrock import RODAS4
from sweep_kernels.ode.steppers.runge_kutta import CLASSICAL, DORMAND_PRINCE_8, RungeKutta, Tableau
from sweep_kernels.ode.steppers.sparse_rosenbrock import ROS34PW2
from sweep_kernels.ode.steppers.taylor import TWELVE_TERMS

_Method = TypeVar("_Method", bound=Method)

METHODS: dict[str, Method] = {}


def register(method: _Method) -> _Method:
    METHODS[method.name] = method
    return method


def runge_kutta(name: str, tableau: Tableau) -> Method:
    """An explicit formula with fixed steps, for problems of any size."""
    return LockstepMethod(
        name, FixedSteps(), RungeKutta(tableau), LoopedRungeKutta(tableau), fallback="taylor"
    )


RK4 = register(runge_kutta("rk4", CLASSICAL))
DOP853 = register(runge_kutta("dop853", DORMAND_PRINCE_8))
ROSENBROCK = register(
    LockstepMethod("rosenbrock", AdaptiveSteps(), RODAS4, ROS34PW2, fallback="taylor", usual_steps=150)
)
TAYLOR = register(
    TaylorMethod(
        "taylor",
        TaylorSteps(TWELVE_TERMS),
        fallback="rosenbrock",
        usual_steps=32,
        patience=10,
        later_passes=TaylorMethod("taylor with a thorough check", TaylorSteps(TWELVE_TERMS, thorough=True)),
        for_slides=TaylorMethod("taylor with slides", TaylorSteps(TWELVE_TERMS, follows_slides=True)),
    )
)


@dataclass(frozen=True)
class Stepping:
    """A method with its settings.

    A fixed-step method has a longest `step`, which is halved within `taper` of either end of the run. An
    adaptive method's first pass has `slack` times its usual local tolerance.
    """

    method: Method
    step: float | None = None
    taper: float = 0.0
    slack: float = 1.0

    @classmethod
    def tapered(cls, method: Method, step: float) -> Stepping:
        """The stepping with four half steps at each end, which can cut the error tenfold or more.

        A run starts with its fastest transients, and fast modes remember only the last few steps.
        """
        return cls(method, step, taper=2 * step)
