"""Splits the rates of the infected states into new infections and transitions, array by array."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph
from sweep.dynamics.reproduction.matrix_free.two_groups import Flow, TwoGroups, is_piecewise
from sweep.errors import InputError
from sweep.records.record import ChoiceNeeded
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.arrays import (
    READS,
    Assignment,
    Contribution,
    Transfer,
    flat_positions,
    summed,
    transfer_ends,
)
from sweep_kernels.symbolic import (
    ZERO,
    Expr,
    all_of,
    apply,
    array,
    length_of,
    name_of,
    source_of,
    subscripts_of,
    substitute,
    walk,
    where,
)


class RateTerm(NamedTuple):
    """One term of a flow or an equation, for each of the elements at which its ends exist."""

    transfer: Transfer  # with the term as its rate
    sign: int
    rate: Expr  # the array that holds the term
    indices: tuple[Expr, ...]
    elements: Indices
    sources: Indices | None  # in the flat state
    targets: Indices | None

    def flow(self, model: ModelGraph) -> Flow:
        ends = zip((self.transfer.source, self.transfer.target), (self.sources, self.targets), strict=True)
        infected = {
            end: bool(model.is_infected[at[0]]) for end, at in ends if end is not None and at is not None
        }
        return Flow(self.transfer, self.indices, infected)


class Transmission:
    """The contributions to the infected states that are `new`, and those that are `transitions`.

    `doubt` is the error to raise if the split is open. `imported` names a state infected from outside.
    """

    def __init__(self, model: ModelGraph) -> None:
        self._model = model
        self.doubt: InputError | None = None
        terms = [term for transfer in model.transfers for term in self._terms_of(transfer)]
        self._sort(terms, splits=True)
        if model.new_infections is not None:
            self._follow(model.new_infections, terms)
        self.own_state = {t.rate: source_of(_end(t.transfer)) for t in self.terms}
        self._require_disease_free()

    def _sort(self, terms: list[RateTerm], *, splits: bool) -> None:
        classified = list(self._classified(terms, splits))
        self.terms = [term for term, _ in classified]
        self.new: list[Contribution] = []
        self.transitions: list[Contribution] = []
        for term, is_new in classified:
            self.transitions += self._to_infected(term, term.sources, -term.sign)
            (self.new if is_new else self.transitions).extend(
                self._to_infected(term, term.targets, term.sign)
            )

    def _terms_of(self, transfer: Transfer, *, whole: bool = False) -> Iterator[RateTerm]:
        """The terms of a transfer, split so that each end is infected at all of its elements or at none."""
        model, ends = self._model, transfer_ends(transfer, self._model.offsets)
        leaves, enters = (np.zeros(1, bool) if at is None else model.is_infected[at] for at in ends[2:])
        is_split = (
            not whole and ends.targets is not None and (ends.sources is None or (enters > leaves).any())
        )
        kinds, elements = np.broadcast_to(2 * leaves + enters, ends.exists.sum()), np.flatnonzero(ends.exists)
        for sign, term in _summands(transfer.rate) if is_split else [(1, transfer.rate)]:
            for kind in np.unique(kinds):
                chosen = kinds == kind
                if term is ZERO or not _applies(term, ends.indices)[elements[chosen]].any():
                    continue
                rate = source_of(model.graph.part(term, ends.indices))
                sources, targets = (None if at is None else at[chosen] for at in ends[2:])
                own = Transfer(transfer.source, transfer.target, term)
                yield RateTerm(own, sign, rate, ends.indices, elements[chosen], sources, targets)

    def _is_infected(self, positions: Indices | None) -> bool:
        return positions is not None and bool(self._model.is_infected[positions[0]])

    def _to_infected(self, term: RateTerm, positions: Indices | None, sign: int) -> list[Contribution]:
        if positions is None or not self._is_infected(positions):
            return []
        return [Contribution(term.rate, term.elements, positions, sign)]

    def _classified(self, terms: list[RateTerm], splits: bool) -> Iterator[tuple[RateTerm, bool]]:
        """Each term with whether it is a new infection. One that is partly so is split, or else is new."""
        model, entering = self._model, []
        for term in terms:
            if self._is_infected(term.targets) and not self._is_infected(term.sources):
                entering.append(term)
            else:
                yield term, False
        nodes = walk([term.transfer.rate for term in entering], READS)
        if all(t.sources is not None and t.sign > 0 for t in entering) and all(x.op != "sub" for x in nodes):
            yield from ((term, True) for term in entering)  # plain flows into infection need no reading
            return
        shrunk = TwoGroups(model, [self._signed(term) for term in terms])
        self.doubt = shrunk.rule.doubt
        while entering:
            verdicts = shrunk.rule.are_new([shrunk.shrunk(term.flow(model)) for term in entering])
            pending, entering = entering, []
            for term, are_new in zip(pending, verdicts, strict=True):
                if splits and len(are_new) > 1 and (parts := self._parts(term, shrunk)):
                    entering += parts
                    continue
                if len(are_new) > 1:
                    state = name_of(source_of(_end(term.transfer)))
                    cause = f"A sum in the rate of {state} holds both new infections and other terms."
                    self.doubt = ChoiceNeeded(cause, "Write it as two sums.")
                yield term, True in are_new

    def _signed(self, term: RateTerm) -> Flow:
        rate = term.sign * term.transfer.rate
        return term.flow(self._model)._replace(transfer=dataclasses.replace(term.transfer, rate=rate))

    def _parts(self, term: RateTerm, shrunk: TwoGroups) -> list[RateTerm]:
        """A term multiplied out once more, as I*(b*S - g) is into two; or nothing, if it cannot be."""
        model, rate = self._model, term.transfer.rate

        def with_rate(rate: Expr) -> RateTerm:
            return term._replace(transfer=dataclasses.replace(term.transfer, rate=rate))

        def opened(node: Expr) -> list[tuple[int, Expr]]:
            if (meaning := self._definition(node)) is not None:
                return [(1, meaning)]
            if len(parts := list(_summands(node))) > 1 or parts[0][1] is not node:
                return [] if shrunk.rule.is_pool(shrunk.shrunk(with_rate(node).flow(model))[2]) else parts
            for i in {"mul": (0, 1), "div": (0,)}.get(node.op, ()):
                if parts := opened(node.args[i]):
                    return [(s, apply(node.op, *node.args[:i], x, *node.args[i + 1 :])) for s, x in parts]
            if node.op == "where" and is_piecewise(node):
                i = 1 + (node.args[1] is ZERO)
                return [
                    (s, apply("where", *node.args[:i], x, *node.args[i + 1 :]))
                    for s, x in opened(node.args[i])
                ]
            return []

        return [
            with_rate(x)._replace(sign=sign * term.sign, rate=source_of(model.graph.part(x, term.indices)))
            for sign, x in opened(rate)
        ]

    def _follow(self, table: list[Transfer], terms: list[RateTerm]) -> None:
        """Takes the model's own new infections. Where they are those inferred, nothing need cancel in V."""
        given: list[Contribution] = []
        for term in (term for transfer in table for term in self._terms_of(transfer, whole=True)):
            given += self._to_infected(term, term.targets, 1)
        state = np.random.default_rng(1).uniform(0.1, 1, (3, self._model.size)) * [[1e-6], [1], [1e6]]

        def agrees() -> bool:
            return np.allclose(self._rates(given, state), self._rates(self.new, state), rtol=1e-12, atol=0)

        if not agrees():  # the table may count a whole term as new, with the reinfection that is in it
            self._sort(terms, splits=False)
        if not agrees():
            self.transitions += [*self.new, *(one._replace(sign=-1) for one in given)]
            self.new = given
        self.doubt = None

    def _rates(self, contributions: list[Contribution], state: Floats) -> Floats:
        model = self._model
        constant, changing = model.split(one.rate for one in contributions)
        values = model.at(changing, model.constants(constant, model.scattered_inputs()), state)
        return summed(contributions, values, model.size, len(state))

    def _require_disease_free(self) -> None:
        model = self._model
        others = [one for one in (*self.new, *self.transitions) if not self._vanishes(one.rate)]
        state = np.where(model.is_infected, 0, np.random.default_rng(2).uniform(0.1, 1, (1, model.size)))
        moving = np.flatnonzero(np.abs(self._rates(others, state)[0]) > 1e-30)
        self.imported = model.names[moving[0]] if len(moving) else None

    def _vanishes(self, rate: Expr) -> bool:
        return self._model.on_infected.vanishes(self._model.graph.assignments[rate].term)

    def shedding(self, *, are_flows: bool) -> set[Expr]:
        """The rates of the gains of infected states that no state loses, such as that of a pathogen in water.

        Unless the terms `are_flows`, a gain in one equation may be a loss in another.
        """
        model = self._model
        gains = [
            t for t in self.terms if t.sources is None and self._is_infected(t.targets) and self._is_gain(t)
        ]
        if are_flows or not gains:
            return {term.rate for term in gains}
        shrunk = TwoGroups(model, [self._signed(term) for term in self.terms])
        verdicts = shrunk.rule.are_moves([shrunk.shrunk(term.flow(model)) for term in gains])
        return {term.rate for term, are_moves in zip(gains, verdicts, strict=True) if True not in are_moves}

    def links(self) -> tuple[Indices, Indices]:
        """The source and the target of each single flow. A gain in an equation comes from its own factor."""
        model, pairs = self._model, [np.empty((2, 0), np.intp)]
        read = {x for one in model.graph.needed(t.rate for t in self.terms) for x in one.sources}
        gains = [t for t in self.terms if t.targets is not None and self._is_gain(t)]
        real = {
            t.transfer.rate for t in gains if t.sources is not None or source_of(_end(t.transfer)) in read
        }
        for term in gains:
            if term.sources is not None:
                pairs.append(np.array([term.sources, term.targets]))
            elif (
                source_of(_end(term.transfer)) in read or term.transfer.rate not in real
            ):  # else it only counts
                pairs += self._guessed_link(term)
        return tuple(np.concatenate(pairs, axis=1))

    def _guessed_link(self, term: RateTerm) -> list[Indices]:
        model, rate = self._model, term.transfer.rate
        states = sorted(
            (x for x in self._factors(rate) if source_of(x) in model.offsets and model.on_states.depends(x)),
            key=model.on_infected.vanishes,
        )
        if not states or not {x for x in walk(states[:1]) if x.op == "index"} <= set(term.indices):
            return []
        shape = model.graph.assignments[term.rate].shape
        flat, exists = (
            np.broadcast_to(x, shape).ravel()[term.elements] for x in flat_positions(states[0], term.indices)
        )
        return [np.array([model.offsets[source_of(states[0])] + flat, term.targets])[:, exists.astype(bool)]]

    def _definition(self, read: Expr) -> Expr | None:
        """What a read stands for, if it is a definition that holds a state and is no sum."""
        one = self._model.graph.assignments.get(source_of(read))
        if one is None or one.summed or not self._model.on_states.depends(read):
            return None
        return substitute([one.term], dict(zip(one.indices, subscripts_of(read), strict=True)))[0]

    def _factors(self, term: Expr) -> Iterator[Expr]:
        """The factors of a term, seen through the definitions that it reads."""
        waiting = [term]
        while waiting:
            yield (node := waiting.pop())
            if (meaning := self._definition(node)) is not None:
                waiting.append(meaning)
            elif node.op == "where" and ZERO in node.args[1:]:
                waiting += node.args[1:]
            else:
                waiting += {"mul": node.args[::-1], "neg": node.args, "div": node.args[:1]}.get(node.op, ())

    def _is_gain(self, term: RateTerm) -> bool:
        flips = (x.op == "neg" or x.op == "const" and x.value < 0 for x in self._factors(term.transfer.rate))
        return (term.sign > 0) == (sum(flips) % 2 == 0)


