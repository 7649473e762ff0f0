"""The models and data that the tests of fitting share, so that they share kernels too."""

import numpy as np

import sweep

DECAY = {
    "name": "decay",
    "time_unit": "day",
    "start_date": "2020-03-01",
    "parameters": {"rate": 0.3, "phase": 0.0},
    "initial": {"y": 100.0},
    "flows": ["y ->: rate*y"],
}
TIMES = np.arange(1.0, 9)
COUNTS = np.array([78, 51, 44, 27, 25, 14, 13, 10.0])


def decay_study(series=None, **settings):
    """A study of counts of what is left of 100 things."""
    counts = {"times": TIMES, "values": COUNTS, "mean": "y", "distribution": "poisson"} | (series or {})
    defaults = {"record": ["log_likelihood"], "solver": {"t_end": 8}, "data": {"counts": counts}}
    return sweep.Study(DECAY, **defaults | settings)
