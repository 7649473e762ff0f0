"""The interval of each count, for every way in which a series is published. Nothing here is integrated."""

import datetime
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files.published import COUNTED, MODEL, PLACES, counts_in, intervals, no_guesses, series_in

import sweep
from sweep.data.observations import column_symbol
from sweep.model.loading import load_system
from sweep.text.periods import period_of
from sweep.text.tables import files

WEEKS = [(7, 14, 5), (14, 21, 6)]
MONTHS = [(29, 57, 5), (57, 88, 6)]
ISO, NORTH = {"weeks": "iso"}, {"where": {"place": "North"}}
WEEKLY = "date,cases\n2021-12-27,1\n2022-01-03,2\n2022-01-10,4\n2022-01-17,5\n2022-01-24,6\n2022-01-31,x\n"
LONG = "date,place,cases\n2022-01-10,South,1\n2022-01-17,North,6\n2022-01-10,North,5\n2022-01-17,South,2\n"
FLU = (
    "AREA,ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,MMWR_WEEKSTARTDATE,MMWR_YEAR,MMWR_WEEK,cases\n"
    "X,2022-01-10,2022,2,2022-01-09,2022,2,5\nX,2022-01-17,2022,3,2022-01-16,2022,3,6\n"
)
ACROSS = "Province,Country,Lat,1/10/22,1/17/22,1/24/22\n,North,1.5,4,9,15\n,South,2.5,0,1,3\n"


def rows(heading, *times):
    return f"{heading},cases\n" + "".join(f"{time},{value}\n" for value, time in enumerate(times, 5))


