"""`sweep.cost_effectiveness`: what each scenario costs for each unit of burden that it averts.

This is incremental cost-effectiveness analysis. The scenarios that no other, and no mixture of two others,
beats on both counts form the frontier: the lower convex hull of mean cost against mean burden averted. An
ICER is the slope of one of its edges. An acceptability curve (van Hout and others, 1994) is the share of the
draws in which a scenario has the greatest net benefit, for each price of a unit of burden.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, SweepWarning
from sweep.policy.draws import Draws
from sweep.policy.summarising import left_out
from sweep.result.cells import (
    baseline_of,
    cell_dims,
    cell_names,
    cell_text,
    draw_dims,
    each_cell,
    scenario_name,
)
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName
from sweep.result.replicates import replicate_dim, with_means
from sweep.result.selecting import Result, Select, narrowed, opened_sweep
from sweep.result.values import numeric, output_dims
from sweep.result.wording import aligned, percent, rounded
from sweep.text.numbers import number
from sweep_kernels import Floats

_PRICES = 101  # values of the willingness to pay, unless they are given
_ROUGH = 0.01  # an ICER is in doubt if the integration may have moved it by more than this fraction
_ROUND_OFF = 1e-12

_ABOUT = {
    "cost": "mean cost",
    "extra_cost": "mean cost, less that of the baseline",
    "averted": "mean burden of the baseline, less that of the scenario",
    "acer": "average cost-effectiveness ratio: extra cost for each unit averted",
    "icer": "incremental cost-effectiveness ratio, against the comparator",
    "comparator": "the next cheaper scenario that is not dominated",
    "dominated": "whether another scenario, or a mixture of two, is better",
    "dominance": "none, strict or extended",
    "icer_standard_error": "standard error of the ICER, for independent draws",
    "icer_integration_error": "estimated error of the ICER that is due to the integration",
    "doubtful": "whether the integration's error could change the dominance, or the ICER by 1%",
    "draws": "draws that were used",
    "flagged": "draws that were left out as flagged in some scenario",
    "undefined": "draws that were left out as NaN or infinite in some scenario",
    "acceptability": "share of the draws in which the scenario has the greatest net benefit",
}


def cost_effectiveness(
    result: Result,
    cost: str,
    burden: str,
    *,
    baseline: str,
    willingness: Sequence[float] | None = None,
    select: Select = None,
) -> xr.Dataset:
    """The `cost`, burden `averted`, `acer`, `icer` and whether it is `dominated`, for each scenario.

    Args:
        result: A store or dataset of a study that lists scenarios.
        cost: An output with one number for each point, such as "outcome.cost".
        burden: Another, of which less is better, such as "outcome.deaths".
        baseline: The scenario that `averted` and `acer` are counted from.
        willingness: What one would pay to avert a unit of burden: the values at which `acceptability` is
            given. By default they run from 0 to about twice the largest ICER.
        select: The scenarios, crossed values or draws to keep.

    Ratios are of means over the draws. A draw that is flagged or has no value in one scenario is left out of
    all, with a warning. Each combination of crossed values has a table of its own.
    """
    pairs = PairedDraws(result, cost, burden, baseline, select)
    given = None if willingness is None else _read_prices(willingness)
    cells = list(each_cell(pairs.dataset, pairs.crossed))
    tables = [_table(pairs, cell) for cell in cells]
    prices = _usual_prices(tables) if given is None else given
    for cell, table in zip(cells, tables, strict=True):
        table |= _over_draws(pairs, cell, table, prices)
    found = _as_dataset(pairs, tables, prices)
    for sentence in [*left_out(found), *_doubts(found)]:
        warnings.warn(sentence, SweepWarning, stacklevel=2)
    return found


class Piece(NamedTuple):
    """Some of the draws that every scenario can use. Arrays are (cost or burden, scenario, draw)."""

    values: Floats
    errors: Floats  # of the integration
    flagged: int  # draws that were left out
    undefined: int


class PairedDraws:
    """The cost and the burden of all scenarios together, draw by draw."""

    def __init__(self, result: Result, cost: str, burden: str, baseline: str, select: Select) -> None:
        whole = opened_sweep(result)
        baseline_of(whole, baseline)
        self.dataset, self.dim = narrowed(whole, select), scenario_name(whole)
        self.scenarios: list[str] = np.atleast_1d(self.dataset[self.dim].values).tolist()
        if baseline not in self.scenarios or len(self.scenarios) < 2:
            cause = f"Cost-effectiveness compares the baseline, '{baseline}', with other scenarios."
            raise InputError(cause, "Select it and at least one more.", Place(key="select"))
        self.baseline = self.scenarios.index(baseline)
        self.crossed = [dim for dim in cell_dims(self.dataset) if dim != self.dim]
        self.outputs = [self._output(cost, "cost"), self._output(burden, "burden")]
        # A point's replicates are not independent draws, and a choice is judged by what it gives on average.
        if replicate_dim(self.dataset) and len(draw_dims(self.dataset)) > 1:
            self.dataset = with_means(self.dataset, self.outputs)

    def _output(self, text: str, key: str) -> OutputName:
        place = Place(key=key)
        output = numeric(Contents.of(self.dataset).output(text, place), place)
        if dims := output_dims(output):
            fix = 'Name one number for each point, such as an outcome that is a total: "outcome.cost".'
            raise InputError(f"'{output}' has a value for each {dims[0]}.", fix, place)
        return output

    def pieces(self, cell: dict[str, int]) -> Iterator[Piece]:
        """Every draw at one combination of the crossed values."""
        batch = {self.dim: slice(0, len(self.scenarios))}
        batch |= {dim: slice(at, at + 1) for dim, at in cell.items()}
        readers = [Draws(self.dataset, output, None, ()).pieces(batch) for output in self.outputs]
        for blocks in zip(*readers, strict=True):
            values = np.array([block.values for block in blocks])
            errors = np.array([np.broadcast_to(block.errors, block.values.shape) for block in blocks])
            selected = blocks[0].selected.all(axis=0)
            flagged = np.any([block.flagged for block in blocks], axis=(0, 1)) & selected
            usable = np.isfinite(values).all(axis=(0, 1))
            undefined = selected & ~flagged & ~usable
            yield Piece(values[..., usable], errors[..., usable], int(flagged.sum()), int(undefined.sum()))


def comparators(costs: Floats, burdens: Floats) -> NDArray[np.intp]:
    """For each scenario on the frontier, the next cheaper one on it, or itself. -1 if it is dominated."""
    hull: list[int] = []
    for new in np.lexsort((burdens, costs)).tolist():
        if hull and burdens[new] >= burdens[hull[-1]]:
            continue
        while len(hull) > 1 and _ratio(costs, burdens, hull[-1], hull[-2]) > (1 + _ROUND_OFF) * _ratio(
            costs, burdens, new, hull[-1]
        ):
            hull.pop()
        hull.append(new)
    found = np.full(len(costs), -1)
    for cheaper, own in zip([hull[0], *hull], hull, strict=False):
        found[(costs == costs[own]) & (burdens == burdens[own])] = cheaper  # with any that equal it
    return found


def _ratio(costs: Floats, burdens: Floats, own: Any, other: Any) -> Any:
    """The extra cost for each unit averted. NaN where none is."""
    averted = burdens[other] - burdens[own]
    return (costs[own] - costs[other]) / np.where(averted == 0, np.nan, averted)


def _table(pairs: PairedDraws, cell: dict[str, int]) -> dict[str, Any]:
    """All that follows from the means."""
    own, counts = np.arange(len(pairs.scenarios)), np.zeros(3, np.int64)
    sums = np.zeros((2, 2, len(own)))
    for piece in pairs.pieces(cell):
        sums += [piece.values.sum(axis=-1), piece.errors.sum(axis=-1)]
        counts += [piece.values.shape[-1], piece.flagged, piece.undefined]
    if not counts[0]:
        where = cell_text(pairs.dataset.isel(cell), list(cell))
        raise InputError(
            f"No draw has a cost and a burden in every scenario{f' at {where}' * bool(where)}: "
            f"{counts[1]:,} are flagged, and {counts[2]:,} have no finite value.",
            "See which scenarios with `sweep summarise`, and select the others.",
        )
    means, errors = sums / counts[0]
    costs, burdens = means
    cheaper = comparators(costs, burdens)
    other = np.where(cheaper < 0, own, cheaper)
    icer = _ratio(costs, burdens, own, other)
    both = errors + errors[:, other]
    with np.errstate(all="ignore"):
        icer_error = (both[0] + icer * both[1]) / (burdens[other] - burdens)
    gaps = means[:, :, None] - means[:, None, :]
    is_beaten = ((gaps >= 0).all(axis=0) & (gaps > 0).any(axis=0)).any(axis=1)
    return {
        "cost": costs,
        "extra_cost": costs - costs[pairs.baseline],
        "averted": burdens[pairs.baseline] - burdens,
        "acer": _ratio(costs, burdens, own, pairs.baseline),
        "icer": icer,
        "comparator": np.where(np.isnan(icer), "", np.array(pairs.scenarios)[other]).astype(object),
        "dominated": cheaper < 0,
        "dominance": np.where(is_beaten, "strict", np.where(cheaper < 0, "extended", "none")).astype(object),
        "icer_integration_error": icer_error,
        "doubtful": _may_change_sides(means, np.nan_to_num(errors)) | (icer_error > _ROUGH * icer),
        **dict(zip(("draws", "flagged", "undefined"), counts[:, None] + 0 * own, strict=True)),
    }


def _may_change_sides(means: Floats, errors: Floats) -> NDArray[np.bool_]:
    """Which scenarios are on the frontier if every error favours them, and off it if none does."""
    signs = 2 * np.eye(means.shape[1]) - 1
    return np.array(
        [
            comparators(*(means - sign * errors))[own] >= 0 > comparators(*(means + sign * errors))[own]
            for own, sign in enumerate(signs)
        ]
    )


def _over_draws(
    pairs: PairedDraws, cell: dict[str, int], table: dict[str, Any], prices: Floats
) -> dict[str, Any]:
    """The acceptability, and the standard error of each ICER by the delta method."""
    count, own = int(table["draws"][0]), np.arange(len(pairs.scenarios))
    other = np.array([pairs.scenarios.index(x) if x else at for at, x in enumerate(table["comparator"])])
    wins, squares = np.zeros((len(own), len(prices))), np.zeros(len(own))
    for piece in pairs.pieces(cell):
        costs, burdens = piece.values
        # At a price of its ICER, a scenario's net benefit over its comparator has a mean of 0.
        benefits = table["icer"][:, None] * (burdens[other] - burdens) - (costs - costs[other])
        squares += np.square(benefits).sum(axis=1)
        for at, price in enumerate(prices):
            losses = costs + price * burdens
            is_best = losses == losses.min(axis=0)
            wins[:, at] += is_best @ (1 / is_best.sum(axis=0))
    # The runs of one Saltelli or Morris group are far from independent, so a group counts as one draw.
    independent = min(count, metadata(pairs.dataset).design.get("n") or count)
    with np.errstate(all="ignore"):
        error = np.sqrt(squares / (count - 1) / independent) / (table["averted"] - table["averted"][other])
    return {"acceptability": wins / count, "icer_standard_error": error if count > 1 else np.nan * error}


def _read_prices(willingness: Any) -> Floats:
    place = Place(key="willingness")
    prices = np.unique([number(value, place) for value in np.ravel(willingness).tolist()])
    if not len(prices) or prices[0] < 0 or not np.isfinite(prices).all():
        fix = (
            "List what one might pay to avert a unit of the burden: numbers from 0, such as 0, 500 and 2000."
        )
        raise InputError("These are not amounts that one is willing to pay.", fix, place)
    return prices


def _usual_prices(tables: Sequence[dict[str, Any]]) -> Floats:
    """From 0 to a round number beyond the ICERs; if one scenario beats all others, beyond the ACERs."""
    ratios = [np.abs([table[name] for table in tables]) for name in ("icer", "acer")]
    top = 2 * next((x[x > 0].max() for x in ratios if (x > 0).any()), 0.5)
    power = math.floor(math.log10(top))
    return np.array([float(f"{math.ceil(top / 10.0**power) * at}e{power - 2}") for at in range(_PRICES)])


def _as_dataset(pairs: PairedDraws, tables: Sequence[dict[str, Any]], prices: Floats) -> xr.Dataset:
    dataset, dims = pairs.dataset, (*pairs.crossed, pairs.dim, "willingness")
    shape, variables = [dataset.sizes[dim] for dim in pairs.crossed], {}
    for name, about in _ABOUT.items():
        values = np.array([table[name] for table in tables])
        values = values.reshape((*shape, *values.shape[1:]))
        variables[name] = xr.Variable(dims[: values.ndim], values, {"long_name": about})
    coords: dict[str, Any] = {name: dataset.variables[name].compute() for name in cell_names(dataset)}
    attrs = dict(zip(("cost", "burden"), map(str, pairs.outputs), strict=True))
    attrs["baseline"] = pairs.scenarios[pairs.baseline]
    return xr.Dataset(variables, coords | {"willingness": prices}, attrs).transpose(pairs.dim, ...)


def _doubts(found: xr.Dataset) -> list[str]:
    scenario, *crossed = found["doubtful"].dims
    names = ", ".join(found[scenario].values[found["doubtful"].any(crossed).values])
    sentence = f"The integration's error could change the dominance, or the ICER by over 1%, of: {names}."
    return [f"{sentence} Lower the tolerance, unless these scenarios are the same."] * bool(names)


def describe_cost_effectiveness(found: xr.Dataset, *, with_acceptability: bool = False) -> str:
    """A table in order of cost for each combination of crossed values. Acceptability adds columns."""
    scenario, *crossed = map(str, found["cost"].dims)
    draws, prices = int(found["draws"].max()), found["willingness"].values if with_acceptability else ()
    lines = ["Cost is {cost}. Averted is {burden}, against {baseline}.".format(**found.attrs)]
    lines[0] += " Both are means over the draws; +- is a standard error." * (draws > 1)
    for cell in each_cell(found, crossed):
        table = found.isel(cell).sortby("cost")
        where = cell_text(table, [str(name) for name in table.coords if not table[name].ndim])
        heading = [where, "cost", "averted", "ACER", "ICER", *(f"best at {price:g}" for price in prices)]
        rows = [_row(table.isel({scenario: at}), scenario) for at in range(table.sizes[scenario])]
        lines += aligned([heading, *(row[: len(heading)] for row in rows)])
    if found["doubtful"].any():
        lines.append("? marks what the integration's error could change: lower the tolerance.")
    return "\n".join(lines)


def _row(one: xr.Dataset, scenario: str) -> list[str]:
    def text(name: str, digits: int) -> str:
        return rounded(float(f"{float(one[name]):.{digits}g}"), 0).replace("NaN", "")

    standing = {"strict": "dominated", "extended": "dominated by extension", "none": "cheapest"}
    icer = standing[one["dominance"].item()]
    if comparator := one["comparator"].item():
        spread = text("icer_standard_error", 2)
        icer = text("icer", 4) + f" +- {spread}" * bool(spread) + f" against {comparator}"
    return [
        f"  {one[scenario].item()}",
        text("cost", 6),
        text("averted", 6),
        text("acer", 4),
        icer + " ?" * bool(one["doubtful"]),
        *map(percent, one["acceptability"].values),
    ]
