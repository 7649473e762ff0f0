"""Fits a PEtab problem with pyPESTO, AMICI's forward sensitivities and Fides, and prints the figures as JSON.

It imports nothing of episweep, so it can run in an environment of its own.
"""

from __future__ import annotations

import json
import logging
import os
import sys
import tempfile

import numpy as np


def _cpu_seconds() -> float:
    return sum(os.times()[:4])  # with those of the C++ compiler


def main(path: str, starts: int) -> None:
    import pypesto.optimize
    import pypesto.petab

    logging.disable(logging.WARNING)
    np.random.seed(0)  # noqa: NPY002, since pyPESTO draws its starts from the global generator
    with tempfile.TemporaryDirectory() as folder:
        began = _cpu_seconds()
        problem = pypesto.petab.PetabImporter.from_yaml(path, output_folder=folder).create_problem()
        built = _cpu_seconds()
        optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
        result = pypesto.optimize.minimize(problem, optimizer, n_starts=starts, progress_bar=False)
        values = [-one.fval for one in result.optimize_result.list]
        print(json.dumps({"build": built - began, "search": _cpu_seconds() - built, "values": values}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
