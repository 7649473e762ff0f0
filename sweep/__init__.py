"""Parameter sweeps of compartmental epidemic models."""

import importlib
from typing import TYPE_CHECKING, Any

from sweep.errors import InputError, SweepError, SweepWarning
from sweep.version import __version__

if TYPE_CHECKING:
    from sweep import plot
    from sweep.exporting import export
    from sweep.policy.discovery import discover
    from sweep.policy.economics import cost_effectiveness
    from sweep.policy.forecasts import export_forecast, score
    from sweep.policy.summarising import summarise
    from sweep.result.fits import inference_data, posterior
    from sweep.result.strata import strata
    from sweep.sensitivity.analysis import analyse as indices
    from sweep.store.reading.opening import open_store as open
    from sweep.study.model import Model
    from sweep.study.study import Study

__all__ = [
    "InputError",
    "Model",
    "Study",
    "SweepError",
    "SweepWarning",
    "__version__",
    "cost_effectiveness",
    "discover",
    "export",
    "export_forecast",
    "indices",
    "inference_data",
    "open",
    "plot",
    "posterior",
    "score",
    "summarise",
    "strata",
]

# Imported on first use, so that `sweep --help` and the workers load no library that they do not need.
_LAZY = {
    "Model": ("sweep.study.model", "Model"),
    "Study": ("sweep.study.study", "Study"),
    "cost_effectiveness": ("sweep.policy.economics", "cost_effectiveness"),
    "discover": ("sweep.policy.discovery", "discover"),
    "export": ("sweep.exporting", "export"),
    "export_forecast": ("sweep.policy.forecasts", "export_forecast"),
    "score": ("sweep.policy.forecasts", "score"),
    "indices": ("sweep.sensitivity.analysis", "analyse"),
    "inference_data": ("sweep.result.fits", "inference_data"),
    "posterior": ("sweep.result.fits", "posterior"),
    "strata": ("sweep.result.strata", "strata"),
    "open": ("sweep.store.reading.opening", "open_store"),
    "summarise": ("sweep.policy.summarising", "summarise"),
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("sweep.plot")
    if name not in _LAZY:
        raise AttributeError(f"module 'sweep' has no attribute '{name}'")
    module, attribute = _LAZY[name]
    return getattr(importlib.import_module(module), attribute)


def __dir__() -> list[str]:
    return list(__all__)
