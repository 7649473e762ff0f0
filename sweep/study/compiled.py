"""A study as a plain function of its varied names, for optimisers and samplers."""

from __future__ import annotations

import dataclasses
import functools
import math
import reprlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweep.design.reading import listed_scenarios
from sweep.dynamics.integration.gradient import LikelihoodGradient, Slopes, likelihood_gradient
from sweep.engine.plan import Plan
from sweep.errors import InputError, SweepWarning, suggest
from sweep.records.evaluator import Evaluator
from sweep.records.stage import Status
from sweep.result.outputs import label_key
from sweep.study.checking import any_design
from sweep.study.planning import Planner, plan_of, setup_of
from sweep.study.recording import choose_records
from sweep.text.arguments import refuse_masked
from sweep_kernels.codegen import select

_BATCH_BYTES = 2**26  # of results at once, which bounds the stages' scratch memory
_LARGEST_BATCH = 2**15
_MANY_POINTS = 10**6  # so that every stage is worth compiling


def compile_study(planner: Planner) -> CompiledStudy:
    """The function of a study. Its points, or else a sample of its ranges, are the pilot."""
    study = planner.source.document
    if listed_scenarios(study):
        cause = "A compiled study has one scenario, and this lists several."
        raise InputError(cause, "Make a study for each, and compile those.", study.place("scenario"))
    if "stochastic" in study.data:
        cause = "A compiled study is a function of its varied names, and a stochastic run is not."
        raise InputError(cause, "Give the points as a table, and run the study.", study.place("stochastic"))
    design = any_design(planner)
    setup = dataclasses.replace(setup_of(planner.source, design), size=_MANY_POINTS)
    plan = plan_of(setup, design, *choose_records(setup))
    for note in plan.result_attrs["notes"]:
        warnings.warn(note, SweepWarning, stacklevel=3)
    return CompiledStudy(plan)


class Gradient(dict[str, NDArray[np.float64]]):
    """The log-likelihood's derivative by each varied name. `status` and `error` cover both."""

    log_likelihood: NDArray[np.float64]
    status: NDArray[np.int8]
    error: NDArray[np.float64]


