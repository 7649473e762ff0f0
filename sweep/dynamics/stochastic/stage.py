"""The stage of stochastic runs: one run for each point, where each replicate is a point."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.design.streams import as_array, random_bits, stream_key
from sweep.dynamics.integration.history import BURN_IN
from sweep.dynamics.stochastic.settings import BINOMIAL, EXACT
from sweep.records.stage import CAUSE, Points, Quantity, Results, Status
from sweep_kernels import Floats
from sweep_kernels.stochastic import Fault, Simulation

_VERDICTS = {
    Fault.NONE: (Status.OK, "none"),
    Fault.NOT_FINITE: (Status.FAILED, "not_finite"),
    Fault.NEGATIVE_RATE: (Status.FAILED, "negative_rate"),
    Fault.NEGATIVE_COUNT: (Status.FAILED, "negative_count"),
    Fault.FRACTIONAL: (Status.FAILED, "fractional"),
    Fault.MOVE_LIMIT: (Status.FAILED, "move_limit"),
    Fault.ENDLESS: (Status.FAILED, "endless"),
}
_STATUSES = np.array([_VERDICTS[fault][0] for fault in Fault], np.int8)
_CAUSES = np.array([CAUSE.flags.index(_VERDICTS[fault][1]) for fault in Fault], np.int8)


@dataclass(frozen=True)
class StochasticStage:
    """Simulates runs from 0 to `t_end`.

    Attributes:
        simulation: The chain, with what to record and any step.
        seed: With a run's point and replicate, it decides the run's random numbers.
        replicates: The runs of each point, which have consecutive numbers.
        burn_in: What takes each run from its initial counts to those at time 0. It has the same step.
        step_bias: What the pilot found of the binomial chain's bias, as plain JSON.
    """

    simulation: Simulation
    seed: int
    replicates: int
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str] = ()
    burn_in: Simulation | None = None
    step_bias: Mapping[str, Any] = field(default_factory=dict)

    @property
    def attrs(self) -> dict[str, Any]:
        dt = self.simulation.dt
        own = {"step_bias": dict(self.step_bias)} if self.step_bias else {}
        return {"method": EXACT if dt is None else BINOMIAL, "dt": dt} | own

    def following(self, attrs: Mapping[str, Any]) -> StochasticStage:
        """This stage with the method and step that a store records."""
        return dataclasses.replace(self.with_settings(dt=attrs["dt"]), step_bias=attrs.get("step_bias", {}))

    def with_settings(self, **settings: Any) -> StochasticStage:
        """This stage with some fields of its simulations replaced."""
        burn_in = self.burn_in and dataclasses.replace(self.burn_in, **settings)
        return dataclasses.replace(
            self, simulation=dataclasses.replace(self.simulation, **settings), burn_in=burn_in
        )

    def compile(self) -> None:
        for simulation in filter(None, (self.burn_in, self.simulation)):
            simulation.kernel().compile()

    def compute(self, points: Points) -> Results:
        outputs = self.outputs(points)
        faults = outputs["fault"][0].astype(np.intp)
        results: Results = {"status": _STATUSES[faults], "cause": _CAUSES[faults]}
        return results | {one.name: self._values(one.name, outputs) for one in self.quantities[2:]}

    def outputs(self, points: Points) -> dict[str, Floats]:
        """Those of the kernel. A run whose burn-in has a fault has that one."""
        if self.burn_in is None:
            return self.simulation.run(points.inputs, self._seeds(points, "run"))
        inputs = {**points.inputs, BURN_IN.value: self.burn_in.times[-1]}
        past = self.burn_in.run(inputs, self._seeds(points, "burn-in"))
        outputs = self.simulation.run(points.inputs, self._seeds(points, "run"), past["values"])
        faults = np.where(past["fault"] > 0, past["fault"], outputs["fault"])
        return outputs | {"fault": faults, "fractional": past["fractional"]}

    def _seeds(self, points: Points, use: str) -> list[Floats]:
        """The generator's three words for each run. More replicates leave the earlier ones as they were."""
        point, replicate = np.divmod(as_array(points.numbers), self.replicates)
        first = random_bits(stream_key(self.seed, use, 0), point).view(np.int64)
        others = (random_bits(stream_key(self.seed, use, word), first + replicate) for word in (1, 2))
        return [words.view(np.int64).astype(np.float64) for words in (first, *others)]

    def _values(self, name: str, outputs: Mapping[str, Floats]) -> Floats:
        """One quantity with the runs first, from the kernel's outputs, which have them last."""
        if name not in ("final", "trajectory"):
            return outputs[name].T
        shape = outputs["values"].shape[1], len(self.simulation.times), len(self.simulation.recording.kept)
        values = outputs["values"].T.reshape(shape)
        return values[:, -1] if name == "final" else values[:, : len(self.coords["time"])]
