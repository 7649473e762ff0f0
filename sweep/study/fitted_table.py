"""The draws of a fit as the table of a later study."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from sweep.errors import InputError, SweepWarning
from sweep.text.document import Document

if TYPE_CHECKING:
    import xarray as xr

    from sweep.study.source import Source


def with_draws(source: Source) -> Document:
    """The study with columns of numbers in place of a fit, or its store, under `[design] file`."""
    study = source.document
    if (dataset := _named_result(source)) is None:
        return study
    from sweep.result.fits import fit_report, fitted_draws

    place = study.place("design", "file")
    try:
        report = fit_report(dataset)
    except InputError as error:
        fix = "Name the store of a fit. Or write its points to a table with 'sweep export'."
        raise InputError(error.cause, fix, place) from None
    for doubt in report.doubts:
        warnings.warn(f"The fit that gives these points is in doubt. {doubt}", SweepWarning, stacklevel=2)
    # What only the data used is of no use here, unless this study has it too.
    idle = set(report.observation_parameters) - set(source.system.indexed.values)
    columns = {name: values for name, values in fitted_draws(dataset).items() if name not in idle}
    return study.holding({**study.data, "design": {**study.table("design"), "file": columns}})


def _named_result(source: Source) -> xr.Dataset | None:
    named = source.document.get("design", "file")
    if "xarray" in sys.modules and isinstance(named, sys.modules["xarray"].Dataset):
        return named if named.attrs.get("kind") == "fit" else None
    if not isinstance(named, str | os.PathLike):
        return None
    location = named if str(named).startswith("s3:/") else Path(source.base, os.path.expanduser(named))
    if location is not named and not os.path.isdir(location):
        return None
    from sweep.store.reading.opening import open_dataset

    return open_dataset(location, False, None)
