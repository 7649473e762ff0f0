"""Every stated limit on what users bring. Each is far above real use, and is checked before the work."""

from __future__ import annotations

from sweep.errors import InputError, Place

MAX_FILE_BYTES = 5_000_000  # a model or study file
MAX_SBML_BYTES = 20_000_000
MAX_STATES = 1_000  # keys of [initial], of which an array needs one
MAX_INDEXED_STATES = 1_000_000  # with every element of an array counted; also the labels of all dimensions
MAX_ELEMENTS = 20_000_000  # in all of a model's arrays together
MAX_TERMS = 100_000_000  # combinations of the indices in one flow, or inside one sum
MAX_INDICES = 30
MAX_FORMULAS = 1_000  # separate formulas for the elements of one array
MAX_NAMES = 20_000  # parameters, definitions and all else that a model declares
MAX_EVENTS = 1_000
MAX_DEPTH = 100  # brackets, signs and powers inside one another; also tables inside tables
MAX_EXPRESSION_CHARACTERS = 100_000
MAX_MODEL_CHARACTERS = 1_000_000  # all of a model's expressions together
MAX_EXPRESSION_SIZE = 200_000  # operations in one expression, with the names that it uses written out
MAX_KNOTS = 100_000  # rows of a table of rates over time
MAX_XML_ELEMENTS = 500_000
MAX_XML_DEPTH = 500
MAX_FORMULA_ELEMENTS = 10_000  # in one formula of an SBML file
MAX_COMPARISONS = 20  # in the trigger of one SBML event
MAX_POINTS = 10**13
MAX_STEPS = 10**9
MAX_GRID_BYTES = 100_000_000  # a file that holds an array or labels, unless `where` chooses its rows
MAX_GRID_CELLS = 5_000_000  # of such a file, or of the rows that `where` chooses
MAX_TABLE_ROWS = 10**7  # also the values along one axis of a grid
MAX_TABLE_CELLS = 2 * 10**8
MAX_TABLE_BYTES = 500_000_000  # a file, or a workbook unpacked


def check_limit(count: float, limit: int, what: str, fix: str, place: Place | None) -> None:
    """Refuses a `count` of `what` (a plural, such as "states") that is past its limit."""
    if count > limit:
        raise InputError(f"There are too many {what}: the limit is {limit:,}.", fix, place)


def check_formula_count(count: int, place: Place) -> None:
    """Refuses an array that is given in too many pieces."""
    fix = "Give them as one list of numbers, or by one formula with indices."
    check_limit(count, MAX_FORMULAS, "keys and formulas for this array", fix, place)
