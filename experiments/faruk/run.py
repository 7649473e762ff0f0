"""Faruk (undated): tuberculosis with therapy, relapse and reinfection"""

import sweep
from experiments.paper import Paper, equilibria, meanings, quantities

READINGS = {"tb_therapy": "N is the sum of the classes", "tb_therapy_fixed_n": "N is constant"}
LEVELS = {"no_therapy": 0, "therapy_04": 0.4, "therapy_08": 0.8, "therapy_10": 1}


def run(paper: Paper) -> None:
    results = {model: paper.run("levels", model=model) for model in READINGS}
    # A varied r0 is stored as r0_input, apart from R0.
    points = {model: {r0: x.sel(r0_input=r0) for r0 in LEVELS.values()} for model, x in results.items()}
    ours = {}
    for scenario, r0 in LEVELS.items():
        found = quantities(points["tb_therapy"][r0])
        ours[scenario] = {
            "R_T": found["dfe.R_T"],
            "R_T_numerator": found["dfe.R_T_numerator"],
            "R0": found["R0"],
        }
    paper.compare(ours)
    paper.table(
        "The paper concludes that therapy raises its threshold quantity R_T. Both R_T and R0 fall.",
        [
            {"r0": r0, "R_T": ours[scenario]["R_T"], "R0": ours[scenario]["R0"]}
            | {reading: meanings(points[model][r0]["stability"]) for model, reading in READINGS.items()}
            for scenario, r0 in LEVELS.items()
        ],
    )
    for model, reading in READINGS.items():
        paper.table(
            f"The paper finds no endemic state at any level. If {reading}, these are the equilibria.",
            [row for r0, point in points[model].items() for row in equilibria(point, r0=r0)],
        )
    with paper.figure("levels", rows=3, columns=2) as axes:
        for ax, (state, model) in zip(axes, [(x, model) for x in "SEI" for model in READINGS], strict=True):
            sweep.plot.trajectories(results[model], state, ax=ax)
            ax.set_title(READINGS[model], loc="left")

    with paper.figure("bistability", rows=2) as axes:
        for ax, (model, reading) in zip(axes, READINGS.items(), strict=True):
            branches = paper.study("branches", model=model).branch()
            paper.special_points(f"Bifurcations at r0 = 0.4, if {reading}.", branches)
            sweep.plot.bifurcation_diagram(branches, "I", ax=ax).set_title(reading, loc="left")

    with paper.figure("map", rows=2) as axes:
        for ax, (model, reading) in zip(axes, READINGS.items(), strict=True):
            paper.map(f"transmission against therapy, if {reading}.", ax, model=model)
            ax.set_title(reading, loc="left")
            ax.set_ylabel("r0: therapy rate (1/year)")
