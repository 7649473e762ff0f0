"""The public face of a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweep.model.loading import load_system
from sweep.model.settings import current_values
from sweep.model.system import System
from sweep.model.writing import to_toml
from sweep.study.display import model_html
from sweep.text.arguments import refuse_masked


class Model:
    """A system of equations with its parameters, initial state and scenarios. Make one with `load`."""

    def __init__(self, system: System) -> None:
        if not isinstance(system, System):
            raise TypeError("Make a model with Model.load(name, path or mapping).")
        self._system = system

    @classmethod
    def load(cls, source: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
        """Reads and checks a model.

        Args:
            source: A catalogue name, a .toml or SBML file, or a mapping with the keys of a model file.
        """
        refuse_masked(source)
        return cls(load_system(Path(source) if isinstance(source, os.PathLike) else source))

    @property
    def name(self) -> str:
        """The name that results and figures show."""
        return self._system.name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, with one for each element of an array."""
        return self._system.states

    @property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """The labels of each dimension."""
        return {name: dimension.labels for name, dimension in self._system.indexed.dimensions.items()}

    @property
    def infected(self) -> tuple[str, ...]:
        """The names of the infected states."""
        return self._system.infected

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the model's own scenarios."""
        return tuple(self._system.indexed.scenarios)

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter before any scenario."""
        values = current_values(self._system)
        return {name: values[name] for name in self._system.parameters}

    @property
    def initial(self) -> dict[str, float]:
        """The initial value of each state before any scenario."""
        values = current_values(self._system)
        return {name: values[name] for name in self.states}

    def to_toml(self) -> str:
        """The text of a model file that gives this model."""
        return to_toml(self._system)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.load, (dict(self._system.document),)

    def __repr__(self) -> str:
        model = self._system.indexed
        states = ", ".join(model.shape(name).key for name in model.states)
        count = f" ({len(self.states):,} in all)" if self._system.is_indexed else ""
        return f"<Model {self.name}: states {states}{count}; {len(model.parameters)} parameters>"

    def _repr_html_(self) -> str:
        return model_html(self._system)
