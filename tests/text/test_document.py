import pytest

from sweep.errors import InputError
from sweep.text.document import Document

TEXT = '''# café
title = """two
lines with [brackets] = and "quotes\\"""""
list = [
    1,  # a comment with ] and "
    { a = "x#y", b = [2,
      3] },
]
"β".c = 1979-05-27 07:32:00

[ table . inner ]
key = 'a\\'

[[events]]
at = 1
[[events]]
at = 2
[events.set]
S = 0
'''


def read(text, encoding="utf-8"):
    return Document.decoded(text.encode(encoding), "file.toml")


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        (("title",), 2),
        (("list", 0), 5),
        (("list", 1, "a"), 6),
        (("list", 1, "b", 1), 7),
        (("β", "c"), 9),
        (("table", "inner", "key"), 12),
        (("table", "inner", "absent"), 11),
        (("events", 0, "at"), 15),
        (("events", 1, "at"), 17),
        (("events", 1, "set", "S"), 19),
    ],
)
def test_every_key_has_its_line(keys, line):
    place = read(TEXT).place(*keys)
    assert (place.file, place.line, place.excerpt) == ("file.toml", line, TEXT.split("\n")[line - 1].strip())


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends_change_nothing(encoding, ending):
    document = read(ending.join(['about = "café – µ"', "[set]", "x = 1"]), encoding)
    assert document.data == {"about": "café – µ", "set": {"x": 1}}
    assert document.place("set", "x").line == 3


def test_pasted_spaces_and_minus_signs_are_read():
    assert read("x\u00a0=\u00a0−1.5e−3\u200b").data == {"x": -0.0015}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("S = “beta*S”", "Curly quotes"),
        ('S = "beta*S”', "Curly quotes"),
        ("β = 0.5", 'Write "β"'),
        ("set = { γ = 1 }", 'Write "γ"'),
        ("[scenarios.été]", 'Write "été"'),
        ("mu = 1/365", 'Write "1/365"'),
        ("mu = { value = 1/365, min = 0 }", 'Write "1/365"'),
        ("S = beta*S", r'Write "beta\*S"'),
        ("beta = 0,5", "comma"),
        ("beta = .5", "digit on each side"),
        ("beta: 0.5", "'=', not ':'"),
        ("beta = 0.5;", "';'"),
        ("beta =", "missing"),
        ("check = False", "lower case"),
        ('dS/dt = "0"', "derivative"),
        ("first = 2", "twice"),
        ('file = "C:\\Users\\me.csv"', "backslash"),
        ('S = "beta*S', "not closed"),
        ("My model", "'#'"),
        ("% rates", "'#'"),
    ],
)
def test_toml_mistake_is_explained_on_its_line(line, message):
    with pytest.raises(InputError, match=message) as caught:
        read(f"first = 1\n{line}\nlast = 1\n")
    assert caught.value.place.line == 2


def test_unknown_key_is_told_from_a_misplaced_one():
    document = read('[solver]\ntolerence = 1\n[design]\nrecord = ["R0"]\n')
    document.check_keys(["solver", "design", "record"])
    with pytest.raises(InputError, match=r"(?s)line 2.*Did you mean 'tolerance'"):
        document.check_keys(["tolerance"], "solver")
    with pytest.raises(InputError, match=r"line 4.*top-level key.*\[design\]"):
        document.check_keys(["kind"], "design")


def test_files_that_are_missing_or_not_text_are_named(tmp_path):
    (tmp_path / "model.toml").write_bytes(b"PK\x03\x04...")
    for name, message in [
        ("model.toml", "Word or Excel"),
        ("modle.toml", "model.toml'?"),
        ("", "Cannot read"),
    ]:
        with pytest.raises(InputError, match=message):
            Document.read(tmp_path / name)
