"""Shorter forms of expressions, found by SymPy within a time bound. Past it, they stay as they are."""

from __future__ import annotations

import collections
import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy

from sweep_kernels.symbolic import ONE, Expr, apply, const, evaluate, total, walk

SECONDS_EACH, SECONDS_IN_ALL = 3.0, 12.0
_LARGEST = 4000
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "pow": lambda a, b: a**b,
}


def written_size(expr: Expr, *, expanding: bool = False) -> float:
    """Operands and operations once written out; `expanding` counts a whole power as that many factors."""
    sizes: dict[Expr, float] = {}
    for node in walk([expr]):
        copies = max(abs(node.args[1].value), 1) if expanding and _is_whole_power(node) else 1
        sizes[node] = 1.0 + copies * sum(sizes[arg] for arg in node.args)
    return sizes[expr]


def _clutter(expr: Expr) -> float:
    """The written size, with extra for each fraction and each minus sign in front."""
    sizes: dict[Expr, float] = {}
    for node in walk([expr]):
        sizes[node] = {"div": 5.0, "neg": 2.0}.get(node.op, 1.0) + sum(sizes[arg] for arg in node.args)
    return sizes[expr]


def _nested(form: Any) -> Any:
    """The form factored, with the commonest symbol taken out of each sum that remains."""
    product = sympy.S.One
    for part in sympy.Mul.make_args(sympy.factor(form)):
        base, power = part.as_base_exp()
        terms = sympy.Add.make_args(base)
        counts = collections.Counter(x for term in terms for x in sorted(term.free_symbols, key=str))
        if counts and (commonest := counts.most_common(1)[0])[1] > 1:
            others = sympy.Add(*(term for term in terms if not term.has(commonest[0])))
            base = _nested(base - others) + _nested(others)
        product *= base**power
    return product


def _is_whole_power(node: Expr) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value.is_integer()


class _OutOfTime(BaseException):
    """The deadline has passed. It is no Exception, so that no handler inside SymPy takes it."""


@contextlib.contextmanager
def _until(deadline: float) -> Iterator[None]:
    """Abandons the block at the deadline. Unlike a signal, this works in any thread and on any system."""

    def check(*_: Any) -> None:
        if time.process_time() > deadline:
            raise _OutOfTime

    previous = sys.gettrace()
    sys.settrace(check)
    try:
        with contextlib.suppress(_OutOfTime, RecursionError):
            yield
    finally:
        sys.settrace(previous)


class Tidier:
    """Finds the shortest form of an expression, with each bracket positive at the typical `values`."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self.values = values
        self._seconds_left = SECONDS_IN_ALL
        self._atoms: dict[Expr, sympy.Symbol] = {}
        self._meanings: dict[sympy.Symbol, Expr] = {}

    def __call__(self, expr: Expr) -> Expr:
        forms = [expr]
        if expr.args and self._seconds_left > 0 and written_size(expr, expanding=True) <= _LARGEST:
            started = time.process_time()
            with _until(started + min(SECONDS_EACH, self._seconds_left)):
                for form in self._forms(expr):
                    forms.append(form)
            self._seconds_left -= time.process_time() - started
        return min(forms, key=_clutter)

    def _forms(self, expr: Expr) -> Iterator[Expr]:
        """Other forms, cheapest first. Functions are left alone, but for their arguments."""
        done: dict[Expr, Any] = {}
        for node in walk([expr]):
            if node.op in _ARITHMETIC and (node.op != "pow" or _is_whole_power(node)):
                done[node] = _ARITHMETIC[node.op](*(done[arg] for arg in node.args))
            elif node.op == "const" and (4 * node.value).is_integer() and abs(node.value) < 1e6:
                done[node] = sympy.Rational(int(4 * node.value), 4)
            elif node.args:
                args = (min(arg, *self._rewritten(done[arg]), key=_clutter) for arg in node.args)
                done[node] = self._atom(apply(node.op, *args))
            else:
                done[node] = self._atom(node)
        yield from self._rewritten(done[expr])

    def _rewritten(self, form: Any) -> Iterator[Expr]:
        for rewrite in (lambda same: same, sympy.factor_terms, sympy.together, _nested):
            yield self._read(rewrite(form))

    def _atom(self, node: Expr) -> sympy.Symbol:
        """A stand-in, so that no name of a user's reaches SymPy. It sorts as the names do."""
        if node not in self._atoms:
            order = {name: index for index, name in enumerate(self.values)}.get(node.value, len(self.values))
            atom = sympy.Symbol(f"x{0 if node.op == 'const' else order + 1:06}_{len(self._atoms)}")
            self._meanings[atom], self._atoms[node] = node, atom
        return self._atoms[node]

    def _read(self, form: Any) -> Expr:
        negative, size = self._signed(form)
        return -size if negative else size

    def _signed(self, form: Any, *, bracketed: bool = False) -> tuple[bool, Expr]:
        """Whether `form` is minus the expression given."""
        if form.is_Symbol:
            return False, self._meanings[form]
        if form.is_Rational:
            return form.p < 0, const(abs(form.p) / form.q)
        if form.is_Add:
            return self._sum([self._signed(term) for term in form.as_ordered_terms()], bracketed)
        if form.is_Mul or form.is_Pow:
            return self._product(form)
        return False, const(float("nan"))  # a division by an exact zero

    def _sum(self, terms: list[tuple[bool, Expr]], bracketed: bool) -> tuple[bool, Expr]:
        gains = [term for negative, term in terms if not negative]
        losses = [term for negative, term in terms if negative]
        flipped = not gains or bracketed and evaluate([total(gains) - total(losses)], self.values)[0] < 0
        gains, losses = (losses, gains) if flipped else (gains, losses)
        return bool(flipped), functools.reduce(Expr.__sub__, losses, total(gains))

    def _product(self, form: Any) -> tuple[bool, Expr]:
        number, rest = form.as_coeff_Mul()
        if not number.is_Rational:
            return False, const(float("nan"))
        negative, sides = number.p < 0, [const(abs(number.p)), const(number.q)]
        for factor in sorted(rest.as_ordered_factors(), key=lambda each: each.as_base_exp()[0].is_Add):
            base, power = factor.as_base_exp()
            flipped, size = self._signed(base, bracketed=True)
            negative ^= flipped and power % 2 == 1
            sides[bool(power < 0)] *= size ** abs(int(power))
        return bool(negative), sides[0] if sides[1] is ONE else sides[0] / sides[1]
