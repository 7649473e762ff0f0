"""Turns a model's expressions and values into the words of a report."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from sweep.dynamics.analysis.stage import analysis_stage
from sweep.model.settings import current_values
from sweep.model.system import TIME, System
from sweep.model.writing import names_of
from sweep.records.stage import Points
from sweep.report.styles import Text
from sweep.report.tidying import Tidier
from sweep_kernels.numerics import Matrix, entries
from sweep_kernels.symbolic import Expr, evaluate, substitute, symbol


class Writer:
    """The formulas and numbers of a model that is written out."""

    def __init__(self, system: System, style: Text) -> None:
        self.system = system
        self.style = style
        self.values = current_values(system)
        self.typed_names = {value: symbol(name) for value, name in names_of(system).items()}
        self.names = self.typed_names | _expanded_names(system, self.typed_names)
        typical = self.values | {system.input_name(name): self.values[name] for name in system.states}
        typical[TIME.value] = 0.0
        named = zip(self.names.values(), evaluate(self.names, typical), strict=True)
        self._tidier = Tidier(typical | {name.value: value for name, value in named})

    def written(self, expr: Expr, own: str = "") -> str:
        """The expression as the model has it, with definitions by name, but for its `own` name."""
        names = self.typed_names
        if names.get(expr) is symbol(own):
            names = {value: name for value, name in names.items() if value is not expr}
        return self.style.formula(substitute([expr], names)[0])

    def tidy(self, expr: Expr, own: Expr | None = None) -> Expr:
        """The shortest form of an expression, with definitions by name, but for its `own` name."""
        names = {value: name for value, name in self.names.items() if name is not own}
        return self._tidier(substitute([expr], names)[0])

    def tidied(self, expr: Expr) -> str:
        return self.style.formula(self.tidy(expr))

    def chain(self, name: str, form: Expr | None, value: float, *, tidy: bool = True) -> list[str]:
        """name = formula = value, or without the formula where it says nothing more."""
        write = self.tidied if tidy else self.style.formula
        forms = [] if form is None or form.op == "const" or np.isinf(value) else [write(form)]
        return [self.style.name(name), *forms, self.number(value)]

    def number(self, value: complex | Decimal, digits: int = 10) -> str:
        if isinstance(value, Decimal):
            if value and abs(value.adjusted()) > 300:
                return self.style.number(f"{value:.{digits}g}")
            value = float(value)
        real = self.style.number(f"{value.real + 0.0:.{digits}g}")
        if not value.imag:
            return real
        return f"{real} {'+' if value.imag > 0 else '-'} {self.number(abs(value.imag))}i"

    def formulas(self, title: str, labels: Sequence[str], matrix: Matrix) -> str:
        return self.style.matrix(title, labels, [[self.tidied(entry) for entry in row] for row in matrix])

    def numbers(self, title: str, labels: Sequence[str], matrix: Any) -> str:
        return self.style.matrix(title, labels, [[self.number(entry, 7) for entry in row] for row in matrix])

    def evaluated(self, expressions: Sequence[Expr], state: Sequence[float] = ()) -> Any:
        values = self.system.inputs() | dict(zip(self.system.states, state, strict=False))
        return np.array(evaluate(expressions, values), float)

    def unused_name(self, name: str, taken: Collection[str] = ()) -> str:
        """A name like this one that neither the model nor `taken` has."""
        name = "".join(sign if sign.isalnum() else "_" for sign in name).rstrip("_")
        while name in self.style.declared or name in taken:
            name += "x"
        return name

    def declare(self, name: str, value: float) -> None:
        """Lets formulas hold one more name."""
        self._tidier.values = {**self._tidier.values, name: value}

    def value_of(self, expr: Expr, state: Sequence[float]) -> float:
        """The value of a tidied expression, which may hold the names of definitions and derived values."""
        meanings = {name: value for value, name in self.names.items()}
        return float(self.evaluated(self.system.expand(substitute([expr], meanings)), state)[0])

    def matrix_at(self, matrix: Matrix, state: Sequence[float]) -> Any:
        return self.evaluated(entries(matrix), state).reshape(len(matrix), len(matrix))

    def compute(self, *records: str) -> dict[str, Any]:
        """What a study of this one point would record, with names in place of codes."""
        stage = analysis_stage(self.system, records)
        results = stage.compute(Points(self.system.inputs(), 1))
        results |= {
            each.name: np.array(each.flags)[results[each.name]] for each in stage.quantities if each.flags
        }
        return {name: values[0] for name, values in results.items()}


def _expanded_names(system: System, typed: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """The analysis writes derived parameters out. These put their names, and the definitions', back."""
    derived = [symbol(name) for name, parameter in system.parameters.items() if parameter.value.args]
    expanded = zip(system.expand([*typed, *derived]), [*typed.values(), *derived], strict=True)
    return {value: name for value, name in expanded if value.args}
