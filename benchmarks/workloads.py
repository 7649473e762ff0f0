"""The workloads, as the keywords of a study."""

from __future__ import annotations

import copy
import math
import tomllib
from pathlib import Path
from typing import Any

from sweep.model.loading import load_system

Workload = dict[str, Any]

UNTUNED = {"pertussis": 1825, "hiv": 40, "dengue": 365}  # and the length of each run
HELD_OUT = {
    "smallpox": 540,
    "rotavirus": 1820,
}  # written after the Taylor method was tuned, and never tuned on


def _around(values: dict[str, float]) -> dict[str, Any]:
    return {name: {"from": 0.5 * value, "to": 1.5 * value} for name, value in values.items()}


def _catalogue(model: str, scenario: str, fixed: tuple[str, ...], t_end: float, n: int) -> Workload:
    system = load_system(model)
    inputs = system.holding(system.indexed.changed(system.indexed.scenarios[scenario])).inputs()
    return {
        "model": model,
        "scenario": scenario,
        "vary": _around({name: inputs[name] for name in system.parameters if name not in fixed}),
        "design": {"kind": "random", "n": n, "seed": 0},
        "solver": {"t_end": t_end},
        "record": ["final"],
    }


def w1(n: int) -> Workload:
    """Cholera for a year, with all 12 parameters within 0.5 to 1.5 of their values. Not stiff."""
    return _catalogue("cholera_sveirb", "case2", (), 365, n)


def w2(n: int) -> Workload:
    """Tuberculosis for 50 years, with its rates varied likewise and its shares fixed. Stiff."""
    return _catalogue("tb_detection", "paper", ("eta", "p"), 50, n)


def seasonal_seir() -> dict[str, Any]:
    """Measles with a yearly cycle of contact, as in Bjornstad's epimdr2. Time is in years."""
    return {
        "name": "seasonal_seir",
        "time_unit": "year",
        "infected": ["E", "I"],
        "parameters": {"mu": 0.02, "beta0": 1000, "beta1": 0.2, "sigma": 45.625, "gamma": 73},
        "initial": {"S": 0.06, "E": 0, "I": 0.001, "R": 0.939},
        "definitions": {"infection": "beta0*(1 + beta1*cos(2*pi*t))*S*I"},
        "equations": {
            "S": "mu*(1 - S) - infection",
            "E": "infection - (mu + sigma)*E",
            "I": "sigma*E - (mu + gamma)*I",
            "R": "gamma*I - mu*R",
        },
    }


def contact_matrix(groups: int) -> list[list[float]]:
    """Daily contacts, made up: most are with people of about the same age."""
    return [[round(0.3 + 4 / (1 + (i - j) ** 2) + 0.02 * i, 3) for j in range(groups)] for i in range(groups)]


def age_structured_seir(groups: int = 15) -> dict[str, Any]:
    """Four states for each age group, with births, ageing, deaths and a full contact matrix."""
    initial, definitions, equations = {}, {}, {}
    for i, contacts in enumerate(contact_matrix(groups)):
        initial |= {f"S{i}": 9990, f"E{i}": 0, f"I{i}": 10, f"R{i}": 0}
        definitions[f"N{i}"] = f"S{i} + E{i} + I{i} + R{i}"
        definitions[f"share{i}"] = f"I{i}/N{i}"
        definitions[f"force{i}"] = f"beta*({' + '.join(f'{c}*share{j}' for j, c in enumerate(contacts))})"
        changes = {"S": f"-force{i}*S{i}", "E": f"force{i}*S{i} - sigma*E{i}"}
        changes |= {"I": f"sigma*E{i} - gamma*I{i}", "R": f"gamma*I{i}"}
        for kind, change in changes.items():
            inflow = f" + ageing*{kind}{i - 1}" if i else " + births" if kind == "S" else ""
            equations[f"{kind}{i}"] = f"{change} - (ageing + mu)*{kind}{i}{inflow}"
    return {
        "name": "age_structured_seir",
        "time_unit": "day",
        "infected": [f"{kind}{i}" for i in range(groups) for kind in "EI"],
        "parameters": {"beta": 0.03, "sigma": 0.25, "gamma": 0.2, "births": 6, "ageing": 5.5e-4, "mu": 1e-5},
        "initial": initial,
        "definitions": definitions,
        "equations": equations,
    }


