"""Models whose diagrams are known in closed form, each with a trap for a continuation code."""

import numpy as np
import pytest
from support import MODELS, reference_rates

from sweep.errors import InputError, SweepWarning

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def model(equations, parameters=None, initial=None, **keys):
    initial = initial or dict.fromkeys(equations, 1)
    return {
        "name": "toy",
        "equations": equations,
        "parameters": parameters or {"p": 1},
        "initial": initial,
        **keys,
    }


def assert_points(dataset, expected, tolerance=1e-10):
    assert list(dataset.special_kind.values) == [kind for kind, _ in expected]
    np.testing.assert_allclose(
        dataset.special_value, [value for _, value in expected], rtol=0, atol=tolerance
    )


def test_every_point_is_an_equilibrium_with_the_right_stability(traced):
    dataset = traced("tb_detection", {"A": (1, 300)}, scenario="paper")
    entry = MODELS["tb_detection"]
    points = dataset.stack(point=["branch", "step"]).dropna("point", subset=["growth_rate"])
    states, growth = points.equilibrium.sel(state=entry["states"]).values.T, points.growth_rate.values
    for state, A, rate in zip(states, points.A.values, growth, strict=True):
        rates = reference_rates(entry, entry["scenarios"]["paper"]["parameters"] | {"A": A})
        matrix = np.array([np.imag(rates(0, state + 1e-30j * unit)) / 1e-30 for unit in np.eye(4)]).T
        assert np.abs(rates(0, state)).max() < 1e-11 * A
        assert state.min() >= 0
        assert rate == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=1e-10)
    assert dataset.ends.values.tolist() == [["range", "range"], ["transcritical", "range"]]
    assert np.all(dataset.equilibrium.sel(branch=0, state="I").dropna("step") == 0)


def test_an_isola_is_found_and_closed(traced):
    dataset = traced(model({"x": "0.25 - (x - 2)**2 - (p - 1)**2"}), {"p": (0, 3)})
    assert dataset.ends.values.tolist() == [["loop", "loop"]]
    assert_points(dataset, [("fold", 0.5), ("fold", 1.5)])


@pytest.mark.slow
def test_two_hopf_points_within_a_step_behind_a_slow_eigenvalue(traced):
    growth = "(1e-8 - (p - 0.537)**2 - x*x - y*y)"
    equations = {"x": f"{growth}*x - 3*y", "y": f"3*x + {growth}*y", "z": "1e-6*(1 - z)"}
    dataset = traced(model(equations, signed=["x", "y"]), {"p": (0, 1)})
    assert_points(dataset, [("hopf", 0.5369), ("hopf", 0.5371)])
    np.testing.assert_allclose(dataset.special_frequency, 3)
    np.testing.assert_allclose(dataset.special_lyapunov, -2 / 3)  # |z|^2 is half of x^2 + y^2


@pytest.mark.slow
def test_two_folds_within_a_step(traced):
    dataset = traced(model({"x": "p - 0.5 + 3e-6*(x - 2) - (x - 2)**3"}), {"p": (0, 1)})
    assert_points(dataset, [("fold", 0.5 - 2e-9), ("fold", 0.5 + 2e-9)], 1e-13)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("gap", "high"), [(1e-2, 9), (1e-4, 1)])
def test_a_reproduction_number_that_just_passes_one(traced, gap, high):
    infection = f"(1 + {gap**2} - (p - 0.537)**2)*S*I"
    dataset = traced(
        model({"S": f"1 - S - {infection}", "I": f"{infection} - I"}, infected=["I"]), {"p": (0, high)}
    )
    assert_points(dataset, [("transcritical", 0.537 - gap), ("transcritical", 0.537 + gap)])
    assert dataset.ends.values.tolist() == [["range", "range"], ["transcritical", "transcritical"]]
    np.testing.assert_allclose(dataset.special_b, [2 * gap, -2 * gap])


def test_a_neutral_saddle_is_no_hopf_point(traced):
    dataset = traced(model({"x": "p*x + y", "y": "x - y"}, signed=["x", "y"]), {"p": (0, 2)})
    assert dataset.sizes["branch"] == 1
    assert_points(dataset, [])


@pytest.mark.slow
def test_branches_that_cross_away_from_zero(traced):
    dataset = traced(model({"x": "(x - 1 - p)*(2 - x - p*p)"}), {"p": (0, 1)})
    assert dataset.sizes["branch"] == 2
    assert_points(dataset, [("transcritical", (5**0.5 - 1) / 2)])
    assert abs(dataset.special_b.item()) == pytest.approx(5**0.5)


@pytest.mark.slow
def test_a_pitchfork_is_one_branch_point(traced):
    dataset = traced(model({"x": "p*x - x**3"}, signed=["x"]), {"p": (-1, 1)})
    assert_points(dataset, [("transcritical", 0)])
    assert (dataset.special_a.item(), dataset.special_direction.item()) == (0, "")
    assert float(dataset.equilibrium.min()) == pytest.approx(-1)


@pytest.mark.slow
def test_each_strain_invades_the_other(traced):
    equations = {"S": "1 - S - p*S*I - 3*S*J", "I": "p*S*I - I + I*J/2", "J": "3*S*J - J - I*J/2"}
    strains = model(equations, infected=["I", "J"], new_infections={"I": "p*S*I", "J": "3*S*J"})
    dataset = traced(strains, {"p": (0, 5)})
    assert_points(dataset, [("transcritical", value) for value in (1, 2, 7 / 3)])
    assert dataset.sizes["branch"] == 4


