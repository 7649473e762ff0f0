"""Splits the rates of the infected states into new infections and transitions, array by array."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph
from sweep.dynamics.structure.new_infections import GIVE_NEW_INFECTIONS
from sweep.errors import InputError
from sweep.records.record import ChoiceNeeded
from sweep_kernels import Floats, Indices
from sweep_kernels.arrays import READS, Contribution, Transfer, flat_positions, summed, transfer_ends
from sweep_kernels.symbolic import ZERO, Expr, apply, source_of, subscripts_of, substitute, walk


class RateTerm(NamedTuple):
    """One term of a flow or an equation, for each of the elements at which its ends exist."""

    transfer: Transfer  # with the term as its rate
    sign: int
    rate: Expr  # the array that holds the term
    indices: tuple[Expr, ...]
    elements: Indices
    sources: Indices | None  # in the flat state
    targets: Indices | None


class Transmission:
    """A flow from an uninfected state to an infected one is new. Of an equation's gains, those are new that
    hold an uninfected state, or a remainder such as N - I, as a factor."""

    def __init__(self, model: ModelGraph) -> None:
        self._model = model
        self._forms = _Forms(model)
        self.terms = [term for transfer in model.transfers for term in self._terms_of(transfer)]
        self.own_state = {t.rate: source_of(_end(t.transfer)) for t in self.terms}
        self._losses = {t.transfer.rate for t in self.terms if self._is_infected_loss(t)}
        self._all_losses = {t.transfer.rate for t in self.terms if t.sources is None and not self._is_gain(t)}
        self.new: list[Contribution] = []
        self.transitions: list[Contribution] = []
        self.guessed: list[RateTerm] = []  # gains with no source that count as transitions
        for term in self.terms:
            self._sort(term)
        if model.new_infections is not None:
            self._follow(model.new_infections)
        self._require_disease_free()
        for term in self.guessed:
            if self._forms.states_in(term.transfer.rate) == [term.transfer.target]:
                raise self.doubt(int(term.targets[0]))  # type: ignore[index]

    def _terms_of(self, transfer: Transfer, *, whole: bool = False) -> Iterator[RateTerm]:
        ends, infected = transfer_ends(transfer, self._model.offsets), self._model.is_infected
        infects = ends.targets is not None and (
            ends.sources is None or (infected[ends.targets] > infected[ends.sources]).any()
        )
        for sign, term in (
            self._forms.summands(transfer.rate) if infects and not whole else [(1, transfer.rate)]
        ):
            if term is not ZERO and ends.exists.any():
                rate = source_of(self._model.graph.part(term, ends.indices))
                own = Transfer(transfer.source, transfer.target, term)
                yield RateTerm(own, sign, rate, ends.indices, np.flatnonzero(ends.exists), *ends[2:])

    def _is_gain(self, term: RateTerm) -> bool:
        return term.sign * self._forms.sign(term.transfer.rate) > 0

    def _is_infected_loss(self, term: RateTerm) -> bool:
        ends = term.sources if self._is_gain(term) else term.targets
        return ends is not None and bool(self._model.is_infected[ends].any())

    def _sort(self, term: RateTerm) -> None:
        infected, rate = self._model.is_infected, term.transfer.rate
        if term.sources is not None:
            _add(self.transitions, term, term.sources, infected[term.sources], -term.sign)
        if term.targets is None or not infected[term.targets].any():
            return
        if term.sources is not None:
            is_new = ~infected[term.sources] & (self._is_gain(term) or self._forms.is_contact(rate))
        else:
            is_taken = self._forms.is_contact(rate) or rate in self._all_losses
            is_contact = self._is_gain(term) and is_taken and rate not in self._losses
            is_new = np.full(len(term.targets), is_contact)
            self.guessed += [term] if self._is_gain(term) and not is_contact else []
        _add(self.new, term, term.targets, infected[term.targets] & is_new, term.sign)
        _add(self.transitions, term, term.targets, infected[term.targets] & ~is_new, term.sign)

    def _follow(self, table: list[Transfer]) -> None:
        """Takes the model's own new infections. Where they are those inferred, nothing need cancel in V."""
        given: list[Contribution] = []
        for term in (term for transfer in table for term in self._terms_of(transfer, whole=True)):
            _add(given, term, term.targets, self._model.is_infected[term.targets], 1)  # type: ignore[arg-type]
        state = np.random.default_rng(1).uniform(0.1, 1, (3, self._model.size)) * [[1e-6], [1], [1e6]]
        if not np.allclose(self._rates(given, state), self._rates(self.new, state), rtol=1e-12, atol=0):
            self.transitions += [*self.new, *(one._replace(sign=-1) for one in given)]
            self.new = given
        self.guessed = []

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

    def doubt(self, position: int) -> InputError:
        state = self._model.names[position]
        cause = f"A gain of {state} may or may not be a new infection, and R0 depends on which."
        return ChoiceNeeded(cause, GIVE_NEW_INFECTIONS)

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
        states = sorted(self._forms.states_in(rate), key=model.on_infected.vanishes)
        if not states or not {x for x in walk(states[:1]) if x.op == "index"} <= set(term.indices):
            return []
        shape = model.graph.assignments[term.rate].shape
        flat, exists = (
            np.broadcast_to(x, shape).ravel()[term.elements] for x in flat_positions(states[0], term.indices)
        )
        return [np.array([model.offsets[source_of(states[0])] + flat, term.targets])[:, exists.astype(bool)]]


