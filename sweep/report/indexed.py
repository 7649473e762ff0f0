"""An indexed model as it was declared: its dimensions, arrays and flows, with nothing written out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from sweep.model.array_values import value_arrays
from sweep.model.parts import AT_START, TIME
from sweep.model.pieces import ArrayValue
from sweep.model.system import System
from sweep.report.styles import Text
from sweep.text.shapes import Dimension, is_position
from sweep_kernels.symbolic import Expr, apply, name_of, split_subscript, substitute, symbol, walk

_MOST_LISTED = 8


class IndexedListing:
    """The sections that list an indexed model."""

    def __init__(self, system: System, style: Text) -> None:
        self._model, self._style = system.indexed, style
        scalars = {name: x for name, x in self._model.definitions.items() if name not in self._model.shapes}
        tables = {name: table.at(TIME) for name, table in self._model.tables.items()}
        self._names = {value: symbol(name) for name, value in (tables | scalars).items() if value.args}
        self._values = value_arrays(self._model)

    def parts(self) -> Iterator[str]:
        model, style = self._model, self._style
        yield style.heading("Dimensions")
        yield style.table(
            [
                [style.name(name), str(one.size), f"index {', '.join(one.index_names)}", _some(one.labels)]
                for name, one in model.dimensions.items()
            ]
        )
        for title, names in (("Parameters", model.parameters), ("Initial state", model.states)):
            yield from [style.heading(title), style.table(list(map(self._row, names)))] if names else []
        derived = {name: x.formula if isinstance(x, ArrayValue) else x for name, x in model.values.items()}
        yield from self._listing(
            "Derived values", {k: x for k, x in derived.items() if x is not None and x.op != "const"}
        )
        yield from self._listing("Definitions", model.definitions)
        if model.flows:
            yield style.heading("Flows")
            ends = (
                [self._text(x) if x is not None else "" for x in (f.source, f.target, f.rate)]
                for f in model.flows
            )
            yield style.flows(list(ends))
        yield from self._listing("Equations", model.equations, rates=True)
        yield from self._listing("Observed", model.observed)
        for number, event in enumerate(model.events, 1):
            yield style.heading(f"Event {number}")
            yield style.equations(
                [[style.name(k), self._text(x)] for k, x in (event.schedule | event.trigger).items()]
            )
            yield from self._listing(f"Event {number} sets", event.changes)

    def _row(self, name: str) -> list[str]:
        values, label, style = np.ravel(self._values[name]), self._model.label(name), self._style
        if values.min() == values.max() or len(values) <= _MOST_LISTED:
            shown = ", ".join(
                style.number(f"{x:.10g}") for x in values[: 1 if values.min() == values.max() else None]
            )
        else:
            low, high = (style.number(f"{x:.4g}") for x in (values.min(), values.max()))
            shown = style.words(f"{len(values):,} values from ") + low + style.words(" to ") + high
        return [style.name(self._model.shape(name).key), shown, label.unit, label.about]

    def _listing(self, title: str, entries: Mapping[str, Expr], *, rates: bool = False) -> Iterator[str]:
        model, style = self._model, self._style
        if entries:
            left, suffix = (
                style.rate if rates else style.name,
                model.suffix if title == "Derived values" else lambda _: "",
            )
            yield style.heading(title)
            yield style.equations(
                [
                    [left(model.shape(name).key + suffix(name)), self._text(x, name)]
                    for name, x in entries.items()
                ]
            )

    def _text(self, expr: Expr, own: str = "") -> str:
        """The expression with definitions by name, and positions by their labels."""
        (expr,) = substitute(
            [expr], {value: name for value, name in self._names.items() if name.value != own}
        )
        done: dict[Expr, Expr] = {}
        for node in walk([expr]):
            done[node] = self._shown(node, [done[arg] for arg in node.args])
        return self._style.formula(done[expr])

    def _shown(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op == "index":
            return symbol(name_of(node)) - 1
        if node.op == "element":
            name = name_of(node.args[0])
            shape = self._model.shape(name.removesuffix(AT_START))
            subscripts = ", ".join(map(_subscript, node.args[1:], shape.dimensions))
            return symbol(f"{shape.name}[{subscripts}]{name[len(shape.name) :]}")
        if node.op == "sum":
            return apply("sum", args[0], *(symbol(name_of(axis)) for axis in node.args[1:]))
        if is_position(node):
            return symbol(name_of(node.args[0]))
        if node.op in ("eq", "ne") and is_position(node.args[0]) and node.args[1].op == "const":
            dimension = self._model.indices.get(args[0].value)
            if dimension and node.args[1].value in range(1, dimension.size + 1):
                return apply(node.op, args[0], symbol(_subscript(node.args[1] - 1, dimension)))
        return apply(node.op, *args) if args else node


def _subscript(subscript: Expr, dimension: Dimension) -> str:
    axis, offset = split_subscript(subscript)
    if axis is not None:
        return name_of(axis) + f" {'+' if offset > 0 else '-'} {abs(offset)}" * (offset != 0)
    label = dimension.labels[offset]
    return str(offset + 1) if label == str(offset + 1) or "'" in label else f"'{label}'"


def _some(labels: tuple[str, ...]) -> str:
    return ", ".join(labels if len(labels) <= _MOST_LISTED else [*labels[:3], "...", labels[-1]])
