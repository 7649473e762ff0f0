"""What all tests share: a kernel cache that outlives the run, the two tiers, and a shuffled order."""

import collections
import gc
import os
import random
from pathlib import Path

import pytest

# Compiling is most of a cold run. Entries are keyed by the code that made them, so none is ever out of date.
os.environ.setdefault("EPISWEEP_CACHE", str(Path(__file__).resolve().parent.parent / ".kernel_cache"))

# With every library loaded, a full garbage collection takes a second. This makes them rare.
gc.set_threshold(20_000)


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="run the tests in a random order")


@pytest.hookimpl(tryfirst=True)  # before -m selects by the marks
def pytest_collection_modifyitems(config, items):
    mark_later_cases_slow(items)
    if (seed := config.getoption("shuffle")) is not None:
        shuffle(items, seed)


def mark_later_cases_slow(items):
    seen = collections.Counter()
    for item in items:
        if mark := item.get_closest_marker("slow_after"):
            seen[item.function] += 1
            if seen[item.function] > mark.args[0]:
                item.add_marker(pytest.mark.slow)


def shuffle(items, seed):
    """Shuffles the files, and the tests in each. A file stays together, so its fixtures are made once."""
    chance = random.Random(seed)
    places = {path: chance.random() for path in sorted({item.path for item in items})}
    items.sort(key=lambda item: (places[item.path], chance.random()))
