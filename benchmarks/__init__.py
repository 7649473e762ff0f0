"""Speed and memory, as ratios measured in one run. Run each module with `python -m benchmarks.NAME`."""

import os

# On matrices this small, BLAS's threads only wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