def day(text):
    return datetime.date.fromisoformat(text)


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (rows("week", "2022-W02", "2022-W03"), {}, WEEKS),
        (rows("when", "2022w2", "2022w3"), {}, WEEKS),
        (rows("week", "W02 2022", "W03 2022"), {"interval": 7}, WEEKS),
        (rows("week", "2022-W02", "2022-W04"), {}, [(7, 14, 5), (21, 28, 6)]),
        (rows("week", "2022-W02", "2022-W03"), {"weeks": "MMWR"}, [(6, 13, 5), (13, 20, 6)]),
        (rows("week", "2022-01-10/2022-01-16", "2022-01-17/2022-01-23"), {}, WEEKS),
        (rows("year_week", "2022-02", "2022-03"), ISO, WEEKS),
        (rows("epiweek", "202202", "202203"), ISO, WEEKS),
        (rows("time", "2022/2", "2022/3"), ISO, WEEKS),
        (rows("month", "2022-02", "2022-03"), {}, MONTHS),
        (rows("date", "February 2022", "Mar-2022"), {}, MONTHS),
        (rows("date", "202202", "202203"), {"time_unit": "month"}, MONTHS),
        (rows("Month,Year", "Feb,2022", "Mar,2022"), {}, MONTHS),
        (rows("quarter", "2022Q2", "Q3 2022"), {}, [(88, 179, 5), (179, 271, 6)]),
        (rows("Year", "2023", "2024"), {}, [(363, 728, 5), (728, 1094, 6)]),
        (rows("MMWR Year,MMWR Week", "2022,2", "2022,3"), {}, [(6, 13, 5), (13, 20, 6)]),
        (rows("a,b", "2022,2", "2022,3"), ISO | {"time_column": ["a", "b"]}, WEEKS),
        (rows("year,week", "2025,53", "2026,1"), {"weeks": "mmwr"}, [(1455, 1462, 5), (1462, 1469, 6)]),
        (rows("week", "2026-W53", "2027-W01"), {}, [(1820, 1827, 5), (1827, 1834, 6)]),
        (FLU, ISO, WEEKS),
        (FLU, {"weeks": "mmwr"}, [(6, 13, 5), (13, 20, 6)]),
        (rows("year,month,day", "2022,1,4", "2022,1,5"), {}, [(0, 1, 5), (1, 2, 6)]),
        (
            rows("dateRep,day,month,year", "13/01/2022,13,1,2022", "14/01/2022,14,1,2022"),
            {"interval": 1},
            [(9, 10, 5), (10, 11, 6)],
        ),
        (rows("year,reported", "2022,2022-01-17", "2022,2022-01-24"), {"interval": 7}, WEEKS),
        (rows("date,year,week", "2022-01-10,2022,2", "2022-01-17,2022,3"), ISO, WEEKS),
        (rows("date", "20220117", "20220124"), {"interval": "1 week"}, WEEKS),
        (rows("start_date,end_date", "2022-01-10,2022-01-16", "2022-01-17,2022-01-23"), {}, WEEKS),
        (rows("start_date,end_date", "2022-01-10,2022-01-17", "2022-01-17,2022-01-24"), {}, WEEKS),
        (rows("Week beginning", "2022-01-10", "2022-01-17"), {}, WEEKS),
        (rows("date", "2022-01-10", "2022-01-17"), {"dated": "start"}, WEEKS),
        (rows("date", "2022-02-01", "2022-03-01"), {"dated": "start"}, MONTHS),
        (rows("date", "2022-03-01", "2022-04-01"), {"interval": "month"}, MONTHS),
        (rows("days since start", 7, 14), {}, [(0, 7, 5), (7, 14, 6)]),
        (rows("t", 7, 14, 35), {"interval": 7}, [(0, 7, 5), (7, 14, 6), (28, 35, 7)]),
        (rows("t", 7, 14, 35), {"interval": "irregular"}, [(0, 7, 5), (7, 14, 6), (14, 35, 7)]),
        (rows("t", 0, 7, 28), {"interval": 7, "dated": "start"}, [(0, 7, 5), (7, 14, 6), (28, 35, 7)]),
        (WEEKLY, {"from": day("2022-01-17"), "to": "2022-01-30"}, WEEKS),
        (WEEKLY, {"from": 14, "to": "3 weeks"}, WEEKS),
        (
            rows("week", "2022-W02", "2022-W03", "2022-W04", "2021-W52"),
            {"from": "2022-W02", "to": "2022-W03"},
            WEEKS,
        ),
        (rows("week", "2022-W02", "2022-W03", "2022-W04"), {"to": day("2022-01-23")}, WEEKS),
        (rows("week", "2022-W02", "2022-W03", "2022-W04"), {"to": day("2022-01-24")}, WEEKS),
        (LONG, NORTH, [(0, 7, 5), (7, 14, 6)]),
        (
            "Weekly report\n\n" + LONG + "Source: made up\n",
            {"where": {"PLACE": "north"}},
            [(0, 7, 5), (7, 14, 6)],
        ),
        (
            "code;t;people;n\n1.0;7;90;5\n2.0;7;80;1\n1.0;14;90;6\n",
            {"where": {"code": [1]}},
            [(0, 7, 5), (7, 14, 6)],
        ),
        (ACROSS, {"where": {"Country": "North"}, "cumulative": True, "from": 8}, WEEKS),
        (
            "Country,Code,2023,2024\nNorth,N,5,6\nSouth,S,1,2\n",
            {"where": {"Code": "N"}},
            [(363, 728, 5), (728, 1094, 6)],
        ),
        ("t,total\n0,0\n7,5\n14,\n21,11\n", {"cumulative": True}, [(0, 7, 5), (7, 21, 6)]),
        ("week,cum\n2022-W01,0\n2022-W02,5\n2022-W03,11\n", {"cumulative": True}, WEEKS),
        ("t,cumulative_cases\n7,5\n14,6\n", {"cumulative": False}, [(0, 7, 5), (7, 14, 6)]),
        ("year,week,n\n2022.0,2.0,5\n2022,3.0E+00,6\nTotal,,11\n", ISO, WEEKS),
        ('t,n\n7,"1,404"\n14,n/a\n', {}, [(0, 7, 1404)]),
        ("t;n\nTotal;1.404\n7;1.404\n", {}, [(0, 7, 1404)]),
        ("t,n\n7,-1\n14,5\n21,6\n", {"skip_negative": True}, WEEKS),
    ],
    ids=lambda _: "",
)
def test_each_count_gets_its_interval_with_no_guess(content, keys, expected):
    with no_guesses():
        assert counts_in(content, **keys) == expected


