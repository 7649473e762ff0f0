"""What the axes say: names with their meanings and units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from sweep.plot.style import plain
from sweep.study.blocks import typed_name

R0 = "R\u2080"
_LABEL_WIDTH = 46


def facts(dataset: xr.Dataset) -> Mapping[str, Any]:
    """The model's names, values, infected states and time unit, which a study leaves in its result."""
    return dataset.attrs.get("labels", {})


def name_label(dataset: xr.Dataset, name: str, prefix: str = "", width: int = _LABEL_WIDTH) -> str:
    """Such as "beta: transmission rate (1/day)", for a parameter, a state or an observed name."""
    described = facts(dataset).get("names", {}).get(name, {})
    meaning = f": {described['long_name']}" if "long_name" in described else ""
    return plain(f"{prefix}{name}{meaning}{_bracketed(described.get('units'))}", width)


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
        axis.set_label_text(
            name_label(dataset, typed_name(dataset, name), prefix, 56 if axis is ax.xaxis else 46)
        )
        if is_log(dataset, name):
            set_scale("log")
            tidy_log_ticks(axis, *axis.get_data_interval())
        else:
            axis.set_major_locator(MaxNLocator(5, steps=(1, 2, 2.5, 5, 10)))
            axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))  # an offset would meet the legend


def tidy_log_ticks(axis: Any, low: float, high: float) -> None:
    """Over few decades, matplotlib labels one tick, or so many that they collide."""
    if low > 0 and high / low < 200:
        steps = (1, 2, 5) if high / low > 6 else (1, 1.5, 2, 3, 4, 6, 8)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def values_text(dataset: xr.Dataset, names: Iterable[str]) -> str:
    """Such as "sigma = 0.2, phi = 0.01", for coordinates that have one value here."""
    return ", ".join(f"{typed_name(dataset, name)} = {float(dataset[name]):.4g}" for name in names)


def slice_text(dataset: xr.Dataset) -> str:
    """The values at which the dimensions that a figure does not show were cut."""
    cut = [str(name) for name, coordinate in dataset.coords.items() if coordinate.ndim == 0]
    return values_text(dataset, [name for name in cut if dataset[name].dtype.kind in "fiu"])


def _bracketed(text: str | None) -> str:
    return f" ({text})" if text and text != "1" else ""
