"""A model's equations in terms of its inputs alone, as R0 and the equilibria need them.

They come in two forms. In the *scaled* form each derived parameter is multiplied by a symbol that equals 1,
so that an elasticity can differentiate by that symbol. The *plain* form has no such symbols.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.model.parts import has_integral
from sweep.model.system import TIME, System
from sweep_kernels.numerics import entries
from sweep_kernels.symbolic import (
    COMPARISONS,
    INF,
    NAN,
    ONE,
    ZERO,
    Expr,
    Identities,
    Operand,
    apply,
    dependants,
    evaluate,
    jacobian,
    substitute,
    symbol,
    symbols_in,
    walk,
    without_overflow,
)

_UNDEFINED = symbol("(undefined)")


@dataclass(frozen=True)
class Equations:
    """A model's states and rates. It is hashable, so that whatever is derived from it is derived once."""

    states: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    start: tuple[Expr, ...]
    infected: tuple[Expr, ...] = ()
    signed: frozenset[Expr] = frozenset()
    observed: tuple[Expr, ...] = ()
    new_infections: tuple[Expr, ...] = ()  # for each infected state, if the model gives them
    disease_free: tuple[Expr, ...] = ()  # for each state, if the model gives it
    # What an elasticity differentiates by: a parameter, or for a derived one a factor on it that equals 1.
    sensitivity_parameters: tuple[Expr, ...] = ()
    scales: frozenset[Expr] = frozenset()
    negative: frozenset[Expr] = frozenset()  # parameters; the others count as positive
    general: Equations | None = None  # the plain equations, before a regime's values were put in
    # The source and target of each flow that the model gives between two states, and its rate.
    flow_ends: tuple[tuple[Expr, Expr], ...] = ()
    flow_rates: tuple[Expr, ...] = ()
    are_proportions: bool = False  # of a population that grows or shrinks

    def replaced(self, replacements: Mapping[Expr, Operand]) -> Equations:
        """These equations with each symbol replaced in all of their expressions."""
        if not replacements:
            return self
        fields = ("rates", "start", "observed", "new_infections", "disease_free", "flow_rates")
        changed = {name: tuple(substitute(getattr(self, name), replacements)) for name in fields}
        return dataclasses.replace(self, **changed)  # type: ignore[arg-type]

    def without(self, states: Collection[Expr]) -> Equations:
        """The equations of the other states, which must not depend on these."""
        if not states:
            return self

        def kept(values: Sequence[Expr]) -> tuple[Expr, ...]:
            return tuple(x for state, x in zip(self.states, values, strict=False) if state not in states)

        flows = [i for i, ends in enumerate(self.flow_ends) if not any(end in states for end in ends)]
        return dataclasses.replace(
            self,
            states=kept(self.states),
            rates=kept(self.rates),
            start=kept(self.start),
            disease_free=kept(self.disease_free),
            signed=self.signed.difference(states),
            observed=tuple(substitute(self.observed, dict.fromkeys(states, NAN))),
            general=self.general and self.general.without(states),
            flow_ends=tuple(self.flow_ends[i] for i in flows),
            flow_rates=tuple(self.flow_rates[i] for i in flows),
        )

    def unscaled(self, expressions: Iterable[Expr]) -> list[Expr]:
        return substitute(expressions, dict.fromkeys(self.scales, ONE))

    @property
    def plain(self) -> Equations:
        """These equations without the factors on derived parameters."""
        return dataclasses.replace(
            self.replaced(dict.fromkeys(self.scales, ONE)), sensitivity_parameters=(), scales=frozenset()
        )

    @property
    def uninfected(self) -> tuple[Expr, ...]:
        return tuple(state for state in self.states if state not in self.infected)

    @property
    def tallies(self) -> tuple[Expr, ...]:
        """The states that no rate depends on, such as a count of deaths."""
        used = set(symbols_in(self.rates))
        return tuple(state for state in self.states if state not in used)

    @property
    def has_time(self) -> bool:
        return TIME in symbols_in([*self.rates, *self.new_infections])

    def rates_of(self, states: Iterable[Expr]) -> list[Expr]:
        return [self.rates[self.states.index(state)] for state in states]

    def without_infection(self, expressions: Iterable[Expr]) -> list[Expr]:
        """The expressions with every infected state at 0."""
        return self.at_zero(expressions, self.infected)

    def at_zero(
        self, expressions: Iterable[Expr], states: Iterable[Expr], *, may_cap: bool = True
    ) -> list[Expr]:
        """The expressions with these states at 0 and the others positive: max(I - capacity, 0) is 0.

        With `may_cap`, an exponential that would overflow there is capped first.
        """
        roots, zeros = list(expressions), list(states)
        done, signs = dict.fromkeys(zeros, ZERO), {ZERO: 0.0}
        for node in walk(roots, done):
            args = [done[arg] for arg in node.args]
            known = _decided(node.op, args, signs) if args else node
            done[node] = value = apply(node.op, *args) if known is None else known
            self._note_signs([value], signs)
            if node.op == "exp" and value is INF and may_cap:
                return self.at_zero(without_overflow(roots), zeros, may_cap=False)
        return [done[root] for root in roots]

    def slopes(self, expressions: Sequence[Expr], states: Sequence[Expr]) -> list[list[Expr]]:
        """The Jacobian. At a corner such as max(0, I), it is taken on the side where the states can be.

        A guard on other states, such as N > 0, is no corner: it keeps its value at the point.
        """
        flat = entries(jacobian(expressions, states))
        guards = self.guards(flat, states)
        tests = [node for node in walk(flat) if node.op in ("lt", "le") and node not in guards]
        inside = substitute(tests, {x: x + 1e-150 for x in self.states if x not in self.signed})
        flat = substitute(flat, dict(zip(tests, inside, strict=True))) if tests else flat
        return [flat[i * len(states) : (i + 1) * len(states)] for i in range(len(expressions))]

    def guards(self, expressions: Sequence[Expr], zeros: Sequence[Expr]) -> dict[Expr, Expr]:
        """The comparisons that other states still decide when the `zeros` are 0, with their form there."""
        of_others = dependants(expressions, set(self.states).difference(zeros))
        tests = [node for node in walk(expressions) if node.op in ("lt", "le") and node in of_others]
        sides = ((test, self.at_zero(test.args, zeros)) for test in tests)
        return {test: apply(test.op, a, b) for test, (a, b) in sides if a is not b}

    def positive_nodes(self, expressions: Iterable[Expr]) -> set[Expr]:
        """The nodes whose form shows them to be positive wherever the states are."""
        signs: dict[Expr, float] = {}
        self._note_signs(expressions, signs)
        return {node for node, sign in signs.items() if sign == 1}

    def _note_signs(self, expressions: Iterable[Expr], signs: dict[Expr, float]) -> None:
        """Adds the sign of each node to `signs`: 1, 0 or -1 if its form shows it, and otherwise NaN."""
        for node in walk(expressions, signs):
            if node.op == "symbol":
                is_unknown = node is TIME or node in self.signed or node in self.negative
                signs[node] = math.nan if is_unknown else 1
            else:
                signs[node] = _sign(node, [signs[arg] for arg in node.args])


