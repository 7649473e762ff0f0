"""What `sweep plot` shows without options: for each kind of store, each example and each tutorial."""

import re
from pathlib import Path

import numpy as np
import pytest
from cycling import SEASONAL, reference_model
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from policy_model import SIR, study
from support import ROOT

import sweep
from sweep.cli import main
from tests.analysing import STRAINS
from tests.plot.conftest import BEDS, BETA, CARE
from tests.plot.test_reports import TOWNS
from tests.test_docs import blocks_of, run_shell, save

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")

PLANE, YEAR = {"beta": BETA, "beds": BEDS}, {"t_end": 365}
RUAN_WANG = reference_model("ruan_wang_sirs")


def run(model, **keys):
    return lambda: sweep.Study(model, **keys).run()


def policies(**keys):
    return lambda: study(n=20, **keys).run()


STORES = {
    "integrated map": run(CARE, vary=PLANE, solver=YEAR),
    "integrated line": run(CARE, vary={"beta": BETA}, solver=YEAR),
    "integrated point": run(CARE, solver=YEAR),
    "integrated sample": run(
        CARE,
        vary={"beta": {"from": 0.05, "to": 0.5}, "tau": {"from": 0.1, "to": 0.3}},
        design={"kind": "sobol", "n": 256},
        solver=YEAR,
    ),
    "final states": run(CARE, vary=PLANE, solver=YEAR, record=["final"]),
    "grid of trajectories": run(
        CARE, vary=PLANE, solver=YEAR | {"times": {"points": 50}}, record=["trajectory"]
    ),
    "closed model": run(SIR, vary={"beta": BETA, "gamma": BETA}, solver=YEAR),
    "scenarios": policies(record=["final", "peak"], solver=YEAR),
    "scenarios over time": policies(),
    "thresholds": run(
        SIR,
        vary={"beta": [0.4, 0.5, 0.6], "gamma": [0.08, 0.1, 0.12]},
        record=["threshold"],
        solver=YEAR,
        threshold={"parameter": "covered", "of": "peak.I", "equals": 0.2},
    ),
    "strata": run(
        TOWNS, scenario=["slow", "fast"], record=["trajectory"], solver={"t_end": 1, "times": {"points": 21}}
    ),
    "strains": run(
        STRAINS,
        set={"s": 6},
        vary={name: np.linspace(1e-5, 6e-4, 30) for name in ("b1", "b2")},
        record=["strains"],
    ),
    "attractors": run(
        reference_model(SEASONAL), vary={"b0": [1799, 1800], "b1": [0, 0.03, 0.1, 0.25]}, record=["attractor"]
    ),
    "orbits": run(reference_model(SEASONAL), vary={"b1": [0.03, 0.1]}, record=["attractor"]),
    "basins": run(RUAN_WANG, vary={"I": [0.1, 2.2, 2.5], "R": [1, 8]}, record=["attractor"]),
    "portrait": run(RUAN_WANG, set={"q": "m + 1.001"}, record=["attractor"]),
}


CLASSES, THRESHOLD = ["disease-free", "endemic", "bistable"], "R\u2080 = 1"
BANDS, INTERVAL = ["median", "25% to 75%", "5% to 95%"], ["median", "2.5% to 97.5%"]
BRANCHES = [f"{kind}, {word}" for kind in CLASSES[:2] for word in ("stable", "unstable")]
FIT = ["observed", "fitted mean", "50% of predictions", "95% of predictions"]
SOBOL = ["total", "first order", "confidence bounds"]

# For each store, here or in conftest.py: the whole legend, and words that the labels must hold.
SHOWN = {
    "integrated map": ([*CLASSES, THRESHOLD], ["transmission", "beds"]),
    "integrated line": ([*CLASSES, THRESHOLD], ["transmission", "basic reproduction number"]),
    "grid of trajectories": (BANDS, ["time (day)", "S", "I"]),
    "integrated point": ([], ["elasticity of R"]),
    "integrated sample": (CLASSES, ["transmission", "τ"]),
    "final states": ([], ["transmission", "beds", "final I"]),
    "closed model": ([THRESHOLD], ["transmission", "γ", "basic reproduction number"]),
    "scenarios": (INTERVAL, ["final S", "final R", "masks, covered = 0.1"]),
    "scenarios over time": (["none", "masks", "closed", *INTERVAL], ["date", "S", "I", "R"]),
    "thresholds": ([], ["covered at which peak.I = 0.2"]),
    "strata": (["slow", "fast"], ["everyone", "total x"]),
    "strains": (
        ["none", "I alone", "J alone", "I and J", *(f"invasion number of {x} = 1" for x in "IJ")],
        ["b1", "b2"],
    ),
    "attractors": (["steady", "period-1", "period-2", "period-4"], ["b0", "b1"]),
    "orbits": (["periodic"], ["b1", "at each period of the forcing"]),
    "basins": (["steady I = 0", "period 1.982 I: 1.03 to 2.64"], ["initial I", "initial R"]),
    "portrait": (
        ["dI/dt = 0", "dR/dt = 0", "attracting cycle", "stable equilibrium", "unstable equilibrium"],
        ["I", "R"],
    ),
    "map": ([*CLASSES, THRESHOLD], ["transmission", "beds"]),
    "cube": ([*CLASSES, THRESHOLD], ["τ = 0.21"]),
    "curves": ([THRESHOLD, "fold"], ["transmission", "beds"]),
    "branches": (BRANCHES, ["transmission", "equilibrium I"]),
    "many": (BANDS, ["left out: 100 negative"]),
    "sobol": ([*SOBOL, "β", "beds"], ["Sobol index of R", "Sobol index of I (total)"]),
    "prcc": (["PRCC", "confidence bounds"], ["partial rank correlation with R"]),
    "morris": (["μ*", "σ", "confidence bounds"], ["elementary effect on R"]),
}
EXAMPLES = {
    "cholera_map": ([*CLASSES[:2], THRESHOLD], ["vaccination rate", "infection rate"]),
    "tuberculosis_map": ([*CLASSES, "none stable", THRESHOLD], ["inflow of susceptibles", "reinfection"]),
    "school_influenza": (FIT, ["time (day)", "in_bed"]),
    "hospital_policies": (INTERVAL, ["deaths (person)", "days_over", "distancing", "more_beds"]),
}
POLICIES = ["none", "vaccine", "closure"]
TUTORIALS = {
    "tutorial": [
        ([*CLASSES, "none stable", THRESHOLD, "fold", "Hopf, supercritical", "Hopf, subcritical"], ["beds"]),
        (BRANCHES, ["equilibrium I"]),
        (SOBOL, ["Sobol index of peak I", "Sobol index of time of the peak of I"]),
    ],
    "tutorial-fit": [
        (FIT, ["cases", "date (Nov 2022 to Jan 2023)"]),
        (["observed", "held back", "fitted", *POLICIES, INTERVAL[1]], ["cases"]),
        ([*POLICIES, *INTERVAL, "1"], ["effective reproduction number"]),
        (
            ["none: cheapest", "vaccine: ICER", "closure: ICER", "frontier", *POLICIES, "best on average"],
            ["averted infections", "willingness to pay"],
        ),
    ],
    "tutorial-school": [([], ["S = 50; 100,000 runs", "cases", "share of the runs"])],
    "tutorial-strata": [(SOBOL, ["Sobol index of final deaths", "coverage[old]"])],
}


