"""Fits a study to its data: samples the posterior, checks it, and records the study at the draws."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.design.sampled import Sampled
from sweep.design.table import TableDesign
from sweep.dynamics.integration.series_stages import observed_by_label, run_together, with_arguments_observed
from sweep.engine.pool import Pool
from sweep.fitting.checkpoint import Checkpoint
from sweep.fitting.likelihood import LOG_LIKELIHOOD, Flagged, PooledLikelihood
from sweep.fitting.predictive import misfits, on_dependence, predictions
from sweep.fitting.progress import shown_progress
from sweep.fitting.report import report_of
from sweep.fitting.sampler import Sampler, SamplerState
from sweep.fitting.settings import FitSettings, check_fittable, read_fit
from sweep.records.evaluator import Evaluator
from sweep.records.record import Record, Setup
from sweep.records.registry import records_with
from sweep.result.fits import DATA_VALUE, POSTERIOR, BestFitReport, FitReport
from sweep.sensitivity.request import read_request
from sweep.store.backends.files import StorePath
from sweep.store.format.names import result_name
from sweep.store.reading.opening import open_store
from sweep.store.writing.datasets import add_variables
from sweep.study.description import describe_sweep
from sweep.study.execution import execute
from sweep.study.planning import PreparedStudy, plan_of, priors_of, setup_of
from sweep.study.recording import choose_records
from sweep.study.source import Source
from sweep_kernels import Floats, announced

_PREDICTED_DRAWS, _PREDICTED_VALUES = 2000, 2**23


@dataclasses.dataclass(frozen=True)
class PreparedFit:
    setup: Setup
    priors: Sampled
    settings: FitSettings
    records: Sequence[Record]  # of the draws
    notes: Sequence[str]
    observation_parameters: Sequence[str]
    kind: str
    options: Mapping[str, Any]  # the settings that bear on a result of this kind

    @property
    def inputs(self) -> dict[str, Any]:
        """The kind of result, the model and the study, as the store's attributes have them."""
        own = {"design": {"kind": self.kind}, "fit": dict(self.options)}
        return {
            "kind": self.kind,
            "model": dict(self.setup.system.document),
            "study": describe_sweep(self.setup, self.records) | own,
        }

    def evaluator(self, setup: Setup, record: str, pilot: Sampled | TableDesign) -> Evaluator:
        """The evaluator of one record, with the step that suits these points."""
        records = records_with(setup, record)
        for one in records:
            one.require(setup, setup.study.place("data"))
        return plan_of(setup, pilot, records).evaluator

    def likelihood(self, pool: Pool, **solver: Any) -> Evaluator:
        """The evaluator of the log-likelihood alone, compiled on every worker, with other solver settings."""
        # Nothing after the last observation bears on the likelihood.
        solver |= {"t_end": max(series.times[-1] for series in self.setup.data), "times": ()}
        setup = dataclasses.replace(self.setup, solver=dataclasses.replace(self.setup.solver, **solver))
        with announced("Preparing the likelihood"):
            evaluator = self.evaluator(setup, LOG_LIKELIHOOD, self.priors)
            evaluator.compile()
        pool.check(Evaluator.compile, evaluator)
        return evaluator


@dataclasses.dataclass(frozen=True)
class Found:
    """What a sampler or a search gives, before it is checked against the data and stored."""

    points: TableDesign
    report: FitReport | BestFitReport
    arrays: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)  # more to store


def prepare_fit(source: Source) -> PreparedFit:
    """Makes every check that a fit needs. Its record is the study's, with `log_likelihood`."""
    study = source.document
    check_fittable(study)
    priors, settings = priors_of(source), read_fit(study)
    check_fittable(study, len(priors.names))
    setup = dataclasses.replace(setup_of(source, priors), size=settings.draws)
    records, notes = choose_records(setup, also=[LOG_LIKELIHOOD])
    options = settings.described("draws", "seed", "runs")
    return PreparedFit(
        setup, priors, settings, records, notes, source.observation_parameters, POSTERIOR, options
    )


