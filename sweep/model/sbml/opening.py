"""From the text of an SBML file to libsbml's model, refusing first whatever is unsafe or unsupported."""

from __future__ import annotations

import re
from typing import Any
from xml.parsers import expat

from sweep.errors import InputError, Place
from sweep.text.limits import MAX_FORMULA_ELEMENTS, MAX_XML_DEPTH, MAX_XML_ELEMENTS, check_limit

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(?!core )(\w+)/")
_DRAWING_PACKAGES = ("layout", "render", "groups")  # they cannot change a trajectory
_UNSUPPORTED = {
    "algebraicRule": ("Algebraic rules", "Solve it for one variable, and make that an assignment rule."),
    "constraint": ("Constraints", "Remove it, and record its condition under [observe] instead."),
}
_FREE_TEXT = ("notes", "annotation")
# Faults that libsbml finds in notes, annotations, meta identifiers, ontology terms and unit identifiers.
_HARMLESS = {10307, 10308, 10309, 10311, *range(10401, 10405), *range(10801, 10806)}


def unsupported(what: str, fix: str, place: Place) -> InputError:
    return InputError(f"{what} in SBML are not supported.", fix, place)


def open_sbml(text: str, file: str) -> Any:
    """libsbml's document, which must be kept for as long as its parts are used."""
    # The text is decoded already, so the encoding that it declares no longer holds.
    text = re.sub(r"\A\s*(?:<\?xml[^>]*\?>)?", lambda start: "\n" * start[0].count("\n"), text, count=1)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{text}'
    _Screen(file).check(text)
    try:
        import libsbml
    except ImportError:
        fix = "Install episweep with its extra `sbml`, or run: pip install python-libsbml"
        raise InputError("Reading SBML needs python-libsbml.", fix, Place(file)) from None
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise unsupported("Level 1 files", "Export the model as Level 2 or 3.", Place(file))
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getErrorId() in _HARMLESS or error.getPackage() in _DRAWING_PACKAGES
        if (error.isError() or error.isFatal()) and not harmless:
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())[:400]
            cause = f"This is not valid SBML: {error.getShortMessage().rstrip('.')}."
            raise InputError(cause, detail, Place(file, error.getLine() or None))
    if document.getModel() is None:
        raise InputError("This SBML file holds no model.", "Export it again.", Place(file))
    return document


class _Screen:
    """One streaming pass, since libsbml recurses as deep as a file goes and expands what it declares."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.open: list[str] = []
        self.free_text = 0  # open notes and annotations
        self.elements = 0
        self.formula_start: int | None = None
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end

    @property
    def place(self) -> Place:
        return Place(self.file, self.parser.CurrentLineNumber)

    def check(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = f"This is not well-formed XML: {expat.ErrorString(error.code)}."
            raise InputError(
                cause, "Download or export the file again.", Place(self.file, error.lineno)
            ) from None

    def doctype(self, name: str, *_: object) -> None:
        if name.lower() == "html":
            raise InputError("This is a web page, not SBML.", "Download the model's own file.", self.place)
        cause = "A DOCTYPE is not allowed: its entities could expand without bound, or read other files."
        raise InputError(cause, "Remove it. SBML needs none.", self.place)

    def start(self, qualified: str, attributes: dict[str, str]) -> None:
        name = qualified.rpartition(" ")[2]
        if not self.open and name != "sbml":
            raise InputError(
                f"This XML is <{name[:40]}>, not <sbml>.", "Export the model as SBML.", self.place
            )
        self.open.append(name)
        self.free_text += name in _FREE_TEXT
        self.elements += 1
        if name == "math" and self.formula_start is None:
            self.formula_start = self.elements
        in_formula = self.elements - (self.formula_start or self.elements)
        if (
            len(self.open) > MAX_XML_DEPTH
            or in_formula > MAX_FORMULA_ELEMENTS
            or self.elements > MAX_XML_ELEMENTS
        ):
            fix = "Split long formulas into assignment rules, or split the model."
            check_limit(len(self.open), MAX_XML_DEPTH, "XML elements inside one another", fix, self.place)
            check_limit(in_formula, MAX_FORMULA_ELEMENTS, "XML elements in this formula", fix, self.place)
            check_limit(self.elements, MAX_XML_ELEMENTS, "XML elements", fix, self.place)
        if not self.free_text:
            self.check_features(name, qualified, attributes)

    def check_features(self, name: str, qualified: str, attributes: dict[str, str]) -> None:
        if (
            len(self.open) > 2 and self.open[-2] == "math" and self.open[-3] in _UNSUPPORTED
        ):  # else it does nothing
            raise unsupported(*_UNSUPPORTED[self.open[-3]], self.place)
        if name == "reaction" and attributes.get("fast", "").strip() in ("true", "1"):
            raise unsupported("Fast reactions", "Give the reaction a large, finite rate instead.", self.place)
        # A package that the root element declares, and nothing uses, changes nothing.
        for used in (qualified, *attributes) if name != "sbml" else ():
            if (package := _PACKAGE.match(used)) and package[1] not in _DRAWING_PACKAGES:
                fix = "Flatten the model first." if package[1] == "comp" else "Export it as core SBML."
                raise InputError(f"The SBML package '{package[1]}' is not supported.", fix, self.place)

    def end(self, _: str) -> None:
        name = self.open.pop()
        self.free_text -= name in _FREE_TEXT
        if name == "math" and "math" not in self.open:
            self.formula_start = None