def pixels_inside(ax, image):
    (left, bottom), (right, top) = ax.bbox.padded(-3).get_points().astype(int)
    return image[::-1][bottom:top, left:right, :3]


def assert_shows(figure, legend, labels):
    """The figure has this legend and these labels, no panel is blank, and each swatch's colour is drawn."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    entries = {" ".join(text.get_text().split()) for box in legends for text in box.get_texts()}
    entries = {re.sub(r"(?<=ICER) .*", "", entry) for entry in entries}  # which follows a sampler's draws
    assert {entry for entry in entries if "not converged" not in entry} == set(legend)
    words = [text for ax in figure.axes for text in (ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel())]
    words += [tick.get_text() for ax in figure.axes for tick in ax.get_yticklabels()]
    assert [label for label in labels if not any(label in " ".join(x.split()) for x in words)] == []
    for ax in figure.axes:
        pixels = pixels_inside(ax, np.asarray(canvas.buffer_rgba())).astype(int) @ [1 << 16, 1 << 8, 1]
        colours = {f"#{colour:06x}" for colour in np.unique(pixels)}
        assert len(colours) > 1
        for key in ax.get_legend().legend_handles if ax.get_legend() else ():
            if isinstance(key, Patch) and key.get_edgecolor()[:3] == (0.4, 0.4, 0.4):  # a class's swatch
                assert to_hex(key.get_facecolor()) in colours


@pytest.fixture
def figures(tmp_path, monkeypatch):
    """The figures that commands save, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    return saved


def run_example(name):
    """Runs an example with fewer points, and plots it."""
    text = (ROOT / f"examples/{name}.toml").read_text()
    Path("study.toml").write_text(text.replace("points = 1000", "points = 60").replace("n = 10000", "n = 32"))
    assert main(["fit" if "[data." in text else "run", "study.toml", "-o", "out.zarr"]) == 0
    assert main(["plot", "out.zarr", "-o", "out.png"]) == 0


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("name", SHOWN)
def test_each_kind_of_store(results, name):
    assert_shows(sweep.plot.figure(STORES[name]() if name in STORES else results[name]), *SHOWN[name])


def test_the_demo_is_endemic_where_R0_is_above_one_and_disease_free_elsewhere(figures):
    run_example("cholera_map")
    (ax,) = figures[0].axes
    mesh, keys = ax.collections[0], ax.get_legend().legend_handles
    colours = {key.get_label(): to_hex(key.get_facecolor()) for key in keys if isinstance(key, Patch)}
    above = sweep.open("out.zarr")["R0"].transpose("beta", "phi").values > 1
    drawn = [[to_hex(colour) for colour in row] for row in mesh.to_rgba(mesh.get_array())]
    assert drawn == np.where(above, colours["endemic"], colours["disease-free"]).tolist()
    assert 0.3 < above.mean() < 0.7


# The files of the two waves make one example together, which tests/policy/test_forecasts.py runs.
SINGLE_FILES = sorted(path.stem for path in ROOT.glob("examples/*.toml") if "two_waves" not in path.stem)


@pytest.mark.slow
@pytest.mark.parametrize("name", SINGLE_FILES)
def test_each_example(figures, name):
    run_example(name)
    assert_shows(*figures, *EXAMPLES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("docs/tutorial*.md")))
def test_each_tutorial(figures, name):
    for block in blocks_of(ROOT / f"docs/{name}.md"):
        if block.language in ("toml", "csv"):
            save(block)
        elif block.language == "sh":
            run_shell(block)
    for figure, expected in zip(figures, TUTORIALS[name], strict=True):
        assert_shows(figure, *expected)
