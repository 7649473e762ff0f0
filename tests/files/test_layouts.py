"""One random weekly series, written in every layout and spelling, gives one log-likelihood."""

import datetime
import io
import itertools
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files.published import COUNTED, MODEL, counts_in, log_likelihood, no_guesses
from scipy import stats

import sweep
from sweep.cli import main

DAY = datetime.timedelta(days=1)


def spellings(numbering):
    """The columns of a week's times, by its first day, and the keys that they need."""

    def week(first):
        middle = first + 3 * DAY  # a week belongs to the year of its fourth day
        return middle.year, (middle.timetuple().tm_yday - 1) // 7 + 1

    weeks = {"weeks": numbering}
    for form in ("{}-W{:02}", "{}W{}", "{}-{:02}", "{}{:02}", "{}/{:02}", "{1}/{0}", "Week {1} {0}"):
        yield (lambda first, form=form: {"year_week": form.format(*week(first))}), weeks
    for headings in (("YEAR", "WEEK"), ("epi_year", "Epi week")):
        yield (lambda first, headings=headings: dict(zip(headings, week(first), strict=True))), weeks
    yield (lambda first: dict(zip("yw", week(first), strict=True))), weeks | {"time_column": ["y", "w"]}
    yield (lambda first: {"period": f"{first}/{first + 6 * DAY}"}), {}
    yield (lambda first: {"start_date": first, "end_date": first + 6 * DAY}), {}
    yield (lambda first: {"Week beginning": first}), {"interval": 7}
    yield (lambda first: {"date": first}), {"interval": 7, "dated": "start"}
    for form in ("%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%Y%m%d"):
        yield (
            (lambda first, form=form: {"date": f"{first + 7 * DAY:{form}}"}),
            {"interval": 7, "day_first": True},
        )


def layouts(frame, generator):
    """The table as it is, among other places, backwards, shuffled, and with its times across the top."""
    others = [frame.assign(place=place, cases=frame["cases"] + 1) for place in ("East", "West")]
    long = pd.concat([frame.assign(place="North"), *others]).assign(people=1000)
    yield frame, {}
    yield frame[::-1], {}
    yield (
        long.rename(columns={"cases": "n"}).sample(frac=1, random_state=generator.randrange(99)),
        {"where": {"place": "North"}},
    )
    if list(frame) == ["year_week", "cases"] and "W" in frame.iloc[0, 0]:
        wide = long.pivot(index="place", columns="year_week", values="cases")
        yield wide.reset_index(), {"where": {"place": "North"}}


def saved(frame, kind):
    buffer = io.BytesIO()
    if kind in ("xlsx", "parquet"):
        (frame.to_excel if kind == "xlsx" else frame.to_parquet)(buffer, index=False)
    else:
        frame.to_csv(buffer, index=False, sep=kind, encoding="utf-16" if kind == "\t" else "utf-8-sig")
    return buffer.getvalue()


def files_of(seed):
    """The start date and the right counts, and then each file with its keys."""
    generator = random.Random(seed)
    numbering = ("iso", "mmwr")[seed % 2]
    monday = datetime.date.fromisocalendar(generator.choice([2014, 2015, 2020, 2022, 2025]), 47, 1)
    start = monday - DAY * (numbering == "mmwr")
    weeks = sorted(generator.sample(range(1, 12), 8))  # with gaps, and across the end of a year
    counts = [(7 * week, 7 * week + 7, generator.randrange(100, 50_000)) for week in weeks]
    yield start, counts
    for columns, keys in spellings(numbering):
        frame = pd.DataFrame([columns(start + first * DAY) | {"cases": value} for first, _, value in counts])
        for table, more in layouts(frame, generator):
            yield saved(table, generator.choice([*",,;\t|", "xlsx", "parquet"])), keys | more
        # Running totals have every week. The window is what leaves out the first ones.
        whole = [columns(start + 7 * week * DAY) for week in range(-2, 12)]
        rises = [
            next((value for first, _, value in counts if first == 7 * week), -1) for week in range(-2, 12)
        ]
        totals = pd.DataFrame(whole).assign(cases=100 + np.cumsum(rises))
        yield saved(totals, ","), keys | {"cumulative": True, "skip_negative": True, "from": 7}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(8))
