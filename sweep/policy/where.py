"""Reads a condition on outputs and varied names, such as "outcome.worst > 1", and tests the points."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place
from sweep.records.registry import record_of
from sweep.result.blocks import blocks, point_dims, typed_name
from sweep.result.conditions import is_text
from sweep.result.outputs import Contents, OutputName, label_key
from sweep.result.values import flagged_points, numeric, output_dims, output_values
from sweep.text.grammar import Scope, parse_tokens
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic import Expr, evaluate, symbol

MET, FLAGGED, UNDEFINED = 1, 2, 4  # the bits of a point's verdict

_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)((?:\.\w+)*)(\[[^\]]*\]+(?:,[^\]]*\]+)*(?:\.\w+)*)?")
_PLACE = Place(key="where")


@dataclass(frozen=True)
class Where:
    condition: Expr
    operands: Mapping[str, OutputName | str]  # by symbol: an output, or a coordinate

    def verdicts(self, dataset: xr.Dataset) -> xr.Variable:
        """For each point: whether it meets the condition, is flagged, or lacks one of the values."""
        dims = point_dims(dataset)
        verdicts = xr.Variable(dims, np.zeros(dataset["status"].shape, np.uint8))
        arrays = [dataset[one.variable] for one in self.operands.values() if isinstance(one, OutputName)]
        for block in blocks(max([dataset["status"], *arrays], key=lambda array: array.size), dims):
            verdicts[block] = self._of_block(dataset.isel(block))
        return verdicts

    def _of_block(self, part: xr.Dataset) -> np.ndarray:
        sizes = part["status"].sizes
        verdicts, values = np.zeros(part["status"].shape, np.uint8), {}
        for name, operand in self.operands.items():
            if isinstance(operand, OutputName):
                variable = output_values(part, operand)
                verdicts[flagged_points(part, operand).values] |= FLAGGED
            else:
                variable = part.variables[operand].compute()
            values[name] = variable.set_dims(sizes).values
            verdicts[np.isnan(values[name])] |= UNDEFINED
        holds = np.asarray(evaluate([self.condition], values)[0], float)
        if not np.isin(holds[np.isfinite(holds)], (0, 1)).all():
            raise InputError("This is a number, where a condition is needed.", "Compare it: ... > 1.", _PLACE)
        return verdicts | (holds == 1).astype(np.uint8)


def read_where(dataset: xr.Dataset, text: str) -> Where:
    """A condition in the language of models, whose names are outputs and varied names."""
    contents = Contents.of(dataset)
    coordinates = {
        label_key(typed_name(dataset, str(name))): str(name)
        for name, coordinate in dataset.coords.items()
        if set(coordinate.dims) <= set(point_dims(dataset)) and not is_text(coordinate.variable)
    }
    operands: dict[str, OutputName | str] = {}

    def named(match: re.Match[str]) -> str:
        operand: OutputName | str | None = coordinates.get(label_key(match[0]))
        if (
            operand is None
            and (match[1] in contents.quantities or record_of(match[1]) or match[2])
            and match[1] != "math"
        ):
            operand = _one_number(contents, match[0])
        if operand is None:
            return match[0]
        name = re.sub(r"\W+", "_", match[0])
        while operands.setdefault(name, operand) != operand:
            name += "_"
        return name

    if re.search(r"""==\s*['"]""", text):
        raise InputError(
            "Names cannot be compared here.", "For a class, write stability.endemic alone.", _PLACE
        )
    tokens = tokenize(_NAME.sub(named, text), _PLACE)
    condition = parse_tokens(
        tokens, Scope({name: symbol(name) for name in (*operands, *coordinates)}), _PLACE
    )
    if not operands:
        raise InputError("This condition names no output.", 'Write it like "peak.I > 1000".', _PLACE)
    return Where(condition, operands)


def _one_number(contents: Contents, text: str) -> OutputName:
    output = numeric(contents.output(text, _PLACE), _PLACE)
    for dim in output_dims(output):
        raise InputError(f"'{output}' has a value for each {dim}.", f"Select one, with {dim}=VALUE.", _PLACE)
    return output
