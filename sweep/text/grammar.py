"""Parses expressions by precedence climbing, with Python's precedence and with `^` for `**`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from sweep.errors import InputError, Place, suggest
from sweep.text.builtins import CONSTANTS, FUNCTIONS, Function
from sweep.text.limits import MAX_DEPTH, check_limit
from sweep.text.names import spelt_out, suggest_name
from sweep.text.tokens import Token
from sweep_kernels.symbolic.expr import ONE, Expr, apply, const, walk, where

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
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_KEYWORDS = ("if", "else", "and", "or", "not")


@dataclass(frozen=True)
class Scope:
    """What names mean. A declared name hides a built-in one, which `math.NAME` still reaches."""

    values: Mapping[str, Expr] = field(default_factory=dict)
    calls: Mapping[str, Callable[[Expr], Expr | None]] = field(default_factory=dict)  # None: not a call
    constants: Mapping[str, Expr] = field(default_factory=lambda: CONSTANTS)


def parse_tokens(tokens: Sequence[Token], scope: Scope, place: Place) -> Expr:
    return _Parser(tokens, scope, place).whole()


class _Parser:
    def __init__(self, tokens: Sequence[Token], scope: Scope, place: Place) -> None:
        self.tokens = tokens
        self.scope = scope
        self.place = place
        self.position = 0
        self.depth = 0
        self.overflowed = False

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        self.position += found
        return found

    def error(self, cause: str, fix: str) -> InputError:
        return InputError(cause, fix, self.place)

    def whole(self) -> Expr:
        value = self.expression(CHOICE)
        if self.next.kind != "end":
            raise self.unexpected(None)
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
            holds &= (
                apply(_MIRRORED[sign], right, left)
                if sign in _MIRRORED
                else apply(COMPARISONS[sign], left, right)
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
        if text in _CLOSING:
            return self.bracketed(text)
        if kind == "name" and (text in self.scope.values or text not in _KEYWORDS):
            return self.call(text) if self.accept("(") else self.named(text)
        if text == "not" and level <= NOT:
            return ~self.expression(NOT)
        raise self.missing_operand(text)

    def bracketed(self, opening: str) -> Expr:
        start = self.position
        value = self.expression(CHOICE)
        if not self.accept(_CLOSING[opening]):
            raise self.unexpected(opening)
        if opening == "[" and self.position == start + 2:
            name = self.tokens[start].text
            fix = f"Write {name}, or {name}_concentration for the concentration of an SBML species."
            raise self.error(f"'[{name}]' is not a way to write a concentration or an index.", fix)
        return value

    def declared(self, name: str) -> str | None:
        """A Greek letter that is not declared itself stands for its English spelling."""
        if name in self.scope.values:
            return name
        return spelt_out(name) if spelt_out(name) in self.scope.values else None

    def named(self, name: str) -> Expr:
        if declared := self.declared(name):
            return self.scope.values[declared]
        if (builtin := name.removeprefix("math.")) in self.scope.constants:
            return self.scope.constants[builtin]
        if builtin in FUNCTIONS:
            raise self.error(f"'{name}' is a function.", f"Put its argument in brackets: {name}(x).")
        if not self.scope.values:
            raise self.error(f"'{name}' is not a number.", "Write a number, such as 0.5, 1e-3 or 1/365.")
        hint = {"e": "For e^x, write exp(x).", "time": "The time is t."}.get(name)
        raise self.error(f"'{name}' is not declared.", hint or suggest_name(name, self.scope.values))

    def call(self, name: str) -> Expr:
        declared = self.declared(name)
        function = None if declared else self.function(name)
        arguments = [self.expression(CHOICE)]
        while self.accept(","):
            arguments.append(self.expression(CHOICE))
        if not self.accept(")"):
            raise self.unexpected("(")
        if function:
            if len(arguments) != (function.arguments or max(len(arguments), 2)):
                wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}
                cause = f"'{name}' takes {wanted[function.arguments]}, not {len(arguments)}."
                raise self.error(cause, "Separate arguments with commas, and write decimals with a point.")
            return self.checked(function.build(*arguments), *arguments)
        meaning = self.scope.calls.get(str(declared))
        if meaning and len(arguments) == 1 and (value := meaning(arguments[0])) is not None:
            return value
        builtin = f" For the function of that name, write math.{name}(...)." if name in FUNCTIONS else ""
        raise self.error(f"A '*' is missing between '{name}' and '('.", f"Write {name}*(...).{builtin}")

    def function(self, name: str) -> Function:
        if (builtin := name.removeprefix("math.")) in FUNCTIONS:
            return FUNCTIONS[builtin]
        if builtin in self.scope.constants:
            raise self.error(f"A '*' is missing between '{name}' and '('.", f"Write {name}*(...).")
        fix = suggest(name[:100], [*FUNCTIONS, *self.scope.values])
        if name.lower() in ("ifelse", "where", "piecewise"):
            fix = "Write 'a if condition else b'."
        raise self.error(f"There is no function '{name}'.", fix)

    def missing_operand(self, found: str) -> InputError:
        if self.position == 1 and not found:
            return self.error("The expression is empty.", "Write a number or a formula.")
        if found in ("if", "not"):
            fix = "Write 'a if condition else b', and put brackets round a 'not' inside arithmetic."
            return self.error(f"'{found}' cannot stand here.", fix)
        side = f"after '{self.tokens[self.position - 2].text}'" if self.position > 1 else f"before '{found}'"
        return self.error(f"A number or a name is missing {side}.", "Add it, or remove the sign.")

    def unexpected(self, opening: str | None) -> InputError:
        """Explains why a complete operand is followed by neither an operator nor the closing bracket."""
        before, (kind, text) = self.tokens[self.position - 1], self.next
        if kind == "end":
            return self.error(f"A '{opening}' is never closed.", f"Add the '{_CLOSING[str(opening)]}'.")
        if text in _CLOSING.values():
            return self.error(f"A '{text}' closes nothing that is open.", "Check that the brackets pair up.")
        if text == ",":
            fix = "Write decimals with a point, and thousands with no separator: 0.5, 10000."
            return self.error("A comma can only separate the arguments of a function.", fix)
        if text == "else":
            return self.error("An 'else' has no 'if'.", "Write 'a if condition else b'.")
        if kind == before.kind == "number":
            fix = "Write thousands with no separator, or put an operator between the numbers."
            return self.error(f"Nothing joins the numbers '{before.text}' and '{text}'.", fix)
        fix = (
            f"Write {before.text}*{text}." if self.scope.values else "Write the number alone, without a unit."
        )
        return self.error(f"A '*' is missing between '{before.text}' and '{text}'.", fix)


def _is_finite(node: Expr) -> bool:
    return node.op != "const" or math.isfinite(node.value)
