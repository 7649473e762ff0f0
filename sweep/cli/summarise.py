"""Print medians and intervals over the draws, by scenario or as differences from a baseline."""

from __future__ import annotations

import argparse

from sweep.cli.options import add_select, read_select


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


def execute(arguments: argparse.Namespace) -> None:
    from sweep.exporting import export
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
    if arguments.output:
        export(summary, arguments.output, overwrite=arguments.overwrite)
        print(f"Wrote {arguments.output}")
