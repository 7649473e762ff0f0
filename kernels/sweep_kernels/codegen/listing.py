"""Prints a kernel's statements for people to read, in the manner of Python."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from sweep_kernels.codegen import statements as kinds
from sweep_kernels.codegen.statements import Atom, Number, Program, Routine, Statement

_ATOM, _UNARY = 9, 7  # precedences, on the scale of those below
_INFIX = {
    "mul": ("*", 6),
    "div": ("/", 6),
    "add": ("+", 5),
    "sub": ("-", 5),
    "and": ("&", 4),
    "or": ("|", 3),
    "lt": ("<", 2),
    "le": ("<=", 2),
    "eq": ("==", 2),
    "ne": ("!=", 2),
}
_PREFIX = {"neg": "-", "not": "~"}
_LONGEST_INLINED = 44  # characters; a longer expression gets a line of its own


def listing(program: Program) -> str:
    lines = [f"# {program.title}", "# Each name holds a vector, with one lane for each point."]
    for routine in program.subroutines:
        lines += _routine(routine, [*(name for name, _ in routine.numbers), *routine.arrays])
    return "\n".join([*lines, *_routine(program.main, [*program.memories, "inputs"]), ""])


def _routine(routine: Routine, parameters: list[str]) -> list[str]:
    whole = [f"{name}: int" for name, kind in routine.variables.items() if kind is not Number.REAL]
    body = [*whole, *_Printer(routine.body).lines(routine.body)] or ["pass"]
    return ["", "", f"def {routine.name}({', '.join(parameters)}):", *(f"    {line}" for line in body)]


class _Printer:
    """A short value that is used once, in its own block, is printed where it is used."""

    def __init__(self, body: list[Statement]) -> None:
        self._uses = Counter(atom for one in kinds.flattened(body) for atom in kinds.atoms_read(one))
        self._inlined: dict[Atom, tuple[str, int]] = {}

    def lines(self, body: list[Statement]) -> Iterator[str]:
        used_here = {atom for statement in body for atom in kinds.atoms_read(statement)}
        for statement in body:
            if isinstance(statement, kinds.Compute):
                text, binding = self._formula(statement)
                is_single = statement.name in used_here and self._uses[statement.name] == 1
                if is_single and statement.name.startswith("v_") and len(text) <= _LONGEST_INLINED:
                    self._inlined[statement.name] = text, binding
                else:
                    yield f"{statement.name} = {text}"
            else:
                yield self._line(statement)
            if isinstance(statement, kinds.Loop | kinds.IfAny):
                yield from (f"    {line}" for line in self.lines(statement.body))

    def _line(self, statement: Statement) -> str:
        text = self._text
        match statement:
            case kinds.Input(name, position):
                return f"{name} = inputs[{position}]"
            case kinds.Read(name, variable):
                return f"{name} = {variable}"
            case kinds.Load(name, memory, row):
                return f"{name} = {memory}[{text(row)}]"
            case kinds.Assign(variable, value):
                return f"{variable} = {text(value)}"
            case kinds.Store(memory, row, value, mask):
                return f"{memory}[{text(row)}{f', {text(mask)}' * (mask != 1)}] = {text(value)}"
            case kinds.Loop(counter, start, stop):
                return f"for {counter} in range({text(start)}, {text(stop)}):"
            case kinds.IfAny(mask):
                return f"if any({text(mask)}):"
            case kinds.BreakUnless(mask):
                return f"if not any({text(mask)}): break"
            case kinds.Call(name, numbers, arrays):
                views = [memory if row == 0 else f"{memory}[{text(row)}:]" for memory, row in arrays]
                return f"{name}({', '.join([*map(text, numbers), *views])})"
            case kinds.Release(mask):
                return f"take_new_points({text(mask)})"
        return f"# {statement[0]}"

    def _text(self, atom: Atom, binding: int = 0) -> str:
        text, own = self._inlined.get(atom) or (str(atom), _UNARY if str(atom)[0] == "-" else _ATOM)
        return text if own >= binding else f"({text})"

    def _formula(self, statement: kinds.Compute) -> tuple[str, int]:
        op, operands = statement.op, statement.operands
        if op in _PREFIX:
            return _PREFIX[op] + self._text(operands[0], _ATOM), _UNARY
        if op in _INFIX:
            sign, binding = _INFIX[op]
            chains = binding > _INFIX["lt"][1]
            left, right = (
                self._text(operands[0], binding + (not chains)),
                self._text(operands[1], binding + 1),
            )
            return f"{left} {sign} {right}", binding
        return f"{op}({', '.join(map(self._text, operands))})", _ATOM
