"""Finds the flows within an integral, so that a stochastic run can count their moves.

`total(sigma*E)` is the number who left by the flow with that rate, while `total(E)` is the time that they
spent waiting. A term counts a flow's moves if it has every factor of the flow's rate. Its other factors
weigh each move. Either reading of a term has the same mean, but only a count has the chance of the moves.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sweep_kernels.symbolic.expr import MINUS_ONE, ONE, ZERO, Expr, apply, where
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import element, free_indices, source_of, split_subscript, subscripts_of
from sweep_kernels.symbolic.operations import CONDITIONS

_Binding = dict[Expr, Expr]  # the subscript that each index of a flow stands for


class CountedFlow(NamedTuple):
    rate: Expr
    indices: Sequence[Expr]
    exists: Expr  # a condition on the indices
    moves: Expr  # the symbol or array that holds how many have just moved


class _Factor(NamedTuple):
    value: Expr
    divides: bool


class Counting:
    """Splits integrands. `counts` are the states that the flows change."""

    def __init__(self, flows: Sequence[CountedFlow], counts: Sequence[Expr]) -> None:
        self._counts = counts
        self._free = free_indices(flow.rate for flow in flows)
        patterns = [(_factors(flow.rate), flow) for flow in map(_unwrapped, flows)]
        self._flows = sorted(patterns, key=lambda pair: -len(pair[0]))
        self.split = functools.cache(self._split)

    def _split(self, term: Expr) -> tuple[Expr, Expr]:
        """What the moves add to the integral of `term`, and the rest of it, which accrues with time."""
        factors, counted, is_unmatched = _factors(term), ZERO, ONE
        for pattern, flow in self._flows:
            for binding, others in self._matches(pattern, factors, {}):
                if binding.keys() >= set(flow.indices) and self._are_weights(others):
                    (exists,) = substitute([flow.exists], binding)
                    moves = element(flow.moves, *map(binding.__getitem__, flow.indices))
                    counted += where(is_unmatched & exists, _weighted(moves, others), ZERO)
                    is_unmatched &= ~exists
                    break
        return self._split_within(term) if counted is ZERO else (counted, where(is_unmatched, term, ZERO))

    def _split_within(self, term: Expr) -> tuple[Expr, Expr]:
        """The same, for a term that is linear in some of its operands."""
        if term.op in ("mul", "div", "neg"):
            factors = _factors(term)
            for position, (value, divides) in enumerate(factors):
                others = factors[:position] + factors[position + 1 :]
                if not divides and self._are_weights(others) and self.split(value)[0] is not ZERO:
                    return _weighted(self.split(value)[0], others), _product(self.split(value)[1], others)
            return ZERO, term
        linear = {
            "add": (0, 1),
            "sub": (0, 1),
            "where": (1, 2),
            "sum": (0,),
            "tabulate": (0,),
            "element": (0,),
        }
        parts = {position: self.split(term.args[position]) for position in linear.get(term.op, ())}
        if all(counted is ZERO for counted, _ in parts.values()):
            return ZERO, term

        def rebuilt(side: int) -> Expr:
            if all(pair[side] is ZERO for pair in parts.values()):
                return ZERO
            return apply(term.op, *(parts[i][side] if i in parts else arg for i, arg in enumerate(term.args)))

        return rebuilt(0), rebuilt(1)

    def _are_weights(self, factors: Sequence[_Factor]) -> bool:
        """Whether none is a further count, as the second I in I*I would be."""
        plain = [value for value, divides in factors if not divides and value.op not in CONDITIONS]
        return dependants(plain, self._counts).isdisjoint(plain)

    def _matches(
        self, pattern: list[_Factor], factors: list[_Factor], binding: _Binding
    ) -> Iterator[tuple[_Binding, list[_Factor]]]:
        """Each way in which the factors hold those of the pattern, with the factors that are left over."""
        if not pattern:
            yield binding, factors
            return
        for position, (value, divides) in enumerate(factors):
            if divides == pattern[0].divides and self._binds(pattern[0].value, value, wider := dict(binding)):
                yield from self._matches(pattern[1:], factors[:position] + factors[position + 1 :], wider)

    def _binds(self, pattern: Expr, node: Expr, binding: _Binding) -> bool:
        """Whether `node` is the pattern with subscripts for its indices, which are added to the binding."""
        if pattern.op == "index":
            return _is_subscript(node) and binding.setdefault(pattern, node) is node
        if not self._free.get(pattern):
            return pattern is node
        is_alike = (pattern.op, len(pattern.args)) == (node.op, len(node.args))
        return is_alike and all(
            self._binds(*pair, binding) for pair in zip(pattern.args, node.args, strict=True)
        )


def _unwrapped(flow: CountedFlow) -> CountedFlow:
    """The flow with the formula of a defined array in place of its element, if that is the whole rate."""
    named, subscripts = source_of(flow.rate), subscripts_of(flow.rate)
    if named.op != "tabulate" or len(subscripts) != len(flow.indices) or set(subscripts) != set(flow.indices):
        return flow
    own = dict(zip(subscripts, named.args[1:], strict=True))
    indices = [own[axis] for axis in flow.indices]
    return _unwrapped(CountedFlow(named.args[0], indices, substitute([flow.exists], own)[0], flow.moves))


def _factors(term: Expr, divides: bool = False) -> list[_Factor]:
    if term.op in ("mul", "div"):
        return _factors(term.args[0], divides) + _factors(term.args[1], divides != (term.op == "div"))
    if term.op == "neg":
        return [_Factor(MINUS_ONE, False), *_factors(term.args[0], divides)]
    return [_Factor(term, divides)]


def _product(first: Expr, factors: Sequence[_Factor]) -> Expr:
    return functools.reduce(lambda x, one: x / one.value if one.divides else x * one.value, factors, first)


def mass_action(
    rate: Expr, states: Sequence[Expr], varying: Sequence[Expr]
) -> tuple[Expr, list[Expr]] | None:
    """A rate as a constant and the states that multiply it, if nothing else in it is `varying`."""
    factors = _factors(rate)
    counts = [one for one in factors if not one.divides and one.value in states]
    others = [one for one in factors if one.divides or one.value not in states]
    constant = _product(ONE, others)
    return None if constant in dependants([constant], varying) else (constant, [one.value for one in counts])


def _weighted(moves: Expr, weights: Sequence[_Factor]) -> Expr:
    """A weight may be undefined while nobody can move, as 1/N is once all have died."""
    return where(moves, _product(moves, weights), ZERO) if weights else moves


def _is_subscript(node: Expr) -> bool:
    try:
        split_subscript(node)
    except ValueError:
        return False
    return True
