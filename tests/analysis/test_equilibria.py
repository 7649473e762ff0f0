"""All equilibria and their classes: close pairs, boundaries, degenerate points, and the search."""

import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from analysing import (
    BIRTHS_AND_DEATHS,
    HOST_VECTOR,
    LOGISTIC,
    LORENZ,
    RISK_GROUPS,
    SATURATED,
    STRAINS,
    analyse,
    listed,
    model,
    scenario,
)
from lapack_classes import lapack_classes, random_parameters
from scipy.optimize import brentq
from support import MODELS, literature_model

from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.analysis.regime_solver import regime_solver
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.analysis.threshold import read_threshold
from sweep.dynamics.structure.regimes import steady_system
from sweep.model.loading import load_system
from sweep.records.stage import Points
from sweep.text.document import Document
from sweep_kernels.symbolic.graph import evaluate
from tests.analysing import ANALYSIS_RECORDS


def disguised(source):
    """The same equations, but not rational to look at, so that they go to the search."""
    mapping = dict(load_system(source).document)
    factor = f"exp(1e-300*{next(iter(mapping['initial']))})"
    return mapping | {
        "equations": {state: f"({rate})*{factor}" for state, rate in mapping["equations"].items()}
    }


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("searched", [False, True])
def test_two_equilibria_close_to_a_fold(searched):
    fold = MODELS["tb_detection"]["bifurcations"][0]
    gaps = np.array([-1e-6, -1e-10, 1e-10, 1e-6])
    source = disguised("tb_detection") if searched else "tb_detection"
    result = analyse(source, "equilibria", "stability", A=fold["value"] * (1 + gaps))
    assert list((result["equilibrium_kind"] == "endemic").sum(axis=1)) == [0, 0, 2, 2]
    assert result["equilibrium"][2, 1:3, :4] == pytest.approx(np.array([fold["state"]] * 2), rel=1e-4)
    assert list(result["stability"]) == ["disease_free"] * 4
    assert list(result["equilibria_complete"]) == [not searched] * 4


def test_a_sign_within_rounding_is_critical():
    assert analyse(LORENZ, "stability", s=10, b=2, r=[150 / 7 * (1 + gap) for gap in (-1e-9, 0, 1e-9)])[
        "stability"
    ].tolist() == ["bistable", "critical", "unstable"]
    result = analyse(LOGISTIC, "stability", K=[200 * (1 + gap) for gap in (-1e-7, -1e-9, 0, 1e-9, 1e-7)])
    assert list(result["stability"]) == ["disease_free", "critical", "critical", "critical", "endemic"]
    fold = model("", {"a": 1}, {"x": 1}, x="2*x - x*x - a")
    result = analyse(fold, "stability", "equilibria")
    assert (result["stability"], result["equilibria_complete"]) == ("critical", False)
    assert listed(result) == pytest.approx(np.ones((1, 1)), rel=1e-6)


def test_each_strain_alone_and_both_together():
    result = analyse(STRAINS, "equilibria", "stability", s=6)
    # From the per-head growth rates, which are linear in the states.
    both = np.linalg.solve([[5e-4, 0, -24e-4], [4e-4, 24e-4, 0], [0.01, 0.11, 0.21]], [0.11, 0.21, 10])
    expected = [[1000, 0, 0], [525, 0, 4.75 / 0.21], both, [220, 7.8 / 0.11, 0]]
    assert listed(result) == pytest.approx(np.array(expected), rel=1e-12, abs=0)
    assert [name.startswith("stable") for name in result["equilibrium_type"]] == [False, False, True, False]
    assert result["equilibria_complete"]


def test_identical_strains_make_a_continuum():
    result = analyse(STRAINS, "stability", s=0, b2=5e-4, g2=0.1)
    assert (result["stability"], result["equilibria_complete"]) == ("nonisolated", False)


def test_branch_zero_is_the_state_that_R0_uses():
    assert listed(analyse(LOGISTIC, "equilibria")) == pytest.approx(np.array([[1000, 0], [0, 0], [200, 80]]))


def test_too_few_branches_are_not_complete():
    result = analyse(LOGISTIC, "equilibria", "stability", max_equilibria=2, K=[100, 1000])
    assert list(result["equilibria_complete"]) == [True, False]
    assert list(result["stability"]) == ["disease_free", "endemic"]


