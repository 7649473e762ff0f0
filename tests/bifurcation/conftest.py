import pytest

from sweep.bifurcation.tracing import trace
from sweep.model.loading import load_system
from sweep.model.settings import configure
from sweep.text.document import Document


@pytest.fixture(scope="session")
def traced():
    """traced(model, {name: (low, high) or (low, high, "log")}, scenario=..., set=...)"""

    def run(model, ranges, **study):
        system = configure(load_system(model), Document.of(study), list(ranges))
        return trace(system, {name: (ends[0], ends[1], "log" in ends) for name, ends in ranges.items()})

    return run
