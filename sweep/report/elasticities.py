"""The elasticities of R0 in symbols: (p/R0) dR0/dp, also called normalised forward sensitivity indices.

The elasticity of a product is the sum of those of its factors, so R0 is taken apart as it was printed.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from sweep.report.derivation import AGREEMENT, LINE, Derivation
from sweep.report.r0_parts import Part, R0_parts
from sweep.report.tidying import written_size
from sweep.report.writer import Writer
from sweep_kernels.symbolic import ZERO, Expr, directional, symbol, symbols_in

_POINTS = 8  # at which the formulas are checked
_LONGEST = 4 * LINE
_MOST_WORK = 6000  # the size of R0 times the number of parameters. More takes seconds, and fills pages


def elasticities(writer: Writer) -> Iterator[str]:
    style, names = writer.style, list(writer.system.parameters)
    work = Derivation(writer, _POINTS)
    results = work.computed("elasticity", "R0")
    yield style.heading("Elasticities of R0")
    yield style.note("Each is the relative change in R0, divided by the relative change in a parameter.")
    formulas: dict[str, Expr] = {}
    if (parts := _short_R0(work, results["R0"][0])) is None:
        yield style.note("R0 has no closed form that is short enough, so these are numbers alone.")
    else:
        slopes = _Slopes(work, parts)
        if slopes.R0 is not slopes.whole:
            yield style.note(
                f"They are those of {slopes.R0.value}, and hold while it is the largest part of R0."
            )
        # Elsewhere another strain leads.
        compared = np.isclose(work.value(slopes.R0), results["R0"], rtol=AGREEMENT, atol=0)
        for name, numbers in zip(names, results["elasticity"].T, strict=True):
            formula = slopes.elasticity(symbol(name))
            agrees = np.isclose(work.value(formula), numbers, rtol=AGREEMENT, atol=AGREEMENT / 100)
            if compared[0] and agrees[compared].all() and written_size(formula) <= _LONGEST:
                formulas[name] = formula
        if len(formulas) < len(names):
            yield style.note(
                "A number stands alone where its formula is too long, or does not hold in general."
            )
    rows = []
    for name, number in zip(names, results["elasticity"][0], strict=True):
        form = formulas.get(name)
        value = form.value if form is not None and form.op == "const" else number  # free of rounding
        _, *sides = writer.chain(name, form, value, tidy=False)
        rows.append([style.entry(style.name("Upsilon"), name), *sides])
    yield from [style.equations(rows)] if rows else []
    if rows := list(work.rows(list(formulas.values()))):
        yield from (style.note("where"), style.equations(rows))


def _short_R0(work: Derivation, value: float) -> list[Part] | None:
    """R0 and its parts, if they have formulas that are short enough to differentiate by each parameter."""
    split, writer = work.split, work.writer
    if split.R0 is None or split.disease_free is None or not np.isfinite(value):
        return None
    parts = R0_parts(writer, split, writer.evaluated(split.disease_free))
    size = sum(written_size(part.formula) for part in parts)
    return parts if size * len(writer.system.parameters) <= _MOST_WORK else None


class _Slopes:
    """Differentiates the printed form of R0, through its named parts and the derived parameters."""

    def __init__(self, work: Derivation, named: Sequence[Part]) -> None:
        self._work, writer, system = work, work.writer, work.writer.system
        whole, *parts = named
        self._parts = {symbol(part.name): part.formula for part in parts}
        self._meanings = {name: value for value, name in writer.typed_names.items()}
        self._meanings |= {
            symbol(system.input_name(x)): value for x, value in system.values.items() if value.op != "const"
        }
        self._meanings |= self._parts
        self._assign(whole.formula)
        self.whole = self.R0 = whole.formula
        while self.R0.op == "max":
            self.R0 = max(self.R0.args, key=lambda part: work.value(part)[0])

    def _assign(self, expr: Expr) -> None:
        """Gives values to the parts in an expression, each after those that it holds."""
        for name in symbols_in([expr]):
            if name in self._parts and name not in self._work.definitions:
                self._assign(self._parts[name])
                self._work.assign(name, self._parts[name])

    def elasticity(self, parameter: Expr) -> Expr:
        tidy = self._work.writer.tidy

        @functools.cache
        def change(expr: Expr) -> Expr:
            """The derivative by the logarithm of the parameter."""
            if expr is parameter:
                return parameter
            if expr in self._meanings:
                direct = change(self._meanings[expr])
                return (
                    direct if direct is ZERO else min(direct, tidy(expr * relative(expr)), key=written_size)
                )
            if not expr.args:
                return ZERO
            return tidy(directional([expr], {x: change(x) for x in symbols_in([expr])})[0])

        @functools.cache
        def relative(expr: Expr) -> Expr:
            """The derivative of the expression's logarithm."""
            if expr in self._meanings and expr is not parameter:
                inner = self._meanings[expr]
                if inner.op in ("add", "sub"):
                    return tidy(change(inner) / expr)
                return relative(inner)
            if expr.op in ("mul", "div"):
                first, second = map(relative, expr.args)
                return first + second if expr.op == "mul" else first - second
            if expr.op == "sqrt" or (expr.op == "pow" and expr.args[1].op == "const"):
                return relative(expr.args[0]) * (0.5 if expr.op == "sqrt" else expr.args[1].value)
            return ZERO if change(expr) is ZERO else tidy(change(expr) / expr)

        return tidy(relative(self.R0))
