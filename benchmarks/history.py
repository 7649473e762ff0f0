"""What a shared burn-in saves: ten scenarios beside one, and a steady burn-in beside waiting."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

import sweep
from benchmarks.harness import is_tiny, report

# A seasonal infection with waning immunity, in 16 age groups of five years. Time is in years.
_AGEING = {
    "infected": ["I"],
    "dimensions": {"age": {"size": 16, "index": ["a", "b"]}},
    "flows": [
        "-> S[1]: 1/80",
        "S[a] -> I[a]: force[a]*S[a]",
        "I[a] -> R[a]: gamma*I[a]",
        "R[a] -> S[a]: omega*R[a]",
        "S[a] -> R[a]: nu*S[a]",
        *(f"{x}[a] -> {x}[a + 1]: {x}[a]/5" for x in "SIR"),
        *(f"{x}[16] ->: {x}[16]/5" for x in "SIR"),
    ],
    "parameters": {"beta": 60, "gamma": 36, "omega": 1, "nu": 0},
    "initial": {"S[a]": "0.04*(1.5 - a/17)", "I[a]": 0.0005, "R[a]": 0.022},
    "definitions": {"force[a]": "beta*(1 + 0.05*cos(2*pi*t))*(8*I[a] + sum(I[b], b))"},
    "outcomes": {"cases": "total(sum(force[a]*S[a], a))"},
}


# An infection with lifelong immunity and lifetimes of 50 years, whose oscillations take centuries to fade.
_LIFELONG = {
    "infected": ["E", "I"],
    "parameters": {"beta": 300, "swing": 0.05, "mu": 0.02, "sigma": 35.84, "gamma": 100},
    "initial": {"S": 0.35, "E": 0.001, "I": 0.0003},
    "equations": {
        "S": "mu - beta*(1 + swing*cos(2*pi*t))*S*I - mu*S",
        "E": "beta*(1 + swing*cos(2*pi*t))*S*I - (sigma + mu)*E",
        "I": "sigma*E - (gamma + mu)*I",
    },
}


def _ageing(scenarios: int) -> dict[str, Any]:
    policies = {f"vaccine {n}": {"nu": 0.02 * n} for n in range(1, scenarios + 1)}
    vary = {"beta": {"from": 55, "to": 70}}
    return {
        "model": _AGEING,
        "scenario": list(policies),
        "scenarios": policies,
        "vary": vary,
        "record": ["outcome"],
    }


def _run(settings: dict[str, Any], draws: int, **solver: Any) -> tuple[float, Any]:
    """The CPU seconds of a whole study, with its planning and its pilots, and the values that it records."""
    study = sweep.Study(**settings, design={"kind": "lhs", "n": draws}, solver=solver)
    start = time.process_time()
    result = study.run(workers=1, progress=False)
    return time.process_time() - start, result[settings["record"][0]].values


def _steady_against_waiting(title: str, settings: dict[str, Any], draws: int, t_end: float) -> None:
    _run(settings, 16, burn_in="steady", t_end=t_end)  # it pays for compilation
    truth = _run(settings, draws, burn_in=1500, t_end=t_end, tolerance=1e-6)[1]
    steady, found = _run(settings, draws, burn_in="steady", t_end=t_end)
    report(
        f"{title}, steady: largest error, in tolerances", np.abs(found / truth - 1).max() / 1e-4, at_most=1
    )
    for years in (100, 150, 200, 300, 400, 600, 800):
        seconds, waited = _run(settings, draws, burn_in=years, t_end=t_end)
        if np.abs(waited / truth - 1).max() <= 1e-4:
            break
    report(f"{title}, steady: speed over {years} years, the shortest wait that suffices", seconds / steady)


def main() -> None:
    draws = 16 if is_tiny(__doc__) else 2048
    lifelong = {"model": _LIFELONG, "vary": {"beta": {"from": 250, "to": 350}}, "record": ["final"]}
    _steady_against_waiting("lifelong immunity", lifelong, draws // 2, 0)
    _steady_against_waiting("16 ages", _ageing(1), max(draws // 32, 16), 5)
    one, ten = (min(_run(_ageing(n), draws, burn_in=50, t_end=5)[0] for _ in range(2)) for n in (1, 10))
    report(f"16 ages, {draws:,} draws, 50 years and then 5, one scenario: CPU seconds", one)
    report("ten scenarios over one", ten / one, at_most=2.2)


if __name__ == "__main__":
    main()
