"""Names as a paper would print them."""

from __future__ import annotations

import re
import unicodedata

_LETTERS = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in map(chr, range(0x3B1, 0x3CA))
}
_LETTERS |= {name.capitalize(): letter.upper() for name, letter in _LETTERS.items()}
_NAME = re.compile(rf"({'|'.join(_LETTERS)})(?:_?(\d+))?((?:_|\[).*)?")
_SUBSCRIPTS = {ord(str(digit)): 0x2080 + digit for digit in range(10)}


def typeset(name: str) -> str:
    """The name with a Greek letter in place of its spelling, and its number as a subscript: alpha1 as α₁.

    The result is Unicode and never mathtext, so a name stays text.
    """
    if not (match := _NAME.fullmatch(name)):
        return name
    letter, number, rest = match.groups("")
    return _LETTERS[letter] + number.translate(_SUBSCRIPTS) + rest
