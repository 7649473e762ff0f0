"""Global indices as text: the factors in order of their influence, and the notes."""

from __future__ import annotations

import textwrap

import numpy as np
import xarray as xr

from sweep.result.cells import cell_text, each_cell
from sweep.result.wording import aligned
from sweep.sensitivity.runs import is_over_time

_MOST_CELLS = 4  # in a short report
# For each method, its title and the indices shown. The first ranks the factors.
_SHOWN = {
    "sobol": ("Sobol indices", {"sobol_total": "total", "sobol_first": "first order"}),
    "prcc": ("PRCC", {"prcc": "PRCC"}),
    "morris": ("Morris indices", {"morris_mu_star": "mu*", "morris_sigma": "sigma"}),
}


def describe_indices(dataset: xr.Dataset, most: int | None = 8) -> str:
    """A table of up to `most` factors for each cell and output, or nothing for a result without indices."""
    if "indices_note" not in dataset:
        return ""
    settings = dataset["indices_note"].attrs
    title, shown = _SHOWN[settings["method"]]
    names = [name + part for name in shown for part in ("", "_low", "_high", "_converged")]
    names += [name for name in map(str, dataset) if name.startswith("sobol_chance")]
    indices = dataset[[*names, "indices_note", *["prcc_p_value"] * ("prcc" in shown)]].compute()
    lines = [f"{title}, with {100 * settings['confidence']:g}% bounds (? marks one that has not converged)"]
    dims = [str(dim) for dim in indices["indices_note"].dims if dim != "output"]
    cells = list(each_cell(indices, dims))
    for cell in cells[: _MOST_CELLS if most else None]:
        one = indices.isel(cell)
        lines += [cell_text(one, dims)] if dims else []
        for label in one["output"].values:
            lines += _section(str(label), one.sel(output=label), shown, most)
    if most and len(cells) > _MOST_CELLS:
        lines.append(f"and {len(cells) - _MOST_CELLS:,} more cells, which 'sweep indices' prints")
    return "\n".join(lines)


def _section(label: str, indices: xr.Dataset, shown: dict[str, str], most: int | None) -> list[str]:
    if "time" in indices.dims:
        indices = indices.isel(time=-1)
        label += f" at time {indices['time'].item():g}" * is_over_time(label)
    sizes = np.abs(indices[next(iter(shown))].values)
    order = np.argsort(-sizes, kind="stable")[: most if np.isfinite(sizes).any() else 0]
    headings = [f" {heading}" for heading in (*shown.values(), *["p"] * ("prcc" in shown))]
    rows = [_row(indices.isel(factor=position), shown) for position in order]
    lines = aligned([[label, *headings], *rows], indent="  ") if rows else [f"  {label}"]
    if 0 < len(order) < len(sizes):
        lines.append(f"    and {len(sizes) - len(order)} more")
    if "sobol_chance" in indices:
        share, low, high = (indices[f"sobol_chance{part}"].item() for part in ("", "_low", "_high"))
        lines.append(f"    of the mean; chance makes {share:.3f} [{low:.3f}, {high:.3f}] of a run's variance")
    return lines + textwrap.wrap(
        str(indices["indices_note"].item()), 100, initial_indent="    ", subsequent_indent="    "
    )


def _row(factor: xr.Dataset, shown: dict[str, str]) -> list[str]:
    cells = [f"  {factor['factor'].item()}"]
    for name in shown:
        style = " .3g" if name.startswith("morris") else " .3f"
        value, low, high = (format(factor[name + part].item(), style) for part in ("", "_low", "_high"))
        mark = " ?" * (not factor[f"{name}_converged"].item())
        cells.append(
            " NaN" if np.isnan(factor[name].item()) else f"{value} [{low.strip()}, {high.strip()}]{mark}"
        )
    return cells + [f" {factor['prcc_p_value'].item():.2g}"] if "prcc" in shown else cells
