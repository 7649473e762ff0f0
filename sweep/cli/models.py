"""List the models in the catalogue, with their states and scenarios."""

from __future__ import annotations

import argparse
import textwrap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def execute(arguments: argparse.Namespace) -> None:
    from sweep.model import catalogue

    indent = max(map(len, catalogue.names())) + 2
    for name in catalogue.names():
        model = catalogue.document(name)
        lists = {
            "states": " ".join(dict.fromkeys(key.partition("[")[0] for key in model.table("initial"))),
            "dimensions": ", ".join(model.table("dimensions")),
            "scenarios": ", ".join(model.table("scenarios")),
        }
        facts = "; ".join(f"{heading} {names}" for heading, names in lists.items() if names)
        for label, text in ((name, model.text("about")), ("", facts)):
            print(
                textwrap.fill(text, 100, initial_indent=label.ljust(indent), subsequent_indent=" " * indent)
            )
    print("\n'sweep show NAME' prints a model's source, equations and R0.")
