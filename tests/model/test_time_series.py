"""Tables over time are read by what their headings say, and refused where that is ambiguous."""

import datetime
import io
import tomllib
import zipfile

import numpy as np
import openpyxl
import pytest

from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.model.time_series import read_series
from sweep.model.writing import to_toml
from sweep.text.document import Document

MODEL = {"time_unit": "day", "start_date": "2020-03-01", "observe": {"now": "cases"}}
DAYS = [datetime.date(2020, 3, day) for day in (1, 8, 15)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        system = load_system(MODEL | {"tables": {"cases": {"file": "x.csv", **options}}}, tmp_path)
        assert load_system(tomllib.loads(to_toml(system))).tables == system.tables
        return system.tables["cases"].times, system.tables["cases"].values

    return read


def dated(form):
    return "when,n\n" + "".join(
        f'"{day:{form}}",{value}\n' for day, value in zip(DAYS, (1, 2, 4), strict=True)
    )


@pytest.mark.parametrize(
    "content",
    [
        "week,cases\n0,1\n1,2\n2,4\n",
        "n,Weeks\n1,0\n2,1\n4,2\n",
        "Time (hours),other,cases\n0,9,1\n168,9,2\n336,9,4\n",
        "weeks_since_start,n\n0,1\n1,2\n2,4\n",
        "t [d],n\n0,1\n7,2\n14,4\n",
        "n,reported\n1,2020-03-01\n2,2020-03-08\n4,2020-03-15\n",
        "day,cases\n14,4\n7,2\n0,1\n",
        *map(dated, ["%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%d%b%Y"]),
        *map(dated, ["%B %d, %Y", "%a, %d %b %Y", "%m/%d/%Y 12:00:00 AM"]),
        "Region,Lat,3/1/20,3/8/20,3/15/20\nNorth,1.5,0,0,1\ncases,2.5,1,2,4\n",
        "X3.1.20,X3.8.20,X3.15.20\n1,2,4\n",
        "week,0,1,2\nreported,1,2,4\n",
    ],
    ids=lambda _: "",
)
def test_the_same_series_is_read_from_each_form(read, content):
    assert read(content) == ((0, 7, 14), (1, 2, 4))


def test_a_stated_unit_wins_over_the_heading_and_months_and_weeks_begin_on_their_first_day(read):
    assert read("week,cases\n0,1\n7,2\n", time_unit="days")[0] == (0, 7)
    assert read("month,cases\nMarch 2020,1\n2020-04,2\n2020-W15,3\n")[0] == (0, 31, 36)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,cases\n01/03/20,1\n02/03/20,2\n", "1 March 2020 or 3 January 2020"),
        ("date,cases\n20/03/19,1\n20/04/19,2\n", "20 March 2019 or 19 March 2020"),
        ("date,cases\n13/03/2020,1\n03/14/2020,2\n", "line 3.*with the day first"),
        ("date,cases\nMar-20,1\nApr-20,2\n", "not a number"),
        ("date,cases\n2020-03-01,1\n7,2\n", "line 3.*not a date"),
        ("Region,3/13/20,3/14/20\nNorth,0,1\nSouth,1,2\n", "'North', 'South'"),
        ("Region,3/13/20,3/14/20\ncases,0,x\n", "line 2, column 3"),
    ],
    ids=lambda _: "",
)
def test_what_is_ambiguous_is_asked(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def workbook_with_formula(saved):
    """Its third value is a formula. Excel saves the value "" as text with no content."""
    book, plain, patched = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["day", "cases"], [0, 1], [7, 2], [14, '=IF(TRUE,"",1)']):
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(patched, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b'<c r="B4">', b'<c r="B4" t="str">' if saved else b'<c r="B4">')
            )
    return patched.getvalue()


def test_gaps_are_empty_cells_and_formulas_that_give_nothing_but_not_unsaved_ones(tmp_path):
    def values(content):
        (tmp_path / "x").write_bytes(content)
        series = read_series(Document({"file": "x"}), (), Document(MODEL), tmp_path, "cases", gaps=True)
        return series.file.headed("cases").numbers(np.arange(3))

    for content in (
        b"day,cases\n0,1\n7,2\n14,\n",
        b"day,cases\n0,1\n7,2\n14,NA\n",
        workbook_with_formula(True),
    ):
        np.testing.assert_array_equal(values(content), [1, 2, np.nan])
    with pytest.raises(InputError, match="unsaved formula"):
        values(workbook_with_formula(False))
