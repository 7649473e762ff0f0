"""Lays a method's findings out as a dataset, withholds what must not be believed, and says why."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.design.design import Design
from sweep.design.streams import scatter
from sweep.sensitivity.estimates import MOST_EXAMPLES, IndexEstimates, Screen
from sweep.sensitivity.request import Request
from sweep.sensitivity.runs import FAULTS

TITLES = {
    "sobol_first": "first-order Sobol index",
    "sobol_total": "total Sobol index",
    "sobol_second": "second-order Sobol index",
    "sobol_chance": "share of a run's variance that is due to chance",
    "prcc": "partial rank correlation coefficient",
    "prcc_p_value": "two-sided p-value of the partial rank correlation",
    "morris_mu_star": "mean size of the elementary effects",
    "morris_sigma": "standard deviation of the elementary effects",
    "morris_mu": "mean of the elementary effects",
}
_CONVERGED = {"flag_values": [0, 1], "flag_meanings": "not_converged converged"}

_SHOWN = 5
_FACTORS_SHOWN = 4


def as_dataset(findings: IndexEstimates, request: Request, design: Design) -> xr.Dataset:
    ends = itertools.accumulate((len(output.columns) for output in request.outputs), initial=0)
    spans = [range(*pair) for pair in itertools.pairwise(ends)]
    times = next((output.times for output in request.outputs if output.times is not None), None)
    # Beside a trajectory, the other outputs are repeated along time.
    columns = np.array([np.resize(span, len(times)) if times else span[0] for span in spans])
    variables = {}
    for name, values, attrs in _arrays(findings, request):
        dims = ("output", "factor", "other_factor")[: values.ndim]
        arranged = np.moveaxis(values[columns], 1, -1) if times else values[columns]
        variables[name] = xr.Variable((*dims, "time") if times else dims, arranged, attrs)
    factors = np.array(findings.factors, object)
    coords: dict[str, Any] = {
        "output": np.array([output.label for output in request.outputs], object),
        "factor": factors,
    }
    coords |= {"other_factor": factors} if "sobol_second" in variables else {}
    coords |= {"time": np.array(times)} if times else {}
    return xr.Dataset(variables | _accounts(findings, request, design, spans), coords)


def over_cells(each: Sequence[xr.Dataset], cells: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The indices of every cell, given in C order, with the cells' dimensions before the others."""
    first, shape = each[0], [len(labels) for labels in cells.values()]
    variables = {
        name: xr.Variable(
            (*cells, *variable.dims),
            np.stack([one.variables[name].values for one in each]).reshape(*shape, *variable.shape),
            variable.attrs,
        )
        for name, variable in first.data_vars.items()
    }
    return xr.Dataset(variables, {**cells, **first.coords})


def _arrays(findings: IndexEstimates, request: Request) -> Iterator[tuple[str, NDArray[Any], dict[str, Any]]]:
    withheld = np.array(
        [s.is_constant or (s.flagged > 0 and not request.drop_flagged) for s in findings.screens]
    )
    doubted = withheld | np.array([screen.is_within_error for screen in findings.screens])
    for name, estimate in findings.estimates.items():
        title = TITLES[name]
        yield name, _blanked(estimate.value, withheld, np.nan), {"long_name": title}
        for side, word, bound in (("low", "lower", estimate.low), ("high", "upper", estimate.high)):
            attrs = {"long_name": f"{word} bound of the {title}", "confidence": request.confidence}
            yield f"{name}_{side}", _blanked(bound, withheld, np.nan), attrs
        attrs = {
            "long_name": f"whether the {title} has converged",
            "precision": request.precision,
            **_CONVERGED,
        }
        yield f"{name}_converged", _blanked(estimate.converged.astype(np.int8), doubted, 0), attrs
    for name, values in findings.others.items():
        yield name, _blanked(values, withheld, np.nan), {"long_name": TITLES[name]}


def _blanked(values: NDArray[Any], columns: NDArray[np.bool_], blank: float) -> NDArray[Any]:
    values = values.copy()
    values[columns] = blank
    return values


