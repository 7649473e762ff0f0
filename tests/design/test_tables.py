import random
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from sweep.design.reading import extremes, read_design
from sweep.errors import InputError, SweepWarning
from sweep.text.document import Document

pytestmark = pytest.mark.filterwarnings("ignore::sweep.errors.SweepWarning")

NOMINAL = dict.fromkeys(["beta", "gamma", "delta", "beta2", "μ", "S", "R"], 1.0)
POINTS = {"beta": [0.5, 1250.25], "gamma": [-0.125, 0.001]}
CLEAN = "beta,gamma\n0.5,-0.125\n1250.25,0.001\n"
STAN = """# model = sir_model
#     gamma = 0.05 (Default)
#     delta = 0.8 (Default)
lp__,accept_stat__,beta,gamma
# Adaptation terminated
# 0.61, 0.37
-7.1,0.9,0.5,-0.125
-7.3,1,1250.25,0.001
#
#  Elapsed Time: 0.01 seconds (Warm-up), "total
"""


def table(source, **options):
    return read_design(Document.of({"design": {"kind": "table", "file": source, **options}}), NOMINAL, [])


def listed(columns):
    return {name: values.tolist() for name, values in columns.items()}


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "points.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "points.xlsx")
        return tmp_path / "points.xlsx"

    return save


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,\n\n"),
        "\ufeff" + CLEAN.strip(),
        "# " + CLEAN.replace(",", " "),
        "```csv\n" + CLEAN + "```\n",
        "gamma,beta\n-0.125,0.5\ngamma,beta\n1e-3,1.25025D3\n",
        "sep=;\nbeta;gamma\n0,5;-0,125\n1.250,25;1,0E-03\n",
        'beta,gamma\n"0,5","-0,125"\n"1 250,25","0,001"\n',
        'beta,gamma\n50%,\u22121/8\n"1,250.25",="0.001"\n',
        "Draws of beta, gamma\nMade on 2024-01-05;v2\n\n" + CLEAN,
        ' "beta" ,\u00a0“gamma” \n 0.5 , -0.125\n1250.25 ,0.001\u00a0\n',
        '"","beta","gamma"\n"1",0.5,-0.125\n"2",1250.25,0.001\n',
        '"beta" "gamma"\n"a" 0.5 -0.125\n"b" 1250.25 0.001\n',
        "beta\tgamma\n1\t0.5\t-0.125\n2\t1250.25\t0.001\n",
        "#,beta,gamma\n1,0.5,-0.125\n2,1250.25,0.001\n",
        'note,beta,gamma\n"two\n# lines",0.5,-0.125\n"a ""b"", c",1250.25,0.001\n',
        STAN,
    ],
)
def test_text_is_read_as_people_save_it(saved, text):
    assert listed(table(saved(text)).points(0, 99)) == POINTS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(saved, encoding):
    design = table(saved("µ;place\r\n0,5;Zürich\r\n", encoding))
    assert (listed(design.columns), listed(design.carried)) == ({"μ": [0.5]}, {"place": ["Zürich"]})


def test_a_lone_column_keeps_its_decimal_commas(saved):
    assert listed(table(saved("beta\n1,5\n2,25\n")).columns) == {"beta": [1.5, 2.25]}


@pytest.mark.slow
def test_every_digit_of_a_draw_survives(saved):
    draws = np.random.default_rng(0).lognormal(0, 30, 45_000)
    for mark in ".,":
        text = "beta\n" + "\n".join(map(repr, draws.tolist())).replace(".", mark)
        assert np.array_equal(table(saved(text)).columns["beta"], draws)


def test_a_thousand_or_one_is_never_guessed(saved):
    path = saved("beta;S\n1;1.250\n2;990\n")
    with pytest.raises(InputError, match="line 2.*'1.250' may be 1.25 or 1250"):
        table(path)
    assert table(path, decimal=",").columns["S"].tolist() == [1250, 990]
    assert table(path, decimal=".").columns["S"].tolist() == [1.25, 990]
    assert table(saved("beta;S\n1;1.250\n0,2;990\n")).columns["S"].tolist() == [1250, 990]


def test_extra_columns_are_carried_and_reported(saved):
    text = ",beta,lp__,id,note,R0,log_gamma\n0,0.5,NA,007,=1+1,2,1\n1,0.6,-7.5,010,,3,1\n"
    with pytest.warns(
        SweepWarning, match="'index', 'lp__', 'id'.*'R0' does not set 'R'.*does not set 'gamma'"
    ):
        carried = table(saved(text)).carried
    np.testing.assert_equal(carried["lp__"], [np.nan, -7.5])
    assert [carried[name].tolist() for name in ("index", "id", "note")] == [
        [0, 1],
        ["007", "010"],
        ["=1+1", ""],
    ]