def _end(transfer: Transfer) -> Expr:
    """The source, or without one the target."""
    return transfer.target if transfer.source is None else transfer.source  # type: ignore[return-value]


def _summands(rate: Expr) -> Iterator[tuple[int, Expr]]:
    """The terms of a rate with their signs. Each term of a piecewise rate keeps its condition."""
    waiting = [(1, rate)]
    while waiting:
        sign, node = waiting.pop()
        if node.op in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op]
            waiting += [(sign * own, arg) for own, arg in zip(signs, node.args, strict=True)][::-1]
        elif is_piecewise(node):
            test, first, second = node.args
            yield from ((sign * own, where(test, x, 0)) for own, x in _summands(first) if x is not ZERO)
            yield from ((sign * own, where(test, 0, x)) for own, x in _summands(second) if x is not ZERO)
        else:
            yield sign, node


def _applies(term: Expr, indices: tuple[Expr, ...]) -> Flags:
    """For each element, whether it meets the conditions on indices that `_summands` left around a term."""
    tests = []
    while is_piecewise(term) and ZERO in term.args[1:]:
        test, first, second = term.args
        tests.append(test if second is ZERO else ~test)
        term = first if second is ZERO else second
    return np.asarray(
        Assignment(array("(applies)", map(length_of, indices)), indices, all_of(tests)).evaluate({})[0] != 0
    )
