"""The `symbol` of a name: a little LaTeX, checked so that it can only draw a symbol."""

from __future__ import annotations

import re

from sweep.errors import InputError, Place, suggest

_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "varepsilon",
    "zeta",
    "eta",
    "theta",
    "vartheta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "varrho",
    "sigma",
    "varsigma",
    "tau",
    "upsilon",
    "phi",
    "varphi",
    "chi",
    "psi",
    "omega",
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Upsilon",
    "Phi",
    "Psi",
    "Omega",
    "ell",
    "infty",
    "prime",
    "star",
    "ast",
    "dagger",
]
_WITH_ARGUMENT = ("hat", "bar", "tilde", "dot", "mathrm", "mathbf", "mathcal", "mathit")
_TOKEN = re.compile(r"\\[A-Za-z]+|\S")
_LONGEST = 60


def checked_symbol(text: str, place: Place) -> str:
    """The symbol without any dollar signs around it. LaTeX and matplotlib both draw whatever passes."""
    text = text.strip().removeprefix("$").removesuffix("$")
    fix = r"Write letters, digits and Greek letters, with _ and ^, in single quotes: '\beta_{hv}'."
    if not text.isprintable():
        raise InputError("In double quotes, TOML reads a backslash as an escape.", fix, place)
    tokens = _TOKEN.findall(text)
    for word in (token[1:] for token in tokens if token[0] == "\\" and len(token) > 1):
        if word not in (*_GREEK, *_WITH_ARGUMENT):
            raise InputError(
                f"A symbol cannot hold \\{word}.", suggest(word, (*_GREEK, *_WITH_ARGUMENT)), place
            )
    # Each token becomes a letter of a grammar, and whole pieces are replaced by "x" until one is left.
    shape = "".join(map(_role, tokens))
    for _ in range(_LONGEST):
        shape = re.sub(r"@?\{(?:x(?:_x(?:\^x)?|\^x(?:_x)?)?)+\}", "x", shape)
    if text and (len(text) > _LONGEST or not re.fullmatch(r"(?:x(?:_x(?:\^x)?|\^x(?:_x)?)?)+", shape)):
        raise InputError(f"{text[:_LONGEST]!r} is not a symbol.", fix, place)
    return text


def _role(token: str) -> str:
    """ "x" for what is drawn, "@" for what needs an argument in braces, and "?" for what is not allowed."""
    if token[1:] in _WITH_ARGUMENT:
        return "@"
    if token in "_^{}":
        return token
    return "x" if len(token) > 1 or re.fullmatch(r"[A-Za-z0-9,+*()-]", token) else "?"
