"""Print medians and intervals over the draws, differences from a baseline, or cost-effectiveness."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from sweep.cli.options import add_cost_arguments, add_select, read_select
from sweep.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "--of",
        nargs="+",
        action="extend",
        metavar="OUTPUT",
        help="such as final.D, outcome.cases or trajectory.I (default: the outcomes, or the final values)",
    )
    parser.add_argument(
        "--baseline", metavar="SCENARIO", help="give each scenario minus this one, draw by draw"
    )
    parser.add_argument(
        "--quantiles", nargs="+", metavar="LEVEL", help="from 0 to 1 (default: 0.025 0.5 0.975)"
    )
    add_select(parser)
    parser.add_argument(
        "-o", "--output", metavar="TABLE", help="also write a .csv, .tsv, .parquet or .nc file"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    add_cost_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from sweep.exporting import export

    is_economic = arguments.cost or arguments.burden or arguments.willingness
    table = _cost_effectiveness(arguments) if is_economic else _summary(arguments)
    if arguments.output:
        export(table, arguments.output, overwrite=arguments.overwrite)
        print(f"Wrote {arguments.output}")


def _cost_effectiveness(arguments: argparse.Namespace) -> xr.Dataset:
    from sweep.policy.economics import cost_effectiveness, describe_cost_effectiveness
    from sweep.result.cells import first_scenario
    from sweep.result.outputs import split_outside_brackets
    from sweep.result.selecting import opened_sweep

    if not (arguments.cost and arguments.burden):
        fix = "Give both, as in --cost outcome.cost --burden outcome.deaths."
        raise InputError("Cost-effectiveness needs a cost and a burden.", fix)
    if arguments.of or arguments.quantiles:
        fix = "Ask for --of and --quantiles in another command."
        raise InputError("Cost-effectiveness is a table of its own, of means.", fix)
    dataset = opened_sweep(arguments.store)
    prices = [price for text in arguments.willingness or () for price in split_outside_brackets(text)]
    table = cost_effectiveness(
        dataset,
        arguments.cost,
        arguments.burden,
        baseline=arguments.baseline or first_scenario(dataset),
        willingness=prices or None,  # type: ignore[arg-type]
        select=read_select(arguments.select),
    )
    print(describe_cost_effectiveness(table, with_acceptability=bool(prices)))
    return table if prices or str(arguments.output).endswith(".nc") else table.drop_dims("willingness")


def _summary(arguments: argparse.Namespace) -> xr.Dataset:
    from sweep.policy.report import describe_summary
    from sweep.policy.summarising import QUANTILES, read_levels, summarise
    from sweep.result.outputs import split_outside_brackets
    from sweep.result.selecting import opened_sweep
    from sweep.result.values import headline_outputs

    of = [name for text in arguments.of or () for name in split_outside_brackets(text)]
    levels = [level for text in arguments.quantiles or () for level in split_outside_brackets(text)]
    dataset = opened_sweep(arguments.store)
    summary = summarise(
        dataset,
        of or headline_outputs(dataset),
        quantiles=read_levels(levels or QUANTILES).tolist(),
        baseline=arguments.baseline,
        select=read_select(arguments.select),
    )
    print(describe_summary(summary))
    return summary