def test_a_constant_population_keeps_its_initial_total():
    records = ("stability", "equilibria", "eigenvalues", "equilibrium_elasticity")
    result = analyse(BIRTHS_AND_DEATHS, *records, R=1090)
    share = 0.01 / 0.11 * (1 - 0.22)
    assert result["equilibrium"][1] == pytest.approx([440, 2000 * share, 20000 * share, share])
    assert (result["stability"], result["equilibria_complete"]) == ("endemic", True)
    assert result["eigenvalue"][1, 0] == 0 > result["growth_rate"][1]
    by_beta = [-1, *[0.22 / 0.78] * 3]
    assert result["equilibrium_elasticity"][1, :, 0] == pytest.approx(by_beta)
    assert result["equilibrium_elasticity"][0, :, 0] == pytest.approx(
        [0, np.nan, np.nan, np.nan], nan_ok=True
    )


def test_totals_are_found_among_plain_numbers_and_with_weights():
    numbers = model(
        "I",
        {},
        {"S": 0.9, "I": 0.1, "R": 0},
        S="0.1*I + 0.7*R - 0.6*S*I",
        I="0.6*S*I - 0.3*I",
        R="0.2*I - 0.7*R",
    )
    result = analyse(numbers, "stability", "equilibria")
    assert (result["stability"], result["equilibria_complete"]) == ("endemic", True)
    assert result["equilibrium"][1] == pytest.approx([0.5, 3.5 / 9, 1 / 9])
    vessels = model(
        "", {"a": 2, "b": 6}, {"x": 1, "y": 5, "still": 7}, x="(y - x)/a", y="(x - y)/b", still="0"
    )
    assert listed(analyse(vessels, "equilibria")) == pytest.approx(np.array([[4, 4, 7]]))


def test_steady_system_removes_the_total():
    system = load_system(BIRTHS_AND_DEATHS)
    steady = steady_system(system)
    assert [state.value for state in steady.free] == ["I", "R"]
    values = system.inputs() | {"I": 780 / 11, "R": 7800 / 11}
    assert evaluate([*steady.rates, *steady.states], values) == pytest.approx(
        [0, 0, 220, 780 / 11, 7800 / 11], abs=1e-12
    )
    assert steady_system(system, varied=["nu"]).are_proportions and not steady_system(system).are_proportions


def test_models_without_infected_states():
    result = analyse(LORENZ, "stability", "equilibria", r=[0.5, 14, 28])
    assert list(result["stability"]) == ["stable", "bistable", "unstable"]
    side = np.sqrt(8 / 3 * 13)
    assert result["equilibrium"][1, :3] == pytest.approx(
        np.array([[-side, -side, 13], [0, 0, 0], [side, side, 13]])
    )
    closed = {
        key: value
        for key, value in load_system("sir").document.items()
        if key not in ("infected", "new_infections")
    }
    assert analyse(closed, "stability")["stability"] == "nonisolated"
    assert analyse(model("", {"a": 1}, {"x": 1}, x="a + x"), "stability")["stability"] == "unstable"


def test_signed_states_are_counts_only_if_imported_and_unable_to_pass_zero():
    typed = load_system(LOGISTIC | {"infected": [], "signed": ["S", "I"]})
    imported = dataclasses.replace(typed, is_imported=True)
    assert listed(analyse(imported, "equilibria", K=100)) == pytest.approx(np.array([[0, 0], [100, 0]]))
    assert listed(analyse(typed, "equilibria", K=100))[2] == pytest.approx([200, -100])
    lorenz = dataclasses.replace(load_system(LORENZ), is_imported=True)
    assert len(listed(analyse(lorenz, "equilibria"))) == 3


def test_imported_infection_has_equilibria_but_no_disease_free_one():
    imported = model("I", {"i": 0.1}, {"I": 0}, I="i + I*(1 - I) - I/2")
    result = analyse(imported, "equilibria", "stability")
    assert listed(result) == pytest.approx(np.array([[0.25 + np.sqrt(0.0625 + 0.1)]]))
    assert result["stability"] == "endemic"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "switches"),
    [
        ("cholera_sveirb", {"phi": 0, "sigma": 0, "eta": 0, "d": 0, "gamma": 0}),
        ("tb_detection", {"beta": 0, "p": 1, "eta": 1, "theta": 0}),
        ("tb_therapy", {"delta1": 0, "delta2": 0, "f": 1, "q": 0, "d": 0}),
        ("sveit", {"q": 1, "p": 0, "k": 0, "sigma": 1}),
    ],
)
def test_parameters_of_exactly_zero_or_one_match_their_limits(name, switches):
    for chosen in itertools.combinations(switches, 2):
        parameters = random_parameters(MODELS[name], 60, seed=2)
        exact = {p: np.full(60, float(switches[p])) for p in chosen}
        near = {p: np.abs(values - 1e-13) for p, values in exact.items()}
        result = analyse(name, "stability", **parameters | exact)
        assert result["equilibria_complete"].all()
        assert (result["stability"] == analyse(name, "stability", **parameters | near)["stability"]).all()


