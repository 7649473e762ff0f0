"""The lockdown study, written by hand for SciPy's and heyoka's own event handling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from sweep_kernels.array_types import Floats

END, SEED, SIGMA, GAMMA, WANING, CROWDED = 365.0, 1e-5, 0.25, 0.2, 0.003, 0.012
NAMES = ("beta", "reduced", "high", "low")  # the columns of the points
# Takes points in rows, and gives a row of outcomes for each.
Solver = Callable[[Floats], Floats]


def _rates(y: Any, beta: Any, is_locked: Any) -> list[Any]:
    """Those of S, E, I and R, of the total of infections, and of the days in lockdown."""
    infection, onset, recovery, loss = beta * y[0] * y[2], SIGMA * y[1], GAMMA * y[2], WANING * y[3]
    return [loss - infection, infection - onset, onset - recovery, recovery - loss, infection, is_locked]


def _one_with_scipy(point: Floats, method: str, tolerance: float, *, with_crowding: bool) -> list[float]:
    beta, reduced, high, low = point.tolist()
    time, y, is_locked = 0.0, np.array([1 - SEED, 0, SEED, 0, 0, 0]), False
    peaks, crowded = [(SEED, 0.0)], []

    def switch(t: float, y: Floats) -> float:
        return float(low - y[2] if is_locked else y[2] - high)

    switch.terminal, switch.direction = True, 1  # type: ignore[attr-defined]
    events = [
        switch,
        lambda t, y: SIGMA * y[1] - GAMMA * y[2],
        *[lambda t, y: y[2] - CROWDED] * with_crowding,
    ]
    while time < END:
        contact = beta * (reduced if is_locked else 1)
        found = solve_ivp(
            lambda t, y: _rates(y.tolist(), contact, is_locked),  # noqa: B023
            (time, END),
            y,
            method,
            events=events,
            rtol=tolerance,
            atol=tolerance * SEED,
            # It misses two crossings in one step, which a reference must not.
            max_step=0.5 if with_crowding else np.inf,
        )
        if not found.success:
            raise ArithmeticError(found.message)
        time, y, is_locked = found.t[-1], found.y[:, -1], not is_locked
        peaks += [(at[2], t) for t, at in zip(found.t_events[1], found.y_events[1], strict=True)]
        crowded += found.t_events[-1].tolist()
    worst, when = max(*peaks, (y[2], END))
    if not with_crowding:
        return [y[4], y[5], y[0], worst]
    spells = np.reshape(crowded + [END] * (len(crowded) % 2), (-1, 2))
    return [y[4], y[5], y[0], worst, when, np.diff(spells).sum(), crowded[0] if crowded else np.nan]


def with_scipy(method: str, tolerance: float, *, with_crowding: bool = False) -> Solver:
    """Infections, days locked, the last S and the peak of I. With crowding, also the time of that peak, the
    days with I over `CROWDED`, and the first such time."""
    return lambda points: np.array(
        [_one_with_scipy(point, method, tolerance, with_crowding=with_crowding) for point in points]
    )


def with_heyoka(tolerance: float, batch: int) -> Solver:
    """The first three of those outcomes. It is spared the peak, which would cost it a further event."""
    import heyoka

    y, par = heyoka.make_vars(*"SEIRCL"), heyoka.par
    system = list(zip(y, _rates(y, par[0], par[1]), strict=True))
    start = np.array([1 - SEED, 0, SEED, 0, 0, 0])[:, None]
    choices: list[Any] = []  # for each lane, its parameters out of lockdown and in it

    def switch(solver: Any, sign: int, lane: int = 0) -> bool:
        parameters[:, lane] = choices[lane][0 if parameters[1, lane] else 1]
        return True

    if batch > 1:
        event = heyoka.t_event_batch(y[2] - par[2], callback=switch)
        start = start.repeat(batch, axis=1)
        solver = heyoka.taylor_adaptive_batch(system, start, tol=tolerance, t_events=[event], fast_math=True)
    else:
        event = heyoka.t_event(y[2] - par[2], callback=switch)
        solver = heyoka.taylor_adaptive(system, start[:, 0], tol=tolerance, t_events=[event], fast_math=True)
    state, parameters = solver.state.reshape(6, batch), solver.pars.reshape(3, batch)

    def run(points: Floats) -> Floats:
        beta, reduced, high, low = points.T
        both = np.array([[beta, 0 * beta, high], [beta * reduced, 1 + 0 * beta, low]]).transpose(2, 0, 1)
        finals = np.empty((len(points), 6))
        for first in range(0, len(points), batch):
            choices[:] = both[first : first + batch]
            state[:], parameters[:] = start, both[first : first + batch, 0].T
            solver.set_time(0.0) if batch > 1 else setattr(solver, "time", 0.0)
            solver.reset_cooldowns()
            solver.propagate_until(END)
            finals[first : first + batch] = state.T
        return finals[:, [4, 5, 0]]

    return run
