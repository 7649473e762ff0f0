"""Reads the entries of [vary] whose arguments are expressions of other varied names, or of their indices."""

from __future__ import annotations

import dataclasses
import graphlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sweep.design.distributions import FAMILIES, Conditional, Factor
from sweep.design.factors import FORMS, family_of, form_of, read_distribution
from sweep.design.ranges import RANGE_KEYS, VaryEntry, read_scale
from sweep.errors import InputError
from sweep.text.builtins import log1p
from sweep.text.grammar import parse_tokens
from sweep.text.scope import Scope
from sweep.text.selections import selection_named
from sweep.text.shapes import Shape, indices_of
from sweep.text.tokens import tokenize
from sweep_kernels.arrays import ElementWriter, outer_bounds
from sweep_kernels.symbolic import INF, ONE, ZERO, Expr, const, load, log, name_of, sqrt, symbol, symbols_in

_NUMERIC_KEYS = {
    "from",
    "to",
    "min",
    "max",
    *(key for forms in FORMS.values() for form in forms for key in form),
}
_MARGINAL_DRAWS = 4096
_TAIL_SPREAD = 1.3  # with that many draws, arguments are checked out to about five standard deviations


def _lognormal_from_moments(mean: Expr, sd: Expr) -> tuple[Expr, ...]:
    variance = log1p((sd / mean) * (sd / mean))
    return log(mean) - variance / 2, sqrt(variance)


def _beta_from_moments(mean: Expr, sd: Expr, low: Expr, high: Expr) -> tuple[Expr, ...]:
    share, size = (mean - low) / (high - low), (mean - low) / sd * (high - mean) / sd - 1
    return share * size, (1 - share) * size, low, high


# The entries of `FORMS` that do more than arithmetic, and so cannot take expressions.
_GRAPH_FORMS: dict[tuple[str, str], Callable[..., tuple[Expr, ...]]] = {
    ("lognormal", "median"): lambda median, sd: (log(median), sd),
    ("lognormal", "arithmetic_mean"): _lognormal_from_moments,
    ("triangular", "mode"): lambda mode, low, high: (low, mode, high),
    ("beta", "mean"): _beta_from_moments,
}


def read_factors(
    entries: Sequence[VaryEntry], shapes: Mapping[str, Shape], known: Collection[str]
) -> dict[str, Factor]:
    """The distribution of each entry. `known` has the model's names, whether or not they vary."""
    arguments, factors = _Arguments(entries, shapes, known), dict[str, Factor]()
    for entry in entries:
        graphs = arguments.of(entry)
        if symbols_in(graphs.values()):
            factors[entry.name] = _conditional(entry, graphs)
        else:
            numbers = {key: graph.value for key, graph in graphs.items()}
            factors[entry.name] = read_distribution(dataclasses.replace(entry, worked_out=numbers))
    return _completed(factors, entries)


def described_factors(entries: Sequence[VaryEntry]) -> dict[str, Factor]:
    """The factors whose `describe` gave these entries."""
    factors: dict[str, Factor] = {}
    for entry in entries:
        written = dict(entry.value)
        if graphs := written.pop("terms", None):
            rows = [[op, float(x) if op == "const" else x, *args] for op, x, *args in graphs["nodes"]]
            terms = load({"nodes": rows, "roots": graphs["roots"]})
            factors[entry.name] = Conditional(family_of(entry), tuple(terms), written)
        else:
            factors[entry.name] = read_distribution(entry)
    return _completed(factors, entries)


