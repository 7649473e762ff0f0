"""Reporting delays: each count is shared among its own interval and the later ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sweep.data.intervals import Observations
from sweep.errors import InputError, Place
from sweep.model.parsing import at_positions, index_over, read_expression, require_constant, scope_of
from sweep.model.system import System
from sweep.text.document import Document
from sweep.text.limits import check_limit
from sweep.text.locating import Keys
from sweep.text.shapes import Shape
from sweep_kernels.symbolic import Expr, apply, length_of, total

MOST_SHARES = 200  # each is one more state to integrate
_MOST_TIMES = 1_000_000
_UNEVEN = 1.12  # intervals may differ by this factor, as months do
_ROUNDED = 0.02  # by which shares that were rounded may add up to more than 1


def read_delay(study: Document, keys: Keys, system: System, shape: Shape) -> list[Expr]:
    """The shares that are reported 0, 1, 2 and more intervals late. None without the key."""
    given, place, model = study.get(*keys), study.place(*keys), system.indexed
    if given is None:
        return []
    fix = "List the shares that are reported 0, 1, 2 and more intervals late, as in [0.2, 0.5, 0.3]."
    if not np.iterable(given) or not list(given):
        raise InputError("A delay is not a length of time.", fix, place)
    if isinstance(given, str):
        formula, along = index_over(given, scope_of(model), shape.indices, "the delays", place)
        if along is None:
            raise InputError("This delay has no index to run over.", f"{fix} Or name an array.", place)
        shares = [
            at_positions(formula, {along: late}) for late in range(min(length_of(along), MOST_SHARES + 1))
        ]
    else:
        scope = scope_of(model).binding(shape.indices)
        shares = [
            read_expression(x, scope, study.place(*keys, late)) for late, x in enumerate(study.items(*keys))
        ]
    check_limit(
        len(shares), MOST_SHARES, "shares in this delay", "Sum the data over longer intervals.", place
    )
    numbers = [
        require_constant(x, model, "A delay", place).value if x.op == "const" else None for x in shares
    ]
    known = [number for number in numbers if number is not None]
    if (
        not all(number >= 0 for number in known)
        or math.fsum(known) > 1 + _ROUNDED
        or numbers == [0] * len(shares)
    ):
        cause = f"These shares add up to {math.fsum(known):g}, and the least is {min(known):g}."
        raise InputError(cause, "Give shares from 0, whose sum is above 0 and at most 1.", place)
    return [require_constant(share, model, "A delay", place) for share in shares]


def delayed(mean: Expr, shares: Sequence[Expr]) -> Expr:
    """The mean of what is reported in an interval, from the mean of what happens in one."""
    means = [mean]
    while len(means) < len(shares):
        means.append(apply("earlier", means[-1]))
    return total(share * one for share, one in zip(shares, means, strict=True))


def evenly_divided(seen: Observations, reach: int, place: Place) -> Observations:
    """The observations with a time for each interval that is not observed, back to `reach` before the first.

    A delay counts intervals, so one long gap must become several.
    """
    starts = np.append(0.0, seen.times[:-1])
    lengths, is_seen = seen.times - starts, ~np.isnan(seen.values).all(axis=0)
    if not is_seen.any():
        return seen
    first, last = np.flatnonzero(is_seen)[[0, -1]]
    whole = lengths[is_seen & ((starts > 0) | (first == last))]  # the run may begin within an interval
    usual = float(np.median(whole))
    if not (0 < whole.max() <= _UNEVEN * whole.min() and lengths[first] <= _UNEVEN * usual):
        span = f"from {whole.min():g} to {lengths[is_seen].max():g}"
        cause = f"A delay counts intervals, but these are {span} long."
        raise InputError(cause, "Give each count's length, as in interval = 7.", place)
    check_limit(seen.times[last] / usual, _MOST_TIMES, "intervals", "Sum them over longer periods.", place)
    before = starts[first] - usual * np.arange(reach + 1)
    times = [before[before > 1e-9 * usual][::-1], seen.times[is_seen]]
    for end, start in zip(seen.times[is_seen][:-1], starts[is_seen][1:], strict=True):
        count = round((start - end) / usual)
        if abs(start - end - count * usual) > (_UNEVEN - 1) * usual * max(count, 1e-6):
            cause = f"A delay counts intervals, and the gap from {end:g} to {start:g} is not whole ones."
            raise InputError(cause, "Check the times, or make two series.", place)
        times.append(np.linspace(end, start, count + 1)[1:])
    every = np.unique(np.concatenate(times))
    rows, values = (np.full((len(seen.rows), len(every)), absent) for absent in (-1, np.nan))
    places = np.searchsorted(every, seen.times[is_seen])
    rows[:, places], values[:, places] = seen.rows[:, is_seen], seen.values[:, is_seen]
    return Observations(every, rows, values)
