"""Emits a plan as subroutines of a kernel, with loops over the long dimensions."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sweep_kernels.arrays.planning import ArrayWrite, LoopPlan, Region
from sweep_kernels.arrays.sparsity import Support
from sweep_kernels.arrays.unrolling import strides_of
from sweep_kernels.codegen.builder import Array, Builder, Number, Subroutine
from sweep_kernels.codegen.target import vector_width
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, total, walk, where
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import length_of, shape_of, source_of, split_subscript, subscripts_of

_LARGEST_ROUTINE = 1000  # nodes; the compiler's time grows faster than a routine's length
_LARGEST_BLOCKED = 24  # nodes in the terms of sums that are worked out for a block of elements at once
_MOST_STRIDED = 256  # elements of an array whose loops may run across its rows
_MOST_VECTORS = 2  # in a block, where lanes lie across an index. More would repeat too many elements

Counters = Mapping[Expr, tuple[Expr, int]]  # for each index, a loop's counter and a number added to it


class Update(NamedTuple):
    """Turns values into `base + factor*values`, where the base may first move towards other vectors."""

    factor: Expr
    base: Array
    towards: tuple[tuple[float, Array], ...] = ()  # each with the share of the way

    @property
    def shares(self) -> tuple[float, ...]:
        return tuple(share for share, _ in self.towards)

    def applied(self, row: Expr, value: Expr) -> Expr:
        base = self.base[row]
        return base + (
            total(share * (rows[row] - base) for share, rows in self.towards) + self.factor * value
        )


class LoopedFunction:
    """A plan, compiled once for each kind of update however often it is called."""

    def __init__(self, build: Builder, plan: LoopPlan) -> None:
        self._build, self._plan = build, plan
        self._regions = prepared_regions(build, plan)
        self._routines: dict[tuple[float, ...] | None, list[Subroutine]] = {}

    def __call__(
        self,
        arguments: Sequence[Expr],
        vectors: Sequence[Array],
        into: Array,
        update: Update | None = None,
        *,
        backwards: bool = False,
    ) -> None:
        """The results may replace the update's base, but none of the vectors.

        A call that writes its results `backwards` begins with the rows that the last call left in the cache.
        """
        factor = [update.factor] if update else []
        bases = [update.base, *(rows for _, rows in update.towards)] if update else []
        shares = update.shares if update else None
        if shares not in self._routines:
            rest = [one for one in self._plan.assignments if one.place.region != Region.POINT]
            self._routines[shares] = [self._routine(loops, shares) for loops in routines_of(rest)]
        for routine in self._routines[shares]:
            routine([*arguments, *factor, backwards], [into, *vectors, *bases])

    def _routine(self, loops: list[list[ArrayWrite]], shares: Sequence[float] | None) -> Subroutine:
        plan = self._plan
        kinds = [Number.REAL] * (len(plan.arguments) + (shares is not None)) + [Number.SHARED]
        arrays = 1 + plan.vectors + (0 if shares is None else 1 + len(shares))
        with self._build.subroutine("evaluate", kinds, arrays) as routine:
            regions = self._regions | dict(enumerate(routine.arrays, Region.RESULT))
            arguments, update = dict(zip(plan.arguments, routine.numbers, strict=False)), None
            if shares is not None:
                base, *others = routine.arrays[1 + plan.vectors :]
                update = Update(routine.numbers[-2], base, tuple(zip(shares, others, strict=True)))
            for loop in loops:
                backwards = routine.numbers[-1] if loop[0].place.region == Region.RESULT else ZERO
                LoopNest(self._build, plan, regions, arguments, update, backwards).emit(loop)
        return routine


def prepared_regions(build: Builder, plan: LoopPlan) -> dict[int, Array]:
    """The plan's own memory, by region. The kernel begins by working out what is fixed for each point."""
    regions = {
        region.value: build.scratch(plan.sizes[region]) for region in (Region.POINT, Region.EVALUATION)
    }
    regions[Region.TABLE] = build.table(plan.table)
    for loops in routines_of([one for one in plan.assignments if one.place.region == Region.POINT]):
        with build.subroutine("prepare") as routine:
            for loop in loops:
                LoopNest(build, plan, regions, {}).emit(loop)
        routine.call_at_start()
    return regions


def routines_of(assignments: Sequence[ArrayWrite]) -> Iterator[list[list[ArrayWrite]]]:
    """The assignments by routine and by loop. Those of one level and shape share one, unless sparse."""

    def turn(one: ArrayWrite) -> tuple[int, int, list[int], list[int], int]:
        lengths = [*map(length_of, one.indices)], [*map(length_of, one.summed)]
        is_result = one.place.region == Region.RESULT
        return is_result, one.level, *lengths, 1 + one.place.offset if one.support else 0

    loops: list[list[ArrayWrite]] = []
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


