"""A recorded quantity and a method are each added in one file: this one."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import registered

import sweep
from sweep.records.record import Computation, Record, Wanted
from sweep.records.stage import Quantity
from sweep.study.summary import summarise
from sweep_kernels.ode import methods
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.integrator import LockstepMethod
from sweep_kernels.ode.step_control.adaptive import AdaptiveSteps
from sweep_kernels.ode.steppers.base import Step
from sweep_kernels.ode.steppers.runge_kutta import Tableau
from sweep_kernels.simulation.problem import LOCAL_TOLERANCE, TINY
from sweep_kernels.simulation.state_space.base import Moment
from sweep_kernels.symbolic.expr import total
from sweep_kernels.symbolic.functions import exp

DECAY = {"parameters": {"k": 1.0, "half_life": 1.0}, "initial": {"y": 2.0}, "equations": {"y": "-k*y"}}
SHARES = {"half": 0.5, "0.1, or a tenth": 0.1}
TIME_TO = Quantity("time_to", "time to a share", ("share",), label="time to fall to {}", summary="values")
LOST = Quantity("lost", "amount lost by the end", summary="range")
NUMBER = Quantity("number", "place in the design", dtype="int64")


@dataclasses.dataclass
class Plain:
    """A stage with no kernel."""

    quantities: list
    compute: object
    coords: dict = dataclasses.field(default_factory=dict)
    attrs: dict = dataclasses.field(default_factory=dict)
    notes: tuple = ()

    def compile(self):
        pass


def fall(points):
    rates = np.broadcast_to(points.inputs["k"], points.count)
    return {
        "time_to": -np.log(list(SHARES.values())) / rates[:, None],
        "lost": points.inputs["y(0)"] - points.results["final"][:, 0],
        "number": np.asarray(points.numbers),
    }


FALL = Record(
    "fall",
    [TIME_TO, LOST, NUMBER],
    Computation(
        lambda setup, names, pilot: Plain([TIME_TO, LOST, NUMBER], fall, {"share": list(SHARES)}), 40
    ),
    refusal=lambda setup: None if setup.solver else sweep.InputError("It needs a run.", "Add one."),
)
RATES = np.linspace(0.5, 2, 9)


@pytest.fixture
def study():
    with registered(FALL):
        yield sweep.Study(
            DECAY, record=["final", "fall"], vary={"k": RATES}, solver={"t_end": 1}, run={"chunk": 4}
        )


def test_a_registered_quantity_is_stored_summarised_exported_and_plotted(study, tmp_path):
    result = study.run(tmp_path / "out.zarr")
    np.testing.assert_allclose(result["time_to"].sel(share="half"), np.log(2) / RATES)
    np.testing.assert_allclose(result["lost"], 2 - 2 * np.exp(-RATES), rtol=1e-4)
    assert result["number"].values.tolist() == list(range(9))
    assert "lost       0.7869 to 1.729" in summarise(sweep.open(tmp_path / "out.zarr"))

    output = "time_to.0.1, or a tenth"
    sweep.export(tmp_path / "out.zarr", tmp_path / "out.csv", variables=[output])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[output], np.log(10) / RATES)

    ax = sweep.plot.response(result, output, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.log(10) / RATES)
    assert ax.get_ylabel() == "time to fall to 0.1, or a tenth"
    assert sweep.indices(result, "time_to.half", method="prcc")["prcc"].item() == pytest.approx(-1)


def test_its_refusal_and_its_variables_are_known_to_a_study(study):
    with pytest.raises(sweep.InputError, match="It needs a run"):
        sweep.Study(DECAY, record="fall")
    with pytest.raises(sweep.InputError, match="Record 'fall'"):
        sweep.Study(DECAY, record="lost")


def test_a_supplied_input_reaches_the_pilot_and_the_later_stages():
    rate = Quantity("rate", "rate that gives the half-life", supplies="k")
    stage = Plain([rate], lambda points: {"rate": np.log(2) / points.inputs["half_life"]})
    record = Record(
        "rate", [rate], Computation(lambda *_: stage, 10), wanted=lambda _: Wanted.ALWAYS, listed=False
    )
    with registered(record):
        solver = {"t_end": 0.01, "method": "rk4"}
        result = sweep.Study(DECAY, record="final", vary={"half_life": [0.005, 0.01]}, solver=solver).run()
    np.testing.assert_allclose(result["final"].sel(state="y"), [0.5, 1], rtol=1e-4)
    assert result.attrs["dt"] < 0.005  # at k = 1, one step would have done


def test_a_registered_method_integrates_with_its_own_order():
    methods.register(methods.runge_kutta("heun", Tableau(2, 3, a=((1,),), b=(0.5, 0.5))))
    try:
        solver = {"t_end": 1, "dt": 0.1, "method": "heun", "check": False}
        result = sweep.Study(DECAY, record="final", vary={"k": RATES}, solver=solver).run()
    finally:
        del methods.METHODS["heun"]
    step = 0.1 * RATES
    np.testing.assert_allclose(result["final"].sel(state="y"), 2 * (1 - step + step**2 / 2) ** 10, rtol=1e-13)


@dataclasses.dataclass(frozen=True)
class Exponential:
    """Steps along each state's own rate of growth, which is exact for decay at any rate."""

    order, stages, richardson_factor = 1, 2, 1

    def step_work(self, problem):
        return 30 * problem.size

    def prepare(self, space, problem):
        def take_step(request):
            time, h, start = request.time, request.length, space.snapshot(request.states)
            first = [h * rate for rate in space.at(problem.rates, Moment(time, start))]
            stop = [y * exp(slope / y) for y, slope in zip(start, first, strict=True)]
            last = [h * rate for rate in space.at(problem.rates, Moment(time + h, stop))]
            error = total(
                abs(b / (z + TINY) - a / y) for a, b, y, z in zip(first, last, start, stop, strict=True)
            )
            return Step(Interpolant(time, h, (start, stop), (first, last)), error / LOCAL_TOLERANCE)

        return take_step


def test_auto_picks_a_registered_adaptive_method_where_it_is_cheapest():
    method = LockstepMethod(
        "exponential", AdaptiveSteps(), Exponential(), fallback="rosenbrock", usual_steps=30
    )
    rates, solver = np.linspace(200, 400, 9), {"t_end": 1, "floor": 0}
    methods.register(method)
    try:
        result = sweep.Study(DECAY, record="final", vary={"k": rates}, solver=solver).run()
    finally:
        del methods.METHODS["exponential"]
    assert result.attrs["method"] == "exponential"
    assert (result["error"] <= 1e-4).all()
    np.testing.assert_allclose(result["final"].sel(state="y"), 2 * np.exp(-rates), rtol=1e-10)
