"""Reads a study's `[attractor]` table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sweep.errors import InputError, suggest
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.numbers import number

_TOLERANCES = (1e-9, 1e-2)


@dataclass(frozen=True)
class AttractorSettings:
    """A time that is None follows from the model, point by point."""

    transient: float | None = None
    window: float | None = None
    tolerance: float = 1e-6
    maxima_of: str | None = None


def read_settings(study: Document, free_states: Sequence[str]) -> AttractorSettings:
    study.check_keys(("transient", "window", "tolerance", "maxima_of"), "attractor")
    table = study.table("attractor")
    settings: dict[str, Any] = {
        key: number(value, study.place("attractor", key))
        for key, value in table.items()
        if key != "maxima_of"
    }
    for key, is_sound in (("transient", lambda time: time >= 0), ("window", lambda time: time > 0)):
        if key in settings and not is_sound(settings[key]):
            fix = "Give a length of time, or leave it out to have it follow from the model."
            raise InputError(f"The {key} cannot be {settings[key]:g}.", fix, study.place("attractor", key))
    if not _TOLERANCES[0] <= settings.get("tolerance", _TOLERANCES[0]) <= _TOLERANCES[1]:
        raise InputError(
            f"A tolerance of {settings['tolerance']:g} cannot be used for attractors.",
            f"It is a relative error: give one from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}.",
            study.place("attractor", "tolerance"),
        )
    if "maxima_of" in table:
        settings["maxima_of"] = name = canonical(study.text("attractor", "maxima_of"))
        if name not in free_states:
            cause = f"'{name}' is not a state, or it follows from the others as part of a total."
            raise InputError(cause, suggest(name, free_states), study.place("attractor", "maxima_of"))
    return AttractorSettings(**settings)