def test_thousands_of_extra_columns_are_left_out_and_reported():
    frame = pd.DataFrame({"beta": [1.0]} | {f"log_lik.{i}": [0.0] for i in range(500)})
    with pytest.warns(SweepWarning, match="too many to keep"):
        assert list(table(frame, carry=["log_lik.7"]).carried) == ["log_lik.7"]


@pytest.mark.parametrize(
    ("heading", "name"),
    [("gama", "gamma"), ("Gamma", "gamma"), ("γ", "gamma"), ("gamma (1/day)", "gamma"), ("gamma.1", "gamma")]
    + [("mu", "μ"), ("beta[2]", "beta2"), ("S0", "S"), ("S(0)", "S"), ("S_init", "S"), ("s", "S")],
)
def test_a_near_miss_is_refused_until_it_is_settled(saved, heading, name):
    path = saved(f"delta,{heading}\n1,2\n")
    with pytest.raises(InputError, match=f"is nearly '{name}'"):
        table(path)
    with warnings.catch_warnings(action="error"):
        assert listed(table(path, rename={heading: name}).columns) == {"delta": [1], name: [2]}
        assert listed(table(path, carry=[heading]).carried) == {heading: [2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\n\nbeta,gamma\n1,2\n3,\n", "line 5, data row 2, column 'gamma': This cell is empty"),
        ("beta,gamma\nNA,2\n", "line 2, data row 1, column 'beta': .*missing"),
        ("beta,gamma\n1,2\n#N/A,2\n", "line 3.*missing"),
        ("beta,gamma\n1,2\n#DIV/0!,2\n", "line 3.*not a number"),
        ("beta,gamma\n1,2\n#####,2\n", "line 3.*not a number"),
        ("beta,gamma\n1/day,1/day\n1,2\n", "line 2.*'1/day' is not a number"),
        *(
            (f"beta,gamma\n1,2\n1,{cell}\n", "line 3.*column 'gamma'.*not a number")
            for cell in ("inf", "1e999", "3-4", "1/2/2024", "10²", "1½", "1_0", "(5)", "1 2", "TRUE", "1/0")
        ),
        ("beta,gamma\n0,5,0,1\n", "line 2: This row has 4 cells under 2"),
        ("beta,gamma\n1,5,2\n2,5,3\n", "line 2: This row has 3 cells under 2"),
        ("beta,gamma,\n1,5,2\n", "line 2: This row has 3 cells under 2"),
        ("beta,gamma,lp\n1,2,3\n1,3\n", "line 3: This row has 2 cells under 3"),
        ("beta;gamma\n0,5;0.1\n", "not written with a decimal comma"),
        ('beta,note\n1,"open\n2,b\n3,c\n', "line 2: A quote opens"),
        ("id,beta\n1,0.5\n#2,0.6\n", "line 3.*comment or a point"),
        ("id,beta\na,1\nb,2\nTotal,3\n", "line 4.*may not be a point"),
        ("beta,gamma,beta\n1,2,3\n", "Columns 1 and 3 both give 'beta'"),
        ("beta,0.5,0.6\ngamma,0.1,0.2\n", "across the top"),
        ("x,y\n1,2\n", "No column of this table"),
        ("0.5,0.1\n0.6,0.2\n", "No column of this table"),
        ("beta,gamma\n", "no rows"),
        ("\n", "empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old Excel file"),
        (b"PK\x03\x04 broken", "cannot be read as an Excel workbook"),
        (b"PAR1\x15\x04 broken", "Parquet file cannot be read"),
    ],
)
def test_mistakes_are_named_with_their_row_and_column(saved, text, message):
    with pytest.raises(InputError, match=f"(?s)points.csv.*{message}"):
        table(saved(text))


def test_a_value_out_of_bounds_can_be_traced_to_its_line(saved):
    found = extremes(Document.of({}), table(saved("# draws\nbeta\n1\n7\n\n-2\n")), "beta")
    assert [(value, place.line) for value, place in found] == [(-2, 6), (7, 4)]


def test_a_path_is_relative_to_the_study(saved):
    folder = saved(CLEAN).parent
    assert read_design(Document.of({"design": {"file": "points.csv"}}), NOMINAL, [], folder).shape == (2,)
    with pytest.raises(InputError, match="Did you mean '.*points.csv'"):
        read_design(Document.of({"design": {"file": "point.csv"}}), NOMINAL, [], folder)


