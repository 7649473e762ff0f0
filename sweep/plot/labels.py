"""What the axes say: names with their meanings and units."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from sweep.plot.style import plain, tied
from sweep.result.blocks import typed_name

R0 = "R\u2080"
_LABEL_WIDTH = 46
_CHARACTERS_PER_INCH = 12.5


def facts(dataset: xr.Dataset) -> Mapping[str, Any]:
    """The model's names, values, infected states and time unit, which a study leaves in its result."""
    return dataset.attrs.get("labels", {})


def name_label(dataset: xr.Dataset, name: str, prefix: str = "", width: int = _LABEL_WIDTH) -> str:
    """Such as "beta: transmission rate (1/day)", for a parameter, a state or an observed name."""
    described = facts(dataset).get("names", {}).get(name, {})
    meaning = (
        f": {textwrap.shorten(described['long_name'], 80, placeholder='...')}"
        if "long_name" in described
        else ""
    )
    return plain(f"{prefix}{name}{meaning}{_bracketed(described.get('units'))}", width)


def shared_unit_label(dataset: xr.Dataset, names: Iterable[str]) -> str:
    units = {facts(dataset).get("names", {}).get(name, {}).get("units") for name in names}
    return plain(f"value{_bracketed(units.pop() if len(units) == 1 else None)}")


def time_label(dataset: xr.Dataset, words: str = "time") -> str:
    return plain(f"{words}{_bracketed(facts(dataset).get('time_unit'))}", _LABEL_WIDTH)


def quantity_label(dataset: xr.Dataset, of: str) -> str:
    variable, _, name = of.partition(".")
    if variable in ("final", "peak", "equilibrium", "trajectory"):
        return name_label(dataset, name, "" if variable == "trajectory" else f"{variable} ")
    if variable == "peak_time":
        return time_label(dataset, f"time of the peak of {name}")
    if variable == "elasticity":
        return plain(f"elasticity of {R0} to {name}", _LABEL_WIDTH)
    if variable == "threshold" and (solved := dataset.attrs.get("study", {}).get("threshold", {})):
        names = [solved["parameter"]] if isinstance(solved["parameter"], str) else solved["parameter"]
        if len(names) == 1:
            return name_label(dataset, names[0], f"{R0} = 1 at ")
    if variable == "R0":
        return f"basic reproduction number {R0}"
    attrs = dataset[variable].attrs
    return plain(f"{attrs.get('long_name', variable)}{_bracketed(name)}", _LABEL_WIDTH)


def is_log(dataset: xr.Dataset, name: str) -> bool:
    return dataset[name].attrs.get("scale") == "log"


def label_varied(ax: Axes, dataset: xr.Dataset, x: str, y: str | None = None) -> None:
    """Labels the axes of varied names, on a log scale where the study used one. Call it after drawing."""
    for axis, set_scale, name in ((ax.xaxis, ax.set_xscale, x), (ax.yaxis, ax.set_yscale, y)):
        if name is None:
            continue
        prefix = "initial " if typed_name(dataset, name) in facts(dataset).get("states", ()) else ""
        axis.set_label_text(name_label(dataset, typed_name(dataset, name), prefix, room_along(ax, axis)))
        if is_log(dataset, name):
            set_scale("log")
            tidy_log_ticks(axis, *axis.get_data_interval())
        else:
            axis.set_major_locator(MaxNLocator(6, steps=(1, 2, 2.5, 5, 10)))
            axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))  # an offset would meet the legend


def tidy_log_ticks(axis: Any, low: float, high: float) -> None:
    """Over few decades, matplotlib labels one tick, or so many that they collide."""
    if low > 0 and high / low < 80:
        steps = (1, 2, 5) if high / low > 6 else (1, 1.5, 2, 3, 4, 6, 8)
        axis.set_major_locator(LogLocator(subs=steps) if high / low > 3 else MaxNLocator(5))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def values_text(dataset: xr.Dataset, names: Iterable[str]) -> str:
    """Such as "sigma = 0.2, phi = 0.01", for coordinates that have one value here."""
    return ", ".join(tied(f"{typed_name(dataset, name)} = {float(dataset[name]):.4g}") for name in names)


def slice_text(dataset: xr.Dataset) -> str:
    """The values at which the dimensions that a figure does not show were cut."""
    names = (*dataset.attrs.get("varied", ()), "time", "branch")
    return values_text(dataset, [name for name in names if name in dataset.coords and not dataset[name].ndim])


def room_along(ax: Axes, axis: Any) -> int:
    """The characters that fit along an axis, less what a legend beside it may take."""
    dots = 0.8 * ax.bbox.width if axis is ax.xaxis else ax.bbox.height
    return max(20, int(_CHARACTERS_PER_INCH * dots / ax.figure.dpi))


def _bracketed(text: str | None) -> str:
    return f" ({tied(text)})" if text and text != "1" else ""
