"""Each mistake in a study file is answered with its line, its cause and a fix."""

import random
import re
import warnings

import pytest

import sweep
from sweep.study.planning import prepare

HEAD = 'model = "sir"\n'
SOLVER = HEAD + "[solver]\nt_end = 10\n"
NORMAL = '[vary]\n{} = {{ distribution = "normal", mean = 1, sd = 0.1 }}\n[design]\nkind = "lhs"\nn = 8'

MISTAKES = [
    ('modle = "sir"', 1, "Did you mean 'model'"),
    ('model = "sirr"', 1, "Did you mean 'sir'"),
    ("model = 3", 1, "in quotes"),
    ("model = sir", 1, 'Write "sir"'),
    ("model = \u201csir\u201d", 1, "Curly quotes"),
    ('[set]\nbeta = 1\nmodel = "sir"', 3, "Move it to the top"),
    (HEAD + 'scenario = "bas"', 2, "Did you mean 'base'"),
    (HEAD + "t_end = 10", 2, "Move it under [solver]"),
    (HEAD + "beta = 1", 2, "under [set]"),
    (HEAD + "[parameters]\nbeta = 1", 2, "under [set]"),
    (HEAD + "[[events]]\nat = 1", 2, "in the model file"),
    (HEAD + 'scenario = "a"\n[[scenarios.a.events]]\nat = 1', 3, "in the model file"),
    (
        SOLVER
        + '[outcomes]\nworst = "peak(I)"\n[sensitivity]\nof = ["worst"]\n'
        + NORMAL.format("beta").replace("sd", "min = 0, sd"),
        7,
        'Write it as "outcome.worst"',
    ),
    (HEAD + "[solve]\nt_end = 1", 2, "Did you mean 'solver'"),
    (HEAD + 'design = "lhs"', 2, "[design]"),
    (HEAD + "[[vary]]\nbeta = [1]", 2, "must be a table"),
    (HEAD + "[set]\ngama = 1", 3, "Did you mean 'gamma'"),
    (HEAD + "[set]\nbeta = -1", 3, "beta"),
    (HEAD + "[vary]\ngama = [1, 2]", 3, "Did you mean 'gamma'"),
    (HEAD + "[vary]\nbeta = { from = -1, to = 1, points = 3 }", 3, "beta"),
    (HEAD + NORMAL.format("beta"), 3, "truncate it with min = 0"),
    (HEAD + NORMAL.format("S"), 3, "truncate it with min = 0"),
    (HEAD + "[set]\nbeta = 1\n[vary]\nbeta = [1, 2]", 3, "both set and varied"),
    (HEAD + 'record = ["r0"]', 2, "Did you mean 'R0'"),
    (HEAD + 'record = ["peak_time"]', 2, "Record 'peak'"),
    (HEAD + 'record = ["status"]', 2, "without being asked"),
    (HEAD + 'record = ["final.I"]', 2, "Did you mean 'final'"),
    (HEAD + "record = []", 2, "at least one"),
    (HEAD + 'record = ["final"]', 2, "t_end"),
    (HEAD + 'record = ["threshold"]', 2, "[threshold]"),
    (HEAD + 'record = ["trajectory"]\n[solver]\nt_end = 5', 2, "times = "),
    (HEAD + "[solver]\ndt = 1", 3, "no 't_end'"),
    (HEAD + "[solver]\ntend = 1", 3, "Did you mean 't_end'"),
    (HEAD + "[solver]\nt_end = -1", 3, "negative"),
    (HEAD + "[solver]\nt_end = inf", 3, "finite"),
    (HEAD + "[solver]\nt_end = true", 3, "number"),
    (HEAD + '[solver]\nt_end = "9**9**9**9"', 3, ""),
    (HEAD + "[run]\nchunk = 0", 3, "from 1 to"),
    (HEAD + "[run]\nworkers = 2", 3, "chunk"),
    (SOLVER + 'record = ["final"]', 4, "Move it to the top"),
    (SOLVER + "dt = 0", 4, "zero"),
    (SOLVER + "dt = -0.1", 4, "negative"),
    (SOLVER + "dt = 1e-12", 4, "the limit is"),
    (SOLVER + "dt = 5e-324", 4, "the limit is"),
    (SOLVER + "max_steps = 1e12", 4, "from 1 to"),
    (SOLVER + "max_equilibria = 1.5", 4, "whole number"),
    (SOLVER + 'method = "rk45"', 4, "Did you mean 'rk4'"),
    (SOLVER + "tolerance = 0", 4, "relative error"),
    (SOLVER + "rtol = 1e-6", 4, "tolerance"),
    (SOLVER + 'check = "no"', 4, "true or false"),
    (SOLVER + "times = [5, 11]", 4, "Raise t_end"),
    (SOLVER + "times = []", 4, "no times"),
    (SOLVER + "times = { from = 0, to = 10 }", 4, "points"),
    (SOLVER + "times = { from = 9, to = 1, points = 3 }", 4, "backwards"),
    (SOLVER + "times = { from = 0, to = 10, points = 1e12 }", 4, "from 1 to"),
    (SOLVER + 'times = { from = 0, to = 10, points = 3, scale = "log" }', 4, "log scale"),
    (SOLVER + "floor = { J = 1 }", 4, "not a state"),
    (SOLVER + "floor = -1", 4, "negative"),
]


