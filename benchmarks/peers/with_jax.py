"""JAX with a hand-written RK4 over batches of points, and diffrax's Tsit5 and Dopri8 under `vmap`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cases import Case
from benchmarks.curves import Run, fastest

jax.config.update("jax_enable_x64", True)


def _batched(case: Case, solve: Callable[..., Any], batch: int) -> Callable[[Any], Run]:
    """`solve(constants, setting)` gives (state, point). The loop over batches is compiled too."""
    mapped = jax.jit(lambda batches, setting: jax.lax.map(lambda c: solve(c, setting), batches))

    @functools.cache
    def on_device(count: int) -> Any:
        constants = case.equations.constants[:, :count]
        return jnp.asarray(constants.reshape(len(constants), -1, min(batch, count)).swapaxes(0, 1))

    return lambda setting: lambda count: np.hstack(np.asarray(mapped(on_device(count), setting))).T


def _rk4(case: Case, stacked: bool) -> Callable[..., Any]:
    """The state is a tuple of arrays or one stacked array; XLA fuses the two differently."""
    rates = case.equations.function(jnp)
    gather = jnp.stack if stacked else tuple

    def solve(c: Any, steps: Any) -> Any:
        h = case.t_end / steps

        def along(y: Any, length: Any, slopes: Any) -> list[Any]:
            return [value + length * slope for value, slope in zip(y, slopes, strict=True)]

        def step(i: Any, y: Any) -> Any:
            t = i * h
            k1 = rates(t, y, c)
            k2 = rates(t + h / 2, along(y, h / 2, k1), c)
            k3 = rates(t + h / 2, along(y, h / 2, k2), c)
            k4 = rates(t + h, along(y, h, k3), c)
            return gather(
                along(y, h / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)])
            )

        return jnp.stack(
            jax.lax.fori_loop(0, steps, step, gather([jnp.full(c.shape[1], v) for v in case.initial]))
        )

    return solve


def _adaptive(case: Case, method: str) -> Callable[..., Any]:
    rates = case.equations.function(jnp)
    solver = getattr(diffrax, method)()
    term = diffrax.ODETerm(lambda t, y, c: jnp.stack(rates(t, y, c)))

    def solve(c: Any, tolerance: Any) -> Any:
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-4)
        start = jnp.asarray(case.initial)
        options = {"stepsize_controller": control, "throw": False, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, solver, 0, case.t_end, None, start, c, **options).ys[0]

    return jax.vmap(solve, in_axes=(1, None), out_axes=1)


@functools.cache
def _best_rk4(case: Case) -> Any:
    options = [
        _batched(case, _rk4(case, stacked), n) for stacked in (False, True) for n in (16, 64, 256, 2048)
    ]
    return fastest(case, ((option, option(365)) for option in options))


@functools.cache
def _best_adaptive(case: Case, method: str) -> Any:
    options = [_batched(case, _adaptive(case, method), batch) for batch in (1, 64, 256, 1024)]
    return fastest(case, ((option, option(1e-6)) for option in options))


def prepare_rk4(case: Case, steps: int) -> Run:
    return _best_rk4(case)(steps)


def prepare_diffrax(case: Case, tolerance: float, method: str) -> Run:
    return _best_adaptive(case, method)(tolerance)
