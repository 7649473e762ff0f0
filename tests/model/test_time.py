"""Events and tables of rates, as files write them."""

import datetime
import json
import tomllib

import integrating
import numpy as np
import pandas as pd
import pytest

import sweep
from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.model.system import TIME
from sweep.model.writing import to_toml
from sweep_kernels.symbolic.graph import evaluate

TIMES = np.array([-1, 0, 5, 10, 15, 20, 99.0])
LINEAR = [1.5, 1.5, 2, 2.5, 1.375, 0.25, 0.25]
DATES = ["2020-02-20", "2020-03-01", "2020-03-11"]


def model(table=None, **more):
    tables = {"tables": {"contact": table}, "observe": {"now": "contact", "lagged": "contact(t - lag)"}}
    dated = {"start_date": datetime.date(2020, 2, 20), "time_unit": "days"}
    return (
        integrating.model({"x": "rate"}, {"x": 0}, {"lag": 5, "rate": 1})
        | dated
        | (tables if table else {})
        | more
    )


def observed(system):
    return evaluate(system.observed.values(), system.inputs() | {TIME.value: TIMES})


@pytest.mark.parametrize(
    "times",
    [[0, "10", 20], np.arange(0, 30, 10), DATES, np.array(DATES, "datetime64[D]"), pd.to_datetime(DATES)],
)
def test_a_table_is_interpolated_and_level_beyond_its_ends(times):
    system = load_system(model({"times": times, "values": np.array([1.5, 2.5, "1/4"], object)}))
    now, lagged = observed(system)
    assert now.tolist() == LINEAR and lagged[2:6].tolist() == LINEAR[1:5]
    assert load_system(json.loads(json.dumps(system.document))).observed == system.observed


def test_steps_hold_each_value_from_its_time_on():
    system = load_system(model({"times": [0, 10, 20], "values": [1, 2, 3], "interpolation": "step"}))
    assert observed(system)[0].tolist() == [1, 1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("time,contact\n0,1.5\n10,2.5\n20,0.25\n", {}),
        ("Tag;Wert\r\n0;1,5\r\n10;2,5\r\n\r\n20;0,25\r\n", {}),
        ("Contacts by day\n\nother,contact,Date\n7,1.5,2020-02-20\n7,2.5,2020-03-01\n7,.25,2020/3/11\n", {}),
        ("date\tc\n20.02.2020\t1.5\n01.03.2020\t2.5\n11.03.2020\t0.25\n", {"day_first": True}),
        (
            "a,b,c\n1.5,0,2/20/2020\n2.5,0,3/1/2020\n.25,0,3/11/2020",
            {"column": "a", "time_column": "c", "day_first": False},
        ),
    ],
)
def test_a_table_in_a_file_becomes_part_of_the_model(tmp_path, content, options):
    (tmp_path / "rates.csv").write_text(content, encoding="utf-8-sig", newline="")
    system = load_system(model({"file": "rates.csv", **options}), tmp_path)
    (tmp_path / "rates.csv").unlink()
    assert observed(system)[0].tolist() == LINEAR
    assert load_system(tomllib.loads(to_toml(system))).observed == system.observed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1.5\n10,2.5\n", "row of headings"),
        ("time,contact\n", "row"),
        ("time,contact\n0,1\n10,\n", "line 3.*empty"),
        ("time,contact\n0,1\n10,2\n10,3\n", "line 4.*does not come after"),
        ("date,contact\n01/03/2020,1\n", "line 2.*day or the month first"),
        ("date,contact\n2020-02-30,1\n", "not a date"),
        ("date,contact\n43881,1\n43891,2\n", "dates as numbers"),
        ("t,Contact,other\n2001,1,0\n2002,2,0\n", "like years"),
        ("time,a,b\n0,1,2\n", "which of the columns"),
        ("time;contact\n0;1.250\n", r"\[tables.contact\]"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, message):
    (tmp_path / "rates.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        load_system(model({"file": "rates.csv"}), tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"table": {"times": DATES, "values": [1, 2, 3]}, "start_date": None}, "start_date = 2020-02-20"),
        ({"table": {"times": DATES, "values": [1, 2, 3]}, "time_unit": ""}, "unit of time"),
        ({"table": {"times": [0, 1], "values": [1]}}, "2 times and 1 values"),
        ({"events": [{"at": "x", "set": {"x": 1}}]}, "cannot depend on the state"),
        ({"events": [{"at": "t > 5", "set": {"x": 1}}]}, "cannot depend on the time"),
        ({"events": [{"at": "1/3/2020", "set": {"x": 1}}]}, "looks like a date"),
        ({"events": [{"at": -1, "set": {"x": 1}}]}, "starts at 0"),
        ({"events": [{"at": 1}]}, "a time and a change"),
        ({"events": [{"at": 1, "set": {"rat": 1}}]}, "Did you mean 'rate'"),
        ({"events": [{"at": 1, "every": "lag - 5", "set": {"x": 1}}]}, "must be positive"),
        ({"events": [{"at": 1, "until": 5, "set": {"x": 1}}]}, "ends a repeat"),
        ({"events": [{"at": "lag", "set": {"lag": "lag + 5"}}]}, "Use `every`"),
        ({"events": {"at": 1, "set": {"x": 1}}}, r"\[\[name\]\]"),
    ],
)
def test_a_mistake_about_time_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        load_system(model(**changes))


