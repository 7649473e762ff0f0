"""One chain of CmdStan's NUTS with a dense metric. The variable CMDSTAN names its folder."""

from __future__ import annotations

import csv
import json
import os
import resource
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def sample(
    model: Path, data: Mapping[str, Any], start: Mapping[str, Any], warm_up: int, draws: int
) -> tuple[dict[str, float], float]:
    """Each parameter's effective draws, and the CPU seconds of warm-up and sampling."""
    home, program = Path(os.environ["CMDSTAN"]), model.absolute().with_suffix("")
    subprocess.run(["make", program], cwd=home, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, content in (("data", data), ("start", start)):
            Path(folder, f"{name}.json").write_text(json.dumps(content))
        options = (
            f"sample num_warmup={warm_up} num_samples={draws} algorithm=hmc metric=dense_e "
            "data file=data.json init=start.json random seed=1 output file=draws.csv"
        )
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run([program, *options.split()], cwd=folder, check=True, capture_output=True)
        seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        summary = [str(home / "bin/stansummary"), "--csv_filename=summary.csv", "draws.csv"]
        subprocess.run(summary, cwd=folder, check=True, capture_output=True)
        lines = [line for line in Path(folder, "summary.csv").read_text().splitlines() if line[:1] != "#"]
    rows = [row for row in csv.DictReader(lines) if not row["name"].endswith("__")]
    return {row["name"]: float(row["ESS_bulk"]) for row in rows}, seconds
