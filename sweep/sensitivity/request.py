"""Reads [sensitivity], and refuses before any work what the design cannot give."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from sweep.design.crossed import in_cells
from sweep.design.design import Design
from sweep.engine.allowance import available_memory
from sweep.errors import InputError, SweepWarning, suggest
from sweep.records.registry import quantities
from sweep.records.stage import Stage
from sweep.result.outputs import Contents, record_needed, split_output
from sweep.result.values import BRANCH, EQUILIBRIUM_TYPE
from sweep.sensitivity.runs import Output, output_of
from sweep.store.format.names import stored_names
from sweep.text.document import Document
from sweep.text.limits import check_limit
from sweep.text.numbers import number

TABLE = "sensitivity"
MOST_RANKED = 2**30  # twice a rank fits in 32 bits
_RANKING_BYTES = 55  # for each point, while one column is read and sorted
_KINDS = {"sobol": ("saltelli",), "morris": ("morris",), "prcc": ("random", "lhs", "sobol", "table", "grid")}
_TITLES = {"sobol": "Sobol indices", "morris": "Morris indices", "prcc": "PRCCs"}


@dataclass(frozen=True)
class Request:
    method: str
    outputs: tuple[Output, ...]
    confidence: float = 0.95
    precision: float = 0.05  # the half-width of the bounds at which an index has converged
    drop_flagged: bool = False


def records_needed(study: Document) -> set[str]:
    """The records that hold the outputs of a study's indices."""
    labels = study.items(TABLE, "of")
    needed = {record_needed(label, study.place(TABLE, "of"), study.table("outcomes")) for label in labels}
    if any(BRANCH in quantities()[split_output(label)[0]].dims for label in labels):
        needed.add(record_needed(EQUILIBRIUM_TYPE))
    return needed


def read_request(study: Document, design: Design, stages: Sequence[Stage]) -> Request | None:
    """What a study's [sensitivity] asks for, if it has one."""
    if study.get(TABLE) is None:
        return None
    inputs = stored_names(design.names, design.carried)
    return request_for(study, in_cells(design).draws, Contents.planned(stages, inputs))


def request_for(study: Document, design: Design, contents: Contents) -> Request:
    if "second_order" in study.table(TABLE):
        cause = "Second-order indices need more runs, so they are part of the design."
        raise InputError(cause, "Move second_order to [design].", study.place(TABLE, "second_order"))
    study.check_keys(("of", "method", "confidence", "precision", "drop_flagged"), TABLE)
    method = _method(study, design)
    _check_size(study, design, method)
    place = study.place(TABLE, "of")
    outputs = {
        output.label: output
        for label in study.items(TABLE, "of")
        for output in [output_of(contents, label, place)]
    }
    if not outputs:
        raise InputError(
            "No output is named for the indices.", 'Name some, such as "R0" or "final.I", in of.', place
        )
    return Request(
        method,
        tuple(outputs.values()),
        _share(study, "confidence", Request.confidence),
        _share(study, "precision", Request.precision),
        study.flag(TABLE, "drop_flagged"),
    )


def _method(study: Document, design: Design) -> str:
    place = study.place(TABLE, "method")
    if not design.names:
        raise InputError(
            "Global indices need factors, and nothing varies.", "Add ranges under [vary].", place
        )
    fitting = next(method for method, kinds in _KINDS.items() if design.kind in kinds)
    asked = study.text(TABLE, "method").lower()
    if asked and asked not in _KINDS:
        raise InputError(f"Unknown method {asked!r}.", suggest(asked, _KINDS), place)
    if design.kind == "grid" and not asked:
        fix = 'Add method = "prcc" for PRCC on this grid, or use kind = "saltelli" for Sobol indices.'
        raise InputError("A grid gives no Sobol or Morris indices.", fix, place)
    if asked and asked != fitting:
        needed = "lhs" if asked == "prcc" else _KINDS[asked][0]
        cause = f"{_TITLES[asked]} cannot be estimated from a {design.kind} design."
        fix = (
            f'Use method = "{fitting}" for its {_TITLES[fitting]}, or change the design to kind = "{needed}".'
        )
        raise InputError(cause, fix, place)
    return fitting


def _check_size(study: Document, design: Design, method: str) -> None:
    samples = math.prod(design.shape) // design.alignment
    least = len(design.names) + 3 if method == "prcc" else 2
    if samples < least:
        cause = f"{_TITLES[method]} need at least {least} samples here, and the design has {samples}."
        raise InputError(cause, "Use more: a few hundred at least.", study.place(TABLE))
    if method == "prcc":
        fix = 'Use fewer points, or kind = "saltelli", whose memory does not grow.'
        check_limit(samples, MOST_RANKED, "points to rank for PRCC", fix, study.place(TABLE))
        needed = samples * (4 * len(design.names) + _RANKING_BYTES)
        if needed > available_memory():
            message = f"PRCC will need at least {needed / 1e9:.3g} GB for its ranks, more than is free. {fix}"
            warnings.warn(message, SweepWarning, stacklevel=2)


def _share(study: Document, key: str, default: float) -> float:
    written, place = study.get(TABLE, key), study.place(TABLE, key)
    value = default if written is None else number(written, place)
    if not 0 < value < 1:
        raise InputError(f"{key} is {value:g}.", f"Give a number between 0 and 1, such as {default}.", place)
    return value
