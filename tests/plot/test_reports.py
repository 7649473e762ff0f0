"""Figures of scenarios, strata and discovered boxes."""

import datetime
import itertools

import numpy as np
import pytest
from matplotlib.colors import to_hex
from policy_model import SIR, SOLVER, study

import sweep
from sweep import plot
from sweep.cli import main

# x[p, a] starts at p*a and decays at the rate k.
TOWNS = {
    "dimensions": {"town": {"size": 30, "index": "p"}, "age": {"labels": ["young", "old"], "index": "a"}},
    "parameters": {"k": 1, "idle": 0},
    "initial": {"x[p, a]": "p*a"},
    "flows": ["x[p, a] ->: k*x[p, a]"],
    "observe": {"everyone": "sum(x)"},
    "scenarios": {"slow": {}, "fast": {"k": 2}},
}


@pytest.fixture(scope="module")
def cells():
    return study(n=100).run()


@pytest.fixture(scope="module")
def towns():
    solver = {"t_end": 1, "times": {"points": 21}, "method": "rk4", "dt": 0.05}
    records = ["final", "peak", "trajectory"]
    return sweep.Study(TOWNS, scenario=["slow", "fast"], record=records, solver=solver).run()


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_scenario_has_its_own_band_on_calendar_dates(cells):
    options = {"quantiles": [0.1, 0.9], "reference": "beds", "mark": {"review": datetime.date(2021, 4, 1)}}
    ax = plot.trajectories(cells, "I", **options)
    assert legend(ax) == ["none", "masks", "closed", "median", "10% to 90%", "beds", "review"]
    assert ax.get_title("left") == "covered = 0; 100 draws each"
    values = cells["trajectory"].sel(scenario="masks", covered=0, state="I")
    np.testing.assert_allclose(lines(ax)["masks"].get_ydata(), values.median("sample"))
    band = ax.collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 40, 1]), values.sel(time=40).quantile([0.1, 0.9]))
    assert lines(ax)["beds"].get_ydata()[0] == 0.1 and lines(ax)["review"].get_xdata()[0] == 31
    assert (
        dict(zip(ax.get_xticks(), [tick.get_text() for tick in ax.get_xticklabels()], strict=True))[61]
        == "May"
    )


def test_differences_are_paired_and_a_scenario_keeps_its_colour(cells):
    select = {"scenario": "closed", "covered": 0.1}
    ax = plot.trajectories(cells, "R", baseline="none", select=select)
    values = cells["trajectory"].sel(covered=0.1, state="R")
    paired = (values.sel(scenario="closed") - values.sel(scenario="none")).median("sample")
    np.testing.assert_allclose(lines(ax)["closed"].get_ydata(), paired)
    assert lines(ax)["closed"].get_color() == lines(plot.trajectories(cells, "R"))["closed"].get_color()
    assert "change from none" in ax.get_ylabel()


def test_scenarios_and_categories_are_pooled_only_when_asked(cells):
    pooled = plot.trajectories(cells, "I", pool="scenario", select={"covered": 0})
    values = cells["trajectory"].sel(covered=0, state="I")
    np.testing.assert_allclose(pooled.lines[0].get_ydata(), values.median(["scenario", "sample"]))
    table = {"beta": np.linspace(0.3, 0.6, 12), "region": ["north", "south"] * 6, "id": list("abcdefghijkl")}
    design = {"file": table, "carry": ["region", "id"]}
    result = sweep.Study(SIR, design=design, record=["final", "peak", "trajectory"], solver=SOLVER).run()
    south = result["trajectory"].sel(state="I")[1::2].median("sample")
    np.testing.assert_allclose(lines(plot.trajectories(result, "I"))["south"].get_ydata(), south)
    assert plot.trajectories(result, "I", pool="region").get_title("left") == "12 points"


def test_a_comparison_draws_the_summarys_intervals(cells):
    ax = plot.comparison(cells, "final.R", baseline="none")
    rows = [tick.get_text() for tick in ax.get_yticklabels()]
    low, median, high = sweep.summarise(cells, "final.R", baseline="none")["quantiles"].sel(
        scenario="closed", covered=0
    )
    row = rows.index("closed, covered = 0")
    assert len(rows) == 4 and ax.lines[row].get_xdata()[0] == median
    assert ax.collections[row].get_segments()[0].tolist() == [[low, row], [high, row]]


