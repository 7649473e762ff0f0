"""What the result of a fit says of itself, and its draws as ArviZ takes them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.result.blocks import typed_name
from sweep.result.metadata import metadata
from sweep.result.selecting import Result, opened_sweep
from sweep.store.format.names import result_name

INTERVAL = 0.95
# The arrays along `observation`. The last two have a value for each of PREDICTIVE_QUANTILES.
DATA_SERIES, DATA_TIME, DATA_VALUE = "data_series", "data_time", "data_value"
DATA_MEAN, DATA_PREDICTED = "data_mean", "data_predicted"
PREDICTIVE_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True)
class ParameterEstimate:
    median: float
    low: float  # these two bound the central `INTERVAL`
    high: float
    best: float  # at the draw with the highest likelihood
    effective_size: float
    r_hat: float
    informed: bool  # whether the draws differ from the prior
    crowded_end: str  # of the prior, "lower" or "upper", if the draws press against it


@dataclass(frozen=True)
class FitReport:
    """The attribute `fit` of a result."""

    parameters: Mapping[str, ParameterEstimate]  # by their names as typed
    priors: Mapping[str, Mapping[str, Any]]  # as entries of [vary]
    observation_parameters: Sequence[str]  # those that only the data use
    log_evidence: float
    log_evidence_error: float
    best_log_likelihood: float
    runs: int
    particles: int
    temperatures: int
    evaluations: int
    flagged: Mapping[str, int]  # evaluations, by status
    doubts: Sequence[str]  # reasons not to use the draws
    cautions: Sequence[str]  # what else a reader must know

    def attribute(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def fit_report(dataset: xr.Dataset) -> FitReport:
    """The report in the result of a fit. Any other result is refused."""
    stored = dataset.attrs.get("fit")
    if metadata(dataset).kind != "fit" or not isinstance(stored, Mapping):
        raise InputError("This is not the result of a fit.", "Give a store that `sweep fit` finished.")
    fields = {field.name: stored[field.name] for field in dataclasses.fields(FitReport)}
    parameters = {name: ParameterEstimate(**one) for name, one in stored["parameters"].items()}
    return dataclasses.replace(FitReport(**fields), parameters=parameters)


def describe_fit(report: FitReport) -> list[tuple[str, str]]:
    """The lines of a summary, each with its label."""
    work = (
        f"{report.runs} runs of {report.particles:,} particles, {report.temperatures} temperatures, "
        f"{report.evaluations:,} evaluations"
    )
    evidence = f"log evidence {report.log_evidence:.2f} +/- {report.log_evidence_error:.2f}"
    return [
        ("sampler", work),
        ("fit", f"{evidence}; best log-likelihood {report.best_log_likelihood:.2f}"),
        *(("DOUBT", doubt) for doubt in report.doubts),
        *(("caution", caution) for caution in report.cautions),
    ]


def parameter_table(report: FitReport) -> list[str]:
    """A row for each parameter, under a row of headings."""
    rows = [("parameter", "median", f"{INTERVAL:.0%} interval", "best", "effective", "R-hat")]
    for name, one in report.parameters.items():
        digits = _digits(one)
        median, low, high, best = (
            f"{value:.{digits}g}" for value in (one.median, one.low, one.high, one.best)
        )
        rows.append(
            (name, median, f"{low} to {high}", best, f"{one.effective_size:,.0f}", f"{one.r_hat:.3f}")
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _digits(estimate: ParameterEstimate) -> int:
    """Enough significant digits to tell the ends of the interval apart."""
    width = estimate.high - estimate.low
    return next(
        (digits for digits in range(4, 15) if width >= abs(estimate.median) * 10.0 ** (2 - digits)), 15
    )


def fitted_draws(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """The draws of each fitted name, as it was typed."""
    return {
        typed_name(dataset, name): np.atleast_1d(dataset[name].values) for name in metadata(dataset).varied
    }


def data_array(dataset: xr.Dataset, name: str) -> str:
    """The stored name of an array along `observation`, which gives way to a fitted name."""
    return result_name(name, (*metadata(dataset).varied, *metadata(dataset).carried))


def posterior(fit: Result) -> xr.Dataset:
    """The draws of a fit, or of its store, over `chain` and `draw`, as ArviZ's functions take them.

    Each chain is one of the independent runs.
    """
    dataset = opened_sweep(fit)
    report = fit_report(dataset)
    chains = np.atleast_1d(dataset[metadata(dataset).carried[0]].values)
    rows = [np.flatnonzero(chains == chain) for chain in range(report.runs)]
    rows = [each for each in rows if each.size]
    table = np.stack([each[: min(map(len, rows))] for each in rows])
    variables = {name: (("chain", "draw"), values[table]) for name, values in fitted_draws(dataset).items()}
    coords = {"chain": np.arange(table.shape[0]), "draw": np.arange(table.shape[1])}
    return xr.Dataset({result_name(name, coords): one for name, one in variables.items()}, coords)
