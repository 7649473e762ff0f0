"""Reads TOML, and explains the mistakes that people make when they type or paste it."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from sweep.errors import InputError, Place
from sweep.text.limits import MAX_DEPTH
from sweep.text.locating import STRING
from sweep.text.names import INVISIBLE
from sweep.text.tokens import CURLY_QUOTES, MINUS_SIGNS

_PASTED = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000\f", " ")
    | dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys(INVISIBLE)
)
# tomllib takes memory by the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+(?:[\w-]++|{STRING})[ \t]*+){{{MAX_DEPTH}}}")

# A pattern in the failing line, with its strings emptied; then the cause and the fix, which may quote it.
_MISTAKES = {
    f"[{CURLY_QUOTES}]": ("Curly quotes ({0}) are not quotes in TOML.", 'Type straight ones (").'),
    r"(?:^|[\[{,.])\s*(\w*[^\x00-\x7f]\w*)\s*(?:=|\]\s*$)": (
        "The key {1} is not ASCII, so TOML needs quotes round it.",
        'Write "{1}".',
    ),
    r"(?:^|[{,])\s*(\w+\[[^\]\"]*\])\s*=": ("A key with subscripts needs quotes in TOML.", 'Write "{1}".'),
    r"(?:^|[{,])\s*\w+\[[^\]]*\]\s*=": (
        "A key with subscripts needs quotes in TOML.",
        "Put it in double quotes.",
    ),
    r"^\s*(?:d\w+\s*/\s*dt|\w+')\s*=": ("A derivative cannot be a key.", "Write the state's name alone."),
    r"^\s*([\w-]+)\s*:": ("TOML joins a key to its value with '=', not ':'.", "Write {1} = ..."),
    r"^\s*(?:%|//|;)": ("A comment in TOML begins with '#'.", "Put '#' at the start of the line."),
    r"^\s*[-+*/(][^=\[\]]*$|^[^=\[\]]*(?:\w\s*[*^]|->)[^=\[\]]*$": (
        "This line is not of the form key = value, and may be part of a formula.",
        'Keep a formula on one line, or put it between """ and """.',
    ),
    r"^[^=\"]*=[^=<>!\"{]*[;\s]\w+\s*=[^=]": ("This line has more than one key.", "Give each key a line."),
    r"^[^=\[\]\",]*$": ("This line is not of the form key = value.", "Put '#' before a title or a note."),
    r"=\s*$": ("The value is missing.", "Write it after the '=', on the same line."),
    r"=\s*-?\d+(?:,\d+)+\s*(?:$|[,}])": ("This number has a comma in it.", "Write 0.5 or 10000, with none."),
    r"[=\[,]\s*-?(?:\.\d|\d+\.(?!\d))": ("TOML needs a digit on each side of a point.", "Write 0.5 or 5.0."),
    r"=\s*(?:True|False|TRUE|FALSE)\b": ("TOML writes true and false in lower case.", "Change the case."),
    r";\s*$": ("A line of TOML does not end with ';'.", "Remove it."),
    r"^[^=]*=\s*([^\s\"'\[{][^\"']*?)\s*$": ("Text and formulas need quotes.", 'Write "{1}".'),
    r"[{,]\s*\w+\s*=\s*([^\s\"'\[{,}]*[*/^][^\"',}]*?)\s*[,}]": ("Formulas need quotes.", 'Write "{1}".'),
}


def read_toml(text: str, file: str) -> tuple[dict[str, Any], str]:
    """The data, and the text that gave it, with pasted spaces and minus signs mended if need be."""
    too_deep = InputError(
        f"There are too many tables or lists inside one another: the limit is {MAX_DEPTH}.",
        "Is it the file that you meant?",
        Place(file),
    )
    mended = text.translate(_PASTED)
    if _LONG_DOTTED_KEY.search(mended):
        raise too_deep
    for attempt in dict.fromkeys((text, mended)):
        try:
            data = tomllib.loads(attempt)
        except RecursionError:
            raise too_deep from None
        except ValueError as error:
            message = str(error)
        else:
            if _depth(data) > MAX_DEPTH:
                raise too_deep
            return data, attempt
    raise _explained(message, mended.split("\n"), file)


def _depth(data: dict[str, Any]) -> int:
    level: list[Any] = [data]
    depth = 0
    while level := [item for item in level if isinstance(item, dict | list)]:
        level = [inner for item in level for inner in (item.values() if isinstance(item, dict) else item)]
        depth += 1
    return depth


def excerpt(line: str) -> str:
    """A line cut to a length for messages, without what a terminal would obey."""
    text = line.strip()
    shown = text[:160]
    shown = shown if shown.isprintable() else "".join(c if c.isprintable() else " " for c in shown)
    return shown + " ..." * (len(text) > 160)


def _explained(message: str, lines: list[str], file: str) -> InputError:
    located = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    if not located:
        return InputError("A number in this file has too many digits.", "Keep it below 1e308.", Place(file))
    number = int(located[1] or len(lines))
    while number > 1 and not lines[number - 1].strip():
        number -= 1
    cause, fix = _diagnosis(message[: located.start()], lines[number - 1][:1000])
    return InputError(cause, fix, Place(file, number, excerpt=excerpt(lines[number - 1])))


def _diagnosis(message: str, line: str) -> tuple[str, str]:
    if re.search("overwrite|twice|Duplicate|redefine|immutable", message):
        return "This key or table is given twice.", "Keep one, or merge the two."
    if "\\" in line and re.search("escape|hex value|scalar", message, re.IGNORECASE):
        return (
            "A backslash has a special meaning between double quotes.",
            "Write paths with '/', and no LaTeX.",
        )
    bare = re.sub(r"\"[^\"]*\"|'[^']*'", '""', line).partition("#")[0]
    for pattern, (cause, fix) in _MISTAKES.items():
        if found := re.search(pattern, bare):
            quoted = [excerpt(part or "") for part in (found[0], *found.groups())]
            return cause.format(*quoted), fix.format(*quoted)
    if bare.count('"') % 2:
        return (
            "A quote is not closed on this line.",
            'Close it; text over several lines goes between """ and """.',
        )
    return (
        f"This is not valid TOML: {message}.",
        "Check the quotes, commas and brackets here and on the line above.",
    )
