"""Models for the tests of stochastic runs, and the exact answers that they are held to."""

import warnings

import numpy as np
from scipy import stats

import sweep

SIR = {
    "infected": ["I"],
    "flows": ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    "parameters": {"beta": 1.5, "gamma": 0.1, "N": 500},
    "initial": {"S": 30, "I": 1, "R": 0},
}
LARGE = {"large": "S(0) - final(S) >= 10"}
AGES = {
    "infected": ["E", "I"],
    "flows": [
        "S[a] -> E[a, 1]: infection[a]",
        "E[a, k] -> E[a, k + 1]: sigma*E[a, k]",
        "E[a, 2] -> I[a]: sigma*E[a, 2]",
        "I[a] -> R[a]: gamma*I[a]",
    ],
    "dimensions": {"age": {"size": 3, "index": ["a", "b"]}, "stage": {"size": 2, "index": "k"}},
    "parameters": {
        "beta": 0.05,
        "sigma": 0.5,
        "gamma": 0.25,
        "people[a]": [3000, 6000, 2000],
        "seeded[a]": [0, 0, 1],
        "contacts[a, b]": [[8, 6, 1], [2, 7, 1], [1, 3, 3]],
    },
    "initial": {"S[a]": "people[a] - seeded[a]", "E[a, k]": 0, "I[a]": "seeded[a]", "R[a]": 0},
    "definitions": {"infection[a]": "beta*S[a]*sum(contacts[a, b]*I[b]/people[b], b)"},
}


def run(model, replicates, t_end, *, stochastic=None, solver=None, store=None, workers=1, **study):
    """The result of a stochastic study, which must give no warning."""
    settings = {"replicates": replicates, "method": "exact"} | (stochastic or {})
    study.setdefault("record", ["final"])
    with warnings.catch_warnings(action="error", category=sweep.SweepWarning):
        prepared = sweep.Study(model, solver={"t_end": t_end, **(solver or {})}, stochastic=settings, **study)
        return prepared.run(store, workers=workers)


def chain(dt):
    """The options of `run` for a binomial chain that is meant to be in discrete time."""
    return {"stochastic": {"method": "binomial", "dt": dt}, "solver": {"check": False}}


def final_sizes(susceptible, pressure, infected=1):
    """The chance of each number of further cases in an SIR chain, where `pressure` is beta/(gamma N)."""
    visits = np.zeros((susceptible + 1, susceptible + infected + 2))
    visits[susceptible, infected] = 1
    for s in range(susceptible, -1, -1):
        infects = pressure * s / (pressure * s + 1)
        for i in range(susceptible + infected - s, 0, -1):
            visits[s, i - 1] += visits[s, i] * (1 - infects)
            if s:
                visits[s - 1, i + 1] += visits[s, i] * infects
    return visits[::-1, 0]


def fit_of(counts, distribution, cells=40):
    """The p-value of a chi-squared test of whole numbers against a SciPy distribution."""
    cuts = np.unique(distribution.ppf(np.linspace(0, 1, cells + 1)[1:-1]))
    chances = np.diff([0, *distribution.cdf(cuts), 1])
    seen = np.bincount(np.searchsorted(cuts, counts), minlength=len(chances))
    assert not seen[chances == 0].any()
    if chances.min(where=chances > 0, initial=1) * len(counts) < 5:  # all but a few are one number
        rare = np.argmin(np.where(chances > 0, chances, 2))
        return stats.binomtest(int(seen[rare]), len(counts), chances[rare]).pvalue
    return stats.chisquare(seen[chances > 0], chances[chances > 0] * len(counts)).pvalue


def tabulated(chances):
    return stats.rv_discrete(values=(np.arange(len(chances)), chances / chances.sum()))


def score(values, mean):
    """How many standard errors the mean of these runs lies from `mean`."""
    values = np.asarray(values)
    return abs(values.mean() - mean) / (values.std() / np.sqrt(len(values)))
