"""The line that shows how far a fit has come. The number of temperatures is not known beforehand."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from sweep.engine.progress import progress_bar
from sweep.fitting.population import Population


@contextlib.contextmanager
def temperature_bar(show: bool | None) -> Iterator[Callable[[Sequence[Population]], None]]:
    """A function that shows the state of some populations: the points tried, and the lowest power."""
    with progress_bar(0, 0, show) as bar:

        def update(populations: Sequence[Population]) -> None:
            if not bar.disable:
                power = min(one.power for one in populations)
                bar.set_postfix_str(f"power of the likelihood {power:.2g} of 1", refresh=False)
                bar.update(sum(one.evaluations for one in populations) - bar.n)

        yield update
