"""A study made ready to run: its points, its calculations, its chunks, and each array job's part of those."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sweep.design.design import Design
from sweep.errors import InputError
from sweep.records.evaluator import Evaluator
from sweep.records.stage import Piloted, Points, Stage
from sweep.store.format.layout import Layout
from sweep.store.format.root import plain
from sweep.store.format.schema import Schema, make_schema
from sweep.store.writing.overwriting import REPLACE
from sweep.store.writing.same_study import changes

PILOT_POINTS = 512
_FEWEST_POINTS, _FEWEST_COSTLY_POINTS = 2**10, 2**4
_FEW_STATES = 32
_MOST_BYTES = 2**26

Part: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Plan:
    design: Design
    stages: Sequence[Stage]
    inputs: Mapping[str, float]
    input_names: Mapping[str, str]  # the key in `inputs` of each varied name
    attrs: Mapping[str, Any] = field(default_factory=dict)  # plain JSON; a resume compares model and study
    name_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    chunk: int | None = None
    states: int = 0  # of the model, whether or not they are stored
    is_indexed: bool = False
    stated: Mapping[str, Any] | None = None  # the study as its user wrote it, without defaults
    sharing: int = 1  # the scenarios that share a history. Their chunks of the same draws are run together

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.stages, self.inputs, self.input_names)

    @property
    def least_points(self) -> int:
        """The fewest points worth a call, for a stage that pays much for each call and says so."""
        return max((getattr(stage, "least_points", 0) for stage in self.stages), default=0)

    @property
    def working_bytes(self) -> int:
        """The memory that the stages take for one point: its results, or its states where fewer are kept."""
        return max(self.schema.point_bytes, 8 * self.states)

    @cached_property
    def schema(self) -> Schema:
        return make_schema(self.design, self.stages, self.name_attrs)

    @cached_property
    def layout(self) -> Layout:
        """The chunks. They follow from the study alone, so that every run and every part agrees."""
        states = self.states if self.is_indexed else 0
        points = math.prod(self.design.shape) // self.sharing
        chunk = self.chunk or default_chunk(points, self.schema.point_bytes * self.sharing, states)
        chunk = min(chunk, points) if self.sharing > 1 else chunk
        return Layout.of(self.design.shape, chunk, self.design.alignment)

    @property
    def result_attrs(self) -> dict[str, Any]:
        notes = list(dict.fromkeys([*self.attrs.get("notes", ()), *self.evaluator.notes]))
        return {**self.attrs, **self.evaluator.attrs, "design": self.design.describe(), "notes": notes}

    def following(self, attrs: Mapping[str, Any]) -> Plan:
        """This plan with the step of a store of the same study, so that two steps are never mixed."""
        stages = []
        for stage in self.stages:
            if _differences(stage, attrs) and isinstance(stage, Piloted):
                stage = stage.following(attrs)
            if found := _differences(stage, attrs):
                cause = f"This store was started with another step: {'; '.join(found)}."
                raise InputError(cause, f"Go on with the kind of CPU that started it. {REPLACE}")
            stages.append(stage)
        return dataclasses.replace(self, stages=stages)


def _differences(stage: Stage, attrs: Mapping[str, Any]) -> list[str]:
    return list(changes({key: attrs.get(key) for key in stage.attrs}, plain(stage.attrs)))


def default_chunk(points: int, point_bytes: int, states: int = 0) -> int:
    """The points in a chunk, a power of two. Chunks and their number grow as the square root of the study.

    Small studies then still use every core, and large ones make few files. The `states` of an indexed model
    stand for the cost of its points, and shrink the chunks in proportion.
    """
    balanced = max(2 ** round(math.log2(20 * math.sqrt(points))), _FEWEST_POINTS)
    if states > _FEW_STATES:
        balanced = max(balanced >> round(math.log2(states / _FEW_STATES)), _FEWEST_COSTLY_POINTS)
    return min(balanced, 2 ** max((_MOST_BYTES // point_bytes).bit_length() - 1, 0))


def pilot(
    design: Design, inputs: Mapping[str, float], input_names: Mapping[str, str], most: int = PILOT_POINTS
) -> Points:
    """A fixed scatter of the design's points: one from each of equal stretches."""
    points = math.prod(design.shape)
    count = min(points, most)
    edges = [points * index // count for index in range(count + 1)]
    # Hashed offsets, since even strides would meet the same few columns of a grid.
    offsets = np.frombuffer(hashlib.shake_128(b"pilot").digest(8 * count), "<u8").tolist()
    numbers = [
        low + offset % (high - low) for low, high, offset in zip(edges, edges[1:], offsets, strict=False)
    ]
    chosen = np.array(numbers, np.int64)
    varied = {input_names[name]: values for name, values in design.at(chosen).items()}
    return Points({**inputs, **varied}, count, chosen)


def chunks_of(layout: Layout, part: Part | None, sharing: int = 1) -> Sequence[int]:
    """The chunks of a part. Part K of N takes every Nth, so that a costly region is shared by all.

    Where `sharing` scenarios have one history, it takes the same draws in each.
    """
    if part is None:
        return range(layout.chunks)
    is_pair = isinstance(part, tuple | list) and len(part) == 2
    if not (is_pair and all(isinstance(n, numbers.Integral) for n in part) and 1 <= part[0] <= part[1]):
        shown = f"{part[0]}/{part[1]}" if is_pair else repr(part)
        fix = "Parts count from 1: give K/N, or (K, N) in Python, with K from 1 to N."
        raise InputError(f"There is no part {shown}.", fix)
    each = layout.chunks // sharing
    own = range(part[0] - 1, each, part[1])
    return own if sharing == 1 else [scenario * each + chunk for scenario in range(sharing) for chunk in own]