def _sign(node: Expr, signs: list[float]) -> float:
    match node.op, signs:
        case "const", _:
            return float(np.sign(node.value))
        case "neg", [a]:
            return -a
        case "mul" | "div", [a, b] if b:
            return a * b
        case "add" | "min" | "max", [a, b] if a == b:
            return a
        case "sub", [a, b] if a == -b:
            return a
        case ("exp", _) | ("sqrt" | "pow", [1, *_]):
            return 1
    return math.nan


def equations_of(system: System) -> Equations:
    """The scaled equations of a model, written out element by element."""
    derived = {name: p.value for name, p in system.parameters.items() if p.value.op != "const"}
    scales = {name: symbol(f"(scale of {name})") for name in derived}
    scaled = system.with_values({name: scales[name] * value for name, value in derived.items()})

    def listed(table: Mapping[str, Expr] | None, names: Sequence[str]) -> tuple[Expr, ...]:
        return () if table is None else tuple(scaled.expand(table.get(name, ZERO) for name in names))

    flows = [flow for flow in system.flows if flow.source and flow.target and flow.source != flow.target]
    return Equations(
        states=tuple(map(symbol, system.states)),
        rates=listed(system.equations, system.states),
        start=tuple(scaled.expand(system.start())),
        infected=tuple(map(symbol, system.infected)),
        signed=frozenset(map(symbol, _really_signed(system))),
        observed=tuple(NAN if has_integral(x) else x for x in listed(system.observed, list(system.observed))),
        new_infections=listed(system.new_infections, system.infected),
        disease_free=listed(system.disease_free, system.states),
        sensitivity_parameters=tuple(scales.get(name, symbol(name)) for name in system.parameters),
        scales=frozenset(scales.values()),
        flow_ends=tuple((symbol(str(flow.source)), symbol(str(flow.target))) for flow in flows),
        flow_rates=tuple(scaled.expand(flow.rate for flow in flows)),
    )