def _written(model: dict[str, Any], t_end: float, n: int) -> Workload:
    return {
        "model": model,
        "vary": _around({key: value for key, value in model["parameters"].items() if "[" not in key}),
        "design": {"kind": "random", "n": n, "seed": 0},
        "solver": {"t_end": t_end},
        "record": ["final"],
    }


def seasonal(n: int) -> Workload:
    """Five years, with every parameter within 0.5 to 1.5 of its value."""
    return _written(seasonal_seir(), 5, n)


def ages(n: int) -> Workload:
    """The 60 states for a year, with every parameter within 0.5 to 1.5 of its value."""
    return _written(age_structured_seir(), 365, n)


def _by_beta(model: dict[str, Any], n: int) -> Workload:
    beta = model["parameters"]["beta"]
    return {
        "model": model,
        "vary": _around({"beta": beta["value"] if isinstance(beta, dict) else beta}),
        "design": {"kind": "random", "n": n, "seed": 0},
        "solver": {"t_end": 365},
        "record": ["final"],
    }


def w3(n: int) -> Workload:
    """COVID-19 with beds that run out, 416 states, for a year, with beta within 0.5 to 1.5 of its value."""
    return _by_beta(dict(load_system("covid_hospital").document), n)


def w4(n: int, towns: int = 40, *, is_local: bool = False) -> Workload:
    """Influenza in 16 age groups and many towns, 64 states a town, likewise.

    If travel `is_local`, it goes to the nearest five towns only, and one town in 40 is seeded, so that
    the epidemic has as far to travel at any size.
    """
    model = copy.deepcopy(dict(load_system("influenza_towns").document))
    model["dimensions"]["town"]["size"] = towns
    if is_local:
        pull = model["definitions"]["pull[p, q]"]
        model["definitions"]["pull[p, q]"] = f"0 if q < p - 2 or q > p + 3 else {pull}"
        model["initial"]["I[p, a]"] = "10 if mod(p, 40) == 1 and a == '20-24' else 0"
    return _by_beta(model, n)


def untuned(name: str, n: int) -> Workload:
    """A model of benchmarks/untuned, with each of its single parameters within 0.5 to 1.5 of its value."""
    model = tomllib.loads(Path(__file__).with_name("untuned").joinpath(f"{name}.toml").read_text())
    return _written(model, UNTUNED[name], n)


def held_out(name: str, n: int) -> Workload:
    """A model of benchmarks/held_out, varied likewise. Rotavirus gives the likelihood of weekly counts."""
    model = tomllib.loads(Path(__file__).with_name("held_out").joinpath(f"{name}.toml").read_text())
    workload = _written(model, HELD_OUT[name], n)
    if "admissions" not in model["definitions"]:
        return workload
    days = list(range(7, HELD_OUT[name] + 1, 7))
    counts = [round(12 * math.exp(1.5 * math.cos(2 * math.pi * (day - 30) / 365))) for day in days]
    series = {"times": days, "values": counts, "mean": "incidence(admissions)", "distribution": "poisson"}
    return workload | {"data": {"admitted": series}, "record": ["log_likelihood"]}


def chain(states: int) -> Workload:
    """An infection that passes through many stages, each written out by name."""
    stages = [f"I{i}" for i in range(states - 2)]
    flows = [f"{a} -> {b}: rate*{a}" for a, b in zip(stages, [*stages[1:], "R"], strict=True)]
    model = {
        "infected": stages,
        "parameters": {"beta": 2 / len(stages), "rate": 3},
        "initial": {"S": 1} | dict.fromkeys(stages, 1e-6) | {"R": 0},
        "flows": [f"S -> I0: 3*beta*S*({' + '.join(stages)})", *flows],
    }
    return _by_beta(model, 16)


def many_parameters(count: int) -> Workload:
    """An SIR model whose rate of recovery is the mean of many parameters."""
    groups = [range(first, min(first + 1000, count)) for first in range(0, count, 1000)]
    model = {
        "infected": ["I"],
        "parameters": {"beta": 0.5} | {f"g{i}": 0.1 + 0.2 * i / count for i in range(count)},
        "initial": {"S": 1, "I": 1e-4, "R": 0},
        "definitions": {f"sum{k}": " + ".join(f"g{i}" for i in group) for k, group in enumerate(groups)},
        "flows": [
            "S -> I: beta*S*I",
            f"I -> R: I*({' + '.join(f'sum{k}' for k in range(len(groups)))})/{count}",
        ],
    }
    return _by_beta(model, 16)
