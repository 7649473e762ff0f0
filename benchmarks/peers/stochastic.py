"""Other ways to make the stochastic runs of S1 and S2. Each gives the final size of every run."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from sweep_kernels.array_types import Floats


@numba.njit(error_model="numpy")
def direct_method(runs: int, people: int, beta: float, gamma: float, t_end: float, random: Any) -> Floats:
    """Gillespie's direct method for an SIR epidemic, as one would write it by hand."""
    sizes = np.empty(runs)
    for run in range(runs):
        susceptible, infected, time = people - 1, 1, 0.0
        while infected:
            infecting = beta * susceptible * infected / people
            total = infecting + gamma * infected
            time += random.standard_exponential() / total
            if time > t_end:
                break
            if random.random() * total < infecting:
                susceptible, infected = susceptible - 1, infected + 1
            else:
                infected -= 1
        sizes[run] = people - susceptible - infected
    return sizes


def with_rebop(runs: int, people: int, beta: float, gamma: float, t_end: float) -> Floats:
    """The same by rebop's Rust core. Its Python wrapper, which makes a dataset of each run, is left out."""
    from rebop._lib import Gillespie

    model = Gillespie()
    model.add_reaction(beta / people, ["S", "I"], ["I", "I"])
    model.add_reaction(gamma, ["I"], ["R"])
    model.set_init({"S": people - 1, "I": 1})
    return np.array([model.run(t_end, 1, params={}, seed=run)[1]["R"][-1] for run in range(runs)], float)


def binomial_chain_in_numpy(runs: int, values: dict[str, Any], dt: float, t_end: float) -> Floats:
    """An SEIR chain with a contact matrix, with all runs and ages in one call of each sampler."""
    random, contacts = np.random.default_rng(0), np.asarray(values["contacts[a, b]"])
    infected = np.full((runs, len(contacts)), values["seeded"])
    susceptible, exposed, removed = values["people"] - infected, 0 * infected, 0 * infected
    onset, recovery = (-np.expm1(-values[rate] * dt) for rate in ("sigma", "gamma"))
    for _ in range(round(t_end / dt)):
        force = infected @ contacts.T * (values["beta"] / values["people"])
        caught = random.binomial(susceptible, -np.expm1(-force * dt))
        ill, recovered = random.binomial(exposed, onset), random.binomial(infected, recovery)
        susceptible -= caught
        exposed += caught - ill
        infected += ill - recovered
        removed += recovered
    return np.asarray(removed.sum(axis=1), float)
