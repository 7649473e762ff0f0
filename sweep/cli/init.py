"""Write a commented model and study to start from."""

from __future__ import annotations

import argparse
import os
import shlex
from importlib import resources
from pathlib import Path

from sweep.errors import InputError

FILES = ("model.toml", "study.toml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "where to write model.toml and study.toml (default: here)"
    parser.add_argument("folder", metavar="FOLDER", nargs="?", default=Path(), type=Path, help=about)


def execute(arguments: argparse.Namespace) -> None:
    folder = arguments.folder
    fix = "Name another folder, as in 'sweep init my-study'."
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"'{folder}' is not a folder.", fix)
    for name in FILES:
        if os.path.lexists(folder / name):
            raise InputError(f"'{folder / name}' already exists, so nothing was written.", fix)
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        with open(folder / name, "xb") as file:
            file.write((resources.files("sweep.cli") / "templates" / name).read_bytes())
    print(f"Wrote {' and '.join(str(folder / name) for name in FILES)}. Edit them, or try:")
    print(f"  sweep run {shlex.quote(str(folder / 'study.toml'))} -o map.zarr")
    print("  sweep plot map.zarr -o map.png")
