"""A problem's rates within one segment, as smooth functions of the moving states and a few coefficients.

Every switch is frozen at the segment's start. Then whatever does not change within the segment becomes a
coefficient, and whatever is linear in time becomes two. The steps gather derivatives by these coefficients
alone, which are carried back to the inputs once for each segment. So a step costs no more when a rate is made
of a hundred fitted knots than when it is one number.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sweep_kernels.arrays.pulling_back import pull_back
from sweep_kernels.arrays.system import axes_of
from sweep_kernels.ode.gradient.rules import RuledProblem
from sweep_kernels.simulation.adjoint import adjoint_of
from sweep_kernels.simulation.problem import KINKS, Problem, switch_of
from sweep_kernels.simulation.state_space.base import renamed
from sweep_kernels.simulation.time_switches import Segment, resolution
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.expr import ONE, Expr, apply, symbol, walk, where
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import (
    array,
    element,
    free_indices,
    in_order,
    is_zero,
    length_of,
    over_free_indices,
    shape_of,
    sum_over,
    tabulate,
)
from sweep_kernels.symbolic.operations import WITH_A_DOMAIN
from sweep_kernels.symbolic.regrouping import regroup

START = symbol("(start of the segment)")
_LARGEST_COEFFICIENT = 4  # times the size of the state; a larger array is worked out from its parts each time


class Boundary(NamedTuple):
    """A surface whose time of crossing follows the inputs. All three have one shape."""

    switch_value: Expr
    is_met: Expr  # at the end of a segment
    slope: Expr  # of the switch value, along the solution


class SmoothRates:
    """The rates of a problem whose moving states come first, between its switches.

    Attributes:
        problem: The moving states, whose rates read only them, the time, `START` and the coefficients.
        coefficients: Symbols and arrays, with their `values` in terms of `START` and the states at that time.
        sides: Symbols and arrays, with their `side_values`: where each surface of the states lies.
        has_crossed: Whether a side differs from its value now.
        boundaries: Their slopes read the rates as `velocities`.
        timers: The switch values that decide a moving boundary by the time alone.
    """

    def __init__(self, ruled: RuledProblem, parameters: Sequence[Expr] = ()) -> None:
        problem = ruled.problem
        self._whole, self._sources = problem, [*problem.states, *parameters]
        time, moving = problem.time, tuple(problem.moving)
        roots = [*problem.rates[: len(moving)], *ruled.guards]
        frozen = Segment(problem, roots, START, problem.states, landmarks=False).expressions
        self._at_start = dict(zip(moving, renamed(moving, "start"), strict=True))
        self.velocities = renamed(moving, "rate")
        switches = _switches(frozen, moving)
        self.side_values = tuple(over_free_indices(side)[0] for side, _ in switches.values())
        self.sides = tuple(like(value, f"(side {n})") for n, value in enumerate(self.side_values))
        turned = [_differs(old, new) for old, new in zip(self.sides, self.side_values, strict=True)]
        self.has_crossed = sum(
            (sum_over(one.args[0], *one.args[1:]) if shape_of(one) else one) for one in turned
        )
        by_state = [
            self._boundary(over_free_indices(*switch)[1], is_met)
            for (node, switch), is_met in zip(switches.items(), turned, strict=True)
            if node.op not in KINKS
        ]
        by_time = list(self._timed_boundaries(roots))
        self.boundaries, self.timers = (*by_state, *by_time), [one.switch_value for one in by_time]
        rates = _linear_in_time(self._held_on_sides(frozen[: len(moving)], switches), time, moving)
        if problem.in_memory:
            rates = _with_reciprocals(rates, [time, *moving])
        else:
            rates = regroup(without_overflow(rates), [time, *moving])
        self.problem = dataclasses.replace(
            problem,
            states=moving,
            rates=self._with_coefficients(rates),
            initial=problem.initial[: len(moving)],
        )

    @functools.cached_property
    def adjoint(self) -> Problem:
        """The costates of the moving states, and then of the coefficients."""
        return adjoint_of(self.problem, self.coefficients)

    def _boundary(self, switch_value: Expr, is_met: Expr) -> Boundary:
        direction = {self._whole.time: ONE, **dict(zip(self._at_start, self.velocities, strict=True))}
        return Boundary(switch_value, is_met, directional(without_overflow([switch_value]), direction)[0])

    def _timed_boundaries(self, roots: Sequence[Expr]) -> Iterator[Boundary]:
        time, driven = self._whole.time, dependants(roots, self._whole.moving)
        for node, switch in _switches(roots, [time]).items():
            side, value = over_free_indices(*switch)
            if node in driven or node.op in KINKS:
                continue
            if not all(map(is_zero, pull_back([value], [like(value, "(weight)")], self._sources))):
                before, after = (substitute([side], {time: t + resolution(t)})[0] for t in (START, time))
                yield self._boundary(value, _differs(before, after))

    def _held_on_sides(self, rates: Sequence[Expr], switches: dict[Expr, tuple[Expr, Expr]]) -> list[Expr]:
        """The rates with each switch of the states on the branch that it takes at the start."""
        at_start = {self._whole.time: START, **self._at_start}
        done: dict[Expr, Expr] = {}
        for node in walk(rates):
            args = [done[arg] for arg in node.args]
            if node not in switches:
                done[node] = apply(node.op, *args) if args else node
                continue
            (side,), a, b = substitute(switches[node][:1], at_start), args[0], args[-1]
            branches = {"abs": (-a, a), "min": (a, b), "max": (b, a)}
            is_kink = node.op in branches
            done[node] = (
                where(side, *branches[node.op]) if is_kink else a - b * side if node.op == "mod" else side
            )
        return [done[rate] for rate in rates]

    def _with_coefficients(self, rates: Sequence[Expr]) -> tuple[Expr, ...]:
        whole, free = self._whole, free_indices(rates)
        varying = dependants(rates, [whole.time, *whole.moving])
        fixed = [START, *self._at_start.values(), *self._sources[len(self._at_start) :]]
        own, reached = dependants(rates, fixed), set(rates)
        places: dict[Expr, Expr] = {}
        values: dict[Expr, Expr] = {}
        for node in reversed(walk(rates)):
            if node not in reached or node not in own or node is START:
                continue
            indices = axes_of(node) if node.op == "array" else in_order(free[node])
            is_large = math.prod(map(length_of, indices)) > _LARGEST_COEFFICIENT * whole.size
            if node in varying or node.op == "tabulate" or (is_large and node.args):
                reached.update(node.args)
                continue
            value = tabulate(element(node, *indices) if node.op == "array" else node, *indices)
            values[source := like(value, f"(coefficient {len(values)})")] = value
            places[node] = source if node.op == "array" else element(source, *indices)
        self.coefficients = tuple(values)
        self.values = tuple(substitute(values.values(), {new: old for old, new in self._at_start.items()}))
        return tuple(substitute(rates, places))


def _switches(roots: Sequence[Expr], varying: Sequence[Expr]) -> dict[Expr, tuple[Expr, Expr]]:
    """The side and switch value of each node that jumps or bends with `varying`, inner ones first.

    A kink under a root, a power or a logarithm is left out: a branch held past its end could turn NaN there.
    """
    found = dependants(roots, varying)
    inside = set(walk(node.args[0] for node in found if node.op in WITH_A_DOMAIN))
    nodes = (x for x in walk(roots) if x in found and x.args and not (x.op in KINKS and x in inside))
    return {node: switch for node in nodes if (switch := switch_of(node))}


def like(value: Expr, name: str) -> Expr:
    """A symbol or an array with the shape of a value."""
    return array(name, shape_of(value)) if shape_of(value) else symbol(name)


def _differs(a: Expr, b: Expr) -> Expr:
    """Where two sides differ. One that is undefined has not changed."""
    axes = axes_of(b)
    return tabulate(abs(element(a, *axes) - element(b, *axes)) > 0, *axes)


def _with_reciprocals(rates: Sequence[Expr], varying: Sequence[Expr]) -> list[Expr]:
    """The rates with each fixed divisor as a reciprocal, which then becomes a coefficient.

    One that a condition may guard stays, since its reciprocal could be infinite.
    """
    changing, done = dependants(rates, varying), dict[Expr, Expr]()
    guarded = set(walk(x for node in walk(rates) if node.op == "where" for x in node.args[1:]))
    for node in walk(rates):
        args = [done[arg] for arg in node.args]
        if node.op == "div" and node in changing and node.args[1] not in changing and node not in guarded:
            done[node] = args[0] * (1 / args[1])
        else:
            done[node] = apply(node.op, *args) if args else node
    return [done[rate] for rate in rates]


def _linear_in_time(rates: Sequence[Expr], time: Expr, moving: Sequence[Expr]) -> list[Expr]:
    """The rates with each part that is linear in time alone as its value at `START` plus a slope."""
    timed, driven, linear = dependants(rates, [time]), dependants(rates, moving), {time}
    for node in walk(rates):
        changing = [arg for arg in node.args if arg in timed]
        if node in driven or not changing or not linear.issuperset(changing):
            continue
        is_scaled = len(changing) == 1 and (node.op == "mul" or (node.op == "div" and node.args[0] in timed))
        is_chosen = node.op == "where" and node.args[0] not in timed
        if is_scaled or is_chosen or node.op in ("add", "sub", "neg", "sum", "element", "tabulate"):
            linear.add(node)
    read = [*rates, *(arg for node in walk(rates) if node not in linear for arg in node.args)]
    read += [node.args[0] for node in read if node.op == "tabulate"]
    parts = [x for x in dict.fromkeys(read) if x in linear and x.args and x.op != "tabulate"]
    levels, slopes = substitute(parts, {time: START}), directional(parts, {time: ONE})
    lines = (level + slope * (time - START) for level, slope in zip(levels, slopes, strict=True))
    return substitute(rates, dict(zip(parts, lines, strict=True)))
