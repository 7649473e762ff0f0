"""Speed and memory, as ratios measured in one run. Run each module with `python -m benchmarks.NAME`."""