@pytest.mark.slow
def test_a_lesser_mode_of_the_infection_is_no_bifurcation(traced):
    """Two groups that mix: the second eigenvalue crosses at p = 1, along I = -J."""
    equations = {"I": "p*(2*I + J)*(1 - I) - I", "J": "p*(I + 2*J)*(1 - J) - J"}
    assert_points(traced(model(equations, infected=["I", "J"]), {"p": (0, 2)}), [("transcritical", 1 / 3)])


@pytest.mark.slow
def test_a_repeated_eigenvalue_is_located_and_gets_no_coefficients(traced):
    twins = model({"I": "p*(1 - I)*I - I", "J": "p*(1 - J)*J - J"}, infected=["I", "J"])
    dataset = traced(twins, {"p": (0, 5)})
    assert_points(dataset, [("transcritical", 1)])
    assert np.isnan(dataset.special_a.item())
    assert dataset.sizes["branch"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(("deaths", "threshold"), [(False, 90), (True, 110)])
def test_a_conserved_total_follows_a_varied_initial_state(traced, deaths, threshold):
    equations = {"S": "w*R - b*S*I", "I": "b*S*I - g*I", "R": "g*I - w*R"}
    if deaths:  # conserved only because two parameters are equal
        equations = {name: f"{rate} - mu*{name}" for name, rate in equations.items()}
        equations["S"] += " + nu*(S + I + R)"
    parameters = {"b": 0.001, "g": 0.1, "w": 0.01} | ({"mu": 0.02, "nu": 0.02} if deaths else {})
    dataset = traced(
        model(equations, parameters, {"S": 990, "I": 10, "R": 0}, infected=["I"]), {"S": (0, 1000)}
    )
    assert_points(dataset, [("transcritical", threshold)])
    assert dataset.sizes["mode"] == 2
    np.testing.assert_allclose(dataset.equilibrium.sum("state", skipna=False), dataset.S + 10)


@pytest.mark.slow
def test_a_branch_turns_at_a_kink(traced):
    """Treatment up to a capacity: the branch folds where the capacity is reached, and again beyond it."""
    equations = {"S": "10 - S/10 - p*S*I", "I": "p*S*I - 0.3*I - 1.5*min(I, 2)"}
    dataset = traced(model(equations, infected=["I"], new_infections={"I": "p*S*I"}), {"p": (0, 0.04)})
    assert "unfinished" not in dataset.ends.values
    folds = dataset.special_value.values[dataset.special_kind.values == "fold"]
    assert folds.max() == pytest.approx(0.18 / (10 - 1.8 * 2), rel=1e-7)
    infected = np.linspace(2, 20, 200001)
    removal = 0.3 * infected + 3
    assert folds.min() == pytest.approx(np.min(0.1 * removal / (infected * (10 - removal))), rel=1e-8)


def test_a_branch_stops_at_the_edge_of_the_non_negative_region(traced):
    dataset = traced(model({"x": "p - 1 - x"}), {"p": (0, 2)})
    assert dataset.ends.values.tolist() == [["boundary", "range"]]
    assert float(dataset.p.min()) == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_a_log_range_of_many_decades(traced):
    dataset = traced("seir", {"beta": (1e-12, 1e3, "log")})
    assert dataset.special_value.item() == pytest.approx(0.0001155, rel=1e-12, abs=0)
    assert dataset.beta.max("step").values.tolist() == [1e3, 1e3]


@pytest.mark.slow
def test_a_range_that_ends_where_the_model_is_singular(traced):
    dataset = traced("seir", {"mu": (0, 0.1)})
    assert sorted(dataset.ends.values.ravel()) == ["range", "transcritical", "unbounded", "unbounded"]
    assert dataset.special_R0.item() == pytest.approx(1)


def test_a_jump_in_the_equations_is_reported(traced):
    with pytest.warns(SweepWarning, match="could not be followed beyond p = 1"):
        dataset = traced(model({"x": "(1 if p < 1 else 2) - x"}), {"p": (0, 2)})
    assert np.sum(dataset.ends.values == "unfinished") == 2
    assert "could not be followed" in dataset.attrs["notes"][0]


def test_no_equilibrium_gives_an_empty_diagram_and_says_so(traced):
    with pytest.warns(SweepWarning, match="No non-negative equilibrium"):
        assert traced(model({"x": "1 + p + x*x"}), {"p": (0, 2)}).sizes["branch"] == 0


@pytest.mark.parametrize(
    ("source", "ranges", "cause"),
    [
        ("sir", {"beta": (1e-5, 1e-3)}, "continuum"),
        (model({"x": "p*cos(t) - x"}), {"p": (0, 1)}, "time"),
    ],
)
def test_refusals(traced, source, ranges, cause):
    with pytest.raises(InputError, match=cause):
        traced(source, ranges)


def test_a_varied_name_gives_way_to_a_variable(traced):
    dataset = traced(model({"x": "step - x"}, {"step": 1}), {"step": (1, 2)})
    assert dataset.attrs["varied"] == ["step_input"]
    assert dataset["step_input"].attrs["name"] == "step"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_quintics_fold_where_their_derivative_vanishes(traced, seed):
    turning = np.sort(np.random.default_rng(seed).uniform(1, 3, 4))
    height = np.polynomial.Polynomial.fromroots(turning).integ(lbnd=2)
    parameters = {"p": 0} | {f"c{k}": float(c) for k, c in enumerate(height.coef)}
    equation = "p - (" + " + ".join(f"c{k}*x**{k}" for k in range(6)) + ")"
    dataset = traced(model({"x": equation}, parameters), {"p": (-1, 1)})
    assert_points(dataset, [("fold", value) for value in np.sort(height(turning))], 1e-11)
