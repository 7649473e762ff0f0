"""The `sweep` command. Each subcommand is a module here, which imports heavy libraries only to execute."""

from __future__ import annotations

import argparse
import functools
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from sweep.cli.process import as_process
from sweep.errors import InputError, SweepError, SweepWarning, closest
from sweep.version import __version__

COMMANDS = (
    "init",
    "models",
    "show",
    "run",
    "fit",
    "branch",
    "indices",
    "summarise",
    "score",
    "discover",
    "info",
    "plot",
    "export",
    "verify",
    "bench",
)
FAILURE, BAD_INPUT = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status: 0, 2 for bad input, or 1 for anything else."""
    if argv is None:
        return as_process(lambda: main(sys.argv[1:]))
    try:
        arguments = _parse([str(word) for word in argv])
    except SystemExit as stop:
        return int(stop.code or 0)
    _survive_narrow_encodings()
    with warnings.catch_warnings():
        warnings.simplefilter("default", SweepWarning)
        warnings.showwarning = functools.partial(_show_warning, set())
        return _execute(arguments)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="sweep",
        description="Parameter sweeps of compartmental epidemic models.",
        epilog="Start with 'sweep init'. 'sweep COMMAND --help' lists a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"episweep {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"sweep.cli.{name}")
        about = (module.__doc__ or "").splitlines()[0]
        command = subparsers.add_parser(name, help=about, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    if not words:
        parser.print_help(sys.stderr)
        parser.exit(BAD_INPUT)
    if words[0] not in COMMANDS and not words[0].startswith("-") and (meant := closest(words[0], COMMANDS)):
        parser.error(f"there is no command '{words[0]}'. Did you mean '{meant}'?")
    return parser.parse_args(words)


def _execute(arguments: argparse.Namespace) -> int:
    try:
        arguments.execute(arguments)
        sys.stdout.flush()
    except SweepError as error:
        return _fail(str(error), BAD_INPUT if isinstance(error, InputError) else FAILURE)
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except (FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
        return _fail(_explain(error), BAD_INPUT)
    except OSError as error:
        return _fail(_explain(error), FAILURE)
    except MemoryError:
        return _fail("Out of memory. Use fewer --workers, or a smaller [run] chunk.", FAILURE)
    except KeyboardInterrupt:
        return _fail("Interrupted.", FAILURE)
    return 0


def _explain(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}." if error.filename and error.strerror else str(error)


def _fail(message: str, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status


def _show_warning(shown: set[str], message: Warning | str, *_where: Any, **_output: Any) -> None:
    """Prints each warning once, though a study's files are read for each of its scenarios."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def _survive_narrow_encodings() -> None:
    """A name such as β must not end a command whose output goes to a Windows or ASCII stream."""
    if getattr(sys.stdout, "errors", None) == "strict" and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
