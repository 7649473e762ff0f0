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

    Each table of the file is a dict, and None stands for a key that is left out.

    Args:
        model: A catalogue name, a path, a `Model`, or a mapping with the keys of a model file.
        scenario: One of the named sets of values, or several to compare on the same draws.
        record: What to store, such as "final", "trajectory", "outcome" or "R0".
        set: Fixed values of parameters and initial states. They override the scenario.
        vary: The values, range or distribution of each name that changes from point to point. In a fit, the
            priors.
        design: How the points are chosen, such as {"kind": "lhs", "n": 200}.
        table: The points themselves: a DataFrame, an xarray Dataset, a dict of columns, or a path.
        solver: The end time, the times to record, the tolerance and the other settings of the integration.
        observe: Expressions to record like states, by name.
        sensitivity: The outputs that get global indices, and the options of those.
        threshold: The parameter for which to solve R0 = 1, or for an output to reach a target.
        infected: The infected states, for a model that does not name them.
        new_infections: The rate of new infections into each infected state, in place of the model's.
        disease_free: The disease-free state, in place of the model's.
        run: The points in each task, as {"chunk": n}. It changes no result.
        keep: The states and observed expressions to store. By default, all.
        scenarios: The study's own named sets of values.
        cross: Names whose values are crossed with the design.
        outcomes: Expressions that sum up a run in one number, by name.
        attractor: The transient and the window of the record "attractor".
        data: The series of observations, each with its mean and its distribution.
        fit: The settings of `fit` and `best_fit`.
        stochastic: The replicates and the method, which make the runs random.
        control: The controls to optimise over time, and their objective.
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
        """Reads a study file, or a PEtab problem's YAML file. The paths in it are relative to its folder.

        Args:
            path: The file.
        """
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

        Args:
            store: A folder or "s3://BUCKET/NAME", which is resumed if it holds this study. Without one, the
                result is in memory.
            workers: The number of threads on this machine. By default, one for each core.
            client: A dask client, a dask cluster or a scheduler's address, to compute there instead.
            overwrite: Whether the store is replaced instead of resumed.
            part: (k, n) computes only the kth of n shares, counted from 1.
            progress: Whether to show the bar. By default, a terminal or a notebook gets it.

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

        Args:
            store: A folder or "s3://BUCKET/NAME" to keep the fit in. Without one, the result is in memory.
            workers: The number of threads on this machine. By default, one for each core.
            client: A dask client, a dask cluster or a scheduler's address, to compute there instead.
            overwrite: Whether an existing store is replaced.
            progress: Whether to show the bar. By default, a terminal or a notebook gets it.

        Any doubt about the fit raises a `SweepWarning`.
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

        Args:
            store: A folder or "s3://BUCKET/NAME" to keep the fit in. Without one, the result is in memory.
            workers: The number of threads on this machine. By default, one for each core.
            client: A dask client, a dask cluster or a scheduler's address, to compute there instead.
            profile: Whether each name also gets a profile-likelihood interval.
            overwrite: Whether an existing store is replaced.
            progress: Whether to show the bar. By default, a terminal or a notebook gets it.

        Any doubt about the fit raises a `SweepWarning`.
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
        """Follows every equilibrium (and with `cycles`, cycles) along one range, or bifurcations in two.

        Args:
            store: A folder to keep the result in. Without one, the result is in memory.
            overwrite: Whether an existing store is replaced.
            cycles: Whether periodic orbits are followed too.
        """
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
