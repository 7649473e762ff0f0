"""R0 by applying the next-generation operator, against dense algebra and the formulas of small models."""

import json

import numpy as np
import pytest

import sweep
from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.reproduction.matrix_free.r0 import MatrixFreeR0
from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.records.record import ChoiceNeeded
from sweep_kernels.numerics.krylov import spectral_radius
from tests.analysing import (
    BIRTHS_AND_DEATHS,
    HOST_VECTOR,
    LOGISTIC,
    RISK_GROUPS,
    SATURATED,
    STRAINS,
    analyse,
    model,
)
from tests.analysis.test_labels import case, run
from tests.support import SHARED

STRUCTURED = SHARED / "structured"


def by_operator(source, **varied):
    system = load_system(source) if isinstance(source, str | dict) else source
    count = max(map(len, varied.values()), default=1)
    inputs = system.inputs() | {system.input_name(name): np.array(x, float) for name, x in varied.items()}
    with np.errstate(all="ignore"):
        return MatrixFreeR0(system, tuple(varied))(inputs, count, elasticities=True)


def patches(size, seed, *more_flows, **changes):
    """SEIR with two latent stages in patches that mix, and between which the infectious move."""
    rng = np.random.default_rng(seed)
    return {
        "infected": ["E", "I"],
        "dimensions": {"patch": {"size": size, "index": ["p", "q"]}, "stage": {"size": 2, "index": "k"}},
        "parameters": {
            "beta": 0.3,
            "sigma": 0.5,
            "mu": 0.01,
            "v": 0.02,
            "leak": 0.3,
            "births": "100*mu",
            "gamma[p]": rng.uniform(0.1, 0.4, size).tolist(),
            "mixing[p, q]": (rng.random((size, size)) ** 4).tolist(),
            "moving[p, q]": (rng.random((size, size)) * (rng.random((size, size)) < 0.3)).tolist(),
        },
        "initial": {"S[p]": "90 + p", "V[p]": 5, "E[p, k]": 1, "I[p]": 2, "R[p]": 3},
        "definitions": {
            "N[p]": "S[p] + V[p] + sum(E[p, k], k) + I[p] + R[p]",
            "force[p]": "beta*sum(mixing[p, q]*I[q]/N[q], q)",
        },
        "flows": [
            *("S[p] -> E[p, 1]: force[p]*S[p]", "V[p] -> E[p, 1]: leak*force[p]*V[p]"),
            *("E[p, k] -> E[p, k + 1]: sigma*E[p, k]", "E[p, last] -> I[p]: sigma*E[p, last]"),
            *("I[p] -> R[p]: gamma[p]*I[p]", "I[p] -> I[q]: moving[p, q]*I[p]", *more_flows),
        ],
    } | changes