def _accounts(
    findings: IndexEstimates, request: Request, design: Design, spans: list[range]
) -> dict[str, xr.Variable]:
    """For each output, what was left out of its indices, and why."""
    gaps = np.isnan(next(iter(findings.estimates.values())).value) & ~findings.blank
    flagged, dropped, notes = [], [], []
    for output, span in zip(request.outputs, spans, strict=True):
        screens = [findings.screens[column] for column in span]
        worst = max(screens, key=lambda screen: screen.flagged)
        sentences = [flagged_note(worst, design, request.drop_flagged)] if worst.flagged else []
        if request.drop_flagged or not worst.flagged:
            sentences += spread_notes(screens, [row.any() for row in gaps[span]], output.times) + list(
                findings.notes
            )
        flagged.append(worst.flagged)
        dropped.append(worst.dropped if request.drop_flagged else 0)
        notes.append(" ".join(sentences))
    settings = {key: getattr(request, key) for key in ("method", "confidence", "precision")}
    return {
        "indices_flagged": xr.Variable("output", np.array(flagged), {"long_name": "flagged runs"}),
        "indices_dropped": xr.Variable("output", np.array(dropped), {"long_name": "sample groups left out"}),
        "indices_note": xr.Variable(
            "output",
            np.array(notes, object),
            {"long_name": "note on the indices", **settings, "drop_flagged": int(request.drop_flagged)},
        ),
    }


def flagged_note(screen: Screen, design: Design, is_dropped: bool) -> str:
    runs = math.prod(design.shape)
    causes = ", ".join(
        f"{count:,} {fault}" for fault, count in zip(FAULTS, screen.faults, strict=True) if count
    )
    numbers = np.sort(screen.examples)
    listed = ", ".join(map(str, numbers[:_SHOWN])) + ", ..." * (screen.flagged > _SHOWN)
    found = f"{screen.flagged:,} of {runs:,} runs are flagged ({causes}), at the points {listed}."
    if not is_dropped:
        advice = "The indices are NaN: mend the cause, or set drop_flagged to leave out their sample groups."
    else:
        advice = (
            f"{screen.dropped:,} of {runs // design.alignment:,} sample groups were dropped, "
            "so the indices describe the others alone."
        )
    return f"{found} {_whereabouts(screen, design)} {advice}"


def _whereabouts(screen: Screen, design: Design) -> str:
    """The ranges of the factors that confine the flagged runs most."""
    flagged, runs = design.at(screen.examples), math.prod(design.shape)
    others = design.at(scatter(MOST_EXAMPLES, runs))
    ranges = {name: (values.min(), values.max()) for name, values in flagged.items()}
    shares = {
        name: np.mean((others[name] >= low) & (others[name] <= high)) for name, (low, high) in ranges.items()
    }
    tightest = sorted(shares, key=shares.__getitem__)[:_FACTORS_SHOWN]
    parts = [
        f"{name} = {low:.6g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
        for name, (low, high) in ranges.items()
        if name in tightest and shares[name] < 0.9
    ]
    if not parts:
        return "No one factor confines them."
    return f"{'A sample of them has' if screen.flagged > MOST_EXAMPLES else 'They have'} {', '.join(parts)}."


def spread_notes(
    screens: Sequence[Screen], has_gaps: Sequence[np.bool_], times: Sequence[float] | None
) -> list[str]:
    """The notes on columns that vary too little.

    `has_gaps` tells for each column whether an index that should exist could not be estimated.
    """
    sentences: dict[str, list[int]] = {}
    for column, (screen, has_gap) in enumerate(zip(screens, has_gaps, strict=True)):
        if screen.is_constant:
            sentence = "The output is constant up to round-off{}, so its indices are NaN."
        elif has_gap:
            sentence = (
                "Some indices are NaN{}: too few runs differ, or other factors leave nothing to explain."
            )
        elif screen.is_within_error:
            sentence = "The output varies less than the integration's error{}: lower the tolerance."
        else:
            continue
        sentences.setdefault(sentence, []).append(column)
    notes = [sentence.format(_when(columns, times)) for sentence, columns in sentences.items()]
    if any(math.isnan(screen.error) for screen in screens):
        notes.append("The integration's error was not checked.")
    return notes


def _when(columns: list[int], times: Sequence[float] | None) -> str:
    if times is None or len(columns) == len(times):
        return ""
    listed = ", ".join(f"{times[column]:g}" for column in columns[:_SHOWN])
    return f" at time {listed}" + f" and {len(columns) - _SHOWN} more" * (len(columns) > _SHOWN)
