"""What the derived formulas share: the names that they define, and the points at which they are checked."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.reproduction.next_generation import next_generation
from sweep.dynamics.structure.conservation import running_totals
from sweep.dynamics.structure.regimes import autonomous, equalities, fractions_in, typical_regime
from sweep.records.stage import Points
from sweep.report.tidying import written_size
from sweep.report.writer import Writer
from sweep_kernels import Floats
from sweep_kernels.numerics import entries
from sweep_kernels.symbolic import (
    Expr,
    Identities,
    Terms,
    evaluate,
    expand,
    product,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
)

AGREEMENT = 1e-6  # relative, between a formula and the numbers
PAGE = 1500  # operands and operations in a section
LINE = 60
MOST_STATES = 16
TOO_LONG = "The formulas are too long for a page."
WIDEST_SPREAD = 2.5  # of the logarithms of the parameters, at the last of the points


class Declined(Exception):
    """There is no formula to print. The argument says why, in a sentence."""


class Derivation:
    """The equations of an equilibrium, and the values of all names at `count` points.

    The first point has the model's own values. The others are fixed random ones, ever further from it.
    """

    def __init__(self, writer: Writer, count: int = 1) -> None:
        self.writer, self.count, system = writer, count, writer.system
        self.split = next_generation(system)
        whole = autonomous(system, ())
        self.equations = whole.without(running_totals(whole))
        self.definitions: dict[Expr, Expr] = {}
        self._inputs = self._scattered(system.inputs())
        self._names = {
            value: name
            for value, name in writer.names.items()
            if all(x.value in self._inputs for x in symbols_in([value]))
        }
        self.values: dict[str, Any] = dict(self._inputs)
        self.values |= {name.value: self.value(value) for value, name in self._names.items()}
        # A name is written out if it hides a parameter of new infections, as beta2 = 0.5*beta would.
        bare = set(symbols_in(self.named(entries(self.split.F))))
        bare |= {value for value, name in self._names.items() if name in bare}
        self._names = {x: name for x, name in self._names.items() if bare.isdisjoint(walk(x.args))}

    def _scattered(self, inputs: dict[str, float]) -> dict[str, Floats]:
        rng, spreads = np.random.default_rng(0), np.linspace(0, WIDEST_SPREAD, self.count)
        fractions, moved = {x.value for x in fractions_in(self.equations)}, {}
        for name, value in inputs.items():
            factor = np.exp(spreads * rng.standard_normal(self.count))
            is_fraction = name in fractions and 0 < value <= 1  # its odds move, so that it stays below 1
            moved[name] = value * factor / (value * factor + (1 - value) if is_fraction else 1)
        used = symbols_in(self.equations.rates)
        for parameter, other in equalities(typical_regime(self.writer.system, ())).items():
            if other.op == "symbol" and parameter not in used:  # as births that balance deaths
                moved[parameter.value] = moved[other.value]
        return moved

    def computed(self, *records: str) -> dict[str, Any]:
        """What a study of the points would record."""
        system = self.writer.system
        stage = analysis_stage(system, records)
        return dict(stage.compute(Points(self._inputs, self.count)))

    def usual_points(self) -> Any:
        """Where each derived parameter has the sign that it has at the model's own values."""
        signs = np.sign([self.values[name.value] for name in self._names.values()]).reshape(-1, self.count)
        return (signs == signs[:, :1]).all(axis=0)

    def named(self, expressions: Iterable[Expr]) -> list[Expr]:
        """The expressions with derived parameters, and definitions that hold no state, by name."""
        return substitute(expressions, self._names)

    def value(self, expr: Expr, more: dict[str, Any] | None = None) -> Any:
        with np.errstate(all="ignore"):
            return evaluate([expr], self.values | (more or {}))[0] + np.zeros(self.count)

    def unknown(self, name: str, value: Any = 1.0) -> Expr:
        """A symbol under a name that nothing else has."""
        name = self.writer.unused_name(name, self.values)
        self.values[name] = value + np.zeros(self.count)
        self.writer.declare(name, float(self.values[name][0]))
        return symbol(name)

    def define(self, name: str, formula: Expr) -> Expr:
        """A new symbol that stands for a formula."""
        return self.assign(self.unknown(name), formula)

    def assign(self, name: Expr, formula: Expr) -> Expr:
        """Lets a symbol stand for a formula. Its value is that of the form that will be printed."""
        self.definitions[name] = formula = self.writer.tidy(formula)
        self.values[name.value] = self.value(formula)
        self.writer.declare(name.value, float(self.values[name.value][0]))
        return name

    def rates(self, *, shortened: bool) -> tuple[list[Terms], dict[Expr, Expr]]:
        """The terms of each rate; and if `shortened`, the name in them of each infected state's outflow."""
        states = self.equations.states
        rates, names = expand(self.named(self.equations.rates), states), {}
        for at, state in enumerate(self.split.infected if shortened else ()):
            terms, own = rates[states.index(state)], frozenset({(state, 1)})
            (leaving,) = self.named([self.split.V[at][at]])
            is_whole = own in terms and Identities().vanishes(terms[own] + leaving)
            if is_whole and self.writer.tidy(leaving).op in ("add", "sub"):
                names[state] = self.define(f"k_{state.value}", leaving)
                terms[own] = -names[state]
        return rates, names

    def rows(self, shown: Sequence[Expr]) -> Iterator[list[str]]:
        """A line with the formula and the value of each defined name that `shown` holds, directly or not."""
        used = set(walk(shown))
        for name, formula in reversed(self.definitions.items()):
            used.update(walk([formula]) if name in used else ())
        for name, formula in self.definitions.items():
            if name in used:
                yield self.writer.chain(name.value, formula, self.values[name.value][0], tidy=False)


def summed(terms: Terms) -> Expr:
    return total(product(*term) for term in terms.items())


def require_short(formulas: Iterable[Expr]) -> None:
    if sum(map(written_size, formulas)) > PAGE:
        raise Declined(TOO_LONG)


def require_one_strain(derivation: Derivation) -> None:
    if len(derivation.split.blocks) != 1:
        raise Declined(
            "Formulas are derived for one strain, in which every infected state leads to the others."
        )
    if len(derivation.equations.states) > MOST_STATES:
        raise Declined(f"Formulas are derived for up to {MOST_STATES} states.")
