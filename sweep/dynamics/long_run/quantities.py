"""The variables of the record `attractor`."""

from __future__ import annotations

import enum

from sweep.records.stage import Quantity


class Attractor(enum.IntEnum):
    """What a run settles on."""

    NOT_COMPUTED = 0
    STEADY = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    UNBOUNDED = 5
    UNDETERMINED = 6


QUANTITIES = (
    Quantity.coded(
        "attractor",
        "long-run behaviour",
        Attractor,
        summary="counts",
        advice={
            "undetermined": "They had not settled, or their period is very long, as happens beside a "
            "bifurcation. To decide more of them, raise transient and window under [attractor]."
        },
    ),
    Quantity(
        "period", "period of the attractor", checked=True, label="period", unit_of="time", summary="range"
    ),
    Quantity("period_crossings", "periods of the forcing, or else maxima, in one period", dtype="int16"),
    Quantity("lyapunov_exponent", "largest Lyapunov exponent", checked=True, summary="range"),
    Quantity("lyapunov_exponent_error", "uncertainty of the largest Lyapunov exponent"),
    *(
        Quantity(
            f"attractor_{short}",
            f"{word} on the attractor",
            ("state",),
            checked=True,
            label=f"long-run {word} of {{}}",
            unit_of="label",
            summary="values",
        )
        for short, word in (("min", "minimum"), ("max", "maximum"))
    ),
    Quantity("attractor_error", "estimated relative error of the period and the extremes"),
    Quantity("orbit_maxima_of", "whose maxima the orbit has: a position in `names`, or -1", dtype="int16"),
    Quantity(
        "orbit",
        "value at each period of the forcing, or else at each maximum",
        ("crossing", "state"),
        checked=True,
        label="{}",
        unit_of="label",
    ),
)
