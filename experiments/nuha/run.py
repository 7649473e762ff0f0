"""Nuha and Resmawan (2020): cholera with vaccination and an incubation period"""

import xarray as xr

import sweep
from experiments.paper import Paper, equilibria, quantities

# Not the paper's values: a quarter of the second case's, that value, and four times it.
EFFECTS = {
    "vaccination": {"phi": [0.0025, 0.01, 0.04]},
    "waning": {"eta": [0.00125, 0.005, 0.02]},
    "incubation": {"psi": [0.075, 0.3, 1.2]},
}


def run(paper: Paper) -> None:
    cases, branches = paper.scenarios("cases", ["case1", "case2"]), paper.study("branches").branch()
    ours = {scenario: quantities(point) for scenario, point in cases.items()}
    ours["case2"] |= centre_manifold(branches.squeeze("special"))
    paper.compare(ours)
    paper.table("Both cases.", [row for name, x in cases.items() for row in equilibria(x, scenario=name)])
    paper.special_points("The bifurcation at R0 = 1.", branches)
    with paper.figure("cases", rows=2) as axes:
        for ax, (scenario, point) in zip(axes, cases.items(), strict=True):
            sweep.plot.trajectories(point, ["S", "V", "E", "I", "R"], ax=ax)
            ax.set_title(f"{scenario}: $R_0$ = {point['R0'].item():.4g}", loc="left")
    with paper.figure("elasticities") as ax:
        sweep.plot.elasticities(cases["case2"], ax=ax)
    with paper.figure("bifurcation") as ax:
        sweep.plot.bifurcation_diagram(branches, "I", ax=ax)

    rows = []
    with paper.figure("effects", rows=3) as axes:
        for ax, (effect, vary) in zip(axes, EFFECTS.items(), strict=True):
            result, ((name, values),) = paper.run("effects", vary=vary), vary.items()
            sweep.plot.trajectories(result, "I", ax=ax).set_title(effect, loc="left")
            outcomes = zip(values, result["R0"].values, result["peak"].sel(state="I").values, strict=True)
            rows += [
                {"effect": effect, "parameter": name, "value": x, "R0": R0, "peak of I": top}
                for x, R0, top in outcomes
            ]
    paper.table("The paper says that less vaccination lowers R0. It raises it.", rows)

    indices = paper.run("sobol")
    totals = indices["sobol_total"].transpose("factor", "output").to_pandas().round(4)
    paper.table(
        f"Past the paper: total Sobol indices from {indices['status'].size:,} runs, all within 50% of case2.",
        totals.reset_index().to_dict("records"),
    )
    with paper.figure("sobol", rows=2) as axes:
        for ax, output in zip(axes, totals.columns, strict=True):
            sweep.plot.sobol(indices, output, ax=ax)


def centre_manifold(point: xr.Dataset) -> dict[str, float]:
    """In the paper's scaling of the null vectors, which has u5 = v3 = 1 in the order S, V, E, I, B, R."""
    right, left = (point[name].sel(state=list("SVEIBR")).values for name in ("special_right", "special_left"))
    u5, v3 = right[4], left[2]
    found = {"a": point["special_a"].item() / (v3 * u5**2), "b": point["special_b"].item() / (v3 * u5)}
    found |= {f"u{k}": entry / u5 for k, entry in enumerate(right, 1)}
    found |= {f"v{k}": entry / v3 for k, entry in enumerate(left, 1)}
    return {f"centre_manifold.{name}": value for name, value in found.items()}
