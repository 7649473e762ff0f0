"""Fadilah and Zulakmal (2016): tuberculosis with case detection and reinfection"""

import xarray as xr

import sweep
from experiments.paper import Paper, equilibria, quantities

DIAGRAMS = {"paper": "the paper's reinfection, beta = 0.5", "oscillating": "little reinfection, beta = 0.001"}


def run(paper: Paper) -> None:
    runs = paper.scenarios("paper", ["paper", "inflow_73", "bistable"])
    ours = {scenario: quantities(point) for scenario, point in runs.items()}
    ours["paper"]["discriminant"] = discriminant(paper.study("paper").model.parameters, ours["paper"])
    paper.compare(ours)
    runs["oscillating"] = paper.run("oscillation")
    paper.table("Equilibria.", [row for name, x in runs.items() for row in equilibria(x, scenario=name)])
    with paper.figure("trajectories", rows=2) as (above, below):
        sweep.plot.trajectories(runs["paper"], ax=above).set_title(DIAGRAMS["paper"], loc="left")
        sweep.plot.trajectories(runs["oscillating"], ["E", "I"], ax=below)
        below.set_title(f"{DIAGRAMS['oscillating']}, and A = 120", loc="left")

    with paper.figure("bifurcations", rows=2) as axes:
        for ax, (scenario, words) in zip(axes, DIAGRAMS.items(), strict=True):
            with_cycles = scenario == "oscillating" or not paper.small  # the stiff ones take a while
            branches = paper.study("branches", scenario=scenario).branch(cycles=with_cycles)
            paper.special_points(f"Bifurcations with {words}.", branches)
            sweep.plot.bifurcation_diagram(branches, "I", ax=ax).set_title(words, loc="left")
    paper.table("Past the paper: the cycles between those two Hopf points.", cycles(branches))

    with paper.figure("map") as ax:
        paper.map("inflow against reinfection. Where no state is stable, cases oscillate.", ax)

    study = paper.study("attractors")
    attractors, curves = study.run(), study.branch()
    paper.shares("Where runs end, around the oscillating region.", attractors, "attractor")
    with paper.figure("oscillations", rows=2) as axes:
        for ax, of in zip(axes, ("period", "attractor_max.I"), strict=True):
            sweep.plot.heat_map(attractors, of, curves=curves, ax=ax)


def cycles(branches: xr.Dataset) -> list[dict[str, float]]:
    """A row for every fourth cycle of the first branch."""
    branch = branches.isel(cycle_branch=0).sel(state="I").dropna("cycle_step", subset=["cycle_value"])
    columns = {"A": "value", "period": "period", "least I": "min", "most I": "max", "stable": "stable"}
    steps = branch.isel(cycle_step=slice(None, None, 4))
    rows = zip(*(steps[f"cycle_{name}"].values for name in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def discriminant(p: dict[str, float], found: dict[str, float]) -> float:
    """Of the paper's quadratic A1 I^2 + B1 I + C1, from the root and the R0 that the engine found."""
    removal = p["d"] + p["d1"] + p["v2"] * p["eta"]
    A1 = removal * p["beta"] * (p["alpha1"] * p["eta"] + p["alpha2"] * (1 - p["eta"]))
    C1 = removal * p["d"] * (p["d"] + p["v1"] + p["theta"]) * (1 - found["R0"])
    return (A1 * found["endemic.I"] - C1 / found["endemic.I"]) ** 2
