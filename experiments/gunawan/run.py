"""Gunawan, Kusumawinahyu and Muslikh (undated): incomplete treatment and an imperfect vaccine"""

import numpy as np
import xarray as xr

import sweep
from experiments.paper import Paper, equilibria, equilibrium, meanings, quantities

CASES = ("case1", "case2", "case3")


def run(paper: Paper) -> None:
    cases = paper.scenarios("cases", [*CASES, "case2_as_printed"])
    ours = {scenario: quantities(point) for scenario, point in cases.items()}
    quintic = characteristic(cases["case3"], "endemic")
    ours["case3"] |= {f"characteristic.b{k}": b for k, b in enumerate(quintic)}
    paper.compare(ours)
    paper.table("The three cases.", [row for name in CASES for row in equilibria(cases[name], scenario=name)])

    rows = []
    for scenario in CASES:
        p = paper.study("cases", scenario=scenario).model.parameters
        uninfected = np.poly([-p["mu"], -(p["mu"] + p["p"] + p["epsilon"])])
        _, a1, a2, a3 = np.polydiv(characteristic(cases[scenario], "disease_free"), uninfected)[0]
        verdict = meanings(cases[scenario]["stability"])
        rows.append({"scenario": scenario, "a1": a1, "a1*a2 - a3": a1 * a2 - a3, "a3": a3, "class": verdict})
    paper.table(
        "Routh-Hurwitz without infection. The paper tests a1*a2 - a3 > 0 alone, which the third case passes "
        "although it is endemic: a3 > 0, that is R0 < 1, is needed too.",
        rows,
    )
    hurwitz = np.array(
        [[quintic[k] if 0 <= (k := 2 * j - i + 1) <= 5 else 0 for j in range(5)] for i in range(5)]
    )
    paper.table(
        "Routh-Hurwitz at the third case's endemic state. The paper tests three determinants of five.",
        [{"k": k, "b": quintic[k], "determinant": np.linalg.det(hurwitz[:k, :k])} for k in range(1, 6)],
    )
    with paper.figure("cases", rows=3) as axes:
        for ax, scenario in zip(axes, CASES, strict=True):
            sweep.plot.trajectories(cases[scenario], ax=ax)
            ax.set_title(f"{scenario}: $R_0$ = {cases[scenario]['R0'].item():.4g}", loc="left")

    with paper.figure("map") as ax:
        paper.map("the third case over the vaccine's leak and the rate of vaccination.", ax)


def characteristic(point: xr.Dataset, kind: str) -> np.ndarray:
    """The coefficients of an equilibrium's characteristic polynomial, highest power first."""
    return np.poly(equilibrium(point, kind)["eigenvalue"].values).real
