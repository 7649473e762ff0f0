"""Each strain's R0, its invasion number, and which persist."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from sweep.errors import InputError
from sweep.plot.maps import persistence_map
from tests.analysing import HOST_VECTOR, STRAINS, analyse, model
from tests.analysis.test_labels import case, run


def test_invasion_numbers_under_superinfection():
    result = analyse(STRAINS, "strains", s=6)
    assert result["strain"] == ["I", "J"]
    assert result["strain_R0"] == pytest.approx([0.5 / 0.11, 0.4 / 0.21])
    alone = {"I": (220, 7.8 / 0.11), "J": (525, 4.75 / 0.21)}
    invading = [5e-4 * 525 / (0.11 + 24e-4 * alone["J"][1]), (4e-4 * 220 + 24e-4 * alone["I"][1]) / 0.21]
    assert result["invasion_number"] == pytest.approx(invading, rel=1e-12)
    assert result["persistence"] == "I+J"


def test_the_strains_that_persist_are_those_that_integration_leaves():
    rng = np.random.default_rng(0)
    b1, b2 = rng.uniform(0, 6e-4, (2, 40))
    result, seen = analyse(STRAINS, "strains", s=6, b1=b1, b2=b2), set()
    for i in np.flatnonzero((np.abs(result["invasion_number"] - 1) > 0.05).all(axis=1)):

        def rates(_, y, b1=b1[i], b2=b2[i]):
            S, first, second = y[0], *np.exp(y[1:])
            growth = [b1 * S - 0.11 - 6 * b2 * second, b2 * S + 6 * b2 * first - 0.21]
            return [10 - S * (b1 * first + b2 * second + 0.01), *growth]

        end = solve_ivp(rates, (0, 1e4), [990, 1, 1], "LSODA", rtol=1e-7).y[1:, -1]
        seen.add(left := "+".join(np.array(["I", "J"])[end > -10]) or "none")
        assert result["persistence"][i] == left
        assert ((result["invasion_number"][i] > 1) == (end > -10)).all()
    assert seen == {"none", "I", "J", "I+J"}


@pytest.mark.slow
def test_an_invasion_number_passes_one_where_the_residents_lose_stability():
    result = analyse(case("hivtb_model"), "strains", "equilibria", b2=0.25, b1=[0.05, 1.13, 6])
    assert result["strain"] == ["LT", "IH"]
    without_tb = (result["equilibrium"][:, :, 1] == 0) & (result["equilibrium"][:, :, 4] > 0)
    assert (result["growth_rate"][without_tb] > 0).tolist() == [False, True, True]
    assert (result["invasion_number"][:, 0] > 1).tolist() == [False, True, True]
    assert result["invasion_number"][1, 1] == pytest.approx(result["strain_R0"][1, 1])  # TB alone dies out
    assert result["persistence"].tolist() == ["IH", "LT+IH", "LT+IH"]


def test_strains_that_exclude_each_other_depend_on_the_start():
    rates = {"S": "1 - S - 4*S*(I + J)", "I": "4*S*I - I - 3*I*J", "J": "4*S*J - J - 3*I*J"}
    result = analyse(model("I J", {}, dict.fromkeys(rates, 1), **rates), "strains")
    assert (result["persistence"], (result["invasion_number"] < 1).all()) == ("depends_on_start", True)


def test_hosts_and_vectors_are_one_strain():
    with pytest.raises(InputError, match="this model has 1"):
        sweep.Study(model=HOST_VECTOR, record=["strains"]).run()


def test_the_map_names_each_region_and_border():
    grid = {name: np.linspace(1e-5, 6e-4, 12) for name in ("b1", "b2")}
    result = run(model=STRAINS, set={"s": 6}, vary=grid, record=["strains"])
    ax = persistence_map(result)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        *("none", "I alone", "J alone", "I and J"),
        *("invasion number of I = 1", "invasion number of J = 1"),
    ]
