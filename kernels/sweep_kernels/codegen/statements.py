"""A kernel as typed statements: what the builder makes, `listing` prints and `lowering` compiles."""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from sweep_kernels.cache import digest

Atom: TypeAlias = str | int | float  # a name or a number


class Number(enum.Enum):
    """What a variable or a subroutine's parameter holds."""

    REAL = "a real number for each lane"
    WHOLE = "a whole number for each lane"
    SHARED = "one whole number for all lanes"


class Storage(enum.Enum):
    TABLE = "real numbers that all lanes share"
    WHOLE_TABLE = "whole numbers that all lanes share"
    SCRATCH = "rows of one number for each lane"
    OUTPUT = "rows of one number for each point"


class Compute(NamedTuple):
    name: str
    op: str
    operands: tuple[Atom, ...]


class Input(NamedTuple):
    name: str
    position: int


class Read(NamedTuple):
    """Copies a variable, so that an expression keeps its meaning when the variable is assigned to."""

    name: str
    variable: str


class Load(NamedTuple):
    name: str
    memory: str
    row: Atom


class Assign(NamedTuple):
    variable: str
    value: Atom


class Store(NamedTuple):
    memory: str
    row: Atom
    value: Atom
    mask: Atom = 1


class Loop(NamedTuple):
    counter: str
    start: Atom
    stop: Atom
    body: list[Statement]
    rolled: bool  # whether the compiler is kept from copying the body


class IfAny(NamedTuple):
    """Runs its body if the mask holds in any lane."""

    mask: Atom
    body: list[Statement]


class BreakUnless(NamedTuple):
    """Leaves the innermost loop if the mask holds in no lane."""

    mask: Atom


class Call(NamedTuple):
    subroutine: str
    numbers: tuple[Atom, ...]
    arrays: tuple[tuple[str, Atom], ...]  # scratch memory, and the row from which the subroutine sees it


class Release(NamedTuple):
    """Ends a round of a kernel that refills: these lanes take new points."""

    mask: Atom


class Comment(NamedTuple):
    text: str


Statement: TypeAlias = (
    Compute | Input | Read | Load | Assign | Store | Loop | IfAny | BreakUnless | Call | Release | Comment
)
# In a kernel that refills: the lanes that have just taken a point, and those that have one.
FRESH, OCCUPIED = "fresh", "occupied"
# In a kernel for a lone point: the number of each lane. It has so many on any CPU, as dimensions are short.
LANE, LONE_LANES = "lane", 4


class Routine(NamedTuple):
    name: str
    numbers: tuple[tuple[str, Number], ...]
    arrays: tuple[str, ...]
    variables: dict[str, Number]
    body: list[Statement]


@dataclass(frozen=True, eq=False)
class Program:
    """`main` runs for a vector of points. Every routine sees the `memories` and the inputs."""

    title: str
    registers: int
    flush_subnormals: bool
    fused: bool
    refills: bool
    is_lone: bool
    memories: dict[str, Storage]  # in the order of the frame, where the inputs follow them
    inputs: int
    subroutines: tuple[Routine, ...]
    main: Routine

    @functools.cached_property
    def key(self) -> str:
        return digest(repr(self))


def atoms_read(statement: Statement) -> Iterable[Atom]:
    """The operands of a statement, without those of its body."""
    match statement:
        case Compute():
            return statement.operands
        case Load():
            return (statement.row,)
        case Assign():
            return (statement.value,)
        case Store():
            return statement[1:]
        case Loop():
            return statement.start, statement.stop
        case IfAny() | BreakUnless() | Release():
            return (statement.mask,)
        case Call():
            return *statement.numbers, *(row for _, row in statement.arrays)
    return ()


def flattened(body: Iterable[Statement]) -> Iterator[Statement]:
    for statement in body:
        yield statement
        if isinstance(statement, Loop | IfAny):
            yield from flattened(statement.body)


def without_unused(body: list[Statement], used: set[Atom]) -> list[Statement]:
    """The statements less the values that nothing reads, and the blocks that are then empty."""
    kept: list[Statement] = []
    for statement in reversed(body):
        if isinstance(statement, Compute | Input | Read | Load) and statement.name not in used:
            continue
        if isinstance(statement, Loop | IfAny):
            statement = statement._replace(body=without_unused(statement.body, used))
            if all(isinstance(inner, Comment | BreakUnless) for inner in statement.body):
                continue
        used.update(atoms_read(statement))
        kept.append(statement)
    return kept[::-1]
