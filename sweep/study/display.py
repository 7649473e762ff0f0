"""Models and studies as HTML, for notebooks. Every piece of a user's text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.model.array_values import value_arrays
from sweep.model.settings import about, unit_of
from sweep.model.system import System
from sweep.model.writing import names_of, to_text

_LEFT = ' style="text-align: left"'
_LONGEST = 8


def model_html(system: System) -> str:
    """A model's tables. An array has one row, whatever its size."""
    model, document = system.indexed, system.document
    facts = {
        "time unit": system.time_unit,
        "infected": ", ".join(model.infected),
        "scenarios": ", ".join(model.scenarios),
    }
    dimensions = [
        (name, ", ".join(one.index_names), brief(one.labels)) for name, one in model.dimensions.items()
    ]
    values = {name: _value_text(numbers) for name, numbers in value_arrays(model).items()}
    values |= dict.fromkeys(model.from_R0, "solved for R0")
    parameters = [
        (model.shape(name).key, values[name], unit_of(system, name), about(system, name))
        for name in model.parameters
    ]
    return _section(
        f"Model {system.name}",
        _table((), [fact for fact in facts.items() if fact[1]]),
        _table(("dimension", "indices", "labels"), dimensions),
        *_state_tables(system, values),
        _table(("definition", "expression"), document.get("definitions", {}).items()),
        _table(("observed", "expression"), document.get("observe", {}).items()),
        _table(("outcome", "expression"), document.get("outcomes", {}).items()),
        _table(("parameter", "value", "unit", "meaning"), parameters),
    )


def _state_tables(system: System, values: Mapping[str, str]) -> list[str]:
    model, written = system.indexed, system.document.get("equations", {})
    if system.is_indexed:
        return [
            _table(("state", "initial"), [(model.shape(name).key, values[name]) for name in model.states]),
            _table(("flow",), [(flow,) for flow in system.document.get("flows", ())]),
            _table(("state", "rate of change"), written.items()),
        ]
    names = names_of(system)
    rows = [
        (name, values[name], written.get(name) or to_text(system.equations[name], names))
        for name in model.states
    ]
    return [_table(("state", "initial", "rate of change"), rows)]


def _value_text(numbers: NDArray[np.float64]) -> str:
    """A number, or the range of an array's."""
    return " to ".join(dict.fromkeys(f"{end:.6g}" for end in (np.min(numbers), np.max(numbers))))


def study_html(model: str, study: Mapping[str, Any]) -> str:
    rows = []
    for section, value in study.items():
        if section == "model":
            continue
        entries = list(value.items()) if isinstance(value, Mapping) else [("", value)]
        rows += [(section if row == 0 else "", key, brief(entry)) for row, (key, entry) in enumerate(entries)]
    return _section(f"Study of {model}", _table((), rows))


def brief(value: Any) -> str:
    """A setting in a few words, however long its list or large its table."""
    if hasattr(value, "columns") or hasattr(value, "data_vars"):
        return f"a table of {brief(list(value))}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {brief(entry)}" for key, entry in value.items())
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return str(value)
    entries = list(value)
    if len(entries) > _LONGEST:
        return f"{brief(entries[0])}, ..., {brief(entries[-1])} ({len(entries):,} values)"
    return ", ".join(map(brief, entries))


def _section(title: str, *tables: str) -> str:
    # The classes keep MathJax from reading a dollar sign as the start of a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>{"".join(tables)}</div>'
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    body = "".join(_row("td", row) for row in rows)
    head = f"<thead>{_row('th', header)}</thead>" if header else ""
    return f"<table>{head}<tbody>{body}</tbody></table>" if body else ""


def _row(tag: str, cells: Sequence[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}{_LEFT}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