class CompiledStudy:
    """The function that `Study.compile` gives. It can be pickled, and called from several threads.

    `names` are the varied names. `coords` has the labels along each dimension that follows the points.
    """

    def __init__(self, plan: Plan) -> None:
        self.names: tuple[str, ...] = plan.design.names
        self.coords = {dim: tuple(labels) for dim, labels in plan.evaluator.coords.items()}
        self._evaluator: Evaluator = plan.evaluator
        self._expected = frozenset(self.names)
        self._batch = max(64, min(_LARGEST_BATCH, _BATCH_BYTES // plan.schema.point_bytes))
        self._evaluator.compile()

    def __call__(self, /, **values: ArrayLike) -> dict[str, NDArray[Any]]:
        """Each recorded variable by name, at the points that the values give when broadcast together.

        Every array has the shape of the points first. Nothing is warned of, so look at `status`.

        Args:
            **values: A number or an array for each varied name.
        """
        flat, shape = self._points(values)
        if not shape:
            return {name: array[0, ...] for name, array in self._evaluator.at(flat, range(1)).items()}
        results = self._in_batches(flat, math.prod(shape))
        return {name: array.reshape(shape + array.shape[1:]) for name, array in results.items()}

    def gradient(self, /, **values: ArrayLike) -> Gradient:
        """The log-likelihood's derivative by each varied name, at the points that a call takes.

        The result is a dict of arrays with the shape of the points. Its attributes `log_likelihood`, `status`
        and `error` have that shape too. A point whose gradient cannot be trusted is flagged, with a warning.

        Args:
            **values: A number or an array for each varied name.
        """
        if isinstance(function := self._gradient, str):
            raise InputError(f"This study has no gradient. {function}", "Take differences of calls instead.")
        flat, shape = self._points(values)
        count = math.prod(shape)
        value, error, work = np.empty((3, count))
        found = Slopes(value, np.empty((len(self.names), count)), np.empty(count, np.int8), error, work)
        for start in range(0, count, self._batch):
            part = slice(start, min(start + self._batch, count))
            slopes = function.at(select(flat, part), part.stop - start, checked=True)
            for field, some in slopes._asdict().items():
                getattr(found, field)[..., part] = some
        if flagged := np.count_nonzero(found.status >= Status.INACCURATE):
            message = (
                f"The gradient cannot be trusted at {flagged:,} of {count:,} points. Its `status` says which."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)
        gradient = Gradient(
            (name, row.reshape(shape)) for name, row in zip(function.names, found.gradient, strict=True)
        )
        gradient.log_likelihood = found.log_likelihood.reshape(shape)
        gradient.status, gradient.error = found.status.reshape(shape), found.error.reshape(shape)
        return gradient

    @functools.cached_property
    def _gradient(self) -> LikelihoodGradient | str:
        return likelihood_gradient(self._evaluator)

    def _points(self, values: dict[str, ArrayLike]) -> tuple[dict[str, Any], tuple[int, ...]]:
        """Each value as a number or a flat array, and the shape that they have when broadcast together."""
        if values.keys() != self._expected:
            values = self._respelt(values)
        numbers: dict[str, Any] = values
        shapes = set()
        for name, value in values.items():
            if not isinstance(value, float) and not isinstance(value := _numbers(name, value), float):
                shapes.add(value.shape)
            numbers[name] = value
        if not shapes:
            return numbers, ()
        shape = _broadcast(shapes, numbers)
        return {name: x if isinstance(x, float) else _flat(x, shape) for name, x in numbers.items()}, shape

    def _in_batches(self, values: Mapping[str, Any], count: int) -> dict[str, NDArray[Any]]:
        if 0 < count <= self._batch:
            return self._evaluator.at(values, range(count))
        # The nominal point gives the shapes, which an empty set of points needs too.
        nominal = self._evaluator.at({}, range(1))
        results = {name: np.empty((count, *one.shape[1:]), one.dtype) for name, one in nominal.items()}
        for start in range(0, count, self._batch):
            part = slice(start, min(start + self._batch, count))
            for name, array in self._evaluator.at(select(values, part), range(start, part.stop)).items():
                results[name][part] = array
        return results

    def _respelt(self, values: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """The values under the names as the study spells them. Each varied name must be there once."""
        known, spelt = {label_key(name): name for name in self.names}, {}
        for name, value in values.items():
            if label_key(name) not in known:
                fix = suggest(name, self.names) if self.names else "Put it under [vary]."
                raise InputError(f"'{name}' is not varied in this study.", fix)
            spelt[known[label_key(name)]] = value
        if len(spelt) < len(values):
            raise InputError("A name is given twice, in two spellings.", "Keep one.")
        if missing := [name for name in self.names if name not in spelt]:
            raise InputError(f"No value is given for {', '.join(missing)}.", "Give each varied name a value.")
        return spelt

    def __repr__(self) -> str:
        return f"<CompiledStudy of ({', '.join(self.names)})>"


def _numbers(name: str, value: Any) -> float | NDArray[np.float64]:
    if type(value) is not np.ndarray:
        refuse_masked(value, name)
    try:
        array = np.asarray(value)
    except ValueError:  # rows of several lengths
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"'{name}' needs real numbers, not {reprlib.repr(value)}.", "Give a number or an array."
        )
    return array.astype(np.float64, copy=False) if array.ndim else float(array)


def _broadcast(shapes: set[tuple[int, ...]], numbers: Mapping[str, Any]) -> tuple[int, ...]:
    try:
        return next(iter(shapes)) if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        given = ", ".join(f"{name} {np.shape(value)}" for name, value in numbers.items())
        raise InputError(f"These shapes do not go together: {given}.", "Give arrays of one length.") from None


def _flat(array: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    return (array if array.shape == shape else np.broadcast_to(array, shape)).ravel()
