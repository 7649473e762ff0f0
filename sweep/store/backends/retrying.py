"""Tries a request again, after ever longer pauses, while its failure is of a kind that passes."""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # seconds, at most
_jitter = random.SystemRandom()  # so that workers do not all come back at once


def retried(request: Callable[[], Result], passes: Callable[[Exception], bool]) -> Result:
    for pause in PAUSES:
        try:
            return request()
        except Exception as error:
            if not passes(error):
                raise
        time.sleep(pause * _jitter.uniform(0.5, 1))
    return request()
