"""Splits an expression into numbers, names and signs, reading pasted symbols for what they mean."""

from __future__ import annotations

import itertools
import re
import unicodedata
from typing import NamedTuple

from sweep.errors import InputError, Place
from sweep.text.limits import MAX_EXPRESSION_CHARACTERS, check_limit
from sweep.text.names import canonical, continues_name, is_superscript

MINUS_SIGNS = "−–‐‑‒﹣－"
CURLY_QUOTES = "“”„‟‘’‚‛«»″"
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∙•∗✕⨯\u2062", "*")
    | dict.fromkeys("÷∕", "/")
    | {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "ˆ": "^"}
)
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number> (?:[0-9]+(?:_[0-9]+)*\.?[0-9]* | \.[0-9]+) (?:[eE][-+]?[0-9]+)? )
    | (?P<name> (?:math\.)? [A-Za-z_\x80-\U0010ffff] [A-Za-z_0-9\x80-\U0010ffff]* )
    | (?P<sign> \*\* | [<>=!]= | \S )
    )""",
    re.VERBOSE,
)
# A quote inside a label is doubled. One that follows a name is a prime, as in S'.
LABEL = re.compile(r"((?<![\w')\]])'(?:[^']|'')*+')")
# Dates would otherwise pass for arithmetic: 2021-10-20 is 1991.
_YEAR, _APART = r"(?:1[89]|2[01])\d\d", r"(?<![\w.*/^])(?:{})(?![\w.*/^])"
ISO_DATE = re.compile(_APART.format(rf"{_YEAR}-\d\d?-\d\d?(?:[T ]\d\d?:\d\d(?::\d\d)?)?"))
_ANY_DATE = re.compile(_APART.format(rf"{_YEAR}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2{_YEAR}"))
_SIGNS = {*"+-*/^<>,()[]{}", "**", "<=", ">=", "==", "!="}
_ADVICE = {
    "%": "Write mod(a, b) for a remainder, and 0.05 for 5%.",
    "=": "Write only the right-hand side of an equation, and compare with ==, <= or >=.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(x) for a magnitude.",
    "!": "Write 'not', or factorial(n).",
    "?": "Write 'a if condition else b'.",
    "√": "Write sqrt(x).",
    ".": "Write .* ./ and .^ without the dot, names with '_', and functions alone, as in exp(x).",
    "'": "Put a label between two single quotes, and write a derivative under [equations].",
    '"': "Put a label between single quotes.",
    "\\": "Write names without LaTeX, as in beta*S*I/N.",
    "#": "Put a comment after the closing quote.",
    "—": "Write '-' to subtract.",
    "\u2044": "Write a fraction with '/', as in 1/2.",
} | dict.fromkeys(CURLY_QUOTES, "Curly quotes come from a word processor. Use straight ones round a label.")


class Token(NamedTuple):
    kind: str  # number, name, label, sign, subscript (a '[' directly after a name) or end
    text: str


def tokenize(text: str, place: Place) -> list[Token]:
    fix = "Split it into definitions."
    check_limit(len(text), MAX_EXPRESSION_CHARACTERS, "characters in this expression", fix, place)
    tokens: list[Token] = []
    for position, part in enumerate(LABEL.split(text)):
        tokens += [Token("label", part)] if position % 2 else _outside_labels(part, place)
    return [*tokens, Token("end", "")]


def unquoted(label: str) -> str:
    """The label between the quotes."""
    return canonical(label[1:-1].replace("''", "'"))


def _outside_labels(text: str, place: Place) -> list[Token]:
    plain = text.strip() if text.isascii() else _plain(text, place)
    if date := _ANY_DATE.search(plain):
        fix = (
            "Write a time as a number, or as 2020-03-15 if the model has a start_date. Space out arithmetic."
        )
        raise InputError(f"{date[0]} looks like a date, which cannot be read here.", fix, place)
    tokens: list[Token] = []
    for match in _TOKEN.finditer(plain):
        kind, word = str(match.lastgroup), match[0].lstrip()
        if kind == "sign" and word not in _SIGNS:
            raise _stray(word, place)
        is_subscript = match[0] == "[" and tokens and tokens[-1].kind == "name"
        tokens.append(Token("subscript" if is_subscript else kind, word))
    return tokens


def _plain(text: str, place: Place) -> str:
    """The same expression with only ASCII outside its names."""
    if dotted := re.search(r"(?<![\w.])\d+[·⋅∙•](?!10(?:\^|\*\*|[⁻⁺⁰¹²³⁴-⁹]))\d+", text):
        cause = f"In '{dotted[0]}' the raised dot may be a decimal point or a product."
        raise InputError(cause, "Write '.' or '*'.", place)
    pieces = []
    for raised, run in itertools.groupby(text.translate(_PLAIN_SIGNS), is_superscript):
        piece = "".join(run)
        pieces.append(f"**({unicodedata.normalize('NFKC', piece)})" if raised else piece)
    if stray := re.search("[ªº™]", text):  # raised, but never a power
        raise _stray(stray[0], place)
    plain = re.sub(r"\s", " ", canonical("".join(pieces))).translate(_PLAIN_SIGNS)
    for character in plain:
        if not (character.isascii() or continues_name(character)):
            raise _stray(character, place)
    return plain


def _stray(character: str, place: Place) -> InputError:
    name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
    fix = _ADVICE.get(character, "Use numbers, names, brackets and + - * / ^.")
    return InputError(f"{character!r} ({name}) has no meaning in an expression.", fix, place)
