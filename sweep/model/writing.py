"""Systems and expressions back to text that reads as the same thing."""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sweep.errors import Place
from sweep.model.dates import read_date
from sweep.model.parts import AT_START, TIME
from sweep.model.system import System
from sweep.text import grammar
from sweep.text.builtins import FACTORIALS
from sweep.text.grammar import ATOM, CHOICE, COMPARISON, NOT, OR, POWER, SIGN, SUM
from sweep.text.limits import MAX_EXPRESSION_CHARACTERS
from sweep.text.shapes import is_position
from sweep_kernels.symbolic import Expr, name_of, split_subscript

_SIGNS = {op: (sign, level) for sign, (op, level) in grammar.BINARY.items()} | {
    op: (sign, COMPARISON) for sign, op in grammar.COMPARISONS.items()
}

_Piece = str | tuple[Expr, int]  # text, or an operand with the loosest binding that needs no brackets


def names_of(system: System) -> dict[Expr, str]:
    """The name of each definition and table, by its expression, for `to_text`."""
    named = {name: table.at(TIME) for name, table in system.tables.items()} | dict(system.definitions)
    return {value: name for name, value in named.items() if value.args}


def to_text(expr: Expr, names: Mapping[Expr, str] | None = None, declared: Collection[str] = ()) -> str:
    """The expression in the model format, cut with "..." at the limit on an expression's length.

    Parts in `names` are written by name. Built-in names that are `declared` otherwise get their prefix.
    """
    words: list[str] = []
    length = 0
    stack: list[_Piece] = [(expr, CHOICE)]
    while stack and length <= MAX_EXPRESSION_CHARACTERS:
        piece = stack.pop()
        if isinstance(piece, str):
            words.append(piece)
            length += len(piece)
        elif names and piece[0] in names:
            stack.append(names[piece[0]])
        else:
            pieces, level = _pieces(piece[0], declared)
            stack.extend(reversed(pieces if level >= piece[1] else ["(", *pieces, ")"]))
    return "".join(words) + " ..." * bool(stack)


def _pieces(node: Expr, declared: Collection[str]) -> tuple[list[_Piece], int]:
    def builtin(name: str) -> str:
        return f"math.{name}" if name in declared else name

    op, args = node.op, node.args
    if op == "const":
        digits = builtin(repr(abs(node.value)).removesuffix(".0"))
        return (["-", digits], SIGN) if node.value < 0 else ([digits], ATOM)
    if op == "symbol":
        return [builtin("t") if node is TIME else node.value], ATOM
    if op in ("array", "index", "element", "sum") or is_position(node):
        return _indexed_pieces(node, builtin("sum"))
    if op == "table":
        return [f"[{len(node.value)} values]"], ATOM
    if op == "neg":
        return ["-", (args[0], POWER)], SIGN
    if op == "not":
        return (
            ([(args[0], SUM), " == 0"], COMPARISON) if "not" in declared else (["not ", (args[0], NOT)], NOT)
        )
    if op == "where":
        return [(args[1], OR), " if ", (args[0], OR), " else ", (args[2], CHOICE)], CHOICE
    if op in _SIGNS:
        sign, level = _SIGNS[op]
        left = level + (level in (COMPARISON, POWER))
        right = SIGN if level == POWER else level + 1
        return [(args[0], left), sign if level > SUM else f" {sign} ", (args[1], right)], level
    if op == "entry" and args[0] is FACTORIALS:
        op, args = "factorial", args[1:]
    listed: list[_Piece] = [piece for arg in args for piece in (", ", (arg, CHOICE))]
    return [f"{builtin(op)}(", *listed[1:], ")"], ATOM


def _indexed_pieces(node: Expr, sum_name: str) -> tuple[list[_Piece], int]:
    if node.op == "sum":
        return [
            f"{sum_name}(",
            (node.args[0], CHOICE),
            *(f", {name_of(axis)}" for axis in node.args[1:]),
            ")",
        ], ATOM
    if node.op == "element":
        name = name_of(node.args[0])
        stem = name.removesuffix(AT_START)
        return [f"{stem}[{', '.join(map(_subscript, node.args[1:]))}]{name[len(stem) :]}"], ATOM
    if node.op == "index":
        return [f"{name_of(node)} - 1"], SUM
    return [name_of(node.args[0] if node.args else node)], ATOM


def _subscript(subscript: Expr) -> str:
    axis, offset = split_subscript(subscript)
    if axis is None:
        return str(offset + 1)
    return name_of(axis) + f" {'+' if offset > 0 else '-'} {abs(offset)}" * (offset != 0)


def as_json(value: Any) -> Any:
    """The same data in the types of JSON."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items() if item is not None}
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, list | tuple) or np.ndim(value):
        return [as_json(item) for item in value if item is not None]
    if isinstance(value, datetime.date | np.datetime64):
        return read_date(value, Place()).isoformat().removesuffix("T00:00:00")
    value = np.asarray(value).item() if hasattr(value, "shape") else value
    if isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else str(value)


def to_toml(system: System) -> str:
    """The model as it was loaded, as a model file that needs no other file."""
    document = system.document
    sections = [
        _assignments({k: v for k, v in document.items() if not isinstance(v, Mapping) and k != "events"})
    ]
    for key, value in document.items():
        if key == "events":
            sections += [f"[[events]]\n{_assignments(event)}" for event in value]
        elif key in ("scenarios", "tables") and value:
            sections += [f"[{key}.{_key(name)}]\n{_assignments(table)}" for name, table in value.items()]
        elif isinstance(value, Mapping):
            sections.append(f"[{key}]\n{_assignments(value)}")
    return "\n".join(sections)


def _assignments(table: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    """A value as inline TOML. Libraries would give each parameter's unit and meaning a table of its own."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        items = [_value(item) for item in value]
        line = f"[{', '.join(items)}]"
        return line if len(line) <= 90 else "[\n" + "".join(f"    {item},\n" for item in items) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
