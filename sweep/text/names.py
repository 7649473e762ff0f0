"""Names as people type and paste them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

from sweep.errors import InputError, Place, choices, likely

INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"
_WITHOUT_INVISIBLE = str.maketrans("", "", INVISIBLE)


def is_superscript(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


def canonical(name: str) -> str:
    """One spelling for letters that look alike: the micro sign is mu, and a subscript 1 is 1."""
    if name.isascii():
        return name.strip()
    # Superscripts are powers, so they must not fall to the line as subscripts do.
    pieces = (c if is_superscript(c) else unicodedata.normalize("NFKC", c) for c in name)
    return unicodedata.normalize("NFC", "".join(pieces).translate(_WITHOUT_INVISIBLE)).strip()


def continues_name(character: str) -> bool:
    return f"_{character}".isidentifier() and character != "·" and not is_superscript(character)


def checked_name(name: object, place: Place) -> str:
    """The canonical form of a name that is being declared."""
    text = canonical(name) if isinstance(name, str) else ""
    if not (text.isidentifier() and all(map(continues_name, text))):
        fix = "Use letters, digits and '_', and begin with a letter."
        if derivative := re.fullmatch(r"d(\w+)\s*/\s*dt|(\w+)['′]", text):
            fix = f"Write the state's name alone: {derivative[1] or derivative[2]}."
        raise InputError(f"{name!r} cannot be a name.", fix, place)
    return text


def spelt_out(name: str) -> str:
    """The name with its Greek letters in English, as in `beta1` or `Lambda`."""
    return re.sub("[Α-ΡΣ-Ωα-ρσ-ω]", lambda letter: _english(letter[0]), name)


def _english(letter: str) -> str:
    word = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return word.capitalize() if letter.isupper() else word


def suggest_name(word: str, known: Collection[str]) -> str:
    """A fix for an unknown name, which may be Greek for a known one, or several with no `*` between."""
    by_spelling = {spelt_out(name): name for name in known}
    spelling = spelt_out(word[:100])
    if spelling in by_spelling:
        return f"Did you mean '{by_spelling[spelling]}'?"
    if factors := _factors(spelling, by_spelling):
        return f"Did you mean '{'*'.join(by_spelling[factor] for factor in factors)}'?"
    match = likely(spelling, by_spelling)
    return f"Did you mean '{by_spelling[match]}'?" if match else choices(known)


def _factors(word: str, known: Collection[str]) -> list[str] | None:
    """Two to four known names that make up `word`."""
    splits: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        options = [[*splits[start], word[start:end]] for start in splits if word[start:end] in known]
        if options:
            splits[end] = min(options, key=len)
    factors = splits.get(len(word), [])
    return factors if 2 <= len(factors) <= 4 else None
