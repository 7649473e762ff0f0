"""Tells whether expressions are identically zero, by evaluating them at one point of a large prime field.

This is the Schwartz-Zippel test (Schwartz, 1980), with a hash in place of a random point. A rational function
that is not zero vanishes there with a chance of its degree in 2^127. Other functions count as unrelated
variables, so an identity such as exp(a) exp(b) = exp(a + b) goes unseen.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import TypeAlias

from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, const, total, walk

_PRIME = 2**127 - 1
_Entry: TypeAlias = tuple[Expr, int]  # with its residue


def as_fraction(value: float) -> Fraction:
    """The number that was probably meant: 3/10 for 0.3, and 1/3 for 1 - 2/3."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - Fraction(value)) <= 4 * math.ulp(value) else Fraction(repr(value))


def _arbitrary(*parts: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=16).digest()) % _PRIME


class Identities:
    """Tests of identity that remember their nodes, so a growing graph costs only its new part."""

    def __init__(self) -> None:
        self._residues: dict[Expr, int] = {}

    def fingerprint(self, root: Expr) -> int:
        """A number that is the same for expressions that are equal as functions."""
        for node in walk([root], self._residues):
            self._residues[node] = _residue(node, [self._residues[arg] for arg in node.args]) % _PRIME
        return self._residues[root]

    def vanishes(self, root: Expr) -> bool:
        return self.fingerprint(root) == 0

    def tidy(self, root: Expr) -> Expr:
        """The expression, or the simple fraction that it always equals."""
        return _simplest(root, self.fingerprint(root)) if root.args else root

    def echelon(self, rows: Iterable[Sequence[Expr]], columns: Iterable[int]) -> dict[int, dict[int, Expr]]:
        """Reduced rows by the column of their leading 1, each without its zeros.

        Pivots are sought in `columns`, in that order. Residues are carried beside the expressions, since
        plain numbers fold in floating point, where 0.1 + 0.2 - 0.3 is not 0.
        """
        waiting = {
            i: {
                j: (x, residue)
                for j, x in enumerate(row)
                if x is not ZERO and (residue := self.fingerprint(x))
            }
            for i, row in enumerate(rows)
        }
        reduced: dict[int, dict[int, _Entry]] = {}
        for column in columns:
            usable = [i for i, row in waiting.items() if column in row]
            if not usable:
                continue
            # The diagonal is the sound choice for the M-matrices of compartments.
            chosen = waiting.pop(column if column in usable else min(usable, key=lambda i: len(waiting[i])))
            pivot, inverse = chosen[column][0], pow(chosen[column][1], -1, _PRIME)
            scaled = {j: _entry(x / pivot, residue * inverse) for j, (x, residue) in chosen.items()}
            for row in [*waiting.values(), *reduced.values()]:
                if column in row:
                    _subtract(row, row[column], scaled)
            reduced[column] = scaled
        return {column: {j: x for j, (x, _) in row.items()} for column, row in reduced.items()}

    def null_vectors(self, rows: Iterable[Sequence[Expr]], order: Sequence[int]) -> dict[int, list[Expr]]:
        """A basis of the null space. Each vector has a 1 at its key, which is as late in
        `order` as can be.
        """
        reduced = self.echelon(rows, order)
        return {
            free: [
                -reduced[j].get(free, ZERO) if j in reduced else ONE if j == free else ZERO
                for j in range(len(order))
            ]
            for free in order
            if free not in reduced
        }

    def has_rank_one(self, matrix: Sequence[Sequence[Expr]]) -> bool:
        rows = [[self.fingerprint(entry) for entry in row] for row in matrix]
        return all(
            (entry * rows[0][0] - row[0] * top) % _PRIME == 0
            for row in rows
            for entry, top in zip(row, rows[0], strict=True)
        ) and bool(rows[0][0])


def _simplest(root: Expr, residue: int) -> Expr:
    """The small fraction that has this residue, or else `root` (rational reconstruction)."""
    high, low, before, denominator = _PRIME, residue, 0, 1
    while low >= 2**24:  # Euclid's algorithm, stopped early, finds a small fraction with this residue
        quotient = high // low
        high, low = low, high - quotient * low
        before, denominator = denominator, before - quotient * denominator
    return const(low / denominator) if abs(denominator) < 2**24 else root


def _entry(value: Expr, residue: int) -> _Entry:
    return _simplest(value, residue % _PRIME), residue % _PRIME


def _subtract(row: dict[int, _Entry], multiple: _Entry, other: dict[int, _Entry]) -> None:
    for j, (value, residue) in other.items():
        before = row.pop(j, (ZERO, 0))
        after = _entry(before[0] - multiple[0] * value, before[1] - multiple[1] * residue)
        if after[1]:
            row[j] = after


def _residue(node: Expr, args: list[int]) -> int:
    match node.op, args:
        case "const", _ if math.isfinite(node.value):
            fraction = as_fraction(node.value)
            return fraction.numerator * pow(fraction.denominator, -1, _PRIME)
        case "add", [a, b]:
            return a + b
        case "sub", [a, b]:
            return a - b
        case "neg", [a]:
            return -a
        case "mul", [a, b]:
            return a * b
        case "div", [a, b] if b:
            return a * pow(b, -1, _PRIME)
        case "pow", [a, _] if a and node.args[1].op == "const" and node.args[1].value.is_integer():
            return pow(a, int(node.args[1].value), _PRIME)
        case "where", [condition, yes, no]:
            return no + condition * (yes - no)
    return _arbitrary(node.op, node.value, args)


def dot(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return total(a * b for a, b in zip(left, right, strict=True))
