"""The part of the grammar that is about indices: elements, sums, and comparisons with labels."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

from sweep.errors import Place, SweepWarning
from sweep.text.cursor import TokenCursor
from sweep.text.scope import Scope
from sweep.text.shapes import Dimension, Shape, is_position
from sweep.text.subscripts import check_count, counted_position, label_position, read_subscripts
from sweep.text.tokens import Token, unquoted
from sweep_kernels.symbolic import ZERO, Expr, const, element, free_indices, name_of, sum_over, symbol

_SUM_FORMS = "Write sum(S) for a whole array, or list the indices to sum over, as in sum(S[a]*x[a], a)."


class IndexParser(TokenCursor):
    def __init__(self, tokens: Sequence[Token], scope: Scope, place: Place) -> None:
        super().__init__(tokens, scope, place)
        self._labels: dict[Expr, str] = {}  # a stand-in for each, until the index beside it is known
        self._compared: set[Expr] = set()

    def subscripts(self, shape: Shape) -> Sequence[Expr]:
        """The subscripts that follow the name of an array."""
        if self.next.kind == "subscript":
            self.take()
            return read_subscripts(self, shape)
        if self.next.text == "[":
            raise self.error(f"A space parts '{shape.name}' from its subscripts.", "Remove the space.")
        if self.next.text == "(":
            raise self.error(
                f"'{shape.name}' is an array.", f"Put subscripts in square brackets: {shape.key}."
            )
        if shape.name != self.scope.implied:
            check_count(shape, 0, self.place)
        return shape.indices

    def index_hint(self, name: str) -> str | None:
        """A fix for an undeclared name that is a label or a dimension."""
        for dimension in self.scope.indices.values():
            if name in dimension.positions:
                return f"For the label of {dimension.name}, write '{name}' in quotes."
            if name == dimension.name:
                return f"It is a dimension, whose index is {' or '.join(dimension.index_names)}."
        return None

    def sum(self, read_term: Callable[[], Expr]) -> Expr:
        """A sum, from just after its '('."""
        shape = self.scope.shapes.get(self.scope.declared(self.next.text) or "")
        if shape and self.ahead(2)[1:] == [")"]:
            self.position += 2
            return sum_over(element(self.scope.values[shape.name], *shape.indices), *shape.indices)
        start = self.scope.calls[shape.name](ZERO) if shape and shape.name in self.scope.calls else None
        if shape and start is not None and start.op == "array" and self.ahead(5)[1:] == ["(", "0", ")", ")"]:
            self.position += 5
            return sum_over(element(start, *shape.indices), *shape.indices)
        term = read_term()
        indices: list[Expr] = []
        while self.accept(","):
            name = self.take().text
            if name not in self.scope.indices or (axis := self.scope.indices[name].index(name)) in indices:
                cause = f"After its first argument, 'sum' takes indices, each once, and not {name!r}."
                raise self.error(cause, self.index_hint(name) or f"{_SUM_FORMS} Add other terms with '+'.")
            indices.append(axis)
        if not self.accept(")"):
            raise self.unexpected("(")
        if not indices:
            raise self.error("This sum does not say what it is over.", _SUM_FORMS)
        self._note_idle(term, indices)
        return sum_over(term, *indices)

    def _note_idle(self, term: Expr, indices: Sequence[Expr]) -> None:
        free = free_indices([term])[term]
        if free and (idle := ", ".join(name_of(axis) for axis in indices if axis not in free)):
            message = (
                f"{self.place}: the term of a sum over {idle} does not hold {idle}, so it is only repeated."
            )
            warnings.warn(message, SweepWarning, stacklevel=1)

    def label(self, text: str) -> Expr:
        """A stand-in for a quoted label, or for `last`."""
        stand_in = symbol(f"(label {self.position})")
        self._labels[stand_in] = text
        return stand_in

    def compared(self, left: Expr, right: Expr, sign: str) -> tuple[Expr, Expr]:
        """The two sides of a comparison, with a label that faces an index turned into its position."""
        if is_position(right) and not is_position(left):
            second, first = self.compared(right, left, sign)
            return first, second
        if not is_position(left):
            return left, right
        dimension = self.scope.indices[name_of(left.args[0])]
        if right in self._labels:
            self._compared.add(right)
            text = self._labels[right]
            at = (
                dimension.size - 1
                if text == "last"
                else label_position(unquoted(text), dimension, self.place)
            )
            return left, const(at + 1)
        if right.op == "const" and sign in ("==", "!="):
            self._check_position(right, dimension)
        return left, right

    def _check_position(self, number: Expr, dimension: Dimension) -> None:
        text = f"{number.value:.15g}"
        if not (number.value.is_integer() and 1 <= number.value <= dimension.size):
            fix = f"As a number, an index is its position, from 1 to {dimension.size}."
            fix += f" For the label, write '{text}' in quotes." * (text in dimension.positions)
            raise self.error(f"An index of {dimension.name} never equals {text}.", fix)
        counted_position(text, dimension, self.place)

    def check_indices(self, value: Expr) -> None:
        """Refuses a label that faces no index, and an index that nothing binds."""
        for stand_in, text in self._labels.items():
            if stand_in not in self._compared:
                cause = f"{text[:60]} can only be a subscript, or be compared with an index."
                raise self.error(
                    cause, "Write numbers and names without quotes, and a test as in a == 'old'."
                )
        if not any(token.text in self.scope.indices for token in self.tokens):
            return
        if unbound := sorted(map(name_of, free_indices([value])[value].difference(self.scope.bound))):
            name = unbound[0]
            fix = f"Give it on the left, sum over it with sum(..., {name}), or put a label in its place."
            raise self.error(f"The index '{name}' is neither on the left nor summed over.", fix)
