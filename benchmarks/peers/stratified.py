"""W3 and W4 written by hand for C and for JAX. Both get every coefficient worked out beforehand."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.curves import Run
from benchmarks.peers.with_c import CModel, c_array
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep_kernels.array_types import Floats


@dataclass(frozen=True)
class Stratified:
    """A workload's numbers. `routine` names its equations in the C file."""

    routine: str
    values: dict[str, Floats]
    states: list[Floats]
    coefficients: dict[str, Floats]  # in the order of the C file's structure

    @property
    def start(self) -> Floats:
        return np.concatenate([state.ravel() for state in self.states])

    def rates(self, library: Any, beta: Any, *states: Any) -> list[Any]:
        rates = _hospital_rates if self.routine == "hospital" else _towns_rates
        return rates(library, self, beta, *states)

    def flat_rates(self, beta: float, time: float, state: Floats) -> Floats:
        parts = np.split(state, np.cumsum([one.size for one in self.states])[:-1])
        states = (part.reshape(one.shape) for part, one in zip(parts, self.states, strict=True))
        with np.errstate(all="ignore"):
            return np.concatenate([rate.ravel() for rate in self.rates(np, beta, *states)])


def hospital(source: Any) -> Stratified:
    v, states = _numbers(source)
    untreated = np.broadcast_to(v["dies_untreated"][:, None], (2, len(v["critical"])))
    coefficients = {
        "onset": 2 / v["latent"],
        "mild": 1 / v["mild_days"],
        "admission": 2 / v["case_days"],
        "stepdown": 2 / v["stepdown_days"],
        "beds": v["beds"],
        "leaving": 2 / v["stay"],
        "hospitalised": v["hospitalised"],
        "need": np.stack([1 - v["critical"], v["critical"]]) * 2 / v["case_days"],
        "dies": np.stack([np.stack([v["dies_ward"], v["dies_icu"]]), untreated], axis=1),
    }
    return Stratified("hospital", v, states, coefficients)


def towns(source: Any) -> Stratified:
    v, states = _numbers(source)
    town = np.arange(1.0, len(states[0]) + 1)
    pull = 1 / (town * np.where(town[:, None] == town, np.inf, town[:, None] - town) ** 2)
    visits = (1 - v["away"]) * np.eye(len(town)) + v["away"] * pull / pull.sum(axis=1, keepdims=True)
    return Stratified(
        "towns", v, states, {"sigma": v["sigma"], "gamma": v["gamma"], "visits": visits * 100 * town}
    )


def _numbers(source: Any) -> tuple[dict[str, Floats], list[Floats]]:
    model = load_system(source).indexed
    values = {name: np.asarray(value, float) for name, value in value_arrays(model).items()}
    return values, [values[name] for name in model.states]


def in_c(case: Stratified, betas: Floats, t_end: float, *, by_age: bool) -> CModel:
    """With `by_age`, the loops are vectorised by hand across ages."""
    ages, is_hospital = len(case.values["population"]), case.routine == "hospital"
    macros = [
        f"AGES {ages}",
        f"TOWNS {len(case.states[0])}",
        *["BY_AGE"] * by_age,
        *["HOSPITAL"] * is_hospital,
    ]
    arrays = {name: case.values[name] for name in ("contacts", "population")}
    arrays["numbers"] = np.concatenate([np.ravel(value) for value in case.coefficients.values()])
    source = "".join([*(f"#define {macro}\n" for macro in macros), *map(c_array, arrays, arrays.values())])
    order = np.arange(case.start.size)
    if by_age and is_hospital:
        parts = np.split(order, np.cumsum([one.size for one in case.states])[:-1])
        order = np.concatenate([part.reshape(ages, -1).T.ravel() for part in parts])
    source += Path(__file__).with_suffix(".c").read_text()
    return CModel(source, order, case.start, betas.reshape(-1, 1), t_end)


