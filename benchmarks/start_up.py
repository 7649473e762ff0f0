"""What a user waits for: a small study on a warm cache, and each catalogue model's first run."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import report, timed
from sweep.model import catalogue

_COMMAND = "import sys; from sweep.cli import main; sys.exit(main())"
_STUDY = 'model = "{}"\n[vary]\nbeta = {{ from = 0.001, to = 0.3, points = 100 }}\n[solver]\nt_end = 100\n'


def _python(program: str, *arguments: str, cache: Path) -> float:
    # An installed package has its bytecode, as the libraries do.
    environment = os.environ | {"EPISWEEP_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", program, *arguments]
    return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))


def _run(model: str, folder: Path) -> float:
    study = folder / f"{model}.toml"
    study.write_text(_STUDY.format(model))
    return _python(
        _COMMAND, "run", str(study), "-o", str(folder / "out.zarr"), "--overwrite", cache=folder / model
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = {model: _run(model, folder) for model in catalogue.names()}
        slowest = max(first, key=first.__getitem__)
        report(f"Slowest first run of a catalogue model ({slowest}), seconds", first[slowest], at_most=15)
        turns = [
            (_python("import numba, xarray, zarr, dask", cache=folder), _run("cholera_sveirb", folder))
            for _ in range(9)
        ]
        imports, warm = map(min, zip(*turns, strict=True))
        report("Importing numba, xarray, zarr and dask, seconds", imports)
        report("A small study on a warm cache: time over those imports", warm / imports, at_most=1.5)
        report("sweep --help, seconds", min(_python(_COMMAND, "--help", cache=folder) for _ in range(3)))


if __name__ == "__main__":
    main()
