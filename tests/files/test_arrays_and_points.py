"""Arrays, labels and points from files that hold more than the model needs, or that may be misread."""

import collections
import datetime
import random
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files.published import array_in, no_guesses

import sweep
from sweep.design.reading import design_notes, read_design
from sweep.model.loading import load_system
from sweep.text.document import Document
from sweep.text.tables import files

PEOPLE, MATRIX = [410, 520, 130], [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
AGES = ["young", "middle", "old"]
WIDE = "country,year,old,young,middle\nNorland,2020,130,410,520\nNorland,2021,1,2,3\nSudland,2020,4,5,6\n"
LONG = "country,year,group,people\n" + "".join(
    f"{country},{year},{age},{count + (year - 2020) + (country != 'Norland')}\n"
    for country in ("Norland", "Sudland")
    for year in (2020, 2021)
    for age, count in zip(AGES, PEOPLE, strict=True)
)
NORLAND = {"where": {"country": "Norland", "year": 2020}}


def pairs(*headings):
    cells = (f"{a},{b},{MATRIX[i][j]}\n" for i, a in enumerate(AGES) for j, b in enumerate(AGES))
    return ",".join(headings) + ",C\n" + "".join(cells)


def matrix(corner, start):
    lines = (f"{start(at)}{age},{','.join(map(str, MATRIX[at]))}\n" for at, age in enumerate(AGES))
    return f"{corner},young,middle,old\n" + "".join(lines)


@pytest.mark.parametrize(
    ("key", "content", "keys", "expected"),
    [
        ("people[a]", WIDE, NORLAND, PEOPLE),
        ("people[a]", "World population\nMade up\n\n" + WIDE, NORLAND, PEOPLE),
        ("people[a]", WIDE, {"where": {"year": 2020}, "column": "Norland"}, PEOPLE),
        ("people[a]", "young,middle,old,country\n410,520,130,Norland\n", {}, PEOPLE),
        ("people[a]", LONG, NORLAND, PEOPLE),
        ("n[a]", LONG, NORLAND | {"column": "people"}, PEOPLE),
        ("n[a]", 'age,n,note\nyoung,410,"a\n\nb, c"\nmiddle,520,\nold,130,"# one\n# two"\n', {}, PEOPLE),
        ("n[a]", 'age;n;"a note\nof two lines"\r\nyoung;410;\r\nmiddle;520;x\r\nold;130;\r\n', {}, PEOPLE),
        ("C[a, b]", matrix(",age", lambda at: f"{at},"), {}, MATRIX),
        ("C[a, b]", matrix("X,group", lambda at: f"{at + 1},"), {}, MATRIX),
        (
            "C[a, b]",
            matrix("setting,age", lambda _: "home,") + "work,young,0,0,0\n",
            {"where": {"setting": "home"}},
            MATRIX,
        ),
        ("C[a, b]", "old,middle,young,age,note\n3,2,1,young,ok\n6,5,4,middle,\n9,8,7,old,\n", {}, MATRIX),
        ("C[a, b]", "Who,Contacts,,\n" + matrix("age", lambda _: ""), {}, MATRIX),
        (
            "C[a, b]",
            ",young,middle,old,Total\nyoung,1,2,3,6\nmiddle,4,5,6,15\nold,7,8,9,24\nTotal,12,15,18,45\n",
            {},
            MATRIX,
        ),
        ("C[a, b]", pairs("a", "contact"), {}, MATRIX),
        ("C[a, b]", pairs("from", "to"), {"label_columns": ["from", "to"]}, MATRIX),
        ("C[a, b]", pairs("to", "from"), {"label_columns": ["from", "to"]}, np.transpose(MATRIX).tolist()),
        ("C[b, a]", pairs("a", "b"), {}, np.transpose(MATRIX).tolist()),
    ],
    ids=lambda _: "",
)
def test_an_array_is_read_with_no_guess(key, content, keys, expected):
    with no_guesses():
        assert array_in(key, content, **keys) == expected


@pytest.mark.parametrize(
    ("key", "content", "message"),
    [
        ("C[a, b]", pairs("from", "to"), "'from' as the index a and 'to' as the index b"),
        ("C[a, b]", pairs("age", "contact_age"), r'label_columns = \["age", "contact_age"\]'),
        ("n[a]", "country,young,middle,old,oldest\nNorland,1,2,3,4\n", "'oldest' is passed over"),
        ("n[a]", "age,n\nyoung,5%\nmiddle,12\nold,0\n", "line 3.*12 is not read as a percentage"),
        ("n[a]", "age;n\nyoung;0,5\nmiddle;12 %\nold;7 %\n", "line 2.*0.5 is not read as a percentage"),
        ("C[a, b]", "1%,2%,3%\n4%,5,6%\n7%,8%,9%\n", "line 2.*5 is not read as a percentage"),
    ],
    ids=lambda _: "",
)
def test_a_guess_about_an_array_is_reported(key, content, message):
    with pytest.warns(sweep.SweepWarning, match=message):
        array_in(key, content)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (WIDE, {}, "(?s)Several rows.*where = { country"),
        (WIDE, {"column": "Norland"}, "(?s)Several rows.*where = { year"),
        (WIDE, {"column": "Norlund"}, "Did you mean 'Norland'"),
        (LONG, {"where": {"country": "Norland"}}, "(?s)more than one value.*'year' tells them apart"),
        (LONG, {"where": {"country": "Norland", "year": 2019}}, "No row where country is Norland has '2019'"),
        ("country,young,middle\nNorland,1,2\n", {}, "no value for age 'old'"),
    ],
    ids=lambda _: "",
)
def test_an_array_that_is_not_settled_is_refused(content, keys, message):
    with pytest.raises(sweep.InputError, match=message):
        array_in("people[a]", content, **keys)


