"""A fit of 20 parameters to two waves of weekly counts: against quadrature, and against Stan."""

from __future__ import annotations

import argparse
import json
import statistics
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import report, use_one_core
from benchmarks.peers import with_stan
from sweep import Study, SweepWarning, posterior

_FOLDER = Path(__file__).with_name("posteriors")
TWO_WAVES = tomllib.loads((_FOLDER / "two_waves.toml").read_text("utf-8"))
_REFERENCE = json.loads((_FOLDER / "two_waves.json").read_text("utf-8"))


def _effective_draws_a_second(seed: int, draws: int) -> float:
    began = time.process_time()
    fit = Study(**TWO_WAVES, fit={"seed": seed, "draws": draws}).fit(workers=1)
    seconds, found = time.process_time() - began, posterior(fit)
    gaps = {
        name: np.abs(np.quantile(found[name], _REFERENCE["quantiles"]) - right).max()
        / float(found[name].std())
        for name, right in _REFERENCE["parameters"].items()
    }
    worst = max(gaps, key=gaps.__getitem__)
    report(f"seed {seed}: the whole fit, in CPU seconds", seconds, at_most=120)
    report("  doubts", len(fit.attrs["fit"]["doubts"]), at_most=0)
    report(f"  largest error of a quantile, in deviations ({worst})", gaps[worst], at_most=0.15)
    report(
        "  error of the log evidence",
        abs(fit.attrs["log_evidence"] - _REFERENCE["log_evidence"]),
        at_most=0.3,
    )
    return float(min(one["effective_size"] for one in fit.attrs["fit"]["parameters"].values()) / seconds)


def _stans_rate(model: Path) -> float:
    """Stan starts at the posterior's medians, so it is spared the search for them."""
    medians = {name: quantiles[1] for name, quantiles in _REFERENCE["parameters"].items()}
    steps = [medians["step"] * medians[f"z[{knot}]"] for knot in range(1, 17)]
    start = {
        "x": np.cumsum([np.log(medians["R"]), *steps]).tolist(),
        "step": medians["step"],
        **{f"log_{name}": np.log(medians[name]) for name in ("seed", "size")},
    }
    effective, seconds = with_stan.sample(
        model, {"cases": TWO_WAVES["data"]["cases"]["values"]}, start, 500, 1000
    )
    report("Stan: CPU seconds for 500 draws of warm-up and 1,000 more", seconds)
    report("Stan: effective draws a second, of its slowest parameter", min(effective.values()) / seconds)
    return min(effective.values()) / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="one small fit")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--stan", type=Path, help="the model for Stan, with the data cases and x, step, log_seed and log_size"
    )
    arguments = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", SweepWarning)  # the doubts are counted
    seeds, draws = (1, 256) if arguments.tiny else (arguments.seeds, 4096)
    rate = statistics.median(_effective_draws_a_second(seed, draws) for seed in range(seeds))
    report("effective draws a second, of the slowest parameter", rate)
    if arguments.stan:
        report("ours over Stan's", rate / _stans_rate(arguments.stan), at_least=20)


if __name__ == "__main__":
    main()
