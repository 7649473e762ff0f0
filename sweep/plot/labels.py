"""What the axes say: names with their meanings and units."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from sweep.plot.style import in_words, joined, plain, symbol_text, tied
from sweep.records.registry import quantities
from sweep.result.blocks import typed_name
from sweep.result.cells import scenario_name
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName, split_output

R0 = "R\u2080"
_LABEL_WIDTH = 46
_CHARACTERS_PER_INCH = 12.5
_LETTERS = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in map(chr, range(0x3B1, 0x3CA))
}
_LETTERS |= {name.capitalize(): letter.upper() for name, letter in _LETTERS.items()}
_NAME = re.compile(rf"({'|'.join(_LETTERS)})(?:_?(\d+))?((?:_|\[).*)?")
_SUBSCRIPTS = {ord(str(digit)): 0x2080 + digit for digit in range(10)}


def name_label(dataset: xr.Dataset, name: str, prefix: str = "", width: int = _LABEL_WIDTH) -> str:
    """Such as "β: transmission rate (1/day)", for a parameter, a state or an observed name."""
    about = textwrap.shorten(metadata(dataset).facts.about(name), 80, placeholder="...")
    meaning = f": {about}" * bool(about)
    return plain(
        f"{prefix}{typeset(name, dataset)}{meaning}{_bracketed(metadata(dataset).facts.unit(name))}", width
    )


def shared_unit_label(dataset: xr.Dataset, names: Iterable[str]) -> str:
    units = set(map(metadata(dataset).facts.unit, names))
    return plain(f"value{_bracketed(units.pop() if len(units) == 1 else None)}")


def time_label(dataset: xr.Dataset, words: str = "time") -> str:
    return plain(f"{words}{_bracketed(metadata(dataset).facts.time_unit)}", _LABEL_WIDTH)


def quantity_label(dataset: xr.Dataset, of: str) -> str:
    """The label of an axis that shows the output `of`, which the result need not hold."""
    variable, rest = split_output(of)
    if variable in dataset.data_vars and "status" in dataset:
        return output_label(dataset, Contents.of(dataset).output(of))
    return output_label(dataset, OutputName(quantities()[variable], variable), name=rest)


def output_label(dataset: xr.Dataset, output: OutputName, width: int = _LABEL_WIDTH, name: str = "") -> str:
    """An output in words, with its unit. `name` stands in for its label, as an array's does."""
    quantity, name = output.quantity, name or "".join(output.labels[-1:])
    attrs = dataset[output.variable].attrs if output.variable in dataset else {}
    if "statistic" in attrs:  # of a stochastic result's replicates
        return f"{attrs['statistic']} {output_label(dataset.drop_vars(output.variable), output, width, name)}"
    if output.code is not None:
        return plain(f"share that is {in_words(name)}", width)
    if "{}" not in quantity.label:
        words = (quantity.label or quantity.about).replace("R0", R0) + _bracketed(name)
        first, space, rest = words.partition(" ")
        return plain(f"{typeset(first, dataset)}{space}{rest}{_bracketed(attrs.get('units'))}", width)
    before, _, after = quantity.label.partition("{}")
    if quantity.unit_of == "label" and not after:
        return name_label(dataset, name, before, width)
    facts, own = metadata(dataset).facts, f"{quantity.name}.{name}"  # an outcome is described under this
    unit = {"label": facts.unit(name), "time": facts.time_unit}.get(quantity.unit_of) or facts.unit(own)
    meaning = f": {textwrap.shorten(facts.about(own), 80, placeholder='...')}" * bool(facts.about(own))
    name = typeset(name, dataset, quantity.name)
    return plain(
        f"{before}{name}{after}{meaning}{_bracketed(unit or attrs.get('units'))}",
        width,
    )


def minus(label: str, baseline: str | None) -> str:
    """The label of an axis of differences from a baseline."""
    return label if baseline is None else f"{label}\n(change from {plain(baseline)})"


def is_log(dataset: xr.Dataset, name: str) -> bool:
    return dataset[name].attrs.get("scale") == "log"


def label_varied(ax: Axes, dataset: xr.Dataset, x: str, y: str | None = None) -> None:
    """Labels the axes of varied names, on a log scale where the study used one. Call it after drawing."""
    for axis, set_scale, name in ((ax.xaxis, ax.set_xscale, x), (ax.yaxis, ax.set_yscale, y)):
        if name is None:
            continue
        prefix = "initial " if typed_name(dataset, name) in metadata(dataset).facts.states else ""
        axis.set_label_text(name_label(dataset, typed_name(dataset, name), prefix, room_along(ax, axis)))
        if is_log(dataset, name):
            set_scale("log")
            tidy_log_ticks(axis, *axis.get_data_interval())
        else:
            axis.set_major_locator(MaxNLocator(6, steps=(1, 2, 2.5, 5, 10)))
            axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))  # an offset would meet the legend


def tidy_log_ticks(axis: Any, low: float, high: float) -> None:
    """Spaces the ticks of a short log axis, where matplotlib labels one, or so many that they collide."""
    if low > 0 and high / low < 80:
        steps = (1, 2, 5) if high / low > 6 else (1, 1.5, 2, 3, 4, 6, 8)
        axis.set_major_locator(LogLocator(subs=steps) if high / low > 3 else MaxNLocator(5))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def values_text(dataset: xr.Dataset, names: Iterable[str]) -> str:
    """Such as "schools, phi = 0.01", for coordinates that have one value here."""
    values = {name: dataset[name].values.item() for name in names}
    return ", ".join(
        value
        if isinstance(value, str)
        else tied(f"{typeset(typed_name(dataset, name), dataset)} = {value:.4g}")
        for name, value in values.items()
    )


def slice_text(dataset: xr.Dataset) -> str:
    """The values at which the dimensions that a figure does not show were cut."""
    names = dict.fromkeys((scenario_name(dataset), *metadata(dataset).varied, "time", "branch"))
    cut = values_text(dataset, [name for name in names if name in dataset.coords and not dataset[name].ndim])
    return joined(cut, dataset.attrs.get("averaged", ""))


def room_along(ax: Axes, axis: Any) -> int:
    """The characters that fit along an axis, less what a legend beside it may take."""
    dots = 0.8 * ax.bbox.width if axis is ax.xaxis else ax.bbox.height
    return max(20, int(_CHARACTERS_PER_INCH * dots / ax.figure.dpi))


def _bracketed(text: str | None) -> str:
    return f" ({tied(text)})" if text and text != "1" else ""


def typeset(name: str, dataset: xr.Dataset | None = None, variable: str = "") -> str:
    """The name's `symbol` in the dataset's model, where an outcome's is under its `variable`.

    Otherwise it has a Greek letter in place of its spelling, and its number as a subscript: alpha1 as α₁.
    That is Unicode and never mathtext, so a name stays text.
    """
    if dataset is not None:
        facts = metadata(dataset).facts
        if symbol := facts.symbol(f"{variable}.{name}" if variable == "outcome" else name):
            return symbol_text(symbol) + "".join(name.partition("[")[1:])
    if not (match := _NAME.fullmatch(name)):
        return name
    letter, number, rest = match.groups("")
    return _LETTERS[letter] + number.translate(_SUBSCRIPTS) + rest
