"""Least squares as a likelihood: the `normal` series that give no `sd` share one, which is fitted too."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from sweep.data.parameters import with_parameters
from sweep.study.source import Source

_RANGE = (1e-7, 1e3)  # of the shared sd, as multiples of the largest observation


def with_shared_sd(source: Source, largest: float = 1.0) -> tuple[Source, str]:
    """The study with that `sd` under `[vary]`, and its name; or the study as it is, and no name."""
    study, model = source.document, source.system.indexed
    data, name = dict(study.table("data")), "residual_sd"
    while name in {*model.values, *model.observed, *source.system.document.get("definitions", ())}:
        name += "_"
    for key, table in data.items():
        if isinstance(table, Mapping) and table.get("distribution") == "normal" and "sd" not in table:
            data[key] = {**table, "sd": name}
    entries = study.table("vary").values()
    has_priors = entries and all(isinstance(one, Mapping) for one in entries)
    if not has_priors or all(data[key] is table for key, table in study.table("data").items()):
        return source, ""
    vary = {
        **study.table("vary"),
        name: {"from": largest * _RANGE[0], "to": largest * _RANGE[1], "scale": "log"},
    }
    changed = dataclasses.replace(
        source,
        document=study.holding({**study.data, "data": data, "vary": vary}),
        system=with_parameters(source.system, [name]),
        observation_parameters=(*source.observation_parameters, name),
    )
    return changed, name
