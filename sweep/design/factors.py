"""Reads an entry of [vary] as the distribution that a sampled design draws it from."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from sweep.design.distributions import FAMILIES, Distribution
from sweep.design.ranges import RANGE_KEYS, VaryEntry, read_bounds, read_range
from sweep.errors import suggest

Arguments = tuple[float, ...]

_LEAST_KEPT = 1e-6  # of a distribution, after truncation: less would leave its values too coarse
_BOUND_KEYS = {"from", "to", "plus_minus"}
_SIGNED = {"normal": ("mean",), "lognormal": ("mean_of_log",), "triangular": ("mode",), "beta": ("mean",)}


def _lognormal_from_moments(mean: float, sd: float) -> Arguments:
    variance = math.log1p((sd / mean) * (sd / mean))
    return (math.log(mean) - variance / 2, math.sqrt(variance)) if variance else ()


def _beta_from_moments(mean: float, sd: float, low: float, high: float) -> Arguments:
    share = (mean - low) / (high - low)
    size = (mean - low) / sd * (high - mean) / sd - 1
    return (share * size, (1 - share) * size, low, high) if size > 0 else ()


def _triangle(mode: float, low: float, high: float) -> Arguments:
    return (low, mode, high) if low <= mode <= high else ()


# The ways to give each family, and how each turns into the family's own arguments, or none if it cannot.
# A name that programs disagree on (mu, sigma, or the mean of a log-normal) is never one of them.
FORMS: dict[str, dict[tuple[str, ...], Callable[..., Arguments]]] = {
    "normal": {("mean", "sd"): lambda mean, sd: (mean, sd)},
    "lognormal": {
        ("median", "sd_of_log"): lambda median, sd: (math.log(median), sd),
        ("mean_of_log", "sd_of_log"): lambda mean, sd: (mean, sd),
        ("arithmetic_mean", "arithmetic_sd"): _lognormal_from_moments,
    },
    "triangular": {("mode",): _triangle},
    "beta": {("alpha", "beta"): lambda *arguments: arguments, ("mean", "sd"): _beta_from_moments},
    "gamma": {
        ("shape", "rate"): lambda shape, rate: (shape, rate),
        ("shape", "scale"): lambda shape, scale: (shape, 1 / scale),
        ("mean", "sd"): lambda mean, sd: ((mean / sd) * (mean / sd), mean / sd / sd),
    },
}


def read_distribution(entry: VaryEntry) -> Distribution:
    if not isinstance(entry.value, Mapping):
        cause = f"A sampled design needs a range or a distribution for '{entry.name}', not listed values."
        raise entry.error(cause, 'Write { from = ..., to = ... }, or use kind = "grid".')
    family = family_of(entry)
    family, arguments = _flat(entry, family) if family not in FORMS else (family, _shaped(entry, family))
    return _truncated(entry, family, arguments)


def family_of(entry: VaryEntry) -> str:
    written = entry.study.text("vary", entry.key, "distribution") or "uniform"
    family = "".join(filter(str.isalpha, written)).lower()
    if family not in FAMILIES:
        raise entry.error(f"Unknown distribution {written!r}.", suggest(written, FAMILIES), "distribution")
    return family


def _flat(entry: VaryEntry, family: str) -> tuple[str, Arguments]:
    if not _BOUND_KEYS & set(entry.value):
        fix = 'Write { from = ..., to = ... }, or name one, as in distribution = "normal".'
        raise entry.error(f"'{entry.name}' has neither a range nor a distribution with a shape.", fix)
    entry.check_keys([*RANGE_KEYS, "distribution", "min", "max"])
    is_log = read_range(entry)[2] or family == "loguniform"
    return "loguniform" if is_log else "uniform", read_bounds(entry, is_log)


def _shaped(entry: VaryEntry, family: str) -> Arguments:
    has_range = "from" in FAMILIES[family].arguments
    form = form_of(entry, family, has_range)
    values = [entry.number(key) for key in form]
    for key, value in zip(form, values, strict=True):
        if value <= 0 and key not in _SIGNED.get(family, ()):
            raise entry.error(f"The {key} of '{entry.name}' is {value:g}.", "Make it positive.", key)
    if has_range:
        values += read_bounds(entry) if family != "beta" or _BOUND_KEYS & set(entry.value) else (0.0, 1.0)
    arguments = FORMS[family][form](*values)
    if not (arguments and all(map(math.isfinite, arguments))):
        cause = f"No {family} distribution has the {' and '.join(form)} given for '{entry.name}'."
        raise entry.error(cause, f"Keep the {form[0]} inside its range, and any sd small beside that range.")
    return arguments


def form_of(entry: VaryEntry, family: str, has_range: bool) -> tuple[str, ...]:
    given = set(entry.value) - {"distribution", "min", "max", "points", "except"}
    for form in FORMS[family]:
        if set(form) == (given - _BOUND_KEYS if has_range else given):
            return form
    cause = f"The {family} distribution of '{entry.name}' cannot be read from these arguments."
    ways = ", or ".join(" and ".join(form) for form in FORMS[family])
    bounds = " Its range is from and to." if has_range else ""
    raise entry.error(cause, f"Give {ways}.{bounds} To truncate it, add min or max.")


def _truncated(entry: VaryEntry, family: str, arguments: Arguments) -> Distribution:
    minimum = entry.number("min") if "min" in entry.value else -math.inf
    maximum = entry.number("max") if "max" in entry.value else math.inf
    if minimum >= maximum:
        cause = f"The bounds of '{entry.name}' are reversed or equal: min = {minimum:g}, max = {maximum:g}."
        raise entry.error(cause, "Make min the smaller.")
    distribution = Distribution(family, arguments, minimum, maximum)
    below, up_to = distribution.kept
    if not up_to - below >= _LEAST_KEPT:
        cause = f"min and max keep less than a millionth of the {family} distribution of '{entry.name}'."
        raise entry.error(cause, "Check its arguments and their units, or widen the bounds.")
    with np.errstate(over="ignore", invalid="ignore"):
        extremes = distribution.quantile(np.array([2.0**-53, 0.5, 1.0]))
    if not np.isfinite(extremes).all():
        cause = f"The {family} distribution of '{entry.name}' reaches numbers too large for arithmetic."
        raise entry.error(cause, "Check its arguments and their units.")
    return distribution
