"""The school outbreak as it is usually fitted: emcee, with one call of SciPy's odeint for each walker."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.integrate import odeint
from scipy.special import gammaln

from sweep_kernels.array_types import Floats

BOYS = 763
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
_DAYS = np.arange(15.0)
_LOG_FACTORIALS = gammaln(IN_BED + 1)
_LOW, _HIGH = (0.5, 0.1, 0.0), (5.0, 2.0, math.log(1000))  # beta, gamma and log k
_WALKERS = 32


def _rates(state: Floats, time: float, beta: float, gamma: float) -> tuple[float, float]:
    susceptible, infected = state.tolist()  # plain floats are quicker; nothing reads R
    infections = beta * susceptible * infected / BOYS
    return -infections, infections - gamma * infected


def infected(beta: float, gamma: float, tolerance: float) -> Floats:
    """The boys in bed on each of the 14 days, from one call of odeint."""
    return odeint(_rates, (BOYS - 1.0, 1.0), _DAYS, (beta, gamma), rtol=tolerance, atol=tolerance / 100)[
        1:, 1
    ]


def log_likelihood(beta: float, gamma: float, k: float, tolerance: float) -> float:
    mean = np.maximum(infected(beta, gamma, tolerance), 1e-300)
    terms = gammaln(IN_BED + k) - _LOG_FACTORIALS + IN_BED * np.log(mean) - (IN_BED + k) * np.log(k + mean)
    return float(terms.sum()) + len(IN_BED) * (k * math.log(k) - math.lgamma(k))


def _log_posterior(point: Floats, tolerance: float) -> float:
    values: Sequence[float] = point.tolist()
    if not all(low < value < high for low, value, high in zip(_LOW, values, _HIGH, strict=True)):
        return -math.inf
    return log_likelihood(values[0], values[1], math.exp(values[2]), tolerance)


def sample(starts: Floats, steps: int, tolerance: float, *, differential: bool) -> tuple[Floats, float]:
    """Draws of beta, gamma and log k, and their least effective number. Walkers begin at rows of `starts`."""
    import emcee

    moves = emcee.moves.DEMove() if differential else emcee.moves.StretchMove()
    sampler = emcee.EnsembleSampler(_WALKERS, 3, _log_posterior, args=(tolerance,), moves=moves)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(starts[:_WALKERS], steps)
    return sampler.get_chain(flat=True), _WALKERS * steps / sampler.get_autocorr_time(tol=0).max()
