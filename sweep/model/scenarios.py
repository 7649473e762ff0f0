"""[scenarios]: named sets of values, in a model or a study."""

from __future__ import annotations

from sweep.model.indexed import Changes, IndexedSystem
from sweep.model.values import check_clashes, check_pieces, read_value, settable
from sweep.text.document import Document
from sweep.text.scope import Scope


def read_scenarios(
    document: Document, model: IndexedSystem, scope: Scope, *, by_label: bool = False
) -> dict[str, Changes]:
    scenarios: dict[str, Changes] = {}
    for scenario in document.table("scenarios"):
        keys = settable(document, ("scenarios", scenario), model, scope, by_label=by_label)
        changes = {name: read_value(declaration, model, scope) for name, declaration in keys.items()}
        places = {name: declaration.place for name, declaration in keys.items()}
        check_clashes(model, changes, places.__getitem__)
        for name, pieces in changes.items():
            check_pieces(model, pieces, places[name], finite=True)
        scenarios[str(scenario)] = changes
    return scenarios
