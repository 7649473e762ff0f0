"""The workloads, as the keywords of a study."""

from __future__ import annotations

from typing import Any

from sweep.model.loading import load_system

Workload = dict[str, Any]


def _around(values: dict[str, float]) -> dict[str, Any]:
    return {name: {"from": 0.5 * value, "to": 1.5 * value} for name, value in values.items()}


def _catalogue(model: str, scenario: str, fixed: tuple[str, ...], t_end: float, n: int) -> Workload:
    system = load_system(model)
    inputs = system.with_values(system.scenarios[scenario]).inputs()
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
