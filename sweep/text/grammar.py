"""Parses expressions by precedence climbing, with Python's precedence and with `^` for `**`."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sweep.errors import Place
from sweep.text.advice import not_applicable, unknown_function
from sweep.text.builtins import Function
from sweep.text.cursor import CLOSING
from sweep.text.index_grammar import IndexParser
from sweep.text.limits import MAX_DEPTH, check_limit
from sweep.text.names import suggest_name
from sweep.text.scope import Scope
from sweep.text.tokens import Token
from sweep_kernels.symbolic import ONE, Expr, apply, const, element, walk, where

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)
BINARY = {
    "or": ("or", OR),
    "and": ("and", AND),
    "+": ("add", SUM),
    "-": ("sub", SUM),
    "*": ("mul", PRODUCT),
    "/": ("div", PRODUCT),
    "^": ("pow", POWER),
}
COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne"}
_MIRRORED = {">": "lt", ">=": "le"}
_KEYWORDS = ("if", "else", "and", "or", "not")


def parse_tokens(tokens: Sequence[Token], scope: Scope, place: Place) -> Expr:
    return _Parser(tokens, scope, place).whole()


class _Parser(IndexParser):
    def __init__(self, tokens: Sequence[Token], scope: Scope, place: Place) -> None:
        super().__init__(tokens, scope, place)
        self.depth = 0
        self.overflowed = False

    def whole(self) -> Expr:
        value = self.expression(CHOICE)
        if self.next.kind != "end":
            raise self.unexpected(None)
        self.check_indices(value)
        if self.overflowed and not all(map(_is_finite, walk([value]))):
            cause = "The arithmetic here gives a number that is too large, or undefined."
            raise self.error(cause, "Keep numbers below 1e308, and do not divide by zero.")
        return value

    def checked(self, value: Expr, *operands: Expr) -> Expr:
        self.overflowed |= not _is_finite(value) and all(map(_is_finite, operands))
        return value

    def expression(self, level: int) -> Expr:
        """The longest expression whose operators bind at least as tightly as `level`."""
        fix = "Name the inner parts under [definitions]."
        check_limit(self.depth, MAX_DEPTH, "brackets, signs or powers inside one another", fix, self.place)
        self.depth += 1
        value = self.operand(level)
        while True:
            sign = "^" if self.next.text == "**" else self.next.text
            if sign in BINARY and BINARY[sign][1] >= level:
                self.take()
                op, binding = BINARY[sign]
                right = self.expression(SIGN if binding == POWER else binding + 1)
                value = self.checked(apply(op, value, right), value, right)
            elif (sign in COMPARISONS or sign in _MIRRORED) and level <= COMPARISON:
                value = self.comparisons(value)
            elif sign == "if" and level == CHOICE:
                value = self.choices(value)
            else:
                self.depth -= 1
                return value

    def comparisons(self, left: Expr) -> Expr:
        """A chain such as `10 < t <= 20`."""
        holds = ONE
        while (sign := self.next.text) in COMPARISONS or sign in _MIRRORED:
            self.take()
            right = self.expression(SUM)
            first, second = self.compared(left, right, sign)
            holds &= (
                apply(_MIRRORED[sign], second, first)
                if sign in _MIRRORED
                else apply(COMPARISONS[sign], first, second)
            )
            left = right
        return holds

    def choices(self, value: Expr) -> Expr:
        """A chain of `a if condition else ...`, read in a loop since it may be long."""
        cases = []
        while self.accept("if"):
            cases.append((self.expression(OR), value))
            if not self.accept("else"):
                raise self.error("An 'if' has no 'else'.", "Write 'a if condition else b'.")
            value = self.expression(OR)
        for condition, chosen in reversed(cases):
            value = where(condition, chosen, value)
        return value

    def operand(self, level: int) -> Expr:
        kind, text = self.take()
        if kind == "number":
            return self.checked(const(float(text)))
        if text in ("+", "-"):
            value = self.expression(SIGN)
            return -value if text == "-" else value
        if text in CLOSING:
            return self.bracketed(text)
        if kind == "label":
            return self.label(text)
        if kind == "name" and (text in self.scope.values or text not in _KEYWORDS):
            if self.scope.declared(text) in self.scope.shapes:
                return self.array(str(self.scope.declared(text)))
            return self.call(text) if self.accept("(") else self.named(text)
        if text == "not" and level <= NOT:
            return ~self.expression(NOT)
        raise self.missing_operand(text)

    def bracketed(self, opening: str) -> Expr:
        start = self.position
        value = self.expression(CHOICE)
        if not self.accept(CLOSING[opening]):
            raise self.unexpected(opening)
        if opening == "[" and self.position == start + 2:
            name = self.tokens[start].text
            fix = f"Write {name}, or {name}_concentration for the concentration of an SBML species."
            raise self.error(f"'[{name}]' is not a way to write a concentration or an index.", fix)
        return value

    def named(self, name: str) -> Expr:
        scope, builtin = self.scope, name.removeprefix("math.")
        declared = scope.declared(name)
        if self.next.kind == "subscript" and (
            declared or name in scope.indices or builtin in scope.constants
        ):
            raise not_applicable(name, "[", self.enclosed(), scope, self.place)
        if declared:
            return scope.values[declared]
        if name in scope.indices:
            return scope.indices[name].index(name) + 1
        if builtin in scope.constants:
            return scope.constants[builtin]
        if name == "last" and scope.indices:
            return self.label(name)
        if builtin in scope.functions or builtin == "sum":
            raise self.error(f"'{name}' is a function.", f"Put its argument in brackets: {name}(x).")
        if not scope.values:
            raise self.error(f"'{name}' is not a number.", "Write a number, such as 0.5, 1e-3 or 1/365.")
        hint = {"e": "For e^x, write exp(x).", "time": "The time is t."}.get(name) or self.index_hint(name)
        raise self.error(f"'{name}' is not declared.", hint or self.likely_name(name))

    def likely_name(self, name: str) -> str:
        state = name.removesuffix("0").removesuffix("_")
        if name == "R0":
            return "Declare it under [parameters]. The initial value of a state R is R(0)."
        if name.endswith("0") and state in self.scope.calls:
            start = f"{self.scope.shape(state).key}(0)"
            return f"The initial value of {state} is {start}. If this is something else, declare it."
        guess = suggest_name(name, self.scope.values)
        return (
            f"{guess} If it is something else, declare it."
            if guess.endswith("?")
            else f"Declare it. Or else: {guess}"
        )

    def array(self, name: str) -> Expr:
        """One element, which for a state may be followed by (0) or (t), and for a table by any time."""
        shape = self.scope.shapes[name]
        subscripts = self.subscripts(shape)
        source = self.call(name) if self.accept("(") else self.scope.values[name]
        if source.op == "array":
            return element(source, *subscripts)
        if tuple(subscripts) != shape.indices:
            fix = (
                f'Define "earlier{shape.key[len(name) :]}" = "{shape.key}(t - 7)", say, and use its elements.'
            )
            raise self.error(f"At another time, the table '{name}' takes only its own indices.", fix)
        return source

    def call(self, name: str) -> Expr:
        declared = self.scope.declared(name)
        if not declared and name.removeprefix("math.") == "sum":
            return self.sum(lambda: self.expression(CHOICE))
        function, start = self.function(name), self.position
        outer, self.scope = self.scope, self.scope.arguments.get(name.removeprefix("math."), self.scope)
        arguments = [self.expression(CHOICE)]
        while self.accept(","):
            arguments.append(self.expression(CHOICE))
        self.scope = outer
        if not self.accept(")"):
            raise self.unexpected("(")
        if function:
            if len(arguments) != (function.arguments or max(len(arguments), 2)):
                wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}
                cause = f"'{name}' takes {wanted[function.arguments]}, not {len(arguments)}."
                fix = "Separate arguments with commas, and write decimals with a point."
                raise self.error(cause, "For another base, write log(x)/log(b)." if name == "log" else fix)
            return self.checked(function.build(*arguments), *arguments)
        meaning = self.scope.calls.get(str(declared))
        if meaning and len(arguments) == 1 and (value := meaning(arguments[0])) is not None:
            return value
        raise not_applicable(name, "(", self.tokens[start : self.position - 1], self.scope, self.place)

    def function(self, name: str) -> Function | None:
        """The built-in function of that name. None for any other name that has a meaning."""
        builtin = name.removeprefix("math.")
        if self.scope.declared(name) or name in self.scope.indices:
            return None
        if builtin not in self.scope.functions and builtin not in self.scope.constants:
            raise unknown_function(name, self.scope, self.place)
        return self.scope.functions.get(builtin)


def _is_finite(node: Expr) -> bool:
    return node.op != "const" or math.isfinite(node.value)
