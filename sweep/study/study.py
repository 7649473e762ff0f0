"""The public face of a study: a model, the points to try, and what to record."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep.engine.pool import open_pool
from sweep.errors import InputError
from sweep.model import catalogue
from sweep.study.branching import branch
from sweep.study.checking import check_study
from sweep.study.compiled import CompiledStudy, compile_study
from sweep.study.display import brief, study_html
from sweep.study.execution import execute, warn_of_doubts
from sweep.study.loading import load_source
from sweep.study.model import Model
from sweep.study.planning import Planner
from sweep.study.source import TABLES, TOP_LEVEL_KEYS, Source, read_source
from sweep.text.arguments import refuse_masked, true_or_false
from sweep.text.document import Document
from sweep_kernels import announced, announcements

if TYPE_CHECKING:
    import xarray as xr

Table = Mapping[str, Any]
Location = str | os.PathLike[str]


class Study:
    """What a study file says, with the file's keys as keywords and NumPy arrays allowed as values.

    `model` is a catalogue name, a path, a `Model`, or a mapping with the keys of a model file.
    `table` gives the points themselves: a DataFrame, an xarray Dataset, a dict of columns, or a path.
    """

    def __init__(
        self,
        model: Location | Model | Table,
        *,
        scenario: str | Sequence[str] | None = None,
        record: Sequence[str] | None = None,
        set: Table | None = None,
        vary: Table | None = None,
        design: Table | None = None,
        table: Any = None,
        solver: Table | None = None,
        observe: Table | None = None,
        sensitivity: Table | None = None,
        threshold: Table | None = None,
        infected: Sequence[str] | None = None,
        new_infections: Table | None = None,
        disease_free: Table | None = None,
        run: Table | None = None,
        keep: Sequence[str] | None = None,
        scenarios: Table | None = None,
        cross: Table | None = None,
        outcomes: Table | None = None,
        attractor: Table | None = None,
        data: Table | None = None,
        fit: Table | None = None,
        stochastic: Table | None = None,
        control: Table | None = None,
    ) -> None:
        given = locals()
        settings = {key: given[key] for key in (*TOP_LEVEL_KEYS, *TABLES) if key != "model"}
        settings["design"] = _with_table(design, table)
        refuse_masked(settings | {"model": model})
        system = model._system if isinstance(model, Model) else None
        document = Document.of({"model": system.name if system else model} | _snapshot(settings))
        self._planner = _checked(read_source(document, Path.cwd(), system))

    @classmethod
    def load(cls, path: Location) -> Study:
        """Reads a study file, or a PEtab problem's YAML file. The paths in it are relative to its folder."""
        if str(path) in catalogue.names() and not Path(path).is_file():
            fix = f"Write a study file that begins with model = \"{path}\"; 'sweep init' writes an example."
            raise InputError(f"'{path}' is a model, where a study is needed.", fix)
        study = cls.__new__(cls)
        study._planner = _checked(load_source(Path(path)))
        return study

    @property
    def _source(self) -> Source:
        return self._planner.source

    @property
    def model(self) -> Model:
        """The model as it was loaded, before the study's scenario and settings."""
        return Model(self._source.system)

    def run(
        self,
        store: Location | None = None,
        workers: int | None = None,
        client: Any = None,
        *,
        overwrite: bool = False,
        part: tuple[int, int] | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Computes every point, or those that `store` still lacks. Without a store the result is in memory.

        `client` is a dask client or a scheduler's address; otherwise `workers` threads run here, by default
        one for each core. `part=(k, n)` computes the kth of n shares. `progress` shows or hides the bar.
        Points that are inaccurate, negative or failed raise a `SweepWarning`.
        """
        overwrite = true_or_false("overwrite", overwrite)
        progress = None if progress is None else true_or_false("progress", progress)
        with announcements(progress):
            job = self._planner.prepared()
            with open_pool(workers, client) as pool:
                dataset = execute(job, store, pool, overwrite=overwrite, part=part, progress=progress)
        warn_of_doubts(dataset)
        return dataset

    def fit(
        self,
        store: Location | None = None,
        workers: int | None = None,
        client: Any = None,
        *,
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Draws from the posterior of the varied names, given the data, with `vary` as their priors.

        The arguments are those of `run`. Any doubt about the fit raises a `SweepWarning`.
        """
        from sweep.study.fitting import execute_fit, prepare_fit  # a sweep need not wait for SciPy

        overwrite = true_or_false("overwrite", overwrite)
        progress = None if progress is None else true_or_false("progress", progress)
        with announcements(progress):
            fit = prepare_fit(self._source)
            with open_pool(workers, client) as pool:
                dataset = execute_fit(fit, store, pool, overwrite=overwrite, progress=progress)
        warn_of_doubts(dataset)
        return dataset

    def best_fit(
        self,
        store: Location | None = None,
        workers: int | None = None,
        client: Any = None,
        *,
        profile: bool = False,
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The point of greatest likelihood within the ranges of `vary`, found from many starts.

        With `profile`, each name also gets a profile-likelihood interval. The other arguments are those of
        `run`. Any doubt about the fit raises a `SweepWarning`.
        """
        from sweep.study.best_fit import execute_best_fit, prepare_best_fit

        profile, overwrite = true_or_false("profile", profile), true_or_false("overwrite", overwrite)
        progress = None if progress is None else true_or_false("progress", progress)
        with announcements(progress):
            fit = prepare_best_fit(self._source, profile=profile)
            with open_pool(workers, client) as pool:
                dataset = execute_best_fit(fit, store, pool, overwrite=overwrite, progress=progress)
        warn_of_doubts(dataset)
        return dataset

    def compile(self) -> CompiledStudy:
        """A function from values of the varied names to the record, with the method and step fixed."""
        with announcements(None), announced("Preparing the study"):
            return compile_study(self._planner)

    def branch(
        self, store: Location | None = None, *, overwrite: bool = False, cycles: bool = False
    ) -> xr.Dataset:
        """Follows every equilibrium (and with `cycles`, cycles) along one range, or bifurcations in two."""
        with announcements(None):
            return branch(
                self._source, store, true_or_false("overwrite", overwrite), true_or_false("cycles", cycles)
            )

    def __repr__(self) -> str:
        varied = brief(list(self._source.document.table("vary")))
        return f"<Study of {self._source.system.name}{f' over {varied}' if varied else ''}>"

    def _repr_html_(self) -> str:
        return study_html(self._source.system.name, self._source.document.data)


def _checked(source: Source) -> Planner:
    planner = Planner(source)
    with announcements(None), announced("Checking the study"):
        check_study(planner)
    return planner


def _with_table(design: Table | None, table: Any) -> Any:
    if table is None or not isinstance(design, Mapping | None):
        return design
    given = dict(design or {})
    if given.get("kind", "table") != "table" or "file" in given:
        raise InputError("Both 'table' and 'design' say where the points come from.", "Give one of them.")
    return given | {"kind": "table", "file": table}


def _snapshot(value: Any) -> Any:
    """A copy that later changes to the caller's objects cannot reach. None stands for a key left out."""
    if isinstance(value, dict):
        return {key: _snapshot(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list):
        return [_snapshot(entry) for entry in value]
    return copy.copy(value) if hasattr(value, "__array__") else value
