"""Random numbers within a kernel, with a stream of its own in each lane.

The generator is SFC64, the "small fast chaotic" generator of Doty-Humphrey's PractRand, as NumPy has it. It
needs only additions and shifts, which every vector unit has for 64 bits. Its counter gives each stream a
period of at least 2^64, and keeps two streams from running into each other within that.

The stream is frozen: a seed gives the same bits in every release, on every machine.
"""

from __future__ import annotations

from sweep_kernels.codegen.builder import Builder, Number
from sweep_kernels.symbolic.expr import ONE, Expr, apply, symbol

SEEDS = tuple(symbol(f"(seed {word})") for word in range(3))  # inputs: whole numbers below 2^53

_DISCARDED = 12  # outputs after seeding, as the generator's author specifies


class Generator:
    """Each lane's stream, in a kernel that refills. A draw moves on only the lanes that are active."""

    def __init__(self, build: Builder) -> None:
        self.build = build
        self._words = build.carried("random", [apply("whole", word) for word in (*SEEDS, ONE)], Number.WHOLE)
        with build.when(build.fresh), build.repeat(_DISCARDED, rolled=True):
            self.uniforms(1)

    def uniforms(self, count: int) -> list[Expr]:
        """The next numbers, each with 52 random bits and strictly between 0 and 1."""
        a, b, c, counter = self._words.get()
        outputs = []
        for _ in range(count):
            outputs.append(output := a + b + counter)
            rotated = apply("xor", apply("shift_left", c, 24), apply("shift_right", c, 40))
            a, b = apply("xor", b, apply("shift_right", b, 11)), c + apply("shift_left", c, 3)
            c, counter = rotated + output, counter + 1
        self._words.set([a, b, c, counter])
        return [apply("fraction", output) for output in outputs]
