"""What is drawn is what the result holds."""

import numpy as np
import pytest
from matplotlib.colors import to_hex

import sweep
from sweep import plot
from sweep.plot import selection
from sweep.result import blocks


def legend(ax):
    box = ax.get_legend()
    return dict(
        zip((text.get_text().lstrip("\u200b") for text in box.get_texts()), box.legend_handles, strict=True)
    )


def line(ax, label):
    points = np.vstack([line.get_xydata() for line in ax.lines if line.get_label().startswith(label)])
    return points[np.isfinite(points).all(axis=1)].T


def test_each_cell_has_the_colour_that_the_legend_gives_its_class(results):
    ax = plot.stability_map(results["map"])
    mesh = ax.collections[0]
    names = {to_hex(handle.get_facecolor()): label for label, handle in list(legend(ax).items())[:-1]}
    drawn = [
        [names[to_hex(colour)].replace("-", "_") for colour in row] for row in mesh.to_rgba(mesh.get_array())
    ]
    meanings = np.array(results["map"]["stability"].attrs["flag_meanings"].split())
    assert drawn == meanings[results["map"]["stability"].values.T].tolist()
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylim()) == ("linear", "log", pytest.approx((1, 1000)))
    assert ax.get_xlabel() == "β: transmission rate (1/day)"
    np.testing.assert_allclose(ax.collections[1].get_paths()[0].vertices[:, 0], 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("x", ["beta", "beds"])
def test_curves_follow_the_axes_of_the_map(results, x):
    ax = plot.stability_map(results["map"], x=x, curves=results["curves"])
    np.testing.assert_allclose(line(ax, "R\u2080 = 1")[0 if x == "beta" else 1], 0.3)
    assert "fold" in legend(ax)


@pytest.mark.slow
def test_curves_for_other_values_are_not_drawn_in_silence(results):
    with pytest.warns(sweep.SweepWarning, match="differ in tau"):
        plot.stability_map(results["cube"], curves=results["curves"])
    with pytest.warns(sweep.SweepWarning, match="differ in their equations"):
        plot.stability_map(results["map"], curves=results["curves"].assign_attrs(model={"flows": []}))


@pytest.mark.parametrize(("select", "tau"), [(None, 0.21), ({"tau": "0.38"}, 0.4)])
def test_an_extra_dimension_is_cut_and_named(results, select, tau):
    ax = plot.heat_map(results["cube"], "R0", select=select)
    np.testing.assert_allclose(ax.collections[0].get_array()[0], results["cube"]["beta"] / (0.1 + tau))
    title = ax.get_legend().get_title().get_text() if ax.get_legend() else ax.get_title("left")
    assert title == f"τ = {tau}"


def test_a_list_out_of_order_is_drawn_in_order_without_its_flagged_values(results):
    values = plot.heat_map(results["spike"], "x").collections[0].get_array()
    truth = 1 - np.outer([0, 0.5, 1, 1.05, 1.06], [0, 0.1, 0.9, 1])
    np.testing.assert_allclose(values.filled(np.nan), np.where(truth < 0, np.nan, truth), atol=1e-7)


def test_thinning_loses_no_flagged_point(results, monkeypatch):
    monkeypatch.setattr(selection.thinned, "__defaults__", (2,))
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 3)
    result = results["spike"].copy(deep=True)
    result["status"][:] = 1
    result["status"][1, 3] = 5
    ax = plot.heat_map(result)
    assert ax.collections[0].get_array().shape == (2, 2)
    assert line(ax, "negative (1)").tolist() == [[0.1], [0.5]]


