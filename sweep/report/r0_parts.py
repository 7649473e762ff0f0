"""R0 as a paper prints it: a short formula in named parts, and then each part."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from sweep.dynamics.reproduction.next_generation import (
    IrreducibleBlock,
    NextGeneration,
    placed,
    transmission_blocks,
)
from sweep.report.tidying import written_size
from sweep.report.writer import Writer
from sweep_kernels.numerics import pattern
from sweep_kernels.symbolic import ZERO, Expr, Identities, maximum, sqrt, substitute, symbol, total, walk

_SHORT = 45  # operands and operations that fit on a line


class Part(NamedTuple):
    name: str
    formula: Expr  # which may hold the names of other parts
    value: float
    about: str


def R0_parts(writer: Writer, split: NextGeneration, state: Sequence[float]) -> list[Part]:
    """R0 and then its parts, with their values at the disease-free `state`. Every block has a closed form."""
    plain = _Namer(writer, split, state).parts_of(split.blocks)
    if _longest(plain) <= _SHORT:
        return plain
    namer = _Namer(writer, split, state)
    V = [list(row) for row in split.V]
    for i, infected in enumerate(split.infected):
        if (rate := writer.tidy(V[i][i])).op in ("add", "sub"):
            V[i][i] = namer.named(f"k_{infected.value}", rate, f"the rate of leaving {infected.value}")
    at_rest = dict(zip(map(symbol, writer.system.states), split.disease_free or (), strict=False))
    for source, value in at_rest.items():
        if written_size(tidied := writer.tidy(value)) > _SHORT / 4:
            at_rest[source] = namer.named(f"{source.value}_0", tidied, f"{source.value} without infection")
    blocks = transmission_blocks(*placed(split.F, V, at_rest))
    if any(block.radius is None for block in blocks):
        return plain
    return min(plain, namer.parts_of(blocks), key=_longest)


def _longest(parts: Sequence[Part]) -> float:
    return max(written_size(part.formula) for part in parts)


class _Namer:
    """Gives names to the strains, the entries of F V⁻¹ and the routes of infection that make up R0."""

    def __init__(self, writer: Writer, split: NextGeneration, state: Sequence[float]) -> None:
        self._writer, self._state = writer, state
        self._infected = [str(infected.value) for infected in split.infected]
        self._parts: dict[Expr, Part] = {}

    def parts_of(self, blocks: Sequence[IrreducibleBlock]) -> list[Part]:
        """R0, and the parts that it uses, each after the first that names it."""
        blocks = list({block.radius: block for block in blocks}.values())
        radii = [self._radius(block) for block in blocks]
        if len(blocks) > 1:
            names = [self._infected[block.begins[0]] for block in blocks]
            radii = [
                self.named(f"R0_{x}", radius, f"R0 of {x} alone")
                for x, radius in zip(names, radii, strict=True)
            ]
        formula = functools.reduce(maximum, radii or [ZERO])
        parts = [Part("R0", formula, self._value(formula), "")]
        for part in parts:
            parts += [self._parts.pop(node) for node in walk([part.formula]) if node in self._parts]
        return parts

    def _value(self, formula: Expr) -> float:
        (known,) = substitute([formula], {name: part.value for name, part in self._parts.items()})
        return self._writer.value_of(known, self._state)

    def named(self, name: str, formula: Expr, about: str) -> Expr:
        """A symbol for a new part, under a name that nothing else has."""
        name = self._writer.unused_name(name, [part.value for part in self._parts])
        self._parts[symbol(name)] = part = Part(name, formula, self._value(formula), about)
        self._writer.declare(name, part.value)
        return symbol(name)

    def _radius(self, block: IrreducibleBlock) -> Expr:
        assert block.radius is not None
        size, links = len(block.K), pattern(block.K)
        if not block.routes:
            return block.radius
        if size == 1:
            return self._entry(block, 0, 0)
        if Identities().has_rank_one(block.K):
            tidied = self._writer.tidy(block.radius)
            return (
                tidied
                if written_size(tidied) <= _SHORT
                else total(self._link(block, i, i) for i in range(size))
            )
        if links.sum() == size:
            entries = (self._link(block, i, j) for i, j in zip(*links.nonzero(), strict=True))
            product = functools.reduce(Expr.__mul__, entries)
            return sqrt(product) if size == 2 else product ** (1 / size)
        one, other = (self._infected[i] for i in block.begins)
        loop = sqrt(self._writer.tidy(block.K[0][1] * block.K[1][0]))
        across = self.named(f"R_{one}_{other}", loop, f"the geometric mean of {one} to {other} and back")
        first, second = (self._link(block, i, i) if links[i, i] else ZERO for i in range(2))
        gap = second if first is ZERO else first - second
        return (first + second + sqrt(gap**2 + 4 * across**2)) / 2

    def _link(self, block: IrreducibleBlock, i: int, j: int) -> Expr:
        target, source = (self._infected[block.begins[k]] for k in (i, j))
        name = f"R_{source}" if i == j else f"R_{source}_{target}"
        return self.named(name, self._entry(block, i, j), f"new {target} from one {source}")

    def _entry(self, block: IrreducibleBlock, i: int, j: int) -> Expr:
        """One entry of F V⁻¹; if it is long, as a sum over the states in which infection is passed on."""
        whole, target = self._writer.tidy(block.K[i][j]), self._infected[block.begins[i]]
        routes = {self._infected[k]: route for k, route in block.routes[i][j].items()}
        if written_size(whole) <= _SHORT or len(routes) < 2:
            return whole
        return total(
            self.named(
                f"R_{target}_by_{name}", self._writer.tidy(route), f"new {target} caused while in {name}"
            )
            for name, route in routes.items()
        )
