"""The sentences that go with an output's indices: why they are withheld, or what to keep in mind."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sweep.design.design import Design
from sweep.design.streams import scatter
from sweep.sensitivity.runs import FAULTS
from sweep.sensitivity.screening import MOST_EXAMPLES, Screen

_SHOWN = 5
_FACTORS_SHOWN = 4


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