@pytest.mark.slow
def test_shares_above_one_and_negative_rates():
    leaky = literature_model("kribs_zaleta2000_vaccination")
    changes = {"sigma": [0.1, 1, 3, 3], "theta": [0.01, 0.01, 0.01, -0.005], "beta": [7, 7, 0.5, 0.5]}
    exact, searched = (
        analyse(source, "equilibria", max_equilibria=3, **changes) for source in (leaky, disguised(leaky))
    )
    assert exact["equilibria_complete"].all()
    assert exact["equilibrium"] == pytest.approx(searched["equilibrium"], rel=1e-9, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("mapping", [STRAINS, HOST_VECTOR, RISK_GROUPS, SATURATED, LOGISTIC, LORENZ])
def test_algebra_and_search_find_the_same_equilibria(mapping):
    random = np.random.default_rng(3)
    points = {
        p: x * 3 ** random.uniform(-1, 1, 60)
        for p, x in mapping["parameters"].items()
        if not isinstance(x, str)
    }
    exact, searched = (
        analyse(source, "equilibria", "stability", max_equilibria=4, **points)
        for source in (mapping, disguised(mapping))
    )
    assert exact["equilibria_complete"].all()
    assert not searched["equilibria_complete"].any()
    assert "numerical search" in searched["notes"]
    assert (exact["stability"] == searched["stability"]).all()
    assert exact["equilibrium"] == pytest.approx(searched["equilibrium"], rel=1e-9, nan_ok=True)


def test_the_search_agrees_with_lapack():
    parameters = random_parameters(MODELS["tb_therapy"], 300, seed=4)
    result = analyse(disguised("tb_therapy"), "stability", **parameters)
    assert (result["stability"] == lapack_classes(MODELS["tb_therapy"], parameters)[0]).all()


def test_the_search_finds_each_root_of_an_exponential_model_and_no_other():
    rates = np.linspace(0.05, 0.17, 60)
    result = analyse(literature_model("auto_ab_reaction"), "equilibria", p1=rates)
    grid = np.linspace(0, 1, 2001)
    for p1, found in zip(rates, result["equilibrium"][:, :, 0], strict=True):

        def rate(u, p1=p1):
            return p1 * (1 - u) * np.exp(14 * u / 3) - u

        roots = [
            brentq(rate, grid[i], grid[i + 1], xtol=1e-15)
            for i in np.flatnonzero(np.diff(np.sign(rate(grid))))
        ]
        assert found[~np.isnan(found)] == pytest.approx(roots, rel=1e-10)


def test_a_search_that_cannot_account_for_an_attractor_is_undetermined():
    runaway = model("I", {"b": 2}, {"I": 1}, I="b*I*exp(I) - I", new_infections={"I": "b*I*exp(I)"})
    assert analyse(runaway, "stability")["stability"] == "undetermined"
    assert list(analyse("seir", "stability", beta=[np.nan, np.inf])["stability"]) == ["undetermined"] * 2


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "source", [scenario("tb_therapy", "therapy_04"), literature_model("huo2018_seis_media")]
)
def test_no_bit_depends_on_the_chunk_or_on_whether_kernels_are_compiled(source):
    regime_solver.cache_clear()
    system = load_system(source) if isinstance(source, dict) else source
    threshold = read_threshold(Document.of({"threshold": {"parameter": "beta"}}), system)
    records = [record for record in ANALYSIS_RECORDS if record != "R0_periodic"]
    records = [record for record in records if not refusal(system, record)]
    stage = analysis_stage(system, records, threshold=threshold, points=10**6)
    beta = system.inputs()["beta"] * np.array([0, *np.geomspace(0.01, 100, 39)])

    def compute(stage, part):
        return stage.compute(Points(system.inputs() | {"beta": beta[part]}, len(beta[part])))

    whole = compute(stage, slice(None))
    stage = pickle.loads(pickle.dumps(stage))
    stage.compile()
    parts = [compute(stage, slice(*ends)) for ends in ((0, 1), (1, 30), (30, 31), (31, 40))]
    for name, values in whole.items():
        np.testing.assert_array_equal(np.concatenate([part[name] for part in parts]), values, strict=True)
