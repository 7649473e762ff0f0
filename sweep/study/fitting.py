"""Fits a study to its data: samples the posterior, checks it, and records the study at the draws."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.data.observations import ObservedSeries
from sweep.design.sampled import Sampled
from sweep.design.table import TableDesign
from sweep.engine.pool import Pool
from sweep.fitting.checkpoint import KIND, Checkpoint
from sweep.fitting.likelihood import LOG_LIKELIHOOD, Flagged, PooledLikelihood
from sweep.fitting.posterior import Posterior, attempts
from sweep.fitting.predictive import misfits, predictions, with_arguments_observed
from sweep.fitting.progress import temperature_bar
from sweep.fitting.report import report_of
from sweep.fitting.settings import FitSettings, check_fittable, read_fit
from sweep.records.evaluator import Evaluator
from sweep.records.record import Record, Setup
from sweep.result.fits import DATA_VALUE
from sweep.sensitivity.request import read_request
from sweep.store.backends.files import StorePath
from sweep.store.format.names import result_name
from sweep.store.reading.opening import open_store
from sweep.store.writing.datasets import add_variables
from sweep.study.description import describe_sweep
from sweep.study.execution import execute
from sweep.study.planning import PreparedStudy, plan_of, priors_of, setup_of
from sweep.study.recording import choose_records, required_records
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

    @property
    def inputs(self) -> dict[str, Any]:
        """The model and the study, as the store's attributes have them."""
        own = {"design": {"kind": KIND}, "fit": dataclasses.asdict(self.settings)}
        return {
            "model": dict(self.setup.system.document),
            "study": describe_sweep(self.setup, self.records) | own,
        }

    def evaluator(self, setup: Setup, record: str, pilot: Sampled | TableDesign) -> Evaluator:
        """The evaluator of one record, with the step that suits these points."""
        records = required_records(setup, [record], setup.study.place("data"))
        return plan_of(setup, pilot, records).evaluator


def prepare_fit(source: Source) -> PreparedFit:
    """Makes every check that a fit needs. Its record is the study's, with `log_likelihood`."""
    study = source.document
    check_fittable(study)
    priors, settings = priors_of(source), read_fit(study)
    check_fittable(study, len(priors.names))
    setup = dataclasses.replace(setup_of(source, priors), size=settings.draws)
    records, notes = choose_records(setup, also=[LOG_LIKELIHOOD])
    return PreparedFit(setup, priors, settings, records, notes, source.observation_parameters)


def execute_fit(
    fit: PreparedFit,
    store: StorePath | None,
    pool: Pool,
    *,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """The result of a fit. One that `store` holds is returned, and one that it has begun goes on."""
    checkpoint = None if store is None else Checkpoint(store, fit.inputs, overwrite=overwrite)
    if store is not None and checkpoint and result_name(DATA_VALUE, fit.priors.names) in checkpoint.added:
        return open_store(store)
    posterior, flagged = _sample(fit, pool, checkpoint, progress)
    with announced("Checking the fit against the data"):
        predicted = _predicted(fit, posterior.draws)
    report = report_of(posterior, flagged, misfits(predicted), fit.observation_parameters)
    draws = TableDesign(posterior.draws, {_chain_column(fit.priors.names): posterior.chains})
    plan = plan_of(fit.setup, draws, fit.records, fit.notes)
    own = {"kind": KIND, "log_evidence": report.log_evidence, "fit": report.attribute()}
    plan = dataclasses.replace(plan, attrs={**plan.attrs, **fit.inputs, **own})
    job = PreparedStudy(plan, read_request(fit.setup.study, draws, plan.stages))
    is_placeholder = checkpoint is not None and not checkpoint.has_draws
    dataset = execute(
        job, store, pool, overwrite=is_placeholder, progress=False if progress is False else None
    )
    observations = xr.concat(predicted, "observation") if len(predicted) > 1 else predicted[0]
    if store is None or checkpoint is None:
        names = {
            name: result_name(str(name), plan.schema.varied)
            for name in {*observations.variables, "observation"}
        }
        return dataset.assign(observations.rename(names).data_vars)
    add_variables(store, observations)
    checkpoint.remove()
    return open_store(store)


def _sample(
    fit: PreparedFit, pool: Pool, checkpoint: Checkpoint | None, progress: bool | None
) -> tuple[Posterior, Flagged]:
    # Nothing after the last observation bears on the likelihood.
    end = max(series.times[-1] for series in fit.setup.data)
    setup = dataclasses.replace(fit.setup, solver=dataclasses.replace(fit.setup.solver, t_end=end, times=()))
    with announced("Preparing the likelihood"):
        evaluator = fit.evaluator(setup, LOG_LIKELIHOOD, fit.priors)
        evaluator.compile()
    pool.check(Evaluator.compile, evaluator)
    populations, flagged = checkpoint.load() if checkpoint else ([], Flagged())
    likelihood = PooledLikelihood(evaluator, fit.priors.factors, pool, flagged)
    with announced("Drawing from the posterior"), temperature_bar(progress) as show:
        for state in attempts(likelihood, fit.priors.factors, fit.settings, populations):
            show(state.populations)
            if checkpoint:
                checkpoint.save(state.populations, flagged)
    return state, flagged


def _predicted(fit: PreparedFit, draws: Mapping[str, Floats]) -> list[xr.Dataset]:
    """The predictions for each series, from as many of the draws as memory allows."""
    groups: dict[tuple[float, ...], list[ObservedSeries]] = {}
    for series in fit.setup.data:
        groups.setdefault(series.times, []).append(series)
    random = np.random.default_rng(fit.settings.seed)
    predicted: dict[str, xr.Dataset] = {}
    for times, group in groups.items():
        most = min(_PREDICTED_DRAWS, max(200, _PREDICTED_VALUES // (len(times) * len(group))))
        chosen = random.permutation(fit.settings.draws)[:most]
        some = TableDesign({name: values[chosen] for name, values in draws.items()})
        evaluator = fit.evaluator(with_arguments_observed(fit.setup, group), "trajectory", some)
        labels = next(stage.coords["state"] for stage in evaluator.stages if "time" in stage.coords)
        trajectory = evaluator.at(some.columns, range(math.prod(some.shape)))["trajectory"]
        observed = dict(zip(labels, np.moveaxis(trajectory, -1, 0), strict=True))
        predicted |= {series.name: predictions(series, observed, random) for series in group}
    return [predicted[series.name] for series in fit.setup.data]


def _chain_column(names: Sequence[str]) -> str:
    column = "chain"
    while column in names:
        column += "_number"
    return column
