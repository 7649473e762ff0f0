"""Arrays from files as R, pandas and spreadsheets save them, and from NumPy, pandas and xarray."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sweep.errors import InputError
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.model.writing import to_toml

AGES = ["0-4", "5-9", "75+"]
DIMENSIONS = {
    "age": {"labels": AGES, "index": ["a", "b"]},
    "care": {"labels": ["ward", "icu"], "index": "c"},
    "town": {"size": 3, "index": ["p", "q"]},
}
VECTOR, MATRIX, OBLONG = [1.5, 2, 3], [[1.5, 2, 3], [4, 5, 6], [7, 8, 9]], [[1.5, 2], [3, 4], [5, 6]]
FRAME = pd.DataFrame(MATRIX, AGES, AGES)
SHUFFLED = FRAME.iloc[[2, 0, 1], [1, 2, 0]]
LONG = SHUFFLED.stack().rename_axis(["age_from", "age_to"]).rename("x").reset_index()


@pytest.fixture
def read(tmp_path):
    def read(key, value, **options):
        if isinstance(value, str | bytes):
            (tmp_path / "x.csv").write_bytes(value if isinstance(value, bytes) else value.encode())
            value = {"file": "x.csv", **options}
        system = load_system({"dimensions": DIMENSIONS, "parameters": {key: value}}, tmp_path)
        (tmp_path / "x.csv").unlink(missing_ok=True)
        assert load_system(tomllib.loads(to_toml(system))).document == system.document
        return value_arrays(system.indexed)[key.partition("[")[0]].tolist()

    return read


def saved(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        SHUFFLED.to_csv(),
        SHUFFLED.rename_axis("x").to_csv(),
        SHUFFLED.to_csv(sep=";", decimal=",", lineterminator="\r\n").encode("utf-8-sig"),
        SHUFFLED.to_csv(sep="\t").encode("utf-16"),
        FRAME.to_csv(index=False),
        SHUFFLED[AGES].loc[AGES].to_csv(header=False),
        FRAME.to_csv(index=False, header=False),
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX).to_csv(index=False),
        saved(lambda file: np.savetxt(file, MATRIX, header="contacts")),
        saved(SHUFFLED.to_excel, startrow=2, startcol=1),
        saved(SHUFFLED.to_parquet),
        '"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n"3",7,8,9\n',
        '"X0.4" "X5.9" "X75."\n"0-4" 1.5 2 3\n"5-9" 4 5 6\n"75+" 7 8 9\n',
        "Contacts a day,,,\n,,,\n" + FRAME.to_csv().replace("-", "–") + ",,,\n",
        LONG.to_csv(),
        LONG.set_axis(["a", "b", "x"], axis=1)[["x", "b", "a"]].to_csv(index=False),
        LONG.set_axis(["Var1", "Var2", "Freq"], axis=1).to_csv(index=False),
    ],
    ids=lambda _: "",
)
def test_a_matrix_is_read_with_its_first_index_down_the_rows(read, content):
    assert read("x[a, b]", content) == MATRIX


@pytest.mark.parametrize(
    ("key", "content", "options", "expected"),
    [
        ("n[a]", "other,n,group\n0,3,75+\n0,1.5,0-4\n0,2,5-9\n", {}, VECTOR),
        ("n[a]", "age,Size\n0-4,1.5\n5-9,2\n75+,3\n", {"column": "Size"}, VECTOR),
        ("n[a]", "n\n1,5\n2,0\n3,0\n", {}, VECTOR),
        ("n[a]", "1.5\n2\n3\n", {}, VECTOR),
        ("n[a]", "1.5,2,3\n", {}, VECTOR),
        ("n[a]", "75+,3\n0-4,1.5\n5-9,2\n", {}, VECTOR),
        ("n[a]", "75+,0-4,5-9\n3,1.5,2\n", {}, VECTOR),
        ("n[a]", '"","x"\n"1",1.5\n"2",2\n"3",3\n', {}, VECTOR),
        ("n[a]", pd.Series(VECTOR).to_csv(), {}, VECTOR),
        ("n[p]", "id,n\n3,3\n1,1.5\n2,2\n", {}, VECTOR),
        ("n[p]", ",n\n3,3\n1,1.5\n2,2\n", {}, VECTOR),
        ("n[p]", ",town,n\n0,3,3\n1,1,1.5\n2,2,2\n", {}, VECTOR),
        ("n[p, q]", ",3,1,2\n2,6,4,5\n1,3,1.5,2\n3,9,7,8\n", {}, MATRIX),
        ("n[p, q]", "1,1,1\n1,1,1\n1,1,1\n", {}, np.ones((3, 3)).tolist()),
        ("n[a, c]", ",0-4,5-9,75+\nICU,2,4,6\nward,1.5,3,5\n", {}, OBLONG),
        ("x[a, b]", LONG.to_csv(), {"label_columns": ["age_to", "age_from"]}, np.transpose(MATRIX).tolist()),
    ],
    ids=lambda _: "",
)
def test_other_layouts_are_read(read, key, content, options, expected):
    assert read(key, content, **options) == expected


@pytest.mark.parametrize(
    ("key", "content", "message"),
    [
        ("x[a, b]", "1,2\n3,4\n5,6\n", r"3 rows of 2 values, but 'x' needs 3 \(age\) by 3 \(age\)"),
        ("x[a, b]", "1,2,3\n4,5,6\n7,8,9\n1,2,3\n1,1,1\n", "5 rows of 3"),
        ("x[a, b]", FRAME.iloc[:2, :2].to_csv(), "no value for age '75.'"),
        ("x[a, b]", FRAME.iloc[[0, 1, 1]].to_csv(), "line 4.*more than one value for age '5-9'"),
        ("x[a, b]", FRAME.to_csv().replace("\n5-9", "\n09-May"), "(?s)line 3.*turned a label"),
        ("x[a, b]", FRAME.to_csv().replace("5,6", ",6").replace("4.0,", "4.0,", 1), "line 3.*empty"),
        ("x[a, b]", SHUFFLED.to_csv(index=False), "Only one side"),
        ("x[a, b]", "1,2,3\n4,5\n7,8,9\n", "line 2.*2 cells"),
        ("x[a, b]", LONG[:-2].to_csv(), "no value for age '5-9', age '0-4', nor for 1 more"),
        ("x[a, b]", LONG.rename(columns={"x": "rate"}).to_csv(index=False), "headed 'x'"),
        ("n[a]", "age,people\n0-4,1\n5-9,2\n75+,3\n", "headed 'n'"),
        ("n[a]", "group,n\nkid,1\nteen,2\nold,3\n", "'kid' is not a label of age"),
        ("n[a]", "age,n\n0-4,1\n5-9,2\n75+,3\nTotal,6\n", "'Total' is not a label"),
        ("n[a]", "n\n1\n2\n", "2 values"),
        ("n[a]", "age;n\n0-4;1.500\n5-9;2\n75+;3\n", "decimal"),
        ("n[p]", "id,n\n3,3\n1,1\n4,2\n", "'4' is not a label of town"),
        ("n[p]", "id,n\n3,3\n1,1\n1,2\n", "more than one value"),
        ("n[a]", "", "empty"),
    ],
    ids=lambda _: "",
)
def test_a_doubtful_file_is_refused(read, key, content, message):
    with pytest.raises(InputError, match=message):
        read(key, content)


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("x[a, b]", np.array(MATRIX, np.float32), MATRIX),
        ("x[a, b]", list(np.array(MATRIX)), MATRIX),
        ("x[a, b]", {"value": SHUFFLED, "unit": "1/day"}, MATRIX),
        ("x[a, b]", pd.DataFrame(MATRIX), MATRIX),
        ("x[a, b]", SHUFFLED.stack(), MATRIX),
        ("x[a, b]", LONG.set_index(["age_from", "age_to"]), MATRIX),
        ("x[a, b]", LONG, MATRIX),
        ("x[a, b]", xr.DataArray(SHUFFLED.T, dims=["b", "a"]), MATRIX),
        ("x[a, c]", xr.DataArray(np.transpose(OBLONG), dims=["care", "age"]), OBLONG),
        ("x[a, c]", pd.DataFrame(OBLONG, AGES, ["ward", "icu"]).T, OBLONG),
        ("x[a]", pd.Series([3, 1.5, 2], ["75+", "0-4", "5-9"]), VECTOR),
        ("x[a]", pd.DataFrame({"age": AGES[::-1], "x": VECTOR[::-1]}), VECTOR),
        ("x[a]", {"75+": 3, "0-4": "3/2", "5-9": 2}, VECTOR),
        ("x[a, b]", {"value": SHUFFLED.to_dict("index")}, MATRIX),
        ("x[p]", pd.Series([3, 1.5, 2], [3, 1, 2]), VECTOR),
    ],
    ids=lambda _: "",
)
def test_arrays_from_python_are_matched_by_label(read, key, value, expected):
    assert read(key, value) == expected


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ma.array(VECTOR, mask=[0, 1, 0]), r"For x\[5-9\]"),
        (pd.Series(VECTOR, ["0-4", "5-9", "old"]), "'old' is not a label"),
        (pd.Series(VECTOR, [2, 0, 1]), "'2' is not a label"),
        ({"0-4": 1, "5-9": 2}, "no value for age '75.'"),
        (np.ones(4), "4 values along age"),
        (FRAME, "headed 'x'"),
    ],
    ids=lambda _: "",
)
def test_a_doubtful_array_is_refused(read, value, message):
    with pytest.raises(InputError, match=message):
        read("x[a]", value)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("group,n\n0-4,1\n5-9,2\n75+,3\n", AGES),
        ("Age group\n0-4\n5-9\n75+\n", AGES),
        (FRAME.to_csv(), AGES),
        (pd.DataFrame({"age": AGES}).to_csv(), AGES),
        ("age name\nZone 1\nZone 2\n", ["Zone 1", "Zone 2"]),
        ("x,age\n1,0-4\n2,5-9\n3,75+\n", AGES),
        ("x,n\n1,5\n2,6\n", "holds the values of 'x'"),
        ("age,n\n0-4,1\n5-9,2\nTotal,3\n", "may only sum up"),
        ("0-4\n5-9\n75+\n", "may be a heading or the first label"),
        ("0-4,1\n5-9,2\n75+,3\n", "may be a heading or the first label"),
        ("age,n\n0-4,1\n0-4,2\n", "line 3.*given twice"),
    ],
    ids=lambda _: "",
)
def test_labels_come_from_the_first_column(tmp_path, content, expected):
    (tmp_path / "ages.csv").write_text(content)
    source = {"dimensions": {"age": {"file": "ages.csv", "index": "a"}}, "parameters": {"x[a]": 1}}
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            load_system(source, tmp_path)
    else:
        assert load_system(source, tmp_path).document["dimensions"]["age"] == {
            "index": "a",
            "labels": expected,
        }