@pytest.mark.parametrize(
    ("content", "keys", "message", "expected"),
    [
        (rows("year_week", "2022-02", "2022-03"), {}, "ISO weeks.*Monday 2022-01-10.*mmwr", WEEKS),
        (rows("YEAR,WEEK", "2022,2", "2022,3"), {}, "ISO weeks", WEEKS),
        (rows("date", "2022-12", "2022-13"), {}, "ISO weeks", [(77, 84, 5), (84, 91, 6)]),
        (rows("date", "2022-02", "2022-03"), {}, "read as a month", MONTHS),
        (rows("week", "2022-01-10", "2022-01-17"), {}, "dated", [(0, 7, 5), (7, 14, 6)]),
        (rows("date,year_week", "2022-01-10,2022-W02"), {}, 'time_column = "year_week"', [(0, 7, 5)]),
        (rows("t", 7, 14, 35), {}, "line 4.*interval = 7", [(0, 7, 5), (7, 14, 6), (14, 35, 7)]),
        (rows("week_start", 0, 1, 4), {}, "line 3.*interval = 7", [(0, 7, 5), (7, 28, 6), (28, 35, 7)]),
        (rows("t", 7, 21, 14), {}, "line 4.*order of their times", [(0, 7, 5), (7, 14, 7), (14, 21, 6)]),
        (rows("week", 1, 2), {"from": 8}, '"8 days"', [(7, 14, 6)]),
        (WEEKLY, {"from": 0, "to": 7}, "line 3.*left out", [(0, 7, 4)]),
        ("t,n\ndays,people\n7,5\nSource: made up,\n", {}, "line 2.*'days'.*passed over", [(0, 7, 5)]),
        (
            'Notes\tMonth\tn\n\tFeb., 2022\t5\n\tMar., 2022\t6\nTotal\t\t11\n"---"\n"Dataset: made up"\n',
            {},
            "line 5.*passed over",
            MONTHS,
        ),
        ("t,place,n\n7,North,5\n14,North.,6\n", NORTH, "'North.' under 'place'", [(0, 7, 5)]),
        ("t,cumulative_cases\n7,5\n", {}, "cumulative = true", [(0, 7, 5)]),
        ("t,CumCases\n7,5\n", {}, "cumulative = true", [(0, 7, 5)]),
        ("t,total_cases\n1,1\n2,1\n3,2\n", {}, "cumulative = true", [(0, 1, 1), (1, 2, 1), (2, 3, 2)]),
        ("t,n\n7,4\n14,9\n21,15\n", {"cumulative": True}, "first total, 4, is not fitted", WEEKS),
    ],
    ids=lambda _: "",
)
def test_a_guess_is_reported_with_the_key_that_settles_it(content, keys, message, expected):
    with pytest.warns(sweep.SweepWarning, match=message):
        assert counts_in(content, **keys) == expected


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (rows("year,week", "2025,53"), ISO, '(?s)no ISO week 53.*weeks = "mmwr"'),
        (
            rows("year,week", "2022,2", "2022,"),
            ISO,
            "line 3.*'2022', '' under 'year', 'week' make up no time",
        ),
        (rows("year,month", "2022,Feb", "2022,soon"), {}, "line 3.*'soon' under"),
        (rows("week", "2022-W00"), {}, "no ISO week 0"),
        (rows("month", "2022-13"), {}, "no month 13"),
        (rows("season", "2022-23", "2023-24"), {}, "a season"),
        (rows("t", "2022-W02", "2022-01-24"), {}, "line 3.*mix of periods and dates"),
        (FLU, {}, r'\["ISO_YEAR", "ISO_WEEK"\] or time_column = \["MMWR_YEAR", "MMWR_WEEK"\]'),
        (rows("onset,reported", "2022-01-10,2022-01-11"), {}, 'time_column = "onset"'),
        (rows("week", 51, 52, 1), {}, "starts again with each year"),
        (rows("week", 1, 2), ISO, "not weeks of a year"),
        (rows("week", "2022-W02"), {"interval": 1}, "not as long as"),
        (rows("t", 7, 8), {"interval": 7}, "line 3.*overlaps"),
        (rows("t", 7), {"interval": 7, "mean": "I"}, "value at one time"),
        (rows("t", 7), {"dated": "start"}, "nothing says when it ends"),
        (rows("t", 7), {"from": 8}, "(?s)no observation.*from 7 to 7"),
        (rows("week", "2021-W52", "2022-W01"), {}, "add from = 2022-01-03"),
        (rows("week", "2022-W01", "2022-W02"), {"t_end": 10}, "(?s)Raise t_end to 14.*to = 2022-01-09"),
        (LONG, {"where": {"place": "Nroth"}}, "Did you mean 'North'"),
        (LONG, {"where": {"place": ["North", "East"]}}, "No row has 'East'"),
        (LONG, {"where": {"plaec": "North"}}, "Did you mean 'place'"),
        (LONG, {"where": "place == 'North'"}, "not an expression"),
        (LONG + "2022-01-24,North,1,200\n", NORTH, "line 6.*4 cells"),
        ("t,age,n\n7,1,5\n7,2,6\n14,1,7\n14,2,8\n", {"column": "n"}, "'age' tells them apart"),
        ("t,place,n,m\n7,North,0,1\n14,North,0,2\n", NORTH, "which of the columns 'n', 'm'"),
        ('t,n\n7,"1,000"\n', {}, "may be 1000 or 1"),
        ("area,t,n\nx,7,1\nTotal,14,1\n", {}, "may not be an observation"),
        ("t,area,n\n7,x,1.5\n", {}, "column 'n'.*must be whole"),
        ("year,week,n\n2022,2,5\n2022,3,-1\n", ISO, "line 3.*column 'n'.*cannot be negative"),
        (LONG.replace(",6", ",-6"), NORTH, "line 3.*column 'cases'.*cannot be negative"),
        ("t,n\n0,0\n7,5\n14,4\n", {"cumulative": True}, "line 4.*column 'n'.*changes by -1"),
        ("t,n\n7,5\n", {"cumulative": True, "mean": "R"}, "mean is not"),
        ("t,n,se\n7,5,0\n", {"distribution": "normal", "sd": "se"}, "column 'se'.*not a positive"),
        ("t,n,se\n7,5,\n", {"distribution": "normal", "sd": "se"}, "column 'se'.*not a positive"),
    ],
    ids=lambda _: "",
)
def test_what_is_ambiguous_or_wrong_is_refused(content, keys, message):
    with pytest.raises(sweep.InputError, match=message):
        counts_in(content, **keys)


