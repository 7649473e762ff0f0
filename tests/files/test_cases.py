"""Whole studies that were once misread or refused, with their right results."""

import datetime
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from files.published import CASES, no_guesses

import sweep
from sweep.cli import main

SERIES, WINDOW = ("data", "cases"), {"from": datetime.date(2022, 1, 10), "to": datetime.date(2022, 1, 31)}


@pytest.fixture
def study(monkeypatch):
    def study(name, table=(), **more):
        monkeypatch.chdir((CASES / name).parent)
        written = own = tomllib.loads((CASES / f"{name}.toml").read_text())
        for key in table:
            own = own[key]
        own.update(more)
        return sweep.Study(**written)

    return study


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("name", "table", "more", "expected"),
    [
        ("long_series/study", SERIES, {"where": {"place": "North"}}, -17.12),
        ("rows_outside_run/study", SERIES, WINDOW, -17.12),
        ("date_beside_year/study", (), {}, -17.12),
        ("absent_dates/study", SERIES, {"interval": 1}, -59.44),
        ("absent_dates/right", (), {}, -59.44),
        ("long_series/indexed", (), {}, -32.85),
        ("year_and_week_columns/study", SERIES, {"weeks": "mmwr"}, -54.48),
        ("replicates/study", ("data", "level"), {"replicates": True}, 0.19886),
        ("replicates/errors", (), {}, 0.23156),
    ],
)
def test_the_log_likelihood(study, name, table, more, expected):
    with no_guesses():
        found = study(name, table, **more).run()["log_likelihood"].item()
    assert found == pytest.approx(expected, abs=0.006 if abs(expected) > 1 else 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "table", "more", "expected"),
    [
        (
            "contact_columns/study",
            ("model", "parameters", "C[a, b]"),
            {"label_columns": ["participant_age", "contact_age"]},
            [14, 11],
        ),
        ("population_row/study", (), {}, [410, 520, 130]),
        ("population_row/one", (), {}, [410, 520, 130]),
        ("r_data_frame/study", (), {}, [12, 15, 18]),
        ("two_line_cell/study", (), {}, [20, 60]),
    ],
)
def test_the_arrays(study, name, table, more, expected):
    with no_guesses():
        assert study(name, table, **more).run()["final"].values.ravel().tolist() == expected


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("total_first/study", "line 2.*labelled 'Total', so it may only sum up"),
        ("long_series/study", "(?s)'place' tells them apart.*where = { place = \"North\" }"),
        ("rows_outside_run/study", "from = 2022-01-10 and to = 2022-01-31"),
        ("replicates/study", "replicates = true"),
        ("negative_count_column/study", "line 3.*column 'fresh'.*cannot be negative"),
        ("year_and_week_columns/advised", r'time_column = \["YEAR", "WEEK"\]'),
    ],
)
def test_what_is_refused_names_its_remedy(study, name, message):
    with pytest.raises(sweep.InputError, match=message):
        study(name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (
            "absent_dates",
            "to 2022-01-27, since there is no row between. If each count covers 1, add interval = 1",
        ),
        ("contact_columns", "'contact_age' as the index a and 'participant_age' as the index b"),
        ("year_week_as_month", "weeks are read as ISO weeks"),
    ],
)
def test_a_guess_is_reported(name, message, capsys):
    assert main(["show", str(CASES / name / "study.toml")]) == 0
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_command_gives_a_warning_once_for_all_scenarios(tmp_path, capsys):
    shutil.copytree(CASES / "absent_dates", tmp_path, dirs_exist_ok=True)
    text = Path("study.toml").read_text()
    Path("study.toml").write_text(f'scenario = ["a", "b"]\nscenarios = {{ a = {{}}, b = {{}} }}\n{text}')
    assert main(["run", "study.toml", "-o", "out.zarr"]) == 0
    assert capsys.readouterr().err.count("add interval = 1") == 1


def test_a_week_is_no_end_time(study):
    with pytest.raises(sweep.InputError, match="is a week, where one moment is needed"):
        study("week_label_shift/study", ("solver",), t_end="2022-W10")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ISO weeks")
def test_a_year_and_a_number_under_a_weekly_heading_are_weeks(study):
    outcomes = study("year_week_as_month/study").run()["outcome"].values.ravel()
    np.testing.assert_allclose(outcomes, [35, 101], rtol=1e-4)
    assert np.isfinite(study("year_week_as_month/long").run()["log_likelihood"].item())


@pytest.mark.slow
def test_weekly_counts_give_the_fit_of_their_own_weeks(study):
    right, labelled, whole = (
        study(f"week_label_shift/{name}").fit() for name in ("right", "study", "from_w01")
    )
    for name in ("beta", "seed"):
        np.testing.assert_array_equal(labelled[name], right[name])
    assert np.median(labelled["beta"]) == pytest.approx(0.356, abs=0.005)
    assert np.median(labelled["seed"]) == pytest.approx(33, rel=0.1)
    assert np.median(whole["beta"]) == pytest.approx(0.35, abs=0.02)


def test_show_prints_what_each_file_was_read_as(capsys):
    for name in ("week_label_shift/study", "population_row/study", "long_series/study"):
        assert main(["show", str(CASES / f"{name}.toml")]) == 0
    printed = capsys.readouterr()
    weekly = np.loadtxt(CASES / "week_label_shift/weeks.csv", delimiter=",", skiprows=1, usecols=1)
    for line in (
        "columns: times in 'week'; values in 'cases'",
        "first: 469 from 2022-01-10 to 2022-01-17 (t = 7 to 14)",
        f"last: {weekly[-1]:g} from 2022-03-07 to 2022-03-14 (t = 63 to 70)",
        f"9 observations, total {weekly.sum():g}",
        "line 2, under the labels of age",
        "3 values, total 1060",
    ):
        assert f"\n  {line}\n" in printed.out
    assert "cannot be run as it is" in printed.err