def test_events_and_tables_reach_the_integrator():
    events = [
        {"at": "lag", "every": 2, "until": "2020-02-29", "set": {"x": "x + 100"}},  # at 5, 7 and 9
        {"at": datetime.date(2020, 3, 1), "set": {"rate": 2}},
    ]
    table = {"times": DATES, "values": [1.5, 2.5, 0.25]}
    source = load_system(model(table, events=events, equations={"x": "rate*contact"}))
    result = integrating.integrate(tomllib.loads(to_toml(source)), t_end=20, dt=1)
    assert result.final[0, 0] == pytest.approx(300 + 20 + 2 * 13.75, rel=1e-12)


@pytest.mark.parametrize("typed", [datetime.date.fromisoformat, str, np.datetime64])
def test_dates_stand_for_times_in_a_study(typed):
    source = model(equations={"x": "rate*(t >= lag)"})
    solver = {"t_end": typed("2020-03-21"), "times": [typed("2020-03-11")]}
    lags = [typed(date) for date in DATES]
    for vary in (lags, {"from": lags[0], "to": lags[2], "points": 3}, np.array(DATES, "datetime64[D]")):
        result = sweep.Study(source, vary={"lag": vary}, solver=solver, record=["final", "trajectory"]).run()
        assert result["lag"].values.tolist() == [0, 10, 20] and result["time"].values.tolist() == [20]
        np.testing.assert_allclose(result["final"].values[:, 0], [30, 20, 10])


def test_dates_stand_for_times_in_a_model():
    parameters = {"lag": {"value": datetime.date(2020, 3, 1), "about": "since 1999-12-31"}, "rate": 1}
    system = load_system(model(parameters=parameters, observe={"open": "t>=2020-03-06 and t - lag < 9"}))
    dated = load_system(model(events=[{"at": "2020-02-21T12:00 + lag", "set": {"x": 1}}]))
    assert evaluate([dated.events[0].at], dated.inputs()) == [6.5]
    assert system.inputs()["lag"] == 10 and system.parameters["lag"].about == "since 1999-12-31"
    assert observed(system)[0].tolist() == [0, 0, 0, 0, 1, 0, 0]
    assert load_system(tomllib.loads(to_toml(system))).observed == system.observed


@pytest.mark.parametrize("date", ["2020-03-06", "6/3/2020", "06-03-2020", "2020/03/06"])
def test_a_date_is_never_taken_for_arithmetic(date):
    with pytest.raises(InputError, match="date"):
        load_system(model(start_date=None, observe={"open": f"t >= {date}"}))
    with pytest.raises(InputError, match="date"):
        sweep.Study("sir", solver={"t_end": date})
