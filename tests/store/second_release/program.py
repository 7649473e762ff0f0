"""A user's program, written for release 0.2.0 with its public interface. Never adapt it to a later one.

Run by that release as `python program.py FOLDER`, it wrote the stores and answers.json in stores.tar.xz.
"""

import json
import sys
import warnings
from pathlib import Path

import sweep

HERE = Path(__file__).parent
REFERENCE = json.loads((HERE.parents[1] / "reference/cycles.json").read_text())["models"]


def reference(name):
    return {key: REFERENCE[name][key] for key in ("definitions", "equations", "parameters", "initial")}


def fit():
    return sweep.Study.load(HERE / "fit.toml")


def policies():
    return sweep.Study(
        HERE / "town.toml",
        scenarios={"none": {}, "mild": {"cut": 0.2}, "strict": {"cut": 0.5}},
        scenario=["none", "mild", "strict"],
        cross={"cap": [1000, 3000]},
        vary={"beta": {"plus_minus": "15%"}, "gamma": {"plus_minus": "10%"}},
        design={"kind": "lhs", "n": 40, "seed": 3},
        outcomes={"cases": "total(infection)", "worst": "peak(I)"},
        record=["outcome", "trajectory"],
        solver={"t_end": 200, "times": {"points": 5}},
        run={"chunk": 64},
    )


def ages():
    return sweep.Study(
        HERE / "ages.toml",
        vary={"coverage[a]": {"from": 0, "to": 0.4}},
        design={"kind": "saltelli", "n": 16},
        record=["final", "R0"],
        solver={"t_end": 100, "method": "rk4", "dt": 0.25},
        sensitivity={"of": ["final.deaths"]},
    )


def hospital():
    return sweep.Study(
        "covid_hospital",
        vary={"beta": [0.03, 0.04, 0.05]},
        outcomes={"deaths": "final(deaths)"},
        record=["outcome", "R0"],
        solver={"t_end": 365},
    )


def attractors():
    model = reference("seasonal_seir_aron_schwartz")
    return sweep.Study(model, vary={"b1": [0, 0.03, 0.1, 0.25]}, record=["attractor"])


def flagged():
    """The first point is sound, the second turns negative, and those with a = 2 blow up at t = 0.5."""
    model = {
        "parameters": {"a": 0, "c": 0},
        "initial": {"x": 1, "y": 1},
        "equations": {"x": "a*x^2", "y": "-c"},
    }
    return sweep.Study(model, vary={"a": [0.5, 2], "c": [0.5, 2]}, record=["final"], solver={"t_end": 1})


def cycles():
    return sweep.Study(reference("ruan_wang_sirs"), vary={"A": {"from": 12.3, "to": 12.6}})


STUDIES = {study.__name__: study for study in (policies, ages, hospital, attractors, flagged)}


def answers(folder):
    """What the functions that read stores say of those in the folder."""
    change = sweep.summarise(folder / "policies.zarr", "outcome.cases", baseline="none")
    by_age = sweep.strata(sweep.open(folder / "ages.zarr")["final"], "R").mean("sample")
    found = {
        "averted": change["mean"].sel(scenario=["mild", "strict"]),
        "quantiles": change["quantiles"].sel(scenario="strict"),
        "recovered": by_age.sel(age=["child", "adult", "old"]),
        "sobol": sweep.indices(folder / "ages.zarr", "R0", save=False)["sobol_total"],
        "posterior": sweep.posterior(folder / "fit.zarr")["beta"].mean(),
    }
    return {name: values.values.ravel().tolist() for name, values in found.items()}


def main(folder):
    warnings.simplefilter("ignore", sweep.SweepWarning)
    for name, study in STUDIES.items():
        study().run(folder / f"{name}.zarr")
    fit().fit(folder / "fit.zarr")
    cycles().branch(folder / "cycles.zarr", cycles=True)
    policies().run(folder / "unfinished.zarr", part=(1, 2))
    (folder / "answers.json").write_text(json.dumps(answers(folder)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
