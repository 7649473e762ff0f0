import numpy as np
import pytest

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.guards.features import Features, linear_parts
from sweep_kernels.guards.growth import growth_speed, may_grow_and_turn
from sweep_kernels.ode.error_estimate.roundoff import can_cancel, lost_digits
from sweep_kernels.symbolic.enclosures import enclosures
from sweep_kernels.symbolic.expr import ONE, ZERO, apply, const, symbol, where
from sweep_kernels.symbolic.functions import cos, equal, exp, interpolate, log, sin, sqrt
from sweep_kernels.symbolic.graph import evaluate

X, Y, LOW, HIGH = map(symbol, ("x", "y", "low", "high"))
SWEEP = {X: (LOW, HIGH)}
PULSES = [
    exp(-(X**2)),
    exp(-X * X / 2),
    1 / (1 + X**2) ** 8,
    1 / (1 + exp(X)) / (1 + exp(-X)),
    apply("tanh", X + 1) - apply("tanh", X - 1),
    where(X > 0, X * exp(-X), 0),
    (1 + X * X) ** -7.5,
]


def test_enclosures_hold_every_value():
    roots = [
        *PULSES,
        *(apply(op, X) for op in ("sin", "cos", "tan", "atan", "abs", "floor")),
        *(apply(op, X, 1.3 - X * X) for op in ("min", "max", "div", "lt")),
        *(apply("mod", X, 1.7), X**3, X**-2, log(X), sqrt(X), abs(X) ** X, equal(apply("floor", X), 1)),
        *(where(X, 1, 2), ~((X > 0) & (X < 1)) | (X < -2), interpolate(X, [-1, 0, 2], [1, 3, -1])),
    ]
    rng = np.random.default_rng(0)
    low = rng.uniform(-4, 4, 300)
    high = low + 10 ** rng.uniform(-3, 1, 300)
    bounds = enclosures(roots, SWEEP)
    for root in roots:
        least, most = evaluate(bounds[root], {"low": low, "high": high})
        (values,) = evaluate([root], {"x": np.linspace(low, high, 50)})
        assert (np.isnan(values) | ((least <= values + 1e-12) & (values <= most + 1e-12))).all()
        assert np.mean((most <= least + 0.1)[high - low < 0.01]) > 0.4


@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_is_doubted_only_by_a_long_step_across_it(pulse):
    features = Features([3 * pulse], SWEEP)
    ends = {"low": np.array([-900.0, 0.1, 100, -9e3]), "high": np.array([700.0, 0.15, 9e3, -100])}
    across, within, after, before = evaluate(features.error_bounds(), ends)[0]
    assert across >= 3 * evaluate([pulse], {"x": np.linspace(-2, 2, 99)})[0].max()
    assert within == 0
    assert after < 1e-20 and before < 1e-20


def test_a_product_of_high_degree_is_a_feature_and_mass_action_is_none():
    bump = 1 - X * X
    for _ in range(6):
        bump = bump * bump
    assert evaluate(Features([bump], SWEEP).error_bounds(), {"low": -0.9, "high": 0.9})[0] > 0.99
    assert Features([X * Y - 2 * X], SWEEP | {Y: (LOW, HIGH)}).unresolved is ZERO


def test_a_total_is_bounded_as_a_whole():
    assert linear_parts([X * Y / (X + 2 * Y + 1)], [X, Y]) == [X, Y, X + 2 * Y + 1]


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_speed_of_a_growing_mode_is_found_among_stiff_ones(size):
    rng = np.random.default_rng(size)
    entries = [[symbol(f"{i} {j}") for j in range(size)] for i in range(size)]
    speed = growth_speed(entries, [ONE] * size, [ONE] * size)
    for _ in range(100):
        blocks = np.diag(-(10 ** rng.uniform(-2, 3, size)))
        growth, turning = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0), rng.choice([0, 1]) * (size > 1)
        blocks[0, 0] = growth
        if turning:
            blocks[:2, :2] = [[growth, turning], [-turning, growth]]
        basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
        values = {f"{i} {j}": a for (i, j), a in np.ndenumerate(basis @ blocks @ basis.T)}
        found = evaluate([speed], values)[0] / np.hypot(growth, turning)
        assert 0.25 < found < 30 if growth > 0 else found == 0


def test_an_absent_infection_does_not_grow():
    speed = growth_speed([[const(2)]], [X], [2 * X])
    assert evaluate([speed], {"x": np.array([0, 1e-200])})[0].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("root", "truth"),
    [
        (1 - exp(-X), lambda x: -np.expm1(-x)),
        (log(1 + X), np.log1p),
        (1 - cos(X), lambda x: 2 * np.sin(x / 2) ** 2),
        (1 - 1 / (1 + X), lambda x: x / (1 + x)),
        (sqrt(1 + X) - 1, lambda x: x / (np.sqrt(1 + x) + 1)),
    ],
)
def test_lost_digits_are_bounded_and_none_are_lost_at_zero(root, truth):
    x = np.append(np.geomspace(1e-20, 1e-3, 200), 0)
    value, bound = evaluate([root, *lost_digits([root])], {"x": x})
    assert can_cancel([root], [X])
    assert (abs(value - truth(x)) <= bound + 1e-15 * truth(x)).all()
    assert bound.max() < 2e-15 and bound[-1] == 0


def test_the_bound_on_an_escape_probability_holds_in_a_kernel_and_is_sharp():
    build, x = Builder("Escape probability"), np.geomspace(1e-15, 0.015, 20_000)
    build.output("found", [1 - exp(-X), *lost_digits([1 - exp(-X)])])
    value, bound = build.finish()({"x": x}, x.size)["found"]
    assert 0.8 < (abs(value + np.expm1(-x)) / bound).max() < 1


def test_ordinary_rates_cannot_cancel():
    assert not can_cancel([1 - X * Y / (X + Y) - sin(X), Y / (3 + Y) - X], [X, Y])


def test_only_a_root_that_grows_and_turns_fast_is_reported():
    rng, count = np.random.default_rng(0), 2000
    real = rng.choice([-1, 1], (count, 3)) * 10 ** rng.uniform(-4, 1, (count, 3))
    real[::5, 1] = real[::5, 0]  # double roots
    pairs = rng.uniform(-2, 1, (count, 2)) + 1j * 10 ** rng.uniform(-2, 0.7, (count, 2))
    known = np.array([np.poly(roots).real for roots in np.hstack([real, pairs, pairs.conj()])])
    build = Builder("Roots")
    build.output("found", [may_grow_and_turn(build, [symbol(f"c{k}") for k in range(8)], const(0.5))])
    found = build.finish()({f"c{k}": known[:, k].copy() for k in range(8)}, count)["found"][0]
    np.testing.assert_array_equal(found, ((pairs.real > 0) & (pairs.imag > 0.5)).any(axis=1))
