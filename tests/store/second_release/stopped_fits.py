"""Stops a fit at each of its stages, as Ctrl-C would, and lets one finish.

Run by release 0.2.0 as `python stopped_fits.py FOLDER`, it wrote the stores in stopped_fits.tar.xz.
"""

import contextlib
import sys
import tomllib
from pathlib import Path
from unittest import mock

import sweep

HERE = Path(__file__).parent
STOPS = {
    "sampling": "sweep.study.fitting._predicted",
    "recording": "sweep.engine.running.compute_chunks",
    "predicting": "sweep.study.fitting.add_variables",
}


def study(seed=1):
    """The study of fit.toml with the default record, to which later releases add R0."""
    settings = tomllib.loads((HERE / "fit.toml").read_text("utf-8"))
    del settings["record"]
    settings["data"]["reports"]["file"] = HERE / "reports.csv"
    return sweep.Study(**settings | {"model": HERE / "town.toml", "fit": {"draws": 64, "seed": seed}})


if __name__ == "__main__":
    for stage, function in STOPS.items():
        with mock.patch(function, side_effect=KeyboardInterrupt), contextlib.suppress(KeyboardInterrupt):
            study().fit(Path(sys.argv[1]) / f"{stage}.zarr")
    study().fit(Path(sys.argv[1]) / "finished.zarr")
