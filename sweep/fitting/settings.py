"""Reads a study's `[fit]` table, and its `[vary]` as priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sweep.design.distributions import Factor
from sweep.design.ranges import Shapes, read_entries
from sweep.design.reading import listed_scenarios, read_design
from sweep.design.sampled import Sampled
from sweep.errors import InputError
from sweep.text.document import Document
from sweep.text.limits import check_limit
from sweep.text.numbers import whole_number
from sweep_kernels import Floats

FIT_KEYS = ("draws", "seed", "runs", "starts")
MOST_PARAMETERS = 100
_RANGES = {"draws": (16, 1_000_000), "seed": (0, 2**64 - 1), "runs": (2, 64), "starts": (2, 4096)}
_PILOT_POINTS = 512


@dataclass(frozen=True)
class FitSettings:
    draws: int = 4096
    seed: int = 0
    runs: int = 4  # independent ones, which share the draws
    starts: int = 64  # of a search for the best fit, or for the posterior's modes

    def described(self, *keys: str) -> dict[str, int]:
        """These settings for a store, and `starts` unless it has its default, as in older stores."""
        keys += ("starts",) * (self.starts != FitSettings.starts)
        return {key: getattr(self, key) for key in keys}


def read_fit(study: Document) -> FitSettings:
    study.check_keys(FIT_KEYS, "fit")
    given = {}
    for key, value in study.table("fit").items():
        place, (least, most) = study.place("fit", key), _RANGES[key]
        given[key] = whole_number(value, place)
        if not least <= given[key] <= most:
            fix = f"Give a whole number from {least} to {most:,}."
            raise InputError(f"{key} is {given[key]:,}, which is out of range.", fix, place)
    settings = FitSettings(**given)
    if settings.draws < 4 * settings.runs:
        cause = f"{settings.draws} draws are too few for {settings.runs} runs."
        raise InputError(cause, f"Ask for at least {4 * settings.runs}.", study.place("fit", "draws"))
    return settings


def read_priors(
    study: Document, nominal: Mapping[str, float], parameters: Sequence[str], shapes: Shapes
) -> Sampled:
    """A sample of the ranges and distributions under [vary], whatever [design] says."""
    for entry in (entries := read_entries(study, nominal, parameters, shapes)):
        if not isinstance(entry.value, Mapping):
            fix = "Write { from = ..., to = ... }, or a distribution. Or fix it under [set]."
            raise entry.error(f"'{entry.name}' has listed values, which are no prior.", fix)
    if not entries:
        fix = "Give each parameter to fit a prior under [vary], such as beta = { from = 0.1, to = 5 }."
        raise InputError("There is nothing to fit.", fix, study.place("vary"))
    sampled = study.holding({"vary": study.data["vary"], "design": {"kind": "lhs", "n": _PILOT_POINTS}})
    design = read_design(sampled, nominal, parameters, None, shapes)
    assert isinstance(design, Sampled)
    return design


def check_fittable(study: Document, parameters: int = 0) -> None:
    """Refuses what a fit cannot honour, so that nothing in the study is passed over in silence."""
    later = "Then sweep from the fit, in a study whose [design] file is the fit's store."
    if not study.table("data"):
        fix = "Add a table such as [data.cases], with a file, a mean and a distribution."
        raise InputError("A fit needs data.", fix, study.place())
    if listed_scenarios(study):
        cause = "The data come from one scenario, and this study lists several."
        raise InputError(
            cause, f"Name that one, or give each series its own `scenario`. {later}", study.place("scenario")
        )
    if study.table("cross"):
        raise InputError("A fit cannot be crossed.", f"Remove [cross]. {later}", study.place("cross"))
    if study.get("design", "file") is not None:
        fix = "Remove the table, and give the priors under [vary]."
        raise InputError("A table of points is no prior.", fix, study.place("design", "file"))
    if study.get("design", "correlation") is not None:
        fix = "Remove it, or write one parameter in terms of another under [set]."
        raise InputError("The priors of a fit are independent.", fix, study.place("design", "correlation"))
    check_limit(
        parameters, MOST_PARAMETERS, "parameters to fit", "Fix some under [set].", study.place("vary")
    )


def values_at(priors: Mapping[str, Factor], scores: Floats) -> dict[str, Floats]:
    """Each parameter's values at normal scores, whose first axis runs over the parameters."""
    from sweep.design.joint import JointDistribution  # it loads SciPy

    return dict(zip(priors, JointDistribution(priors).values(scores), strict=True))
