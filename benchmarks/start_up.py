"""What a user waits for: a small study on a warm cache, and each catalogue model's first run."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import is_tiny, report, timed
from sweep.model import catalogue

_WARM = "cholera_sveirb"
_COMMAND = "import sys; from sweep.cli import main; sys.exit(main())"
_STUDY = 'model = "{}"\n[vary]\nbeta = {{ from = 0.001, to = 0.3, points = 100 }}\n[solver]\nt_end = 100\n'


def _python(program: str, *arguments: str, cache: Path | None = None) -> float:
    # An installed package has its bytecode, as the libraries do.
    environment = (
        os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | ({"EPISWEEP_CACHE": str(cache)} if cache else {})
    )
    command = [sys.executable, "-c", program, *arguments]
    return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))


def _run(model: str, folder: Path, caches: Path | None) -> float:
    study = folder / f"{model}.toml"
    study.write_text(_STUDY.format(model))
    words = ("run", str(study), "-o", str(folder / "out.zarr"), "--overwrite")
    return _python(_COMMAND, *words, cache=caches and caches / model)


def main() -> None:
    tiny = is_tiny(__doc__)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        caches = None if tiny else folder
        first = {model: _run(model, folder, caches) for model in ([_WARM] if tiny else catalogue.names())}
        slowest = max(first, key=first.__getitem__)
        report(f"Slowest first run of a catalogue model ({slowest}), seconds", first[slowest], at_most=15)
        turns = [
            (
                _python("import numba, xarray, zarr, dask"),
                first[_WARM] if tiny else _run(_WARM, folder, caches),
            )
            for _ in range(1 if tiny else 9)
        ]
        imports, warm = map(min, zip(*turns, strict=True))
        report("Importing numba, xarray, zarr and dask, seconds", imports)
        report("A small study on a warm cache: time over those imports", warm / imports, at_most=1.4)
        report("sweep --help, seconds", min(_python(_COMMAND, "--help") for _ in range(3)))


if __name__ == "__main__":
    main()