def _end(transfer: Transfer) -> Expr:
    """The source, or without one the target."""
    return transfer.target if transfer.source is None else transfer.source  # type: ignore[return-value]


def _add(to: list[Contribution], term: RateTerm, positions: Indices, chosen: np.ndarray, sign: int) -> None:
    if chosen.any():
        to.append(Contribution(term.rate, term.elements[chosen], positions[chosen], sign))


class _Forms:
    """What the form of a term shows, seen through the definitions that it reads."""

    def __init__(self, model: ModelGraph) -> None:
        self._model = model
        self._kinds: dict[Expr, tuple[bool, bool]] = {}  # whether it is a contact, and whether it is a count
        for assignment in model.graph.needed(
            x for t in model.transfers for x in walk([t.rate]) if not x.args
        ):
            self.is_contact(assignment.term)

    def summands(self, rate: Expr) -> Iterator[tuple[int, Expr]]:
        """The terms of a rate with their signs. I*(b*S - g) has two."""
        waiting = [(1, rate)]
        while waiting:
            sign, node = waiting.pop()
            if node.op == "mul" and not self.is_contact(node):
                for factor, other in (node.args, node.args[::-1]):
                    if factor.op in ("add", "sub") and any(map(self.is_contact, factor.args)):
                        node = apply(factor.op, *(part * other for part in factor.args))
                        break
            if node.op in ("add", "sub", "neg"):
                signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op]
                waiting += [(sign * own, arg) for own, arg in zip(signs, node.args, strict=True)][::-1]
            else:
                yield sign, node

    def _factors(self, term: Expr) -> Iterator[Expr]:
        waiting = [term]
        while waiting:
            yield (node := waiting.pop())
            definition = self._model.graph.assignments.get(source_of(node))
            if definition and not definition.summed and self._model.on_states.depends(node):
                waiting += substitute(
                    [definition.term], dict(zip(definition.indices, subscripts_of(node), strict=True))
                )
            elif node.op == "where" and ZERO in node.args[1:]:
                waiting += node.args[1:]
            else:
                waiting += {"mul": node.args[::-1], "neg": node.args, "div": node.args[:1]}.get(node.op, ())

    def sign(self, term: Expr) -> int:
        flips = (node.op == "neg" or node.op == "const" and node.value < 0 for node in self._factors(term))
        return -1 if sum(flips) % 2 else 1

    def states_in(self, term: Expr) -> list[Expr]:
        """The states among the factors."""
        return [
            x
            for x in self._factors(term)
            if source_of(x) in self._model.offsets and self._model.on_states.depends(x)
        ]

    def is_contact(self, term: Expr) -> bool:
        """Whether an uninfected state, or a remainder such as N - I, is a factor."""
        for node in walk([term], self._kinds):
            self._kinds[node] = self._kind(node)
        return self._kinds[term][0]

    def _kind(self, node: Expr) -> tuple[bool, bool]:
        model = self._model
        if not model.on_states.depends(node):
            return False, False
        if node in READS:
            if definition := model.graph.assignments.get(source_of(node)):
                self.is_contact(definition.term)
                return self._kinds[definition.term]
            return not model.on_infected.vanishes(node), True
        contacts, counts = zip(*(self._kinds[arg] for arg in node.args), strict=True)
        match node.op:
            case "mul":
                return any(contacts), any(counts) and not all(map(model.on_states.depends, node.args))
            case "div" | "neg" | "pow":
                return contacts[0], counts[0]
            case "add":
                return all(contacts), all(counts)
            case "sub":
                return all(contacts) or counts[1] and not model.on_infected.vanishes(node.args[0]), False
            case "where":
                return all(
                    x or arg is ZERO for x, arg in zip(contacts[1:], node.args[1:], strict=True)
                ), False
        return False, False