def test_a_response_to_a_crossed_name_has_bands(cells):
    ax = plot.response(cells, "peak.I", x="covered")
    expected = cells["peak"].sel(scenario="masks", state="I").median("sample")
    np.testing.assert_allclose(lines(ax)["masks"].get_ydata(), expected)


@pytest.mark.slow
def test_maps_of_scenarios_share_a_scale_and_contours_lie_at_their_levels():
    vary = {"beta": {"from": 0.2, "to": 0.6, "points": 9}, "gamma": {"from": 0.08, "to": 0.12, "points": 30}}
    grid = sweep.Study(SIR, scenario=["none", "closed"], vary=vary, record=["R0"]).run()
    crossed = study(n=3, cross=vary, vary={"beds": {"from": 0, "to": 1}}, record=["R0"], solver=None).run()
    for result in (grid, crossed):
        select = {"scenario": "none,closed"}
        first, second = plot.figure(result, x="beta", y="gamma", contours=[3], select=select).axes[:2]
        assert first.collections[0].get_clim() == second.collections[0].get_clim()
        beta, gamma = second.collections[-1].get_paths()[0].vertices.T
        np.testing.assert_allclose(0.6 * beta / gamma, 3, rtol=5e-3)
        assert [text.get_text() for text in second.texts] == ["3"]


@pytest.mark.slow
def test_an_output_over_time_with_no_states_is_drawn():
    result = study(n=20, cross=None, record=["Rt"]).run()
    (ax,) = plot.figure(result, reference=1).axes
    np.testing.assert_allclose(
        lines(ax)["masks"].get_ydata(), result["Rt"].sel(scenario="masks").median("sample")
    )


def test_a_comparison_of_many_cells_keeps_every_scenario():
    result = study(n=2, cross={"covered": np.linspace(0, 0.4, 9)}, record=["R0"], solver=None).run()
    ax = plot.comparison(result)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["none", "masks", "closed"]
    assert ax.get_title("left").startswith("covered = 0;")


def test_a_condition_blanks_the_rest_of_a_map(results):
    values = plot.heat_map(results["map"], "R0", select={"R0": "1:"}).collections[0].get_array()
    assert values.min() >= 1 and values.count() == (results["map"]["R0"] >= 1).sum()


def test_boxes_are_those_that_discover_finds(cells):
    select = {"scenario": "masks", "covered": 0}
    ax = plot.boxes(cells, "peak.I > 0.35", select=select)
    box = sweep.discover(cells, "peak.I > 0.35", select=select).sel(box=1)
    np.testing.assert_allclose(ax.patches[0].get_bbox().get_points(), [box["low"], box["high"]])
    assert len(ax.collections[1].get_offsets()) == box["cases"] and "β ≥" in legend(ax)[2]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "index"), [("saltelli", "sobol_total"), ("lhs", "prcc")])
@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
def test_indices_over_time_are_a_line_for_each_factor(kind, index):
    """At first x is its initial value, and in the end only its rate of decay matters."""
    model = {"parameters": {"k": 1}, "initial": {"x": 1}, "equations": {"x": "-k*x"}}
    result = sweep.Study(
        model,
        vary={"k": {"from": 0.5, "to": 1.5}, "x": {"from": 0.9, "to": 1.1}},
        design={"kind": kind, "n": 256},
        record=["trajectory"],
        solver={"t_end": 4, "times": [0.001, 0.2, 4]},
        sensitivity={"of": ["trajectory.x"]},
    ).run()
    (ax,) = plot.figure(result).axes
    assert set(legend(ax)[:2]) == {"k", "initial x"} and ax.get_xlabel() == "time"
    for label, factor in (("k", "k"), ("initial x", "x")):
        np.testing.assert_array_equal(
            lines(ax)[label].get_ydata(), result[index].sel(factor=factor).squeeze()
        )
    assert lines(ax)["initial x"].get_ydata()[0] > 0.95 and abs(lines(ax)["k"].get_ydata()[-1]) > 0.95