def _really_signed(system: System) -> set[str]:
    """The states that may be negative.

    An SBML model declares every state signed. That is ignored in an epidemic, or if none can fall below 0.
    """
    is_blanket = len(system.signed) == len(system.states) > 0
    if is_blanket and (system.infected or (system.is_imported and _stays_non_negative(system))):
        return set()
    return set(system.signed) - set(system.infected)


def _stays_non_negative(system: System) -> bool:
    """Whether no state starts below 0, and none falls while it is 0, at a fixed scatter of trial states."""
    size, tries = len(system.states), 32
    spread = np.outer(np.sqrt(np.arange(size + 1) + 0.3), np.arange(1, size * tries + 1)) % 1
    time, *states = 10 ** (12 * spread - 6)
    is_zero = np.eye(size, dtype=bool).repeat(tries, axis=1)
    values = system.inputs() | {TIME.value: time} | dict(zip(system.states, states * ~is_zero, strict=True))
    rates = evaluate(system.expand(system.equations[name] for name in system.states), values)
    falls = (np.broadcast_to(rate, time.shape)[zero] < 0 for rate, zero in zip(rates, is_zero, strict=True))
    return min(evaluate(system.expand(system.start()), values)) >= 0 and not any(map(np.any, falls))


def _decided(op: str, args: list[Expr], signs: Mapping[Expr, float]) -> Expr | None:
    """The value of a comparison, minimum, maximum or power whose operands differ in sign."""
    if op not in (*COMPARISONS, "min", "max", "pow"):
        return None
    a, b = (signs.get(arg, math.nan) for arg in args)
    if not (a < b or b < a):
        return None
    if op == "pow":
        return ZERO if (a, b) == (0, 1) else None
    return apply(op, a, b) if op in COMPARISONS else args[(a < b) == (op == "max")]


def undefined_quotients(expressions: Iterable[Expr], replacements: Mapping[Expr, Operand]) -> list[Expr]:
    """The quotients whose divisors the replacements make 0. Substitution would fold 0/0 to 0."""
    quotients, identities = [node for node in walk(expressions) if node.op == "div"], Identities()
    divisors = substitute([node.args[1] for node in quotients], replacements)
    return [node for node, divisor in zip(quotients, divisors, strict=True) if identities.vanishes(divisor)]


def divides_by_zero(expressions: Iterable[Expr], replacements: Mapping[Expr, Operand]) -> bool:
    """Whether the replacements make a divisor 0, other than in a branch that may not be taken."""
    roots = list(expressions)
    if not (undefined := undefined_quotients(roots, replacements)):
        return False
    choices = [node for node in walk(roots) if node.op == "where"]
    branches: dict[Expr, Expr] = {}
    for node, test in zip(choices, substitute([x.args[0] for x in choices], replacements), strict=True):
        taken = node.args[1 if test.value else 2] if test.op == "const" else node.args[0]
        (branches[node],) = substitute([taken], branches | dict.fromkeys(undefined, _UNDEFINED))
    reached = substitute(roots, branches | dict.fromkeys(undefined, _UNDEFINED))
    return _UNDEFINED in symbols_in(reached)
