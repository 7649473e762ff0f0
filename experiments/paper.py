"""What the scripts share: loading study files, comparing with a paper, and saving figures."""

import textwrap
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

import sweep

SMALL_GRID, SMALL_ATTRACTORS, SMALL_SAMPLE = 60, 12, 256


class Paper:
    def __init__(self, folder: Path, output: Path, *, small: bool) -> None:
        self.folder = folder
        self.output = output
        self.small = small
        self.verdicts: list[str] = []
        output.mkdir(parents=True, exist_ok=True)

    def study(self, name: str, **changes: Any) -> sweep.Study:
        """A study file of this paper, with some of its keys replaced."""
        settings = tomllib.loads((self.folder / f"{name}.toml").read_text(encoding="utf-8")) | changes
        if (own := self.folder / settings["model"]).is_file():
            settings["model"] = own
        if self.small:
            for entry in settings.get("vary", {}).values():
                if isinstance(entry, dict) and "points" in entry:
                    entry["points"] = (
                        SMALL_ATTRACTORS if "attractor" in settings.get("record", ()) else SMALL_GRID
                    )
            if "design" in settings:
                settings["design"]["n"] = SMALL_SAMPLE
        return sweep.Study(**settings)

    def run(self, name: str, **changes: Any) -> xr.Dataset:
        return self.study(name, **changes).run()

    def scenarios(self, name: str, scenarios: Iterable[str]) -> dict[str, xr.Dataset]:
        return {scenario: self.run(name, scenario=scenario) for scenario in scenarios}

    def compare(self, ours: Mapping[str, Mapping[str, float]]) -> None:
        """Prints published.csv beside our values, which are given by scenario and quantity."""
        table = pd.read_csv(self.folder / "published.csv").fillna("")
        table["ours"] = [ours[row.scenario][row.quantity] for row in table.itertuples()]
        agrees, explained = (
            abs(table["ours"] - table["printed"]) <= table["tolerance"],
            table["misprint"] != "",
        )
        table["verdict"] = np.where(
            agrees == explained, "UNEXPECTED", np.where(agrees, "reproduced", "misprint")
        )
        table.to_csv(self.output / "comparison.csv", index=False)
        self.verdicts += list(table["verdict"])
        self.heading("The paper's numbers and ours. For a formula, its value stands as printed.")
        line = "  {:<17}{:<27}{:<9}{:>18}{:>18}  {}".format
        print(line("scenario", "quantity", "kind", "printed", "ours", "verdict"))
        for row in table.itertuples():
            print(
                line(
                    row.scenario,
                    row.quantity,
                    row.kind,
                    f"{row.printed:.10g}",
                    f"{row.ours:.10g}",
                    row.verdict,
                )
            )
            if row.misprint:
                print(textwrap.fill(row.misprint, 104, initial_indent=" " * 6, subsequent_indent=" " * 6))

    def heading(self, words: str) -> None:
        print(f"\n{textwrap.fill(words, 104)}")

    def table(self, title: str, rows: Iterable[Mapping[str, Any]]) -> None:
        self.heading(title)
        text = pd.DataFrame(rows).to_string(index=False, float_format="{:.7g}".format, na_rep="")
        print(textwrap.indent(text, "  "))

    def special_points(self, title: str, branches: xr.Dataset) -> None:
        (varied,) = branches.attrs["varied"]
        columns = {"kind": "kind", varied: "value", "R0": "R0", "direction": "direction"}
        self.table(
            title,
            pd.DataFrame({key: branches[f"special_{name}"].values for key, name in columns.items()}).to_dict(
                "records"
            ),
        )

    def shares(self, title: str, result: xr.Dataset, of: str = "stability") -> None:
        names, counts = np.unique(meanings(result[of]), return_counts=True)
        rows = zip(names, counts, counts / counts.sum(), strict=True)
        self.table(title, [{"class": name, "points": count, "share": share} for name, count, share in rows])

    def map(self, subject: str, ax: Any, **changes: Any) -> None:
        """Runs map.toml, and draws its classes under its continued curves."""
        study = self.study("map", **changes)
        classes = study.run()
        self.shares(f"Past the paper: {subject}", classes)
        sweep.plot.stability_map(classes, curves=study.branch(), ax=ax)

    @contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
        """Axes to draw on, which are then saved."""
        size = (7, 4.4) if rows == columns == 1 else (7 if columns == 1 else 5.6 * columns, 3.4 * rows)
        figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
        yield axes if rows == columns == 1 else axes.ravel()
        figure.savefig(self.output / f"{name}.png", dpi=150)
        pyplot.close(figure)


def meanings(codes: xr.DataArray) -> Any:
    return np.array(codes.attrs["flag_meanings"].split())[codes.values]


def equilibrium(point: xr.Dataset, kind: str) -> xr.Dataset:
    """At one point, the equilibrium of this kind that has the most infection."""
    return point.isel(branch=np.flatnonzero(meanings(point["equilibrium_kind"]) == kind)[-1])


def quantities(point: xr.Dataset) -> dict[str, float]:
    """What was recorded at one point, under the names that published.csv uses."""
    found = {"R0": point["R0"].item()}
    if "elasticity" in point:
        found |= point["elasticity"].to_series().add_prefix("elasticity.").to_dict()
    for kind, prefix in (("disease_free", "dfe"), ("endemic", "endemic")):
        if kind in meanings(point["equilibrium_kind"]):
            state = equilibrium(point, kind)
            found |= state["equilibrium"].to_series().add_prefix(f"{prefix}.").to_dict()
            for mode, value in enumerate(state["eigenvalue"].values):
                found[f"{prefix}.eigenvalue.{mode}.real"] = value.real
                found[f"{prefix}.eigenvalue.{mode}.imag"] = abs(value.imag)
    return found


def equilibria(point: xr.Dataset, **labels: Any) -> list[dict[str, Any]]:
    """A row for each equilibrium at one point."""
    kinds, types = meanings(point["equilibrium_kind"]), meanings(point["equilibrium_type"])
    levels = point["equilibrium"].sel(state="I").values
    rows = zip(kinds, types, levels, point["growth_rate"].values, strict=True)
    return [
        {
            **labels,
            "R0": point["R0"].item(),
            "equilibrium": kind,
            "type": shape,
            "I": level,
            "growth rate": growth,
        }
        for kind, shape, level, growth in rows
        if kind != "none"
    ]