def test_an_array_is_drawn_by_stratum(towns):
    times, fast = towns["time"].values, {"scenario": "fast"}
    ax = plot.trajectories(towns, "x", by="age", select=fast)
    assert legend(ax) == ["young", "old"] and ax.get_title("left") == "fast; summed over town"
    np.testing.assert_allclose(lines(ax)["old"].get_ydata(), 930 * np.exp(-2 * times), rtol=1e-5)
    rows = plot.trajectories(towns, "x", select=fast)
    expected = np.outer(3 * np.arange(1, 31), np.exp(-2 * times))
    np.testing.assert_allclose(rows.collections[0].get_array(), expected, rtol=1e-5)
    assert rows.get_ylabel() == "town"
    ax = plot.comparison(towns, "final.x", by="age", baseline="slow")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), np.array([465, 930]) * (np.exp(-2) - np.exp(-1)), 1e-5
    )


def test_many_states_give_a_few_totals(towns):
    figure = plot.figure(towns)
    assert [ax.get_ylabel() for ax in figure.axes] == ["everyone", "total x"]
    np.testing.assert_allclose(*(lines(ax)["slow"].get_ydata() for ax in figure.axes))


def test_one_legend_never_gives_a_colour_two_meanings(towns):
    figure = plot.figure(towns.isel(state=[0, 1, 60]), of=["everyone", "x"])
    colours = [to_hex(handle.get_color()) for handle in figure.legends[0].legend_handles]
    assert len(set(colours)) == len(colours)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "peak.x", "by": "age"}, "do not add up"),
        ({"of": "everyone", "by": "age"}, "Name the array"),
        ({"of": "x", "by": "aeg"}, "not a name to group by"),
        ({"baseline": "slwo"}, "Did you mean 'slow'"),
        ({"baseline": "slow", "select": {"scenario": "slow"}}, "Only the baseline"),
        ({"reference": "capacity"}, "no one value of 'capacity'"),
        ({"mark": "2021-03-01"}, "start_date"),
        ({"quantiles": [0.5, 0.9]}, "do not pair up"),
        ({"kind": "boxes"}, "--where"),
    ],
)
def test_mistakes_are_named(towns, options, message):
    with pytest.raises(sweep.InputError, match=message):
        plot.figure(towns, **options)


def test_a_reference_that_a_scenario_changes_is_refused(towns):
    with pytest.raises(sweep.InputError, match="no one value of 'k'"):
        plot.trajectories(towns, "everyone", reference="k")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "options", [{}, {"kind": "comparison"}, {"where": "R0 > 4", "select": {"scenario": "none"}}]
)
def test_nothing_collides(cells, options):
    figure = plot.figure(cells, **options)
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes] + [
        legend.get_window_extent() for legend in figure.legends
    ]
    assert all((box.min >= -1).all() and (box.max <= figure.bbox.max + 1).all() for box in boxes)
    assert not any(one.fully_overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.slow
def test_select_keeps_the_same_points_in_every_command(tmp_path, capsys):
    store, select = (
        tmp_path / "out.zarr",
        ["--select", "scenario=masks", "--select", "covered=0.08", "--select", "peak.I=0.2:"],
    )
    cell = study(n=40).run(store).sel(scenario="masks", covered=0.1)
    kept = int((cell["peak"].sel(state="I") >= 0.2).sum())
    assert main(["export", store, "-o", tmp_path / "out.csv", "--variables", "R0", *select]) == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) - 1 == kept < 40
    assert (
        main(["plot", store, "-o", tmp_path / "out.svg", "--of", "I", "--quantiles", "0.1,0.9", *select]) == 0
    )
    assert f"masks, covered = 0.1; {kept} points" in (tmp_path / "out.svg").read_text()
    assert main(["indices", store, "--of", "peak.I", *select]) == 0
    expected = sweep.indices(cell.isel(sample=cell["peak"].sel(state="I").values >= 0.2), "peak.I")["prcc"]
    output = capsys.readouterr()
    assert f"{expected.values[0, 1]:.3f}" in output.out and output.err.count("The nearest is 0.1") == 3
