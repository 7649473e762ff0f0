"""Any indexed model as C loops, as a generator such as odin writes them.

It follows the plan of our own kernels, so the peer gets the same tables and skips the same zeros.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

from benchmarks.peers.with_c import c_array
from sweep_kernels.arrays.planning import ArrayWrite, LoopPlan, Region, plan_of
from sweep_kernels.arrays.unrolling import strides_of
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.symbolic.expr import Expr, walk
from sweep_kernels.symbolic.indexing import (
    length_of,
    name_of,
    shape_of,
    source_of,
    split_subscript,
    subscripts_of,
)

_ARRAYS = ("table", "point", "work", "dy", "y")  # by region
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_FORMS = {op: f"({{}} {sign} {{}})" for op, sign in (_SIGNS | {"and": "&&", "or": "||"}).items()}
_FORMS |= {"neg": "(-{})", "not": "(!{})", "where": "({} ? {} : {})", "abs": "fabs({})"}
_FORMS |= {"min": "fmin({}, {})", "max": "fmax({}, {})"}


def c_source(problem: Problem, inputs: Sequence[str]) -> str:
    """What solvers.c needs, for points that give these inputs in this order."""
    plan = plan_of(problem.rates, (problem.time,), (problem.states,), problem.data, True)
    names = {name: f"given[{i}]" for i, name in enumerate(inputs)} | {name_of(problem.time): "t"}
    point, work = (plan.sizes[region] + 1 for region in (Region.POINT, Region.EVALUATION))
    once = [one for one in plan.assignments if one.place.region == Region.POINT]
    rest = [one for one in plan.assignments if one.place.region != Region.POINT]
    return "\n".join(
        [
            c_array("table", plan.table),
            f"static double given[INPUTS], point[{point}] ALIGNED, work[{work}] ALIGNED;",
            "static void prepare(const double *inputs) { memcpy(given, inputs, sizeof given);",
            *_loops(plan, once, names),
            "}\nstatic void rates(double t, const double *restrict y, double *restrict dy) {",
            *_loops(plan, rest, names),
            "}\n",
        ]
    )


def _loops(plan: LoopPlan, assignments: list[ArrayWrite], names: Mapping[str, str]) -> Iterator[str]:
    def turn(one: ArrayWrite) -> tuple[int, int, list[int]]:
        return one.place.region, one.level, [*map(length_of, one.indices)]

    for _, group in itertools.groupby(sorted(assignments, key=turn), turn):
        together = list(group)
        yield _each(together[0].indices) + "{"
        yield from (_statement(plan, one, names) for one in together)
        yield "}"


def _statement(plan: LoopPlan, one: ArrayWrite, names: Mapping[str, str]) -> str:
    place = f"{_ARRAYS[one.place.region]}[{one.place.offset} + {_flat(one.indices, one.strides)}]"
    value, loops = _value(plan, one.value, names), _each(one.summed)
    if one.support:
        row = _flat(one.support.rows, strides_of([*map(length_of, one.support.rows)]))
        loops = c_array("starts", one.support.starts, "int") + c_array("columns", one.support.columns, "int")
        loops += f"for (int n = starts[{row}]; n < starts[{row} + 1]; n++)"
        value = f"({{ int {_counter(one.summed[0])} = columns[n]; {value}; }})"
    return f"{{ double sum = 0; {loops} sum += {value}; {place} = sum; }}"


def _value(plan: LoopPlan, root: Expr, names: Mapping[str, str]) -> str:
    text: dict[Expr, str] = {}
    for node in (node for node in walk([root]) if node.op != "array"):
        if source_of(node) in plan.places:
            text[node] = _read(plan, node)
        elif node.op == "index":
            text[node] = f"(double){_counter(node)}"
        elif not node.args:
            text[node] = f"({node.value!r})" if node.op == "const" else names[name_of(node)]
        else:
            form = _FORMS.get(node.op, f"{node.op}({', '.join(['{}'] * len(node.args))})")
            text[node] = form.format(*map(text.get, node.args))
    return text[root]


def _read(plan: LoopPlan, read: Expr) -> str:
    (region, offset), shape = plan.places[source_of(read)], shape_of(source_of(read))
    terms, conditions = [str(offset)], []
    for subscript, length, stride in zip(subscripts_of(read), shape, strides_of(shape), strict=True):
        axis, shift = split_subscript(subscript)
        position = f"({0 if axis is None else _counter(axis)} + {shift})"
        terms.append(f"{position}*{stride}")
        if axis is not None and (shift < 0 or shift + length_of(axis) > length):
            conditions.append(f"{position} >= 0 && {position} < {length}")
    value = f"{_ARRAYS[region]}[{' + '.join(terms)}]"
    return f"({' && '.join(conditions)} ? {value} : 0)" if conditions else value


def _counter(axis: Expr) -> str:
    return f"i{name_of(axis).strip('()')}"


def _each(indices: Sequence[Expr]) -> str:
    return "".join(f"EACH({_counter(axis)}, {length_of(axis)}) " for axis in indices)


def _flat(indices: Sequence[Expr], strides: Sequence[int]) -> str:
    return " + ".join(["0", *(f"{_counter(i)}*{n}" for i, n in zip(indices, strides, strict=True))])
