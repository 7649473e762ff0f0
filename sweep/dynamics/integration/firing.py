"""The variable that names an event which fired without end. Only models with triggered events have it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.model.system import System
from sweep.records.stage import Quantity

FIRING = "firing"
_MOST_NAMED = 100  # the codes are of one byte
_ADVICE = (
    "{} fires again and again with almost no time between, or too many of its changes are waiting. If two "
    "events undo each other at one level, give them different levels or an `after`. If the firings pile up, "
    "as a bouncing ball's do, end the run before they do, or add a condition that stops them."
)


def firing_quantities(system: System) -> list[Quantity]:
    """The quantity `firing`, if the system has any triggered event. Events are numbered as in the file."""
    numbers = [number for number, event in enumerate(system.indexed.events, 1) if event.when is not None]
    names = {f"endless_event_{number}": f"Event {number}" for number in numbers[:_MOST_NAMED]}
    names |= {"endless_later_event": "An event"} if numbers[_MOST_NAMED:] else {}
    quantity = Quantity(
        FIRING,
        "whether an event fired without end",
        dtype="int8",
        flags=("not_computed", "finite", *names),
        summary="counts",
        advice={flag: _ADVICE.format(event) for flag, event in names.items()},
    )
    return [quantity] if numbers else []


def firing_codes(endless: NDArray[Any]) -> NDArray[np.int8]:
    """From the number of the trigger that fired without end, which counts from 1, or else 0."""
    return np.asarray(np.minimum(endless, _MOST_NAMED + 1) + 1, dtype=np.int8)