def test_stable_branches_are_solid_and_meet_the_dashed_ones(results):
    ax = plot.bifurcation_diagram(results["branches"])
    styles = {label: handle.get_linestyle() for label, handle in legend(ax).items() if "stable" in label}
    assert styles == {label: "--" if "unstable" in label else "-" for label in styles}
    assert line(ax, "disease-free, stable")[0].max() == pytest.approx(0.3)
    assert line(ax, "disease-free, unstable")[0].min() == pytest.approx(0.3)
    beta, infected = line(ax, "endemic, stable")
    np.testing.assert_allclose(beta * (1 - infected / 1000), 0.1 + 0.2 * 20 / (20 + infected), rtol=1e-6)
    assert infected.min() == line(ax, "fold")[1] == line(ax, "endemic, unstable")[1].max()


def test_a_few_trajectories_are_lines_and_a_flagged_one_is_named(results):
    ax = plot.trajectories(results["few"])
    assert list(legend(ax)) == ["_c = 0.25", "_c = 0.5", "_c = 2 (negative)"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 1 - 0.5 * np.linspace(0, 1, 5))


def test_bands_leave_out_flagged_points_and_say_so(results):
    ax = plot.trajectories(results["many"])
    assert ax.get_title("left") == "201 points; left out: 100 negative"
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(0.5)
    outer = ax.collections[0].get_paths()[0].vertices
    assert set(outer[outer[:, 0] == 1, 1].round(9)) == {0.05, 0.95}


def test_a_response_has_a_line_for_each_value_of_a_short_dimension(results):
    ax = plot.response(results["cube"], "R0", x="beta")
    beta, r0 = line(ax, "τ = 0.4")
    np.testing.assert_allclose(r0, beta / 0.5)


def test_elasticities_are_ranked(results):
    ax = plot.elasticities(results["point"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["β", "τ", "γ"]
    assert ax.get_title("left") == "1 more is 0"
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [1, -2 / 3, -1 / 3], atol=1e-12)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("kind", "variable"), [("sobol", "sobol_total"), ("prcc", "prcc"), ("morris", "morris_mu_star")]
)
def test_indices_have_their_bounds(results, kind, variable):
    ax = getattr(plot, kind)(results[kind], "R0")
    first = results[kind].sel(output="R0", factor="beta").isel(time=0, missing_dims="ignore")
    assert ax.get_yticklabels()[0].get_text() == "β"
    assert ax.patches[0].get_width() == first[variable]
    assert list(ax.collections[0].get_segments()[0][:, 0]) == [
        first[f"{variable}_low"],
        first[f"{variable}_high"],
    ]
    assert bool(ax.patches[0].get_hatch()) != bool(first[f"{variable}_converged"])


def test_undefined_indices_give_their_reason(results):
    ax = plot.sobol(results["sobol"], "elasticity.beta")
    assert not ax.patches
    assert "constant" in ax.texts[0].get_text()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("map", {"of": "RO"}, "Unknown output 'RO'"),
        ("map", {"of": "final.I"}, "Add 'final'"),
        ("map", {"of": "elasticity", "kind": "map"}, 'Write "elasticity.beta"'),
        ("map", {"of": "elasticity.bet"}, "Did you mean 'beta'"),
        ("map", {"x": "gamma"}, "not varied"),
        ("map", {"x": "beta", "y": "beta"}, "both axes"),
        ("map", {"select": {"beta": 7}}, "Choose from 0.05 to 0.5"),
        ("map", {"select": {"bed": 7}}, "Did you mean 'beds'"),
        ("map", {"kind": "mpa"}, "no kind"),
        ("map", {"kind": "sobol"}, "saltelli"),
        ("map", {"kind": "diagram"}, "sweep branch"),
        ("map", {"kind": "trajectories"}, "Add 'trajectory'"),
        ("line", {"kind": "map"}, "needs 2 varied names"),
        ("branches", {"kind": "map"}, "sweep run"),
        ("branches", {"y": "beta"}, "no use for 'y'"),
        ("branches", {"x": "nothing"}, "not an axis of this diagram"),
        ("branches", {"of": "J"}, "no state 'J'"),
    ],
)
def test_a_picture_that_cannot_be_drawn_is_explained(results, name, options, words):
    with pytest.raises(sweep.InputError, match=words):
        plot.figure(results[name], **options)
