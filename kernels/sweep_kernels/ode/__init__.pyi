from .control.profiles import (
    IS_HELD as IS_HELD,
    Controlled as Controlled,
    Profiles as Profiles,
    WholeTable as WholeTable,
)
from .control.task import ControlTask as ControlTask, Improved as Improved
from .gradient.rules import NoGradient as NoGradient
from .gradient.task import Differentiated as Differentiated, GradientTask as GradientTask
from .handover import Handover as Handover
from .integrator import Method as Method
from .long_run.propagator import Leg as Leg, LegRequest as LegRequest, Propagator as Propagator
from .method_selection import (
    cheapest_stepping as cheapest_stepping,
    sufficient_stepping as sufficient_stepping,
)
from .methods import METHODS as METHODS, RK4 as RK4, ROSENBROCK as ROSENBROCK, Stepping as Stepping
from .observers.outcomes import MeasuredPeaks as MeasuredPeaks
from .observers.peaks import Peaks as Peaks
from .rescue import solve_and_rescue as solve_and_rescue, stiff_rate as stiff_rate
from .run import Recording as Recording
from .task import Task as Task
