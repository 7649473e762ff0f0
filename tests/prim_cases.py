"""Points and cases on which PRIM is compared with EMA workbench. Run as a program, it writes the reference.

That needs `pip install ema-workbench`, which nothing else does.
"""

import json
from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).parent / "reference" / "ema_prim.json"
NAMES = list("abcde")
CASES = {
    "box": lambda x, noise: (x[0] > 0.6) & (x[1] < 0.5) & (x[2] > 0.2) & (x[2] < 0.9),
    "slanted": lambda x, noise: x[0] / (x[1] + 0.3) > 1.1,
    "noisy": lambda x, noise: ((x[3] < 0.4) & (x[4] > 0.5)) ^ (noise < 0.08),
}


def points_and_cases(name):
    """NumPy promises that this generator's numbers never change."""
    values = np.random.RandomState(len(name)).random_sample((6, 1500))
    return values[:5], CASES[name](values[:5], values[5])


def write_reference():
    import ema_workbench
    import pandas as pd
    from ema_workbench.analysis import prim

    found = {}
    for name in CASES:
        points, cases = points_and_cases(name)
        box = prim.Prim(pd.DataFrame(points.T, columns=NAMES), cases, threshold=0.5).find_box()
        found[name] = {
            "coverage": box.peeling_trajectory["coverage"].round(10).tolist(),
            "density": box.peeling_trajectory["density"].round(10).tolist(),
            "limits": [limits[NAMES].values.T.round(10).tolist() for limits in box.box_lims],
        }
    source = (
        f"Computed by PRIM in EMA workbench {ema_workbench.__version__} (J. H. Kwakkel; BSD 3-clause licence)"
    )
    REFERENCE.write_text(json.dumps({"source": source, "trajectories": found}, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    write_reference()
