"""Searches for points that are wrongly trusted, in families of hard models and in the catalogue's.

`auto` runs every point at the default tolerance. Besides, each method runs every point once, at one of six
tolerances. With --large, each family is copied into strata, and so runs on the kernels of large models. The
search also counts the points that are flagged though right. `event_trust` does the same for outcomes and
events. The families' reference needs a C compiler, and is kept under out/benchmarks.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sweep
from benchmarks.attacks import catalogue
from benchmarks.attacks.families import STRATA, Family, families
from benchmarks.attacks.reference import Truth, truth
from benchmarks.harness import RESULTS, report
from sweep.dynamics.integration.settings import METHODS
from sweep.records.stage import Status

_DEFAULT_TOLERANCE = 1e-4
_TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# Away from the default settings, so that hopeless points take little time
_MAX_STEPS, _MAX_STEPS_IF_FIXED = 20_000, 4000


@dataclass(frozen=True)
class Trial:
    """Some of a family's points under one setting of the solver."""

    solver: dict[str, Any]
    points: NDArray[np.intp]
    trusted: NDArray[np.bool_]
    errors: NDArray[np.float64]  # in tolerances; 0 where a point is flagged or has no reference
    false_alarms: NDArray[np.bool_]  # where a point is called inaccurate, though it is within the tolerance


def trial(
    family: Family, table: dict[str, Any], known: Truth, points: NDArray[np.intp], large: bool, **solver: Any
) -> Trial:
    times = {"times": family.times} if family.record == "trajectory" else {}
    result = sweep.Study(
        family.in_strata if large else family.model,
        table={name: values[points] for name, values in table.items()},
        record=[family.record],
        solver={"t_end": family.t_end, **times, **solver},
    ).run()
    part = Truth(known.values[points], known.floors[points], known.shifts[points])
    found = result[family.record].values.reshape(*part.values.shape, STRATA if large else 1)[..., -1]
    errors = part.errors(found) / solver.get("tolerance", _DEFAULT_TOLERANCE)
    trusted = np.isin(result["status"], [Status.OK, Status.RESCUED])
    judged = trusted & np.isfinite(part.values + part.shifts).all(axis=(1, 2))
    false_alarms = (result["status"].values == Status.INACCURATE) & (errors <= 1) & part.well_posed
    return Trial(solver, points, trusted, np.where(judged, errors, 0), false_alarms)


def trials(
    family: Family, table: dict[str, Any], known: Truth, methods: Sequence[str], large: bool = False
) -> Iterator[Trial]:
    """The first has the default settings."""
    points = np.arange(len(known.values))
    yield trial(family, table, known, points, large)
    for turn, method in enumerate(methods):
        limit = _MAX_STEPS_IF_FIXED if method in ("rk4", "dop853") else _MAX_STEPS
        for tolerance, share in zip(_TOLERANCES, np.array_split(np.roll(points, turn), 6), strict=True):
            yield trial(
                family, table, known, share, large, method=method, tolerance=tolerance, max_steps=limit
            )


def attack(chosen: Sequence[Family], count: int, seed: int, methods: Sequence[str], large: bool) -> None:
    errors, defaults, false_alarms, points = [], [], [], 0
    for family in chosen:
        table = family.points(count, seed)
        known = truth(family, table, RESULTS / "references")
        done = list(trials(family, table, known, methods, large))
        points += len(known.values)
        worst = max(done, key=lambda one: one.errors.max())
        errors += [one.errors[one.trusted] for one in done]
        defaults.append(done[0].trusted[known.well_posed])
        false_alarms.append([done[0].false_alarms.sum(), sum(one.false_alarms.sum() for one in done[1:])])
        share = f"{defaults[-1].sum()} of {len(defaults[-1])} trusted, {false_alarms[-1][0]} false alarms"
        report(f"{family.name} ({share}): worst error, in tolerances", worst.errors.max(), at_most=10)
        for one in (one for one in done if one.errors.max() > 10):
            point = {name: float(values[one.points[one.errors.argmax()]]) for name, values in table.items()}
            wrong = f"{(one.errors > 10).sum()} wrong with {one.solver}"
            print(f"    {wrong}, by up to {one.errors.max():.3g} at {point}")
    every = np.concatenate(errors)
    print(f"\n{len(chosen)} families, {points:,} points, {len(every):,} trusted results")
    report("Trusted results that are off by 10 tolerances", (every > 10).sum(), at_most=0)
    report("Their worst error, in tolerances", every.max(), at_most=10)
    report(
        "Per cent of well-posed points trusted by default",
        100 * np.concatenate(defaults).mean(),
        at_least=99.7,
    )
    for title, count in zip(
        ("by default", "under named methods and other tolerances"), np.sum(false_alarms, 0), strict=True
    ):
        report(f"Well-posed points flagged though right, {title}", count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=120, help="for each family or model")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--large", action="store_true", help="copy each family into strata")
    parser.add_argument("--methods", default=",".join(METHODS))
    parser.add_argument("names", nargs="*", help="families or catalogue models; by default, all families")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sweep.SweepWarning)
    known, models = families(), catalogue.entries()
    names = arguments.names or list(known)
    if unknown := [name for name in names if name not in known and name not in models]:
        parser.error(f"{unknown[0]} is none of: {', '.join([*known, *models])}")
    for name in (name for name in names if name in models):
        catalogue.check(name, models[name], arguments.points)
    if chosen := [known[name] for name in names if name in known]:
        attack(chosen, arguments.points, arguments.seed, arguments.methods.split(","), arguments.large)


if __name__ == "__main__":
    main()