def test_weeks_agree_with_the_standard_library_and_the_cdcs_calendar():
    for date in pd.date_range("1999-12-01", "2031-02-01", freq="3D").to_pydatetime():
        start, end = period_of(*date.isocalendar()[:2], "week", "iso")
        assert start <= date < end
    long = [year for year in range(2000, 2030) if period_of(year, 53, "week", "mmwr")]
    assert long == [2003, 2008, 2014, 2020, 2025]
    assert period_of(2021, 1, "week", "mmwr")[0].date() == day("2021-01-03")


def test_a_period_gives_a_total_its_end_and_a_state_the_moment_that_dated_says():
    weeks = rows("week", "2022-W02")
    with no_guesses():
        assert series_in(weeks, mean="total(infection)")[0].times == (14,)
        assert series_in(weeks, mean="I", dated="end")[0].times == (14,)
    with pytest.warns(sweep.SweepWarning, match="beginning of its period"):
        assert series_in(weeks, mean="I")[0].times == (7,)


def test_inline_times_may_name_periods():
    table = COUNTED | {"times": ["2022-W02", "2022-W03"], "values": [5, 6]}
    study = sweep.Study(MODEL, data={"cases": table}, solver={"t_end": 21}, record=["log_likelihood"])
    (series,) = sweep.data.reading.read_data(study._source.document, study._source.system, Path(), 21)
    assert intervals(series) == WEEKS


@pytest.mark.parametrize("labels", [("2022-01", "2022-06"), ("202201", "202206"), ("2022-W01", "2022-W06")])
def test_a_table_of_rates_takes_each_weeks_first_day(labels):
    Path("x.csv").write_text(rows("year_week", *labels))
    system = load_system(MODEL | {"tables": {"level": {"file": "x.csv"} | ISO}}, Path())
    assert system.tables["level"].times == load_system(system.document).tables["level"].times == (0, 35)


def saved(write, **options):
    buffer = io.BytesIO()
    write(buffer, index=False, **options)
    return buffer.getvalue()


FRAME = pd.read_csv(io.StringIO(LONG), parse_dates=["date"])


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (LONG, {}),
        (LONG.replace("place,cases", "region,n"), {}),
        (LONG + "2022-01-10,Total,6\n", {"where": {"place": ["North", "South"]}}),
        (saved(FRAME.to_excel), {"where": {"place": ["North", "South"]}}),
        (saved(FRAME.to_parquet), {"where": {"place": ["North", "South"]}}),
        ("Country,Code,2022-01-10,2022-01-17\nNorth,N,5,6\nSouth,S,1,2\nEast,E,0,0\n", {}),
    ],
    ids=lambda _: "",
)
def test_an_indexed_series_may_be_a_long_table(content, keys):
    with no_guesses():
        found = series_in(content, "cases[p]", PLACES, **keys)
    assert {one.name: intervals(one) for one in found} == {
        "cases[North]": [(0, 7, 5), (7, 14, 6)],
        "cases[South]": [(0, 7, 1), (7, 14, 2)],
    }


def test_a_long_table_with_other_labels_or_too_few_says_so():
    with pytest.raises(sweep.InputError, match="(?s)line 6.*'Total' is not a label.*where"):
        series_in(LONG + "2022-01-10,Total,6\n2022-01-17,Total,8\n", "cases[p]", PLACES)
    with pytest.warns(sweep.SweepWarning, match=r"no row for 'cases\[South\]'"):
        assert [one.name for one in series_in(LONG, "cases[p]", PLACES, **NORTH)] == ["cases[North]"]