def _block_shape(indices: int, arrays: int) -> tuple[int, ...]:
    """The block of sums that is worked out at once, so that each value that is read serves several."""
    sums = max((16 if vector_width() == 8 else 8) // arrays, 1)  # in half of the registers
    return (min(sums, 8),) if indices == 1 else (max(sums // 4, 1), min(sums, 4))


class LoopNest:
    """One nest of loops, for assignments that have the same indices."""

    def __init__(
        self,
        build: Builder,
        plan: LoopPlan,
        regions: Mapping[int, Array],
        arguments: Mapping[Expr, Expr],
        update: Update | None = None,
        backwards: Expr = ZERO,
    ) -> None:
        self._build, self._plan, self._regions, self._update = build, plan, regions, update
        self._backwards = backwards
        self._lanes_axis: Expr | None = None
        self._known = dict(arguments)
        self._loaded: dict[tuple[int, Expr], Expr] = {}

    def emit(self, assignments: list[ArrayWrite]) -> None:
        indices, summed, support = assignments[0].indices, assignments[0].summed, assignments[0].support
        if not indices and not summed:
            self._begin([(one, {}) for one in assignments])
            for one in assignments:
                self._store(one, {}, self._value(one.value, {}))
            return
        # What no index selects is read before the loops, so that all that follows from it is hoisted.
        for read in (read for one in assignments for read in self._plan.reads(one.value)):
            if all(at.op == "const" for at in subscripts_of(read)):
                self._known[read] = self._read(read, {})
        self._lanes_axis = self._across(assignments)
        blocked = [axis for axis in indices if not support or axis not in support.rows]
        if not summed or len(walk(one.value for one in assignments)) > _LARGEST_BLOCKED:
            blocked = []
        if blocked:
            indices = (
                *(axis for axis in indices if axis not in blocked),
                *self._nested(blocked, assignments),
            )
        elif not summed:
            indices = self._plain_order(assignments)
        blocks = _block_shape(len(blocked), len(assignments)) if blocked else self._plain_block(assignments)
        blocks = (1,) * (len(indices) - len(blocks)) + blocks
        outer = 0 if summed else len(indices) - 1
        with contextlib.ExitStack() as loops:
            around = loops.enter_context(self._counting(indices[:outer], blocks[:outer]))[0]
            if around:
                self._read_ahead(assignments, around)
            copies = loops.enter_context(self._counting(indices[outer:], blocks[outer:]))
            pairs: list[tuple[ArrayWrite, Counters]] = [
                (one, {**around, **counters}) for counters in copies for one in assignments
            ]
            if not summed:
                self._begin(pairs)
            values = self._sums(pairs, summed) if summed else None
            for i, (one, counters) in enumerate(pairs):
                self._store(one, counters, values[i] if values else self._value(one.value, counters))

    def _across(self, assignments: list[ArrayWrite]) -> Expr | None:
        """The index along which spare lanes lie: the one whose elements most often lie side by side."""
        first, lanes = assignments[0], self._build.spare_lanes
        if not lanes or self._update:  # that may replace what it reads, so no turn can be taken twice
            return None
        reads = {read for one in assignments for read in self._plan.reads(one.value)}

        def scattered(axis: Expr) -> int:
            """The reads and writes that take an instruction for each lane."""
            count = sum(one.strides[first.indices.index(axis)] != 1 for one in assignments if not one.summed)
            for read in reads:
                strides = strides_of(shape_of(source_of(read)))
                for at, stride in zip(subscripts_of(read), strides, strict=True):
                    used, shift = split_subscript(at)
                    count += used is axis and (stride != 1 or shift != 0)
            return count

        sparse = first.support.rows if first.support else ()
        able = [axis for axis in first.indices if length_of(axis) >= lanes and axis not in sparse]
        return min(able, key=scattered, default=None)

    def _read_ahead(self, assignments: list[ArrayWrite], counters: Counters) -> None:
        """Loads what these counters select by themselves. The compiler would not move it past a store."""
        for read in (read for one in assignments for read in self._plan.reads(one.value)):
            if all(split_subscript(at)[0] in (None, *counters) for at in subscripts_of(read)):
                self._read(read, counters)

    def _plain_order(self, assignments: list[ArrayWrite]) -> tuple[Expr, ...]:
        """The indices from the outermost loop inwards, where there is no sum.

        A shifted subscript must be tested against the ends of its dimension. In an outer loop that is done
        once for many elements, which pays as long as striding through them does not overflow the cache.
        """
        if assignments[0].repeats > _MOST_STRIDED:
            return assignments[0].indices
        reads = (read for one in assignments for read in self._plan.reads(one.value))
        subscripts = (split_subscript(at) for read in reads for at in subscripts_of(read))
        shifted = {axis for axis, shift in subscripts if shift}
        return tuple(sorted(assignments[0].indices, key=lambda axis: axis not in shifted))

    def _plain_block(self, assignments: list[ArrayWrite]) -> tuple[int, ...]:
        """How many elements along the last indices are worked out at once, where there is no blocked sum."""
        return ()

    def _begin(self, pairs: list[tuple[ArrayWrite, Counters]]) -> None:
        """Emits what the values of one turn of the innermost loop need beforehand."""

    def _nested(self, indices: list[Expr], assignments: list[ArrayWrite]) -> list[Expr]:
        """The indices of whole vectors first, so that those stay in the cache while a table streams by."""
        reads = (read for one in assignments for read in self._plan.reads(one.value))
        wide = [read for read in reads if self._plan.places[source_of(read)].region != Region.TABLE]
        used = {split_subscript(at)[0] for read in wide for at in subscripts_of(read)}
        return sorted(indices, key=lambda axis: axis not in used)

    def _sums(self, pairs: list[tuple[ArrayWrite, Counters]], summed: Sequence[Expr]) -> list[Expr]:
        sums = self._build.variables("sum", [ZERO] * len(pairs))
        first, outer = pairs[0]
        with (
            self._looking_up(summed[0], first.support, outer)
            if first.support
            else self._counting(summed, [1] * len(summed))
        ) as (inner,):
            self._begin([(one, {**counters, **inner}) for one, counters in pairs])
            for i, (one, counters) in enumerate(pairs):
                sums[i] = sums[i] + self._value(one.value, {**counters, **inner})
        return sums.get()

    @contextlib.contextmanager
    def _looking_up(self, summed: Expr, support: Support, outer: Counters) -> Iterator[list[Counters]]:
        """Loops over the values of an index that count in the present row."""
        build, outside = self._build, dict(self._loaded)
        starts, columns = build.table(support.starts), build.table(support.columns)
        strides = strides_of([length_of(axis) for axis in support.rows])
        row = total(outer[axis][0] * stride for axis, stride in zip(support.rows, strides, strict=True))
        with build.repeat(starts[row + 1], start=starts[row], rolled=True) as entry:
            yield [{summed: (columns[entry], 0)}]
        self._loaded = outside

    @contextlib.contextmanager
    def _counting(self, indices: Sequence[Expr], blocks: Sequence[int]) -> Iterator[list[Counters]]:
        """Loops over blocks of the indices, and gives the counters of each element of a block.

        The last block moves back to end with its dimension, and so repeats a few elements.
        """
        outside, shifted = dict(self._loaded), []
        with contextlib.ExitStack() as loops:
            for axis, wanted in zip(indices, blocks, strict=True):
                length = length_of(axis)
                if axis is self._lanes_axis:
                    lanes = self._build.spare_lanes
                    vectors = min(wanted, length // lanes, _MOST_VECTORS)
                    first = loops.enter_context(self._build.across(length, vectors))
                    shifted.append([(first, shift * lanes) for shift in range(vectors)])
                    continue
                block = min(wanted, length)
                first = loops.enter_context(self._build.repeat(-(-length // block), rolled=True)) * block
                first = apply("clamp", first, length - block) if block > 1 else first
                first = self._backwards * (length - 1) + (1 - 2 * self._backwards) * first
                shifted.append([(first, shift) for shift in range(block)])
            yield [dict(zip(indices, counters, strict=True)) for counters in itertools.product(*shifted)]
        self._loaded = outside

    def _value(self, value: Expr, counters: Counters) -> Expr:
        known = {axis: counter + shift for axis, (counter, shift) in counters.items()}
        reads = {
            read: self._read(read, counters) for read in self._plan.reads(value) if read not in self._known
        }
        arguments = {node: self._known[node] for node in walk([value]) if node in self._known}
        return substitute([value], arguments | known | reads)[0]

    def _read(self, read: Expr, counters: Counters) -> Expr:
        region, row, exists = self._located(read, counters)
        return where(exists, self._load(region, row), ZERO)

    def _load(self, region: int, row: Expr) -> Expr:
        if (region, row) not in self._loaded:
            self._loaded[region, row] = self._regions[region][row]
        return self._loaded[region, row]

    def _located(self, read: Expr, counters: Counters) -> tuple[int, Expr, Expr]:
        """The region and row of an element, and whether it lies within its array."""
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
        return region, row + offset, exists

    def _store(self, one: ArrayWrite, counters: Counters, value: Expr) -> None:
        steps = [(*counters[axis], stride) for axis, stride in zip(one.indices, one.strides, strict=True)]
        row = total(counter * stride for counter, _, stride in steps)
        row += one.place.offset + sum(shift * stride for _, shift, stride in steps)
        if self._update and one.place.region == Region.RESULT:
            value = self._update.applied(row, value)
        self._regions[one.place.region][row] = value