def execute_fit(
    fit: PreparedFit,
    store: StorePath | None,
    pool: Pool,
    *,
    overwrite: bool = False,
    progress: bool | None = None,
    find: Callable[[PreparedFit, Pool, Checkpoint | None, bool | None], Found] | None = None,
) -> xr.Dataset:
    """The result of a fit. One that `store` holds is returned, and one that it has begun goes on.

    `find` takes the place of the sampler.
    """
    checkpoint, last_array = None, result_name(DATA_VALUE, fit.priors.names)
    if store is not None:
        checkpoint = Checkpoint(store, fit.inputs, fit.setup.study.data, last_array, overwrite=overwrite)
        if checkpoint.is_finished:
            return open_store(store)
    found = (find or _sample)(fit, pool, checkpoint, progress)
    with announced("Checking the fit against the data"):
        predicted = _predicted(fit, found.points.columns)
    report = dataclasses.asdict(found.report)
    report["doubts"] += misfits(predicted)
    report["cautions"] += on_dependence(predicted, _series_of_totals(fit))
    plan = plan_of(fit.setup, found.points, fit.records, fit.notes)
    own = {"fit": report} | {key: report[key] for key in ("log_evidence",) if key in report}
    plan = dataclasses.replace(plan, attrs={**plan.attrs, **fit.inputs, **own})
    job = PreparedStudy(plan, read_request(fit.setup.study, found.points, plan.stages))
    is_placeholder = checkpoint is not None and not checkpoint.has_draws
    dataset = execute(
        job, store, pool, overwrite=is_placeholder, progress=False if progress is False else None
    )
    added = xr.concat(predicted, "observation") if len(predicted) > 1 else predicted[0]
    added = added.assign(found.arrays.data_vars)
    if store is None or checkpoint is None:
        names = {name: result_name(str(name), plan.schema.varied) for name in {*added.variables, *added.dims}}
        return dataset.assign(added.rename(names).data_vars)
    add_variables(store, added)
    checkpoint.remove()
    return open_store(store)


def _sample(fit: PreparedFit, pool: Pool, checkpoint: Checkpoint | None, show: bool | None) -> Found:
    evaluator = fit.likelihood(pool)
    state, flagged = checkpoint.load() if checkpoint else (SamplerState(), Flagged())
    with shown_progress(show, checkpoint.note if checkpoint else None) as progress:
        likelihood = PooledLikelihood(evaluator, fit.priors.joint, pool, flagged, progress)
        sampler = Sampler(likelihood, fit.priors.factors, fit.settings, progress)
        for _ in sampler.steps(state):
            if checkpoint:
                checkpoint.save(state, flagged)
    posterior = sampler.posterior(state)
    draws = TableDesign(posterior.draws, {unused_name("chain", fit.priors.names): posterior.chains})
    return Found(draws, report_of(posterior, flagged, fit.observation_parameters))


def _series_of_totals(fit: PreparedFit) -> list[str]:
    """The series whose mean is a running total, and whose values are fitted as they stand."""
    return [
        str(name).partition("[")[0]
        for name, table in fit.setup.study.table("data").items()
        if re.search(r"\btotal\s*\(", str(table.get("mean"))) and not table.get("cumulative")
    ]


def _predicted(fit: PreparedFit, draws: Mapping[str, Floats]) -> list[xr.Dataset]:
    """The predictions for each series, from as many of the draws as memory allows."""
    random = np.random.default_rng(fit.settings.seed)
    predicted: dict[str, xr.Dataset] = {}
    for group in run_together(fit.setup.data):
        most = min(_PREDICTED_DRAWS, max(200, _PREDICTED_VALUES // (len(group[0].times) * len(group))))
        count = len(next(iter(draws.values())))
        chosen = random.permutation(count)[:most]
        some = TableDesign({name: values[chosen] for name, values in draws.items()})
        evaluator = fit.evaluator(with_arguments_observed(fit.setup, group), "trajectory", some)
        results = evaluator.at(some.columns, range(math.prod(some.shape)))
        copies = most if count == 1 else 1  # for many new observations
        observed = {
            name: x.repeat(copies, axis=0) for name, x in observed_by_label(evaluator, results).items()
        }
        predicted |= {series.name: predictions(series, observed, random) for series in group}
    return [predicted[series.name] for series in fit.setup.data]


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_number"
    return name
