"""What a fit found and how far it can be trusted, as a record for its store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sweep.design.distributions import Factor
from sweep.fitting.likelihood import Flagged
from sweep.fitting.posterior import Posterior
from sweep.result.fits import FitReport, ParameterEstimate

_MOST_RECENT_FAILURES = 0.002  # of the proposals at the last temperature
_MOST_NAMES = 3
_MORE_DRAWS = "Raise [fit] draws, narrow the priors, or fix a parameter that trades off against another."
_CAUSES = {
    "failed": "the integration failed",
    "negative": "a state or a mean fell below zero, or a size, sd or number of trials was impossible",
}


def report_of(posterior: Posterior, flagged: Flagged, observation_parameters: Sequence[str]) -> FitReport:
    """The report on a posterior."""
    populations, estimates = posterior.populations, posterior.estimates
    doubts = [" ".join([*posterior.doubts, _MORE_DRAWS])] if posterior.doubts else []
    recent = sum(one.recent_failures for one in populations) / sum(
        one.recent_evaluations for one in populations
    )
    if recent > _MOST_RECENT_FAILURES:
        doubts.append(
            f"{recent:.1%} of the points tried beside the final draws gave no log-likelihood, so part of "
            "the posterior may be cut off."
        )
    log_evidence, error = posterior.log_evidence
    return FitReport(
        parameters=estimates,
        priors={name: prior.describe() for name, prior in posterior.priors.items()},
        observation_parameters=list(observation_parameters),
        log_evidence=log_evidence,
        log_evidence_error=error,
        best_log_likelihood=float(posterior.log_likelihood.max()),
        runs=len(populations),
        particles=populations[0].size,
        temperatures=max(one.level for one in populations),
        evaluations=flagged.among,
        flagged=dict(sorted(flagged.counts.items())),
        doubts=doubts,
        cautions=[*on_flagged(flagged, posterior.priors), *_on_priors(estimates, posterior.priors)],
    )


def on_flagged(flagged: Flagged, priors: Mapping[str, Factor]) -> list[str]:
    sentences = []
    if lost := [
        f"at {count:,} {_CAUSES[key]}" for key, count in sorted(flagged.counts.items()) if key in _CAUSES
    ]:
        shares = {name: priors[name].share_between(*ends) for name, ends in flagged.ranges.items()}
        telling = sorted((name for name in shares if shares[name] < 0.9), key=shares.__getitem__)
        places = ["{} {:.4g} to {:.4g}".format(name, *flagged.ranges[name]) for name in telling[:_MOST_NAMES]]
        where = f" They lie at {', '.join(places)}." if places else ""
        sentences.append(
            f"Some points that were tried gave no log-likelihood: {', and '.join(lost)}.{where} The fit "
            "takes them as impossible. Narrow the priors to leave them out, or mend the model."
        )
    if count := flagged.counts.get("inaccurate"):
        sentences.append(f"At {count:,} points that were tried, the log-likelihood missed the tolerance.")
    return sentences


def _on_priors(estimates: Mapping[str, ParameterEstimate], priors: Mapping[str, Factor]) -> list[str]:
    sentences = []
    # A prior that uses other names is compared at their values, as a random walk is by its steps.
    given = {
        name: f" (given {' and '.join(one.parents)})" * bool(one.parents) for name, one in priors.items()
    }
    if names := [name + given[name] for name, one in estimates.items() if not one.informed]:
        sentences.append(
            f"The data say little about {', '.join(names)}: the draws are much like the prior's."
        )
    for name, end in ((name, one.crowded_end) for name, one in estimates.items() if one.crowded_end):
        bound = priors[name].extent[end == "upper"]
        if abs(bound) < float("inf"):
            sentences.append(
                f"{name} piles up at its {end} bound, {bound:g}. Widen the prior if it can lie beyond."
            )
        else:
            sentences.append(
                f"{name}{given[name]} lies far in the {end} tail of its prior. Check the prior and its units."
            )
    return sentences