def test_replicates_keep_their_own_spreads():
    content = "t,well,n,se\n5,a,1,0.1\n9,a,2,0.2\n5,b,3,0.3\n"
    keys = {"mean": "I", "distribution": "normal", "sd": "se"}
    with pytest.raises(sweep.InputError, match="(?s)'well' tells them apart.*replicates = true"):
        series_in(content, **keys)
    first, second = series_in(content, replicates=True, **keys)
    np.testing.assert_equal([first.values, second.values], [[1, 2], [3, np.nan]])
    np.testing.assert_equal(
        [one.columns[column_symbol("sd")] for one in (first, second)], [[0.1, 0.2], [0.3, np.nan]]
    )


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("week,n\n2022-W02,5\n2022-W03,6\n2022-W02,7\n2022-W03,8\n", {}),
        ("date,lab,n\n2022-01-24,a,6\n2022-01-17,a,5\n2022-01-17,b,7\n2022-01-24,b,8\n", {"interval": 7}),
        (
            "t;place;n\n14;North;5\n14;South;1\n14;North;7\n21;North;6\n21;North;8\n",
            NORTH | {"interval": 7},
        ),
    ],
    ids=["weeks", "dates out of order", "part of a long table"],
)
def test_counts_that_share_a_time_are_refused_or_are_replicates(content, keys):
    with pytest.raises(sweep.InputError, match="replicates = true"):
        series_in(content, **keys)
    with no_guesses():
        found = series_in(content, replicates=True, **keys)
    assert list(map(intervals, found)) == [WEEKS, [(7, 14, 7), (14, 21, 8)]]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("t,n,k\n7,5,2\n14,6,3\n", {"distribution": "negative_binomial", "size": "k"}),
        ("t;SE of n;n\n14;3,0;6\n7;2,0;5\n", {"distribution": "lognormal", "sd": "SE of n"}),
    ],
)
def test_each_row_may_have_its_own_spread(content, keys):
    (series,) = series_in(content, **keys)
    assert (series.values, *series.columns.values()) == ((5, 6), (2, 3))


def test_a_name_in_the_model_wins_over_a_column_of_spreads():
    (series,) = series_in("t,cases,cut\n5,1,9\n", mean="I", distribution="normal", sd="cut")
    assert not series.columns and series.arguments["sd"].value == "cut"


@pytest.mark.parametrize(
    "name", ["half_normal", "nbinomial", "zi_poison", "quasi_poisson", "logitnormal", "zi_negative_binomial"]
)
def test_another_distribution_is_not_offered_as_a_spelling(name):
    with pytest.raises(sweep.InputError, match="Choose from"):
        counts_in(rows("t", 7), distribution=name)


@pytest.mark.parametrize("key", ["keep", "record", "infected"])
def test_a_key_that_a_series_cannot_have_is_not_sent_to_the_top(key):
    with pytest.raises(sweep.InputError, match=f"cannot have the key '{key}'") as caught:
        sweep.Study(
            MODEL, data={"cases": COUNTED | {"times": [7], "values": [1], key: "I"}}, solver={"t_end": 7}
        )
    assert "Move" not in str(caught.value)


@pytest.fixture
def all_files_are_large(monkeypatch):
    monkeypatch.setattr(files, "_LARGE_BYTES", 0)
    monkeypatch.setattr(files, "_TOP_CHARACTERS", 80)


def test_the_top_of_a_large_file_is_enough_to_ask_for_where(all_files_are_large):
    unread = "2022-01-24,North,1\n" * 9 + "a row,of the wrong,length,0\n"
    with pytest.raises(sweep.InputError, match='(?s)2 or more rows.*where = { place = "South" }'):
        counts_in(LONG + unread)
    with pytest.raises(sweep.InputError, match="2 or more rows"):
        load_system(MODEL | {"tables": {"level": {"file": "x.csv"}}}, Path())
    with pytest.raises(sweep.InputError, match="which of the columns 'n', 'm'"):
        counts_in("t,n,m\n" + "7,1,2\n" * 20 + "a,row,too,long\n")


def test_nothing_else_is_decided_by_the_top_of_a_large_file(all_files_are_large):
    """The first rows settle neither the order of day and month, nor the window, nor that a time repeats."""
    dates = [f"{date:02}/01/2022" for date in range(4, 20)]
    with no_guesses():
        assert counts_in(rows("date", *dates), **{"from": 15}) == [(14, 15, 19), (15, 16, 20)]
        assert counts_in(rows("t", *range(1, 40)), **{"from": 39}) == [(38, 39, 43)]
    with pytest.raises(sweep.InputError, match=": 2 rows share it"):
        counts_in(rows("t", *range(1, 40), 1))
