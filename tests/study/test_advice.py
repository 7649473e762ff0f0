"""What a summary says of causes, of peaks at the end of the run, and of input with no effect."""

import numpy as np
import pytest

import sweep
from sweep.records.stage import CAUSE
from sweep.study.summary import summarise
from sweep_kernels.ode.conclusion import Cause


def words_of(result):
    return " ".join(summarise(result).split())


def test_the_stored_causes_begin_with_the_integrators():
    assert CAUSE.flags[: len(Cause)] == tuple(cause.name.lower() for cause in Cause)


def test_peaks_at_the_end_are_counted_but_for_running_totals():
    # I is still rising at day 30 where beta*S stays above gamma, and peaks at 0 where it starts below.
    rates = [0.00005, 0.00015, 0.0002, 0.001]
    result = sweep.Study("sir", vary={"beta": rates}, record=["final", "peak"], solver={"t_end": 30}).run()
    rising = (result["beta"] * result["final"].sel(state="S") > 0.1).values
    assert rising.tolist() == [False, True, True, False]
    assert words_of(result).endswith("so the true peak may come later: I at 2 points")
    assert "t_end, so" not in words_of(result.isel(beta=[0, 3]))


def test_each_cause_of_a_flag_has_its_own_count_and_advice():
    model = {"parameters": {"a": 1, "w": 1}, "initial": {"y": 1, "z": 0}, "signed": ["z"]}
    model["equations"] = {"y": "-sqrt(a)*y", "z": "cos(w*t) - z"}
    points = {"a": [1, -1, -1, 1], "w": [1, 1, 1, 1e4]}
    solver = {"t_end": 10, "method": "rosenbrock", "max_steps": 500}
    with pytest.warns(sweep.SweepWarning, match=r"At 2 points \(not_finite\): The solution blew up"):
        result = sweep.Study(model, table=points, record="final", solver=solver).run()
    assert np.take(CAUSE.flags, result["cause"]).tolist() == [
        "none",
        "not_finite",
        "not_finite",
        "step_limit",
    ]
    assert "At 1 point (step_limit): They ran out of steps" in words_of(result)
    assert "The solution blew up, met 0/0 or ran out of steps" in words_of(result.drop_vars("cause"))


def test_a_table_that_misses_the_run_gets_a_note():
    model = {
        "initial": {"y": 1},
        "equations": {"y": "-r*y"},
        "tables": {"r": {"times": [50, 60], "values": [1, 2]}},
    }
    with pytest.warns(sweep.SweepWarning, match="'r'"):
        result = sweep.Study(model, record="final", solver={"t_end": 1}).run()
    assert len(result.attrs["notes"]) == 1
