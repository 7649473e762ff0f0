"""The manual's tables of models and limits, against what the package has."""

import re

import support

from sweep.model import catalogue
from sweep.model.loading import load_system
from sweep.text import limits


def test_every_model_has_its_row():
    page = (support.ROOT / "docs/catalogue.md").read_text(encoding="utf-8")
    for system in map(load_system, catalogue.names()):
        scenarios = ", ".join(f"`{name}`" for name in system.indexed.scenarios)
        states = " ".join(system.indexed.states)
        last = f"{len(system.states):,}" if system.is_indexed else scenarios
        assert f"| `{system.name}` | {states} | {system.time_unit} | {last} |" in page


# How the row of each limit begins in the manual.
ROWS = {
    "MAX_FILE_BYTES": "Bytes in a model or study file",
    "MAX_STATES": "States, with an array counted as one",
    "MAX_INDEXED_STATES": "States, with every element counted",
    "MAX_ELEMENTS": "Elements in all of a model's arrays",
    "MAX_TERMS": "Combinations of the indices",
    "MAX_INDICES": "Indices in a model",
    "MAX_FORMULAS": "Separate formulas",
    "MAX_GRID_BYTES": "Bytes in a file that holds an array",
    "MAX_GRID_CELLS": "Cells in such a file",
    "MAX_NAMES": "Names in a model",
    "MAX_EVENTS": "Events",
    "MAX_DEPTH": "Brackets, signs or powers",
    "MAX_EXPRESSION_CHARACTERS": "Characters in one expression",
    "MAX_MODEL_CHARACTERS": "Characters in all of a model's expressions",
    "MAX_EXPRESSION_SIZE": "Operations in one expression",
    "MAX_KNOTS": "Rows in a table of rates",
    "MAX_SBML_BYTES": "Bytes in an SBML file",
    "MAX_XML_ELEMENTS": "XML elements in an SBML file",
    "MAX_FORMULA_ELEMENTS": "XML elements in one formula",
    "MAX_XML_DEPTH": "XML elements inside one another",
    "MAX_COMPARISONS": "Comparisons in one SBML trigger",
    "MAX_POINTS": "Points in a study",
    "MAX_STEPS": "Fixed steps in a run",
    "MAX_TABLE_ROWS": "Rows in a table of points",
    "MAX_TABLE_CELLS": "Cells in a table file",
    "MAX_TABLE_BYTES": "Bytes in a table file",
}


def test_every_limit_is_stated_beside_its_meaning():
    section = (support.ROOT / "docs/model-file.md").read_text(encoding="utf-8").split("## Limits")[1]
    stated = {}
    for words, figure in re.findall(r"\| (.+) \| ([\d,]+) \|", section):
        names = [name for name, start in ROWS.items() if words.startswith(start)]
        assert len(names) == 1 and names[0] not in stated, f"Give the row '{words}' one entry in ROWS."
        stated[names[0]] = int(figure.replace(",", ""))
    assert stated == {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
