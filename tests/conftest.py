import os
import tempfile

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_kernel_cache(tmp_path_factory):
    """Keeps the tests out of the user's cache, unless one is named. Parallel runners share it."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else tempfile.mkdtemp(dir=base)
    os.environ.setdefault("EPISWEEP_CACHE", os.path.join(shared, "kernel-cache"))