def test_a_workbook_with_titles_margins_and_numbers_as_text(workbook):
    rows = [["Posterior"], [], [None, " beta ", "gamma"], [None, 0.5, "-0,125"], [], [None, 1250.25, 0.001]]
    design = table(workbook(notes=[["beta", "transmission rate"]], draws=rows))
    assert listed(design.columns) == POINTS and not design.carried


def test_a_workbook_with_two_tables_needs_its_sheet(workbook):
    path = workbook(first=[["beta"], [1]], second=[["beta"], [2]])
    with pytest.raises(InputError, match="Several sheets hold points: 'first', 'second'"):
        table(path)
    with pytest.raises(InputError, match="Did you mean 'second'"):
        table(path, sheet="secnd")
    assert listed(table(path, sheet="second").columns) == {"beta": [2]}


@pytest.mark.parametrize("cell", ["=A2*2", True, pd.Timestamp("2024-01-02"), "#DIV/0!"])
def test_a_workbook_cell_without_a_number_is_not_passed_over(workbook, cell):
    with pytest.raises(InputError, match="sheet 'draws', line 3, data row 2, column 'beta'"):
        table(workbook(draws=[["beta"], [1], [cell], [3]]))


def test_parquet_pandas_and_text_give_one_design(tmp_path, saved):
    frame = pd.DataFrame(POINTS | {"label": ["a", "b"], "chain": [1, 2]})
    frame.to_parquet(tmp_path / "points.parquet")
    sources = [frame, frame.to_dict("list"), tmp_path / "points.parquet", saved(frame.to_csv(index=False))]
    assert all(table(source).describe() == table(frame).describe() for source in sources)
    assert listed(table(frame.set_index("beta")).columns) == POINTS
    for changed in (frame.assign(beta=[0.5, 1]), frame.assign(label=["a", "c"]), frame[::-1]):
        assert table(changed).describe() != table(frame).describe()


@pytest.mark.parametrize(
    "column", [[1, None], pd.array([1, None]), [1, np.inf], [1, "x"], [1, True], [1, 1j]]
)
def test_a_frame_cell_without_a_number_is_named(column):
    with pytest.raises(InputError, match="column 'gamma'"):
        table({"beta": [1, 2], "gamma": pd.Series(column, dtype=getattr(column, "dtype", object))})


def test_posterior_draws_over_chains_become_one_row_each():
    draws = np.arange(6.0).reshape(2, 3)
    posterior = xr.Dataset(
        {"beta": (("chain", "draw"), draws), "gamma": (("draw", "chain"), -draws.T)},
        {"chain": [1, 2], "draw": [0, 1, 2]},
    )
    expected = {"beta": [0, 1, 2, 3, 4, 5], "gamma": [0, -1, -2, -3, -4, -5]}
    with pytest.warns(SweepWarning, match="Left out.*y_pred"):
        design = table(posterior.assign(y_pred=(("chain", "draw", "day"), np.zeros((2, 3, 9)))))
    assert listed(design.columns) == expected and design.carried["chain"].tolist() == [1, 1, 1, 2, 2, 2]
    assert listed(table(posterior.to_dataarray("parameter")).columns) == expected
    assert listed(table(xr.DataTree.from_dict({"posterior": posterior})).columns) == expected
    with pytest.raises(InputError, match="different dimensions"):
        table(posterior.assign(delta=(("chain", "draw", "age"), np.zeros((2, 3, 4)))))


def test_a_design_keeps_its_points_when_the_frame_changes():
    frame = pd.DataFrame(POINTS)
    design = table(frame)
    frame.iloc[0, 0] = 9
    design.points(0, 2)["beta"][1] = 9
    assert listed(design.columns) == POINTS


@pytest.mark.slow
def test_random_damage_gives_a_table_or_our_own_error(saved):
    generator = random.Random(0)
    accepted = 0
    for _ in range(1500):
        characters = list(generator.choice([CLEAN, STAN, CLEAN.replace(",", ";")]))
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(characters))
            characters[at : at + generator.randint(0, 2)] = generator.choice([*'",;\t\n #.-e%/\\|β', ""])
        try:
            design = table(saved("".join(characters)))
        except InputError:
            continue
        assert all(np.isfinite(values).all() for values in design.columns.values())
        accepted += 1
    assert accepted > 100
