"""Breaks a LaTeX formula into lines that fit a page."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

_WIDTH, _USUAL_LEFT = 56, 6  # symbols in a line of a formula, beside a left side of up to so many
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.")
_OPENING, _CLOSING = ("{", r"\left", r"\begin"), ("}", r"\right", r"\end")
_UNSEEN = frozenset(
    [*"{}^_ ", r"\,", r"\left", r"\right", r"\bigl", r"\bigr", r"\mathrm", r"\text", r"\operatorname"]
)


def aligned(rows: Sequence[tuple[str, str]], sign: str) -> list[str]:
    """The rows of an alignment of left sides and formulas. A long formula takes several lines."""
    widest = max((width(_TOKEN.findall(left)) for left, _ in rows), default=0)
    room, done = max(_WIDTH - max(widest - _USUAL_LEFT, 0), _WIDTH / 2), []
    for left, formula in rows:
        first, *rest = lines_of(formula, room)
        more = (f"&{line}" if line.startswith("=") else rf"&\quad {{}} {line}" for line in rest)
        done.append(" \\\\\n  ".join([f"{left} &{sign} {first}", *more]))
    return done


def lines_of(formula: str, room: float = _WIDTH) -> list[str]:
    """The formula, cut before outer signs of sums and equations; or of products, in a term that is long."""
    lines = [""]
    for term in _pieces(_opened(_TOKEN.findall(formula), room), ("+", "-", "=")):
        for number, piece in enumerate([term] if width(term) <= room else _pieces(term, (r"\,",))):
            if lines[-1] and width([*_TOKEN.findall(lines[-1]), *piece]) > room:
                lines.append(r"\times " if number else "")
            lines[-1] += "".join(piece)
    return [line.strip() for line in lines]


def _opened(tokens: list[str], room: float) -> list[str]:
    """The tokens with each fraction, root or bracket that is too wide in a form that can be broken."""
    done: list[str] = []
    at = 0
    while at < len(tokens):
        token = tokens[at]
        middle = _end(tokens, at + (token in (r"\frac", r"\sqrt")))
        end = _end(tokens, middle) if token == r"\frac" else middle
        inner, bottom = tokens[at + 2 : middle - 1], tokens[middle + 1 : end - 1]
        if width(tokens[at:end]) <= room - 6:
            done += tokens[at:end]
        elif token == r"\frac":
            done += [*_bracketed(inner, room), " ", r"\,", "/", *_bracketed(bottom, room)]
        elif token == r"\sqrt":
            done += [*_bracketed(inner, room), *"^{1/2}"]
        elif tokens[at : at + 2] == [r"\left", "("]:
            done, end = done + _bracketed(inner, room), end + 1
        else:
            done += tokens[at:end]
        at = end
    return done


def _bracketed(tokens: list[str], room: float) -> list[str]:
    return [r"\bigl", "(", *_opened(tokens, room), r"\bigr", ")"]


def _end(tokens: list[str], at: int) -> int:
    """Where the token or the group that begins here ends."""
    depths = itertools.accumulate((token in _OPENING) - (token in _CLOSING) for token in tokens[at:])
    return at + next(length for length, depth in enumerate(depths, 1) if not depth)


def _pieces(tokens: list[str], signs: tuple[str, ...]) -> list[list[str]]:
    pieces: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        if not depth and token in signs and pieces[-1][-1:] == [" "]:
            pieces.append([])
        depth += (token in _OPENING) - (token in _CLOSING)
        pieces[-1].append(token)
    return pieces


def width(tokens: list[str]) -> float:
    """About how many symbols wide the tokens are set. A fraction is as wide as its wider half."""
    sizes: list[float] = [0]  # of each open group
    fractions: list[list[float]] = []  # the depth of each open fraction, and then the sizes of its halves
    for token in tokens:
        if token == r"\frac":
            fractions.append([len(sizes)])
        elif token == "{":
            sizes.append(0)
        elif token == "}":
            size = sizes.pop()
            if fractions and fractions[-1][0] == len(sizes):
                fractions[-1].append(size)
                size = max(fractions.pop()[1:]) if len(fractions[-1]) == 3 else 0
            sizes[-1] += size
        else:
            sizes[-1] += 0 if token in _UNSEEN else 2 if token in "+-=" else 1
    return sizes[0]
