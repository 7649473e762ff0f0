"""The sizes up to which a model is written out for algebra."""

from __future__ import annotations

from sweep.errors import InputError
from sweep.model.system import System

# Higher limits give formulas and equilibria to more models, but their algebra can take minutes.
MOST_STATES, MOST_INDEXED_STATES, MOST_NUMBERS = 200, 48, 2000


def too_large_for_formulas(system: System) -> bool:
    """Whether R0 is found by applying F V⁻¹, and not from formulas."""
    model = system.indexed
    numbers = model.size(dict.fromkeys([*model.parameters, *model.shapes]))
    return model.size(model.states) > most_states(system) or numbers > MOST_NUMBERS


def most_states(system: System) -> int:
    return MOST_INDEXED_STATES if system.is_indexed else MOST_STATES


def require_small(system: System, what: str = "Equilibria are sought") -> None:
    """Raises if the model is too large to be written out. `what` begins the sentence that says so."""
    size, most = system.indexed.size(system.indexed.states), most_states(system)
    fix = "Record 'R0' ('Rt' if a rate depends on time), or 'final' after a long run."
    if size > most:
        kind = " of an indexed model" * system.is_indexed
        raise InputError(f"{what} for up to {most} states{kind}, not {size:,}.", fix, system.place)
    if system.is_indexed and too_large_for_formulas(system):
        cause = f"{what} for models whose arrays hold up to {MOST_NUMBERS:,} numbers in all."
        raise InputError(cause, fix, system.place)
