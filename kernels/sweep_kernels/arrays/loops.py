"""Emits a plan as subroutines of a kernel, with loops over the long dimensions."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence

from sweep_kernels.arrays.planning import Assignment, Plan, Region
from sweep_kernels.arrays.unrolling import strides_of
from sweep_kernels.codegen.builder import Array, Builder, Number, Subroutine
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, total, walk, where
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import length_of, shape_of, source_of, split_subscript, subscripts_of

_LARGEST_ROUTINE = 1000  # nodes; the compiler's time grows faster than a routine's length
_LARGEST_BLOCKED = 24  # nodes in the terms of sums that are worked out for a block of elements at once
_BLOCKS = {1: (8,), 2: (4, 4)}  # by the number of indices; each value that is read then serves several sums

_Counters = Mapping[Expr, tuple[Expr, int]]  # for each index, a loop's counter and a number added to it


class LoopedFunction:
    """A plan, compiled once however often it is called. If it `adds`, it gives `base + factor*values`."""

    def __init__(self, build: Builder, plan: Plan, *, adds: bool = False) -> None:
        self._build, self._plan, self._adds = build, plan, adds
        self._regions = {
            Region.TABLE.value: build.table(plan.table),
            **{
                region.value: build.scratch(plan.sizes[region])
                for region in (Region.POINT, Region.EVALUATION)
            },
        }
        once = [one for one in plan.assignments if one.place.region == Region.POINT]
        for loops in _routines(once):
            with build.subroutine("prepare") as routine:
                for loop in loops:
                    _Loop(build, plan, self._regions, {}).emit(loop)
            routine.call_at_start()
        rest = [one for one in plan.assignments if one.place.region != Region.POINT]
        self._routines = [self._routine(loops) for loops in _routines(rest)]

    def __call__(
        self,
        arguments: Sequence[Expr],
        vectors: Sequence[Array],
        into: Array,
        added: tuple[Expr, Array] | None = None,
    ) -> None:
        """`added` is the factor and the base. The results may replace the base, but none of the vectors."""
        factor, base = ([added[0]], [added[1]]) if added else ([], [])
        for routine in self._routines:
            routine([*arguments, *factor], [into, *vectors, *base])

    def _routine(self, loops: list[list[Assignment]]) -> Subroutine:
        plan, more = self._plan, int(self._adds)
        kinds = [Number.REAL] * (len(plan.arguments) + more)
        with self._build.subroutine("evaluate", kinds, 1 + plan.vectors + more) as routine:
            regions = self._regions | dict(enumerate(routine.arrays, Region.RESULT))
            arguments = dict(zip(plan.arguments, routine.numbers, strict=False))
            added = (routine.numbers[-1], routine.arrays[-1]) if self._adds else None
            for loop in loops:
                _Loop(self._build, plan, regions, arguments, added).emit(loop)
        return routine


def _routines(assignments: Sequence[Assignment]) -> Iterator[list[list[Assignment]]]:
    """The assignments by routine and by loop. Those of one level and one shape share a loop."""

    def turn(one: Assignment) -> tuple[int, int, list[int], list[int]]:
        return one.place.region, one.level, [*map(length_of, one.indices)], [*map(length_of, one.summed)]

    loops: list[list[Assignment]] = []
    seen: set[Expr] = set()
    for _, together in itertools.groupby(sorted(assignments, key=turn), turn):
        loops.append([])
        for one in together:
            if len(seen) + sum(map(len, loops)) > _LARGEST_ROUTINE:
                yield [loop for loop in loops if loop]
                loops, seen = [[]], set()
            loops[-1].append(one)
            seen.update(walk([one.value], seen))
    if loops:
        yield loops


class _Loop:
    """One nest of loops, for assignments that have the same indices."""

    def __init__(
        self,
        build: Builder,
        plan: Plan,
        regions: Mapping[int, Array],
        arguments: Mapping[Expr, Expr],
        added: tuple[Expr, Array] | None = None,
    ) -> None:
        self._build, self._plan, self._regions, self._added = build, plan, regions, added
        self._known = dict(arguments)
        self._loaded: dict[tuple[int, Expr], Expr] = {}

    def emit(self, assignments: list[Assignment]) -> None:
        indices, summed = assignments[0].indices, assignments[0].summed
        if not indices and not summed:
            for one in assignments:
                self._store(one, {}, self._value(one.value, {}))
            return
        # What no index selects is read before the loops, so that all that follows from it is hoisted.
        for read in (read for one in assignments for read in self._plan.reads(one.value)):
            if all(at.op == "const" for at in subscripts_of(read)):
                self._known[read] = self._read(read, {})
        is_blocked = summed and indices and len(walk(one.value for one in assignments)) <= _LARGEST_BLOCKED
        blocks = _BLOCKS[min(len(indices), 2)] if is_blocked else ()
        blocks = (1,) * (len(indices) - len(blocks)) + blocks
        with self._counting(indices, blocks) as copies:
            pairs = [(one, counters) for counters in copies for one in assignments]
            values = self._sums(pairs, summed) if summed else None
            for i, (one, counters) in enumerate(pairs):
                self._store(one, counters, values[i] if values else self._value(one.value, counters))

    def _sums(self, pairs: list[tuple[Assignment, _Counters]], summed: Sequence[Expr]) -> list[Expr]:
        sums = self._build.variables("sum", [ZERO] * len(pairs))
        with self._counting(summed, [1] * len(summed)) as (inner,):
            for i, (one, counters) in enumerate(pairs):
                sums[i] = sums[i] + self._value(one.value, {**counters, **inner})
        return sums.get()

    @contextlib.contextmanager
    def _counting(self, indices: Sequence[Expr], blocks: Sequence[int]) -> Iterator[list[_Counters]]:
        """Loops over blocks of the indices, and gives the counters of each element of a block.

        The last block moves back to end with its dimension, and so repeats a few elements.
        """
        outside, shifted = dict(self._loaded), []
        with contextlib.ExitStack() as loops:
            for axis, wanted in zip(indices, blocks, strict=True):
                length = length_of(axis)
                block = min(wanted, length)
                first = loops.enter_context(self._build.repeat(-(-length // block), rolled=True)) * block
                first = apply("clamp", first, length - block) if block > 1 else first
                shifted.append([(first, shift) for shift in range(block)])
            yield [dict(zip(indices, counters, strict=True)) for counters in itertools.product(*shifted)]
        self._loaded = outside

    def _value(self, value: Expr, counters: _Counters) -> Expr:
        known = {axis: counter + shift for axis, (counter, shift) in counters.items()}
        reads = {
            read: self._read(read, counters) for read in self._plan.reads(value) if read not in self._known
        }
        arguments = {node: self._known[node] for node in walk([value]) if node in self._known}
        return substitute([value], arguments | known | reads)[0]

    def _read(self, read: Expr, counters: _Counters) -> Expr:
        source = source_of(read)
        (region, offset), row, exists = self._plan.places[source], ZERO, ONE
        shape = shape_of(source)
        for subscript, length, stride in zip(subscripts_of(read), shape, strides_of(shape), strict=True):
            axis, shift = split_subscript(subscript)
            counter, more = (ZERO, 0) if axis is None else counters[axis]
            if axis is not None and (shift < 0 or shift + length_of(axis) > length):
                position = counter + (shift + more)
                exists &= (position >= 0) & (position < length)
                counter, shift, more = apply("clamp", position, length - 1), 0, 0
            row, offset = row + counter * stride, offset + (shift + more) * stride
        key = region, row + offset
        if key not in self._loaded:
            self._loaded[key] = self._regions[region][key[1]]
        return where(exists, self._loaded[key], ZERO)

    def _store(self, one: Assignment, counters: _Counters, value: Expr) -> None:
        steps = [(*counters[axis], stride) for axis, stride in zip(one.indices, one.strides, strict=True)]
        row = total(counter * stride for counter, _, stride in steps)
        row += one.place.offset + sum(shift * stride for _, shift, stride in steps)
        if self._added and one.place.region == Region.RESULT:
            factor, base = self._added
            value = base[row] + factor * value
        self._regions[one.place.region][row] = value
