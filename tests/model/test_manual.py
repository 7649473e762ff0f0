"""The manual's tables of models and limits, against what the package has."""

import re

import support

from sweep.model import catalogue
from sweep.model.loading import load_system
from sweep.text import limits


def test_every_model_has_its_row():
    page = (support.ROOT / "docs/catalogue.md").read_text(encoding="utf-8")
    for system in map(load_system, catalogue.names()):
        scenarios = ", ".join(f"`{name}`" for name in system.scenarios)
        states = " ".join(system.indexed.states)
        last = f"{len(system.states):,}" if system.is_indexed else scenarios
        assert f"| `{system.name}` | {states} | {system.time_unit} | {last} |" in page


def test_every_limit_is_stated():
    section = (support.ROOT / "docs/model-file.md").read_text(encoding="utf-8").split("## Limits")[1]
    stated = [int(figure.replace(",", "")) for figure in re.findall(r"\| ([\d,]+) \|", section)]
    assert sorted(stated) == sorted(value for name, value in vars(limits).items() if name.startswith("MAX_"))
