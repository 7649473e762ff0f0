"""A model's equations in terms of its inputs alone, as R0 and the equilibria need them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.model.system import TIME, System
from sweep_kernels.numerics.blocks import entries
from sweep_kernels.symbolic.calculus import jacobian
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, apply, symbol, walk
from sweep_kernels.symbolic.graph import evaluate, substitute, symbols_in
from sweep_kernels.symbolic.identities import Identities
from sweep_kernels.symbolic.operations import COMPARISONS


@dataclass(frozen=True)
class Equations:
    """Hashable, so that whatever is derived from it is derived once."""

    states: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    start: tuple[Expr, ...]
    infected: tuple[Expr, ...] = ()
    signed: frozenset[Expr] = frozenset()
    observed: tuple[Expr, ...] = ()
    new_infections: tuple[Expr, ...] = ()  # for each infected state, if the model gives them
    disease_free: tuple[Expr, ...] = ()  # for each state, if the model gives it
    # What an elasticity differentiates by: a parameter, or for a derived one a factor on it that equals 1.
    handles: tuple[Expr, ...] = ()
    scales: frozenset[Expr] = frozenset()
    negative: frozenset[Expr] = frozenset()  # parameters; the others count as positive

    def replaced(self, replacements: Mapping[Expr, Operand]) -> Equations:
        if not replacements:
            return self
        fields = ("rates", "start", "observed", "new_infections", "disease_free")
        changed = {name: tuple(substitute(getattr(self, name), replacements)) for name in fields}
        return dataclasses.replace(self, **changed)  # type: ignore[arg-type]

    def unscaled(self, expressions: Iterable[Expr]) -> list[Expr]:
        return substitute(expressions, dict.fromkeys(self.scales, ONE))

    @property
    def plain(self) -> Equations:
        """Without the factors on derived parameters."""
        return dataclasses.replace(
            self.replaced(dict.fromkeys(self.scales, ONE)), handles=(), scales=frozenset()
        )

    @property
    def uninfected(self) -> tuple[Expr, ...]:
        return tuple(state for state in self.states if state not in self.infected)

    @property
    def tallies(self) -> tuple[Expr, ...]:
        """The states that no rate depends on."""
        used = set(symbols_in(self.rates))
        return tuple(state for state in self.states if state not in used)

    @property
    def has_time(self) -> bool:
        return TIME in symbols_in([*self.rates, *self.new_infections])

    def rates_of(self, states: Iterable[Expr]) -> list[Expr]:
        return [self.rates[self.states.index(state)] for state in states]

    def without_infection(self, expressions: Iterable[Expr]) -> list[Expr]:
        return self.at_zero(expressions, self.infected)

    def at_zero(self, expressions: Iterable[Expr], states: Iterable[Expr]) -> list[Expr]:
        """With these states at 0 and the others positive, so that min(I, capacity) becomes 0."""
        roots, done = list(expressions), dict.fromkeys(states, ZERO)
        positive: set[Expr] = set()
        for node in walk(roots, done):
            args = [done[arg] for arg in node.args]
            known = _beside_zero(node.op, args, positive) if args else node
            done[node] = value = apply(node.op, *args) if known is None else known
            if self._is_positive(value, positive):
                positive.add(value)
        return [done[root] for root in roots]

    def slopes(self, expressions: Sequence[Expr], states: Sequence[Expr]) -> list[list[Expr]]:
        """The Jacobian. At a corner such as max(0, I), it is taken on the side where the states can be."""
        flat = entries(jacobian(expressions, states))
        tests = [node for node in walk(flat) if node.op in ("lt", "le")]
        inside = substitute(tests, {x: x + 1e-150 for x in self.states if x not in self.signed})
        flat = substitute(flat, dict(zip(tests, inside, strict=True))) if tests else flat
        return [flat[i * len(states) : (i + 1) * len(states)] for i in range(len(expressions))]

    def positive_nodes(self, expressions: Iterable[Expr]) -> set[Expr]:
        """Those whose form shows them to be positive wherever the states are."""
        positive: set[Expr] = set()
        for node in walk(expressions):
            if self._is_positive(node, positive):
                positive.add(node)
        return positive

    def _is_positive(self, node: Expr, positive: set[Expr]) -> bool:
        if node.op == "symbol":
            return node is not TIME and node not in self.signed and node not in self.negative
        if node.op in ("add", "mul", "div", "sqrt", "min", "max"):
            return positive.issuperset(node.args)
        if node.op == "pow":
            return node.args[0] in positive
        return node.op == "exp" or (node.op == "const" and node.value > 0)


def equations_of(system: System) -> Equations:
    derived = {name: p.value for name, p in system.parameters.items() if p.value.op != "const"}
    scales = {name: symbol(f"(scale of {name})") for name in derived}
    scaled = system.with_values({name: scales[name] * value for name, value in derived.items()})

    def listed(table: Mapping[str, Expr] | None, names: Sequence[str]) -> tuple[Expr, ...]:
        return () if table is None else tuple(scaled.expand(table.get(name, ZERO) for name in names))

    return Equations(
        states=tuple(map(symbol, system.states)),
        rates=listed(system.equations, system.states),
        start=tuple(scaled.expand(system.start())),
        infected=tuple(map(symbol, system.infected)),
        signed=frozenset(map(symbol, _really_signed(system))),
        observed=listed(system.observed, list(system.observed)),
        new_infections=listed(system.new_infections, system.infected),
        disease_free=listed(system.disease_free, system.states),
        handles=tuple(scales.get(name, symbol(name)) for name in system.parameters),
        scales=frozenset(scales.values()),
    )


def _really_signed(system: System) -> set[str]:
    """SBML declares every state signed. They are still counts in an epidemic, or if none can pass 0."""
    is_blanket = len(system.signed) == len(system.states) > 0
    if is_blanket and (system.infected or (system.is_imported and _stays_non_negative(system))):
        return set()
    return set(system.signed) - set(system.infected)


def _stays_non_negative(system: System) -> bool:
    """Whether the start is not negative, nor any rate where its state is 0, on a fixed scatter of states."""
    size, tries = len(system.states), 32
    spread = np.outer(np.sqrt(np.arange(size + 1) + 0.3), np.arange(1, size * tries + 1)) % 1
    time, *states = 10 ** (12 * spread - 6)
    is_zero = np.eye(size, dtype=bool).repeat(tries, axis=1)
    values = system.inputs() | {TIME.value: time} | dict(zip(system.states, states * ~is_zero, strict=True))
    rates = evaluate(system.expand(system.equations[name] for name in system.states), values)
    falls = (np.broadcast_to(rate, time.shape)[zero] < 0 for rate, zero in zip(rates, is_zero, strict=True))
    return min(evaluate(system.expand(system.start()), values)) >= 0 and not any(map(np.any, falls))


def _beside_zero(op: str, args: list[Expr], positive: set[Expr]) -> Expr | None:
    """The value of a comparison, minimum or power of 0 and something positive."""
    if len(args) != 2 or ZERO not in args or not positive.intersection(args):
        return None
    if op in COMPARISONS or op == "min" or (op == "pow" and args[0] is ZERO):
        return apply(op, *(arg if arg is ZERO else ONE for arg in args))
    return None


def divides_by_zero(expressions: Iterable[Expr], replacements: Mapping[Expr, Operand]) -> bool:
    """Substitution folds 0/0 to 0, so ask this first."""
    denominators = [node.args[1] for node in walk(expressions) if node.op == "div"]
    return any(map(Identities().vanishes, substitute(denominators, replacements)))