def test_every_layout_and_spelling_gives_the_same_counts(seed):
    (start, counts), *files = files_of(seed)
    assert len(files) > 70
    for content, keys in files:
        with no_guesses():
            assert counts_in(content, model={"start_date": start}, **keys) == counts, (content, keys)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_every_layout_and_spelling_gives_one_log_likelihood(seed):
    (start, counts), *files = files_of(seed)
    found = []
    for content, keys in files:
        Path("x").write_bytes(content)
        data, solver = {"cases": {"file": "x"} | COUNTED | keys}, {"t_end": 84, "tolerance": 1e-8}
        study = sweep.Study(
            MODEL | {"start_date": start}, data=data, solver=solver, record=["log_likelihood"]
        )
        found.append(study.run()["log_likelihood"].item())
    np.testing.assert_allclose(found, log_likelihood(counts), rtol=1e-7)


@pytest.mark.slow
def test_replicates_with_their_own_spreads_are_fitted_and_drawn():
    times, values, spreads = [2, 4, 2, 4, 4], [8.3, 6.5, 8.0, 6.9, 6.7], [0.2, 0.3, 0.1, 0.2, 0.4]
    model = {"parameters": {"k": 0.1}, "initial": {"x": 10}, "equations": {"x": "-k*x"}}
    series = {"times": times, "values": values, "mean": "x", "replicates": True}
    data = {
        "level": series | {"distribution": "normal", "sd": spreads},
        "count": series
        | {"values": np.round(values), "distribution": "negative_binomial", "size": [3, 4, 5, 6, 7]},
        "share": series
        | {
            "values": [8, 6, 9, 7, 5],
            "distribution": "binomial",
            "trials": [10, 11, 12, 10, 9],
            "mean": "trials*x/10",
        },
    }
    settings = {"data": data, "solver": {"t_end": 4, "tolerance": 1e-8}, "record": ["log_likelihood"]}
    mean, sizes = 10 * np.exp(-0.1 * np.array(times)), np.arange(3, 8)
    terms = [
        stats.norm.logpdf(values, mean, spreads),
        stats.nbinom.logpmf(np.round(values), sizes, sizes / (sizes + mean)),
        stats.binom.logpmf([8, 6, 9, 7, 5], [10, 11, 12, 10, 9], mean / 10),
    ]
    assert sweep.Study(model, **settings).run()["log_likelihood"].item() == pytest.approx(
        sum(itertools.chain(*terms))
    )
    fit = sweep.Study(model, vary={"k": {"from": 0.01, "to": 0.3}}, fit={"draws": 1024}, **settings).fit(
        "fit.zarr"
    )
    assert np.median(fit["k"]) == pytest.approx(0.1, abs=0.01)
    assert int(fit["data_value"].count()) == 15
    assert (fit["data_mean"].notnull().all("quantile") == fit["data_value"].notnull()).all()
    assert main(["plot", "fit.zarr", "-o", "fit.png"]) == 0


@pytest.mark.slow
def test_a_fit_predicts_nothing_for_the_time_before_a_window():
    counts = {"times": ["2022-W01", "2022-W04", "2022-W05"], "values": [173, 3941, 10713], "from": "2022-W04"}
    vary = {"beta": {"from": 0.3, "to": 0.4}}
    fit = sweep.Study(MODEL, data={"cases": COUNTED | counts}, vary=vary, solver={"t_end": 35}).fit()
    assert fit["data_time"].values.tolist() == [21, 28, 35]
    np.testing.assert_allclose(fit["data_mean"].sel(quantile=0.5), [np.nan, 3941, 10713], rtol=0.01)