def labels_in(content, **keys):
    Path("x.csv").write_text(content)
    source = {"dimensions": {"age": {"file": "x.csv", "index": "a", **keys}}, "parameters": {"x[a]": 1}}
    return load_system(source, Path()).document["dimensions"]["age"]["labels"]


def test_labels_come_from_part_of_a_long_table():
    with no_guesses():
        assert labels_in(LONG, **NORLAND) == labels_in(LONG, column="group") == AGES
        assert labels_in("age,n\nTotal,3\ny,1\nz,2\n", where={"age": ["y", "z"]}) == ["y", "z"]
        assert labels_in("age,n\naverage,3\nhigh,1\n") == ["average", "high"]


@pytest.mark.parametrize("labels", ["TOTAL: a b", "a Subtotal b", "Sum a b"])
def test_a_total_is_no_label_wherever_it_stands(labels):
    with pytest.raises(sweep.InputError, match="may only sum up"):
        labels_in("age,n\n" + "".join(f"{label},1\n" for label in labels.split()))


@pytest.mark.parametrize("label", ["09-May", "Oct-14", "2024-05-09", "All ages"])
def test_a_doubtful_label_is_reported(label):
    with pytest.warns(sweep.SweepWarning, match=f"line 3.*'{label}' is read as a"):
        labels_in(f"age,n\n0-4,1\n{label},2\n15-19,3\n")


def test_the_top_of_a_large_file_is_enough_to_ask_for_where(monkeypatch):
    monkeypatch.setattr(files, "_LARGE_BYTES", 0)
    monkeypatch.setattr(files, "_TOP_CHARACTERS", 120)
    for content in (LONG, WIDE + "Sudland,2021,4,5,6\n" * 5):
        with pytest.raises(sweep.InputError, match="choose rows with where"):
            array_in("people[a]", content + "a row,of the wrong length\n")
    with no_guesses():
        assert array_in("C[a, b]", pairs("a", "b")) == MATRIX


def test_a_large_file_is_read_once_for_its_rows_until_it_changes(monkeypatch):
    monkeypatch.setattr(files, "_LARGE_BYTES", 0)
    assert array_in("people[a]", LONG, **NORLAND) == PEOPLE
    source = files.TableFile.named(Document.of({"file": "x.csv"} | NORLAND), (), Path())
    assert source.grid() is source.grid()
    assert array_in("people[a]", LONG.replace(",410", ",4100"), **NORLAND)[0] == 4100