OPEN = (
    "-> S[p]: births*p",
    "S[p] ->: mu*S[p]",
    "V[p] ->: mu*V[p]",
    "R[p] ->: mu*R[p]",
    "S[p] -> V[p]: v*S[p]",
)
CYCLING = (
    "S[p] -> V[p]: v*S[p]",
    "V[p] -> S[p]: mu*V[p]",
    "S[p] -> S[p + 1]: mu*S[p]",
    "S[p] -> S[p - 1]: v*S[p]",
)
AS_EQUATIONS = {
    "infected": ["E", "I"],
    "dimensions": {"age": {"size": 3, "index": ["a", "b"]}},
    "parameters": {"s": 0.5, "g": 0.2, "c[a, b]": [[1, 2, 0], [0.5, 1, 1], [3, 0, 1]]},
    "initial": {"S[a]": "a", "E[a]": 0.1, "I[a]": 0.2, "R[a]": 0.3, "C[a]": 7},
    "definitions": {"new[a]": "S[a]*sum(c[a, b]*I[b], b)"},
    "equations": {
        "S[a]": "-new[a]",
        "E[a]": "new[a] - s*E[a]",
        "I[a]": "s*E[a] - g*I[a]",
        "R[a]": "g*I[a]",
        "C[a]": "new[a]",
    },
}
SMALL = {
    "closed": patches(4, 1),
    "open": patches(4, 2, *OPEN),
    "conserved": patches(3, 3, *CYCLING),
    "given state": patches(3, 4, disease_free={"S[p]": "50*p", "V[p]": "v*100", "R[p]": 1}),
    "given split": patches(3, 5, new_infections={"E[p, k]": "force[p]*S[p] if k == 1 else 0", "I[p]": 0}),
    "one array": {
        "infected": ["X[a, 'ill']"],
        "dimensions": {
            "age": {"size": 2, "index": ["a", "b"]},
            "c": {"labels": ["well", "ill"], "index": "c"},
        },
        "parameters": {"beta": 2, "g[a]": [1, 3]},
        "initial": {"X[a, c]": "a*c"},
        "flows": [
            "X[a, 'well'] -> X[a, 'ill']: beta*X[a, 'well']*sum(X[b, 'ill'], b)/sum(X)",
            "X[a, 'ill'] -> X[a, 'well']: g[a]*X[a, 'ill']",
        ],
    },
    "equations": AS_EQUATIONS,
    "vertical": model(
        "I", {"b": 3, "p": 0.2}, {"S": 1, "I": 1}, S="1 - S - b*S*I - p*I", I="b*S*I + p*I - I"
    ),
    "factored": model("I", {"b": 3, "g": 1}, {"S": 1, "I": 0.1}, S="1 - S - b*S*I", I="I*(b*S - g)"),
    "implied": model("I", {"b": 3, "g": 1}, {"I": 0.1}, I="b*I*(1 - I) - g*I"),
    "corner": model(
        "I", {"b": 3}, {"S": 1, "I": 0.1}, S="1 - S", I="S*(1 - exp(-b*I)) - min(I, 2) - max(I - 1, 0)"
    ),
    "strains": STRAINS,
    "vector": HOST_VECTOR,
    "groups": RISK_GROUPS,
    "births": BIRTHS_AND_DEATHS,
    "saturated": SATURATED,
    "logistic": LOGISTIC,
    **{name: case(name) for name in ("guarded_division", "cumulative_deaths", "hivtb_model", "zika_r0")},
    **{name: name for name in ("sir", "cholera_sveirb", "sveit", "tb_detection")},
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", SMALL)
def test_the_operator_agrees_with_the_formulas(name):
    got, expected = by_operator(SMALL[name]), analyse(SMALL[name], "R0", "elasticity")
    assert abs(got["R0"][0] / expected["R0"] - 1) <= got["R0_error"][0] < 1e-7
    np.testing.assert_allclose(got["elasticity"][:, 0], expected["elasticity"], atol=1e-7)


def test_a_point_has_the_same_bits_among_any_neighbours():
    mapping, rng = patches(14, 6, *OPEN), np.random.default_rng(0)
    varied = {"mixing[2,3]": rng.uniform(0, 9, 21), "gamma[1]": rng.uniform(0, 1, 21), "v": rng.random(21)}
    together = by_operator(mapping, **varied)
    for chosen in ([20], [7, 3, 11]):
        apart = by_operator(mapping, **{name: values[chosen] for name, values in varied.items()})
        for name, values in apart.items():
            np.testing.assert_array_equal(values, together[name][..., chosen])


def test_points_without_an_R0_leave_the_others_alone():
    result = by_operator(patches(14, 7), beta=[0.3, 0, -1, 0.6, 0.3, 0.3], sigma=[1, 1, 1, 1, 0, -1])
    first = result["R0"][0]
    assert result["R0"].tolist() == pytest.approx([first, 0, np.nan, 2 * first, 0, np.nan], nan_ok=True)
    assert np.isnan(result["elasticity"]).all(axis=0).tolist() == [False, True, True, False, True, True]
    assert by_operator(AS_EQUATIONS, g=[0])["R0"] == np.inf


def test_tied_patches_have_no_elasticity_of_their_own():
    mapping = patches(3, 0)
    mapping["parameters"] |= {
        "mixing[p, q]": "p == q",
        "moving[p, q]": 0,
        "gamma[p]": [0.1, 0.1, 0.2],
        "leak": 1,
    }
    elasticity = dict(
        zip(load_system(mapping).parameters, by_operator(mapping)["elasticity"][:, 0], strict=True)
    )
    assert [elasticity[name] for name in ("beta", "gamma[1]", "gamma[2]", "gamma[3]")] == pytest.approx(
        [1, np.nan, np.nan, 0], nan_ok=True, abs=1e-9
    )


def test_an_undefined_step_matters_only_where_it_is_used():
    mapping = AS_EQUATIONS | {"parameters": {"s": 1, "g": 1, "least": 0, "n[a]": [1, 0, 2]}}
    mapping["definitions"] = {"share[a]": "I[a]/n[a]", "new[a]": "S[a]*(share[a] if n[a] > least else 0)"}
    assert by_operator(mapping, least=[0, -1])["R0"].tolist() == pytest.approx([1.8, np.nan], nan_ok=True)


@pytest.mark.parametrize("gain", ["0.1*E[a]", "2*I[a]"])
def test_a_gain_that_may_be_new_is_asked_about(gain):
    equations = AS_EQUATIONS["equations"] | {"E[a]": f"new[a] - s*E[a] + {gain}"}
    with pytest.raises(ChoiceNeeded, match="may or may not be a new infection"):
        by_operator(AS_EQUATIONS | {"equations": equations})


def awkward_matrices(rng, size=60):
    near = np.eye(size, k=1) + np.eye(size, k=-1)
    yield np.eye(size) + 1e-5 * rng.random((size, size))  # a tight cluster
    yield np.diag(rng.uniform(0.5, 1, size)) + 1e-4 * near  # an eigenvector that spans 200 decades
    yield np.roll(np.diag(rng.uniform(0.5, 2, size)), 1, axis=0)  # one long cycle
    yield np.triu(rng.random((size, size)) * (rng.random((size, size)) < 0.1)) + np.diag(rng.random(size))
    yield np.kron([[0, 1e9], [1e-9, 0]], rng.random((size // 2, size // 2)))  # hosts and vectors
    yield rng.random((size, size)) * (rng.random((size, size)) < 0.04) * 1e-20
    yield near


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_on_a_radius_holds(seed):
    matrices = np.array(list(awkward_matrices(np.random.default_rng(seed))))

    def operator(vectors, scales, power, points):
        for _ in range(power):
            vectors = scales[:, None] * (matrices[points] @ vectors[:, :, None])[:, :, 0]
        return vectors

    with np.errstate(all="ignore"):
        found = spectral_radius(operator, np.ones(matrices.shape[:2]), np.arange(len(matrices)), 1e-10)
    exact = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    assert (np.abs(found.value / exact - 1) <= found.error + 1e-13).all()
    assert (found.error <= 1e-10).all()


def test_a_large_model_keeps_R0_in_its_default_record_and_has_thresholds():
    result = run(model=patches(14, 8), vary={"gamma[2]": [0.1, 0.3]}, threshold={"parameter": "beta"})
    assert "up to 48 states of an indexed model, not 84" in result.attrs["notes"][0]
    assert set(result.data_vars) == {"R0", "R0_error", "elasticity", "threshold", "status"}
    np.testing.assert_allclose(result["threshold"], 0.3 / result["R0"], rtol=1e-9)
    assert refusal(load_system(patches(8, 8)), "equilibria") is None


@pytest.mark.slow
def test_a_long_chain_without_indices():
    stages = [f"I{k}" for k in range(300)]
    mapping = {
        "infected": stages,
        "parameters": {"beta": 0.3, "rate": 30},
        "initial": {"S": 990, **dict.fromkeys(stages, 1), "R": 0},
        "definitions": {"ill": " + ".join(stages)},
        "flows": [
            "S -> I0: beta*S*ill/(S + ill + R)",
            *(f"{a} -> {b}: rate*{a}" for a, b in zip(stages, [*stages[1:], "R"], strict=True)),
        ],
    }
    result = analyse(mapping, "R0", "elasticity")
    assert [result["R0"], *result["elasticity"]] == pytest.approx([3, 1, -1], rel=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(not STRUCTURED.is_dir(), reason="the structured models are not beside the project")
@pytest.mark.parametrize("name", ["hospital", "towns"])
def test_the_structured_models_have_their_R0(name):
    system = load_system(str(STRUCTURED / f"{name}.toml"))
    for expected in json.loads((STRUCTURED / "expected.json").read_text())[name]:
        changed = system.with_values(expected["set"])
        result, element = analyse(changed, "R0", "elasticity"), "contacts[5-9,10-14]"
        assert result["R0"] == pytest.approx(expected["R0"], rel=1e-12)
    low, high = analyse(changed, "R0", **{element: changed.inputs()[element] * np.exp([-1e-3, 1e-3])})["R0"]
    assert result["elasticity"][result["parameter"].index(element)] == pytest.approx(
        np.log(high / low) / 2e-3, rel=1e-5
    )


def test_branches_of_a_large_model_are_refused_before_it_is_written_out():
    with pytest.raises(InputError, match="up to 48 states of an indexed model, not 2,560"):
        sweep.Study(model="influenza_towns", vary={"beta": {"from": 0.01, "to": 2}}).branch()


@pytest.mark.slow
def test_a_small_indexed_model_has_equilibria_and_branches():
    flows = ["-> S[a]: a - S[a]", "S[a] -> I[a]: beta*S[a]*sum(I)", "I[a] ->: 6*I[a]"]
    mapping = {"infected": ["I"], "dimensions": {"age": {"size": 2, "index": "a"}}, "flows": flows}
    mapping |= {"parameters": {"beta": 4}, "initial": {"S[a]": 1, "I[a]": 1}}
    result = run(model=mapping, record=["equilibria"], keep=["I"])
    np.testing.assert_allclose(result["equilibrium"].dropna("branch"), [[0, 0], [1 / 12, 1 / 6]])
    branches = sweep.Study(model=mapping, vary={"beta": {"from": 1, "to": 4}}).branch()
    assert branches["special_value"].values.ravel().tolist() == pytest.approx([2])


def test_two_strains_at_a_tie_and_on_either_side():
    result = by_operator(STRAINS, b2=[4e-4, 5e-4 * 0.21 / 0.11, 2e-3])
    np.testing.assert_allclose(result["R0"], [0.5 / 0.11, 0.5 / 0.11, 2 / 0.21], rtol=1e-9)
    np.testing.assert_allclose(result["elasticity"][2], [1, np.nan, 0], atol=1e-12)