def jax_rk4(case: Stratified, betas: Floats, t_end: float) -> Iterator[Callable[[int], Run]]:
    """One for each size of batch. Each takes a number of steps."""
    jax = _jax()
    rates = functools.partial(case.rates, jax.numpy)

    def solve(steps: Any, beta: Any) -> Any:
        dt = t_end / steps

        def step(_: Any, y: Any) -> Any:
            def stage(slopes: Any, length: float) -> Any:
                return rates(beta, *(x + length * slope for x, slope in zip(y, slopes, strict=True)))

            k1 = rates(beta, *y)
            k2 = stage(k1, dt / 2)
            k3 = stage(k2, dt / 2)
            ks = zip(y, k1, k2, k3, stage(k3, dt), strict=True)
            return [x + dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in ks]

        return jax.lax.fori_loop(0, steps, step, list(map(jax.numpy.asarray, case.states)))

    return (_batched(solve, betas, batch) for batch in (1, 8, 32))


def diffrax_adaptive(case: Stratified, betas: Floats, t_end: float) -> Iterator[Callable[[float], Run]]:
    """One for each of Tsit5 and Dopri8 and each size of batch. Each takes a tolerance."""
    jax = _jax()
    import diffrax

    term = diffrax.ODETerm(lambda t, y, beta: case.rates(jax.numpy, beta, *y))

    def solve(method: Any, tolerance: Any, beta: Any) -> Any:
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-4)
        options = {"stepsize_controller": control, "throw": False, "adjoint": diffrax.ForwardMode()}
        start = list(map(jax.numpy.asarray, case.states))
        return diffrax.diffeqsolve(term, method(), 0, t_end, None, start, beta, **options).ys

    methods = diffrax.Tsit5, diffrax.Dopri8
    return (_batched(functools.partial(solve, one), betas, batch) for one in methods for batch in (1, 16))


def _jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _batched(solve: Callable[[Any, Any], Any], betas: Floats, batch: int) -> Callable[[Any], Run]:
    jax = _jax()

    @jax.jit
    def mapped(setting: Any, betas: Any) -> Any:
        def flat(beta: Any) -> Any:
            return jax.numpy.concatenate([x.ravel() for x in solve(setting, beta)])

        return jax.lax.map(flat, betas, batch_size=batch)

    return lambda setting: lambda count: np.asarray(mapped(setting, betas[:count]))


def _hospital_rates(xp: Any, case: Stratified, beta: Any, *states: Any) -> list[Any]:
    (s, e, mild, cases, beds, stepdown, _, _), c = states, case.coefficients
    mixing = case.values["contacts"] / case.values["population"]
    infection = beta * (mixing @ (mild + cases.sum(axis=1))) * s
    onset, need = c["onset"] * e, c["need"].T * cases[:, 1:]
    moving = c["leaving"][..., None] * beds
    leaving = moving[..., 1]
    taken = (
        beds[:, :, 0].sum(axis=(0, 2, 3)) - leaving[:, :, 0].sum(axis=(0, 2)) + np.eye(2)[0] * stepdown.sum()
    )
    free, demand = xp.maximum(c["beds"] - taken, 0), need.sum(axis=0)
    admitted = xp.where(demand > free, free / demand, 1)
    outcome = np.stack([1 - c["dies"], c["dies"]], axis=-1).transpose(2, 0, 1, 3)
    arriving = (need[:, :, None] * xp.stack([admitted, 1 - admitted], axis=1))[..., None] * outcome

    def chain(inflow: Any, outflows: Any) -> Any:
        return xp.stack([inflow, outflows[..., 0]], axis=-1) - outflows

    return [
        -infection,
        chain(infection, onset),
        (1 - c["hospitalised"]) * onset[:, 1] - c["mild"] * mild,
        chain(c["hospitalised"] * onset[:, 1], c["admission"] * cases),
        chain(arriving, moving),
        chain(leaving[:, 1, 0, 0], c["stepdown"] * stepdown),
        c["mild"] * mild
        + c["stepdown"] * stepdown[:, 1]
        + leaving[:, 0, 0, 0]
        + leaving[:, :, 1, 0].sum(axis=1),
        leaving[..., 1].sum(axis=(1, 2)),
    ]


def _towns_rates(xp: Any, case: Stratified, beta: Any, s: Any, e: Any, i: Any, _: Any) -> list[Any]:
    c, mixing = case.coefficients, case.values["contacts"] / case.values["population"]
    infection = beta * (c["visits"] @ i @ mixing.T) * s
    return [-infection, infection - c["sigma"] * e, c["sigma"] * e - c["gamma"] * i, c["gamma"] * i]
