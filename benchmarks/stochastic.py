"""Stochastic runs on one core, against a direct method in Numba, rebop and NumPy; and the memory of a map.

S1 is an SIR epidemic among 1,000 people, by the exact method. S2 is an SEIR epidemic in 16 ages of 100,000
people, as a binomial chain. Our times are of `Study.run`, in memory, once the study has been prepared.
"""

from __future__ import annotations

import importlib.util
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks.harness import is_tiny, report, timed, use_one_core
from benchmarks.peers.stochastic import binomial_chain_in_numpy, direct_method, with_rebop
from sweep_kernels.array_types import Floats

T_END, DT = 365.0, 0.25
SIR = {
    "infected": ["I"],
    "flows": ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    "parameters": {"beta": 0.3, "gamma": 0.1, "N": 1000},
    "initial": {"S": "N - 1", "I": 1, "R": 0},
}


def aged_seir() -> dict[str, Any]:
    """Its contact matrix has the spectral radius 1, so R0 is 2."""
    contacts = 1 + np.random.default_rng(0).random((16, 16))
    contacts /= np.abs(np.linalg.eigvals(contacts)).max()
    rates = {"beta": 0.4, "sigma": 0.25, "gamma": 0.2}
    return {
        "flows": [
            "S[a] -> E[a]: beta*S[a]*sum(contacts[a, b]*I[b], b)/people",
            "E[a] -> I[a]: sigma*E[a]",
            "I[a] -> R[a]: gamma*I[a]",
        ],
        "dimensions": {"age": {"size": 16, "index": ["a", "b"]}},
        "parameters": {**rates, "people": 100_000, "seeded": 10, "contacts[a, b]": contacts.tolist()},
        "initial": {"S[a]": "people - seeded", "E[a]": 0, "I[a]": "seeded", "R[a]": 0},
    }


def ours(model: dict[str, Any], **stochastic: Any) -> Callable[[], Floats]:
    study = sweep.Study(model, record=["final"], solver={"t_end": T_END}, stochastic=stochastic)

    def sizes() -> Floats:
        final = study.run(workers=1, progress=False)["final"]
        return np.asarray(final.sel(state=final["state"].str.startswith("R")).sum("state"))

    return sizes


def compare(name: str, ways: dict[str, Callable[[], Floats]], targets: dict[str, float], rounds: int) -> None:
    """The ways take turns, so that a busy moment slows them alike. The first is ours."""
    sizes, seconds = {way: run() for way, run in ways.items()}, dict.fromkeys(ways, np.inf)
    for _ in range(rounds):
        for way, run in ways.items():
            began = time.process_time()
            run()
            seconds[way] = min(seconds[way], (time.process_time() - began) / len(sizes[way]))
    own, *peers = ways
    for way in ways:
        report(f"{name}, {way}: microseconds a run", 1e6 * seconds[way])
    for peer in peers:
        noise = np.sqrt(sum(sizes[way].var() / len(sizes[way]) for way in (own, peer)))
        gap = abs(sizes[own].mean() - sizes[peer].mean()) / noise
        report(f"{name}: mean size apart from that of {peer}, in standard errors", gap, at_most=4)
        report(f"{name}: speed over {peer}", seconds[peer] / seconds[own], at_least=targets[peer])


def exact(runs: int, rounds: int) -> None:
    random, values = np.random.default_rng(0), (1000, 0.3, 0.1, T_END)
    ways = {
        "episweep": ours(SIR, replicates=runs),
        "Numba": lambda: direct_method(runs // 4, *values, random),
    }
    if importlib.util.find_spec("rebop"):
        ways["rebop"] = lambda: with_rebop(runs // 10, *values)
    compare("S1", ways, {"Numba": 3, "rebop": 1}, rounds)


def binomial(runs: int, rounds: int) -> None:
    model = aged_seir()
    ways = {
        "episweep": ours(model, replicates=runs, method="binomial", dt=DT),
        "NumPy": lambda: binomial_chain_in_numpy(runs, model["parameters"], DT, T_END),
    }
    compare("S2", ways, {"NumPy": 4}, rounds)


def outbreak_map(side: int, replicates: int) -> None:
    """The chance of ten further cases in a school, by the transmission rate and the number susceptible."""
    study = sweep.Study(
        {**SIR, "initial": {"S": "floor(susceptible)", "I": 1, "R": 0}}
        | {"parameters": {"beta": 1.5, "gamma": 0.1, "N": 500, "susceptible": 30}},
        vary={
            "beta": {"from": 0.5, "to": 2, "points": side},
            "susceptible": {"from": 10, "to": 60, "points": side},
        },
        outcomes={"large": "S(0) - final(S) >= 10"},
        record=["outcome"],
        solver={"t_end": T_END},
        stochastic={"replicates": replicates},
    )
    with tempfile.TemporaryDirectory() as folder:
        store, name = Path(folder, "map.zarr"), f"map of {side} x {side} x {replicates:,}"
        report(f"{name}: seconds", timed(lambda: study.run(store, workers=1, progress=False)))
        sweep.plot.heat_map(store, "outcome.large")
        report(f"{name}: MB stored", sum(file.stat().st_size for file in store.rglob("*")) / 1e6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    report(f"{name}: peak memory with its figure, in GB", peak / 1e9, at_most=1)


def main() -> None:
    tiny = is_tiny(__doc__)
    use_one_core()
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):  # of the step's bias in S2
        exact(*(400, 1) if tiny else (40_000, 20))
        binomial(*(8, 1) if tiny else (256, 6))
        outbreak_map(*(4, 20) if tiny else (200, 1000))


if __name__ == "__main__":
    main()