def plan_of(tmp_path, text):
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    return prepare(sweep.Study.load(tmp_path / "study.toml")).plan


@pytest.mark.parametrize(("text", "line", "words"), MISTAKES, ids=[text[-30:] for text, *_ in MISTAKES])
def test_a_mistake_is_placed_and_explained(tmp_path, text, line, words):
    with pytest.raises(sweep.InputError) as caught:
        plan_of(tmp_path, text)
    assert (caught.value.place.file, caught.value.place.line) == (str(tmp_path / "study.toml"), line)
    assert words in str(caught.value)
    assert caught.value.fix


def test_a_table_value_out_of_bounds_is_placed_in_the_table(tmp_path):
    (tmp_path / "points.csv").write_text("gamma\n0.1\n-0.2\n")
    with pytest.raises(sweep.InputError, match=r"points\.csv, line 3"):
        plan_of(tmp_path, HEAD + '[design]\nfile = "points.csv"')


def test_a_model_file_is_not_taken_for_a_study(tmp_path):
    with pytest.raises(sweep.InputError, match="model file, where a study is needed"):
        plan_of(tmp_path, sweep.Model.load("sir").to_toml())


def test_a_setting_that_has_no_effect_is_reported(tmp_path):
    with pytest.warns(sweep.SweepWarning, match="line 4.*until 'trajectory' is added"):
        plan_of(tmp_path, SOLVER + "times = [1, 2]")


def test_an_observed_name_may_be_that_of_a_top_level_key(tmp_path):
    plan = plan_of(tmp_path, SOLVER + '[observe]\ninfected = "I + R"')
    assert plan.stages[0].coords["state"][-1] == "infected"


@pytest.mark.slow
def test_scrambled_studies_give_a_plan_or_our_own_error(tmp_path):
    text = """model = "sir"
        scenario = "base"
        record = ["trajectory"]
        set = { gamma = 0.1 }
        vary = { beta = { from = 0.001, to = 0.002, points = 2 } }
        design = { kind = "grid" }
        solver = { t_end = 2, dt = 0.5, method = "rk4", check = true, times = [1, 2], floor = { S = 1 } }
        run = { chunk = 5 }"""
    strays = [
        "0",
        "-1",
        "nan",
        "true",
        '""',
        '"x"',
        "[]",
        "[[1]]",
        '["a", 1]',
        "{}",
        "{ a = 1 }",
        "2020-01-01",
    ]
    values = list(re.finditer(r'(?<== )(?=("[^"]*"|[\w.]+|\[.*?\]|\{[^{}]*\}))', text))
    generator, refused = random.Random(0), 0
    for value, stray in generator.sample([(value, stray) for value in values for stray in strays], 200):
        try:
            with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
                plan_of(tmp_path, text[: value.start(1)] + stray + text[value.end(1) :])
        except sweep.InputError:
            refused += 1
    assert refused > 150