class _Arguments:
    """Turns the arguments that are written as text into expressions of single varied names."""

    def __init__(
        self, entries: Sequence[VaryEntry], shapes: Mapping[str, Shape], known: Collection[str]
    ) -> None:
        self._varied, self._shapes = {entry.name for entry in entries}, shapes
        scalars = {name: symbol(name) for name in known if "[" not in name}
        indices = indices_of(dimension for shape in shapes.values() for dimension in shape.dimensions)
        values = scalars | {name: shape.source() for name, shape in shapes.items()}
        self._scope = Scope(values, shapes=shapes, indices=indices)
        self._writer = ElementWriter(lambda array, at: symbol(shapes[name_of(array)].name_at(at)))
        self._parsed: dict[tuple[str, str], Expr] = {}

    def of(self, entry: VaryEntry) -> dict[str, Expr]:
        written = entry.value if isinstance(entry.value, Mapping) else {}
        # A range's scale is a word, and a gamma distribution's is a number.
        keys = _NUMERIC_KEYS - {"scale"} if {"from", "to", "plus_minus"} & set(written) else _NUMERIC_KEYS
        texts = {key: text for key, text in written.items() if key in keys and isinstance(text, str)}
        binding, graphs = self._binding(entry) if texts else {}, {}
        for key, text in texts.items():
            if (entry.key, key) not in self._parsed:
                place = entry.place(key)
                parsed = parse_tokens(tokenize(text, place), self._scope.binding(binding), place)
                self._parsed[entry.key, key] = parsed
            graphs[key] = self._writer.write(self._parsed[entry.key, key], binding)
            for name in (used.value for used in symbols_in([graphs[key]]) if used.value not in self._varied):
                cause = f"The {key} of '{entry.name}' uses '{name}', which is not under [vary]."
                raise entry.error(cause, f"Write its number here, or give '{name}' a distribution too.", key)
        return graphs

    def _binding(self, entry: VaryEntry) -> dict[Expr, int]:
        """The position that each index of the entry's key has at this element."""
        selection = selection_named(str(entry.key), self._shapes, entry.place())
        if selection is None:
            return {}
        positions = selection.shape.find(entry.name.partition("[")[2][:-1]) or ()
        return {axis: positions[at] for axis, at in selection.free.items()}


def _conditional(entry: VaryEntry, graphs: Mapping[str, Expr]) -> Conditional:
    def term(key: str, default: Expr | None = None) -> Expr:
        if key in graphs:
            return graphs[key]
        return const(entry.number(key)) if default is None or key in entry.value else default

    if "plus_minus" in entry.value:
        cause = f"'{entry.name}' has both plus_minus and an expression."
        raise entry.error(cause, "Give its range with from and to.", "plus_minus")
    family = family_of(entry)
    if family in FORMS:
        has_range = "from" in FAMILIES[family].arguments
        form = form_of(entry, family, has_range)
        given = list(map(term, form))
        if has_range:
            is_share = family == "beta" and not {"from", "to"} & set(entry.value)
            given += [ZERO, ONE] if is_share else [term("from"), term("to")]
        convert: Callable[..., Any] = _GRAPH_FORMS.get((family, form[0]), FORMS[family][form])
        arguments = convert(*given)
    else:
        entry.check_keys([*RANGE_KEYS, "distribution", "min", "max"])
        family, arguments = "loguniform" if read_scale(entry) else family, (term("from"), term("to"))
    written = {key: x if isinstance(x, str) else entry.number(key) for key, x in entry.value.items()}
    return Conditional(family, (*arguments, term("min", -INF), term("max", INF)), written)


def _completed(factors: dict[str, Factor], entries: Sequence[VaryEntry]) -> dict[str, Factor]:
    """The factors, each conditional one checked, and with its extent and draws from its marginal."""
    if not any(factor.parents for factor in factors.values()):
        return factors
    from sweep.design.joint import marginal_draws  # it loads SciPy

    entry_of = {entry.name: entry for entry in entries}
    order = _in_order(factors, entry_of)
    draws, tails = (marginal_draws(factors, _MARGINAL_DRAWS, spread) for spread in (1, _TAIL_SPREAD))
    for name in order:
        if isinstance(factor := factors[name], Conditional):
            if not np.isfinite(tails[name]).all():
                cause = (
                    f"At some values of {', '.join(factor.parents[:4])}, the {factor.family} distribution of "
                    f"'{name}' has impossible arguments."
                )
                fix = "Keep an sd or a shape positive, and a range in order: add min or max to those."
                raise entry_of[name].error(cause, fix)
            factors[name] = dataclasses.replace(factor, extent=_extent(factor, factors), draws=draws[name])
    return factors


def _in_order(factors: Mapping[str, Factor], entry_of: Mapping[str, VaryEntry]) -> list[str]:
    try:
        return list(
            graphlib.TopologicalSorter({name: x.parents for name, x in factors.items()}).static_order()
        )
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        cause = f"These distributions depend on one another in a circle: {' -> '.join(circle[:12])}."
        fix = "Give one of them arguments that need none of them."
        raise InputError(cause, fix, entry_of[circle[0]].place()) from None


def _extent(factor: Conditional, factors: Mapping[str, Factor]) -> tuple[float, float]:
    ranges = {symbol(name): factors[name].extent for name in factor.parents}
    lows, highs = zip(*(outer_bounds(term, ranges) for term in factor.terms), strict=True)
    support = FAMILIES[factor.family].support
    least = 0.0 if factor.is_log else -math.inf
    return max(support(*lows[:-2])[0], lows[-2], least), min(support(*highs[:-2])[1], highs[-1])
