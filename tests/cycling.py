"""The models of reference/cycles.json, for the tests of cycles and attractors."""

import json

from support import ROOT

REFERENCE = json.loads((ROOT / "tests/reference/cycles.json").read_text())["models"]
SEASONAL = "seasonal_seir_aron_schwartz"


def reference_model(name, **keys):
    return {key: REFERENCE[name][key] for key in ("definitions", "equations", "parameters", "initial")} | keys


def entries(name, quantity):
    return [entry for entry in REFERENCE[name]["values"] if entry["quantity"] == quantity]
