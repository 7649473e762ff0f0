"""A position in the tokens of an expression, and the errors for tokens that cannot stand there."""

from __future__ import annotations

from collections.abc import Sequence

from sweep.errors import InputError, Place
from sweep.text.scope import Scope
from sweep.text.tokens import Token

CLOSING = {"(": ")", "[": "]", "{": "}"}
_PAIRS = {
    "//": "Write floor(a/b) for a whole quotient. A comment goes after the closing quote.",
    "<>": "Write '!='.",
}


class TokenCursor:
    def __init__(self, tokens: Sequence[Token], scope: Scope, place: Place) -> None:
        self.tokens = tokens
        self.scope = scope
        self.place = place
        self.position = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def ahead(self, count: int) -> list[str]:
        """The text of the next few tokens."""
        return [token.text for token in self.tokens[self.position : self.position + count]]

    def enclosed(self) -> Sequence[Token]:
        """The tokens between the next, which is a bracket, and the one that closes it."""
        depth = 0
        for end in range(self.position, len(self.tokens)):
            depth += (self.tokens[end].text in CLOSING) - (self.tokens[end].text in CLOSING.values())
            if not depth:
                break
        return self.tokens[self.position + 1 : end]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        self.position += found
        return found

    def error(self, cause: str, fix: str) -> InputError:
        return InputError(cause, fix, self.place)

    def missing_operand(self, found: str) -> InputError:
        if self.position == 1 and not found:
            return self.error("The expression is empty.", "Write a number or a formula.")
        if found in ("if", "not"):
            fix = "Write 'a if condition else b', and put brackets round a 'not' inside arithmetic."
            return self.error(f"'{found}' cannot stand here.", fix)
        if other := _PAIRS.get(
            "".join(token.text for token in self.tokens[max(self.position - 2, 0) : self.position])
        ):
            return self.error("These two signs have no meaning together.", other)
        side = f"after '{self.tokens[self.position - 2].text}'" if self.position > 1 else f"before '{found}'"
        return self.error(f"A number or a name is missing {side}.", "Add it, or remove the sign.")

    def unexpected(self, opening: str | None) -> InputError:
        """The error for a complete operand that neither an operator nor the closing bracket follows."""
        before, (kind, text) = self.tokens[self.position - 1], self.next
        if kind == "end":
            return self.error(f"A '{opening}' is never closed.", f"Add the '{CLOSING[str(opening)]}'.")
        if text in CLOSING.values():
            return self.error(f"A '{text}' closes nothing that is open.", "Check that the brackets pair up.")
        if text == ",":
            fix = "Write decimals with a point, and thousands with no separator: 0.5, 10000."
            return self.error("A comma can only separate the arguments of a function.", fix)
        if text == "else":
            return self.error("An 'else' has no 'if'.", "Write 'a if condition else b'.")
        if kind == before.kind == "number":
            fix = "Write thousands with no separator, or put an operator between the numbers."
            return self.error(f"Nothing joins the numbers '{before.text}' and '{text}'.", fix)
        return self.error(f"A '*' is missing between '{before.text}' and '{text}'.", self._joining(before))

    def _joining(self, before: Token) -> str:
        """The fix for two operands with nothing between them, which need not be a product."""
        kind, text = self.next
        if not self.scope.values:
            return "Write the number alone, without a unit."
        joined = [gap.join((before.text, text.lstrip("."))) for gap in ("", "_")]
        if before.kind == "name" and (names := [name for name in joined if name in self.scope.values]):
            return f"Did you mean '{names[0]}'? A name has no space or dot in it."
        if before.kind == "name" and kind == "number":
            return "A name has no space or dot in it. Between a name and a number, put an operator."
        if text in CLOSING and [token.text for token in self.enclosed()][:1] == ["t"]:
            return "A value at another time cannot be used. If this is a product, add the '*'."
        return f"Write {before.text}*{text}."
