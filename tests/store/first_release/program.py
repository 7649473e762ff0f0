"""A user's program, written for release 0.1.0 with its public interface. Never adapt it to a later one.

Run by that release as `python program.py FOLDER`, it wrote the stores in stores.tar.xz.
"""

import json
import sys
import tomllib
import warnings
from pathlib import Path

import sweep

HERE = Path(__file__).parent
MODELS = json.loads((HERE.parents[1] / "reference/models.json").read_text())["models"]
SCENARIOS = [f"{model}.{scenario}" for model, entry in MODELS.items() for scenario in entry["scenarios"]]


def readme():
    return sweep.Study(
        "cholera_sveirb",
        scenario="case2",
        vary={"beta": {"from": 0.02, "to": 0.5, "points": 100}, "phi": [0, 0.01, 0.02]},
        solver={"t_end": 365},
    )


def demo(**solver):
    settings = tomllib.loads((HERE / "demo.toml").read_text())
    return sweep.Study(**settings | {"solver": settings["solver"] | solver})


def scenario(name):
    model, _, scenario = name.partition(".")
    entry = MODELS[model]["scenarios"][scenario]
    t_end, beta = entry["computed"]["trajectory"]["times"][-1], entry["parameters"]["beta"]
    step = min(entry["computed"]["rk4"]["max_step"] / 16, t_end / 4000)
    return sweep.Study(
        model,
        scenario=scenario,
        vary={"beta": [0.8 * beta, beta, 1.25 * beta]},
        record=["final", "peak", "R0", "elasticity", "stability"],
        solver={"t_end": min(t_end, 1e5 * step), "method": "rk4", "dt": step},
    )


def stiff():
    return sweep.Study(
        "tb_detection",
        scenario="paper",
        vary={"A": {"from": 50, "to": 300, "points": 4}},
        record=["final"],
        solver={"t_end": 50, "method": "rosenbrock", "tolerance": 1e-8},
    )


def sampled():
    return sweep.Study(
        "cholera_sveirb",
        scenario="case2",
        vary={"beta": {"from": 0.1, "to": 0.5, "scale": "log"}, "gamma": {"plus_minus": "20%"}},
        design={"kind": "saltelli", "n": 32, "seed": 7},
        record=["final", "R0", "elasticity", "stability"],
        solver={"t_end": 100, "method": "rk4", "dt": 0.25},
        sensitivity={"of": ["R0", "final.I"]},
    )


def branch():
    return sweep.Study("tb_detection", scenario="paper", vary={"A": {"from": 1, "to": 300}})


STUDIES = {
    "readme": readme,
    "demo": lambda: sweep.Study.load(HERE / "demo.toml"),
    "demo_pinned": lambda: demo(method="rk4", dt=0.25),
    "stiff": stiff,
    "sampled": sampled,
    "campaign": lambda: sweep.Study.load(HERE / "campaign.toml"),
    **{name: lambda name=name: scenario(name) for name in SCENARIOS},
}


def main(folder):
    warnings.simplefilter("ignore", sweep.SweepWarning)
    for name, study in STUDIES.items():
        study().run(folder / f"{name}.zarr")
    branch().branch(folder / "branch.zarr")
    STUDIES["demo"]().run(folder / "unfinished.zarr", part=(1, 2))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
