"""Hamdin, Sani and Djafar (2024): tuberculosis with vaccination and treatment, and four simpler models"""

import warnings

import sweep
from experiments.paper import Paper, equilibria, meanings, quantities

RUNS = ("case1", "case2", "case3")
REVIEWED = ("si", "sir", "seir", "sitr")


def run(paper: Paper) -> None:
    runs = paper.scenarios("runs", [*RUNS, "case1_as_printed"])
    paper.compare({scenario: quantities(point) for scenario, point in runs.items()})
    paper.table(
        "The paper calls both equilibria of the second run spirals, and the third run endemic.",
        [row for scenario in RUNS for row in equilibria(runs[scenario], scenario=scenario)],
    )
    with paper.figure("runs", rows=3) as axes:
        for ax, scenario in zip(axes, RUNS, strict=True):
            sweep.plot.trajectories(runs[scenario], ax=ax)
            ax.set_title(f"{scenario}: $R_0$ = {runs[scenario]['R0'].item():.4g}", loc="left")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R0 is infinite")  # rightly so for SI, in which nobody recovers
        reviewed = {model: paper.run("review", model=model) for model in (*REVIEWED, "seir_printed")}
    paper.table(
        "The reviewed models. As printed, SEIR has no births and so no endemic state.",
        [
            {"model": name, "R0": x["R0"].item(), "class": meanings(x["stability"])}
            for name, x in reviewed.items()
        ],
    )
    with paper.figure("review", rows=2, columns=2) as axes:
        for ax, model in zip(axes, REVIEWED, strict=True):
            sweep.plot.trajectories(reviewed[model], ax=ax)
            ax.set_title(model.upper(), loc="left")

    control = paper.study("control")
    classes, curves = control.run(), control.branch()
    paper.shares("Past the paper: the second run over all rates of vaccination and treatment.", classes)
    with paper.figure("control") as ax:
        sweep.plot.heat_map(classes, "R0", curves=curves, ax=ax)
