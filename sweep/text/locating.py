"""Finds the line of every key and array item in valid TOML, which `tomllib` does not report."""

from __future__ import annotations

import re
import tomllib
from typing import TypeAlias

Keys: TypeAlias = tuple[str | int, ...]

STRING = r'"(?:[^"\\\n]|\\.)*+"' + r"|'[^'\n]*'"
_LONG_STRING = r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{3,5}' + r"|'''[\s\S]*?'{3,5}"
_KEY_PART = re.compile(rf"[ \t]*({STRING}|[\w-]+)[ \t]*(\.?)")
_SCALAR = re.compile(rf"{_LONG_STRING}|{STRING}|[^,\]}}#\n]+")
_GAP = re.compile(r"(?:[\s,=]|#.*)*+")


def key_lines(text: str) -> dict[Keys, int]:
    return _Scanner(text).document()


class _Scanner:
    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.line = 1
        self.lines: dict[Keys, int] = {}
        self.latest: dict[Keys, int] = {}  # the index of the last [[table]] of each name

    def take(self, pattern: re.Pattern[str]) -> re.Match[str]:
        match = pattern.match(self.text, self.position)
        assert match, "the text was read as TOML before"
        self.position = match.end()
        self.line += match[0].count("\n")
        return match

    def accept(self, sign: str) -> bool:
        self.take(_GAP)
        found = self.text.startswith(sign, self.position)
        self.position += len(sign) * found
        return found

    def document(self) -> dict[Keys, int]:
        table: Keys = ()
        while self.accept("") and self.position < len(self.text):
            if self.accept("[["):
                table = self.key(())
                self.latest[table] = self.latest.get(table, -1) + 1
                table = (*table, self.latest[table])
                self.lines[table] = self.line
                self.accept("]]")
            elif self.accept("["):
                table = self.key(())
                self.lines[table] = self.line
                self.accept("]")
            else:
                self.value(self.key(table))
        return self.lines

    def key(self, keys: Keys) -> Keys:
        while True:
            part, dot = self.take(_KEY_PART).groups()
            keys = (*keys, tomllib.loads(f"key = {part}")["key"] if part[0] in "\"'" else part)
            self.lines.setdefault(keys, self.line)
            if not dot:
                return keys
            if keys in self.latest:
                keys = (*keys, self.latest[keys])

    def value(self, keys: Keys) -> None:
        if self.accept("{"):
            while not self.accept("}"):
                self.value(self.key(keys))
        elif self.accept("["):
            index = 0
            while not self.accept("]"):
                self.lines[(*keys, index)] = self.line
                self.value((*keys, index))
                index += 1
        else:
            self.take(_SCALAR)