@pytest.mark.parametrize("note", ["", '"one, two"', '"Curaçao,2020\nand more"'])
@pytest.mark.parametrize("seed", range(5))
def test_searching_a_large_file_finds_the_rows_that_splitting_it_does(monkeypatch, note, seed):
    generator = random.Random(seed)
    names = [
        "Curaçao",
        "CURAÇAO ",
        "Curac\u0327ao",
        "Cura",
        "New  Land",
        "new\xa0land",
        "Newland 2",
        "# Curaçao",
    ]
    lines = [
        f"{generator.choice(names)},{generator.choice(['2020', '2020.0', '12020'])},{at},{note}"
        for at in range(99)
    ]
    Path("x.csv").write_text("\n".join(["A title", "", "name,year,n,note", *lines]), encoding="utf-8")
    where = {"name": ["Curaçao", "New Land"], "year": 2020}
    source = files.TableFile.named(Document.of({"file": "x.csv", "where": where}), (), Path())
    split = source.grid()
    monkeypatch.setattr(files, "_LARGE_BYTES", 0)
    searched = source.grid()
    assert len(split.lines) > 20 and (searched.lines, searched.cells.tolist()) == (
        split.lines,
        split.cells.tolist(),
    )


def points(table, **keys):
    if isinstance(table, str):
        Path("x.csv").write_text(table)
    dimensions = {"age": {"labels": ["young", "old"], "index": ["a", "b"]}, "ward": {"size": 3, "index": "w"}}
    system = load_system({"dimensions": dimensions, "parameters": {"beta": 1, "s[a]": 1, "m[a, w]": 1}})
    shapes = system.indexed.shapes
    names = dict.fromkeys(["beta", *shapes["s"].names(), *shapes["m"].names()], 1.0)
    study = Document.of({"design": {"file": "x.csv" if isinstance(table, str) else table, **keys}})
    return read_design(study, names, [], Path(), shapes)


def test_points_are_chosen_by_value():
    with no_guesses():
        design = points(
            "fit,made,beta\nA,2022-01-03,1\nB,2022-01-03,2\nA,2022-01-03,3\n",
            where={"fit": "A", "made": datetime.date(2022, 1, 3)},
        )
    assert design.columns["beta"].tolist() == [1, 3] and not design.carried
    with pytest.raises(sweep.InputError, match="first row is labelled 'Total'"):
        points("id,beta\nTotal,3\na,1\nb,2\n")


@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
@pytest.mark.parametrize(
    "text",
    [
        "# method = variational\nlp__,log_p__,log_g__,beta\n# eta = 1\n0,0,0,9\n0,-3,-1,1\n0,-4,-2,2\n",
        "lp__,log_p__,log_g__,beta\n0,0,0,9\n0,-3,-1,1\n0,-4,-2,2\n",
        "# method = variational\nlp__,beta\n0,9\n0,1\n0,2\n",
    ],
)
def test_the_mean_of_a_variational_fit_is_no_draw(text):
    design = points(text)
    assert design.columns["beta"].tolist() == [1, 2] and "the mean" in design_notes(design)[0]


@pytest.mark.filterwarnings("ignore:.*only carried along")
def test_a_posteriors_arrays_give_their_elements():
    draws, base = np.arange(24.0).reshape(2, 2, 2, 3), ("chain", "draw")
    counted = xr.Dataset({"beta": (base, np.ones((2, 2))), "s": ((*base, "s_dim_0"), draws[..., 0])})
    labelled = (
        counted.assign(s=counted["s"][..., ::-1])
        .rename(s_dim_0="group")
        .assign_coords(group=["old", "young"])
    )
    groups = collections.UserDict(posterior=counted, sample_stats=xr.Dataset())  # as an InferenceData is
    for table in (counted, labelled, groups, xr.DataTree.from_dict({"posterior": counted})):
        assert points(table).columns["s[old]"].tolist() == [3, 9, 15, 21]
    turned = xr.Dataset({"m": ((*base, "age", "ward"), draws)}).transpose("ward", ...)
    assert points(turned).columns["m[old,3]"].tolist() == [5, 11, 17, 23]
    with pytest.raises(sweep.InputError, match="not the labels of age"):
        points(labelled.assign_coords(group=["old", "child"]))
    with pytest.raises(sweep.InputError, match="no group 'posterior' among 'prior'"):
        points(collections.UserDict(prior=counted))
