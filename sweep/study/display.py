"""Models and studies as HTML, for notebooks. Every piece of a user's text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from sweep.model.settings import about, current_values, unit_of
from sweep.model.system import System
from sweep.model.writing import names_of, to_text

_LEFT = ' style="text-align: left"'
_LONGEST = 8


def model_html(system: System) -> str:
    values = current_values(system)
    facts = {
        "time unit": system.time_unit,
        "infected": ", ".join(system.infected),
        "scenarios": ", ".join(system.scenarios),
    }
    written = system.document.get("equations", {})
    states = [
        (
            name,
            f"{values[name]:.6g}",
            str(written.get(name) or to_text(system.equations[name], names_of(system))),
        )
        for name in system.states
    ]
    parameters = [
        (name, f"{values[name]:.6g}", unit_of(system, name), about(system, name))
        for name in system.parameters
    ]
    return _section(
        f"Model {system.name}",
        _table((), [fact for fact in facts.items() if fact[1]]),
        _table(("state", "initial", "rate of change"), states),
        _table(("definition", "expression"), system.document.get("definitions", {}).items()),
        _table(("observed", "expression"), system.document.get("observe", {}).items()),
        _table(("parameter", "value", "unit", "meaning"), parameters),
    )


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
