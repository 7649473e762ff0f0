"""Events that a condition triggers, against closed forms and SciPy's event handling."""

import numpy as np
import pytest
from integrating import integrate, model, trusted

from benchmarks import event_trust
from benchmarks.events import LOCKDOWN, OUTCOMES, lockdown_points
from benchmarks.peers import lockdown
from sweep.records.stage import CAUSE

POINTS = lockdown_points(24)
BALL = model(
    {"x": "v", "v": "-g"},
    {"x": 10, "v": 0},
    {"g": 9.81, "kept": 0.8, "bounces": 0},
    signed=["v"],
    events=[{"when": "x < 0", "set": {"v": "-kept*v", "bounces": "bounces + 1"}}],
    observe={"count": "bounces"},
)
# x is sin(t), which rises through 1/2 at pi/6 and falls through it at 5 pi/6.
COUNTERS = ("plain", "single", "waited", "dropped", "early", "later", "order", "start", "unstarted", "weekly")
CLOCKWORK = model(
    {"x": "y", "y": "-x"},
    {"x": 0, "y": 1},
    {"wait": 1, **dict.fromkeys(COUNTERS, 0)},
    signed=["x", "y"],
    observe={f"{name}_": name for name in COUNTERS},
    events=[
        {"when": "x > 0.5", "set": {"plain": "plain + t"}},
        {"when": "x > 0.5", "once": True, "set": {"single": "single + t"}},
        {"when": "x > 0.5", "after": "wait", "set": {"waited": "waited + t", "later": "x"}},
        {"when": "x > 0.5", "after": "wait", "persistent": False, "set": {"dropped": "dropped + 1"}},
        {"when": "x > 0.5", "after": "wait", "values_from_trigger": True, "set": {"early": "t"}},
        {"when": "single > 0", "priority": 1, "set": {"order": "10*order + 1"}},
        {"when": "single > 0", "priority": 2, "set": {"order": "10*order + 2"}},
        {"when": "y > 0", "set": {"start": "start + 1"}},
        {"when": "y > 0", "at_start": False, "set": {"unstarted": "unstarted + 1"}},
        {"when": "mod(t, 7) > 6.999", "set": {"weekly": "weekly + 1"}},
    ],
)


def causes(result):
    return [CAUSE.flags[code] for code in result.cause]


def run_lockdown(points, **settings):
    values = dict(zip(lockdown.NAMES, points.T, strict=True))
    return integrate(LOCKDOWN | {"outcomes": OUTCOMES}, values, ["outcome"], t_end=lockdown.END, **settings)


@pytest.fixture(scope="module")
def lockdown_truth():
    return lockdown.with_scipy("DOP853", 1e-10, with_crowding=True)(POINTS)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "settings",
    [{"method": "rk4", "dt": 0.05}, {"method": "taylor"}, {"method": "rosenbrock", "in_memory": True}],
    ids=lambda settings: settings["method"],
)
def test_a_lockdown_matches_scipy_in_every_outcome(settings, lockdown_truth):
    result = run_lockdown(POINTS, **settings)
    assert trusted(result) and np.isnan(lockdown_truth).any()
    np.testing.assert_allclose(result.outcome, lockdown_truth, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"method": "rk4", "dt": 0.7}, {"method": "taylor"}], ids=str)
def test_a_points_bits_do_not_depend_on_its_neighbours(settings):
    together, backwards = (run_lockdown(points, **settings) for points in (POINTS, POINTS[::-1]))
    alone = run_lockdown(POINTS[5:6], **settings)
    for name in ("outcome", "error"):
        np.testing.assert_array_equal(getattr(together, name), getattr(backwards, name)[::-1])
        np.testing.assert_array_equal(getattr(together, name)[5:6], getattr(alone, name))


@pytest.mark.slow
def test_the_estimate_covers_the_error_in_the_times_of_events(lockdown_truth):
    result = run_lockdown(POINTS, method="rk4", dt=1.5)
    errors = np.nanmax(abs(result.outcome - lockdown_truth) / (lockdown_truth + 1e-300), axis=1)
    assert errors.max() > 1e-4 and (errors < result.error).all()


def ball_at(time, kept):
    speed = np.sqrt(2 * 9.81 * 10)
    landed, bounces = speed / 9.81, 1
    if time < landed:
        return 10 - 9.81 * time**2 / 2, -9.81 * time, 0
    while landed + 2 * kept * speed / 9.81 < time:
        speed *= kept
        landed, bounces = landed + 2 * speed / 9.81, bounces + 1
    flight = time - landed
    return kept * speed * flight - 9.81 * flight**2 / 2, kept * speed - 9.81 * flight, bounces


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("method", ["rk4", "dop853", "rosenbrock"])
def test_a_bouncing_ball_matches_its_closed_form_until_its_bounces_pile_up(method):
    """At 0.79 the last flights are far shorter than a step. At 0.5 and 0.01 the ball stops before the end."""
    kept, times = [0.9, 0.79, 0.5, 0.01], (0.0, 1.0, 3.0, 7.7, 12.15)
    step = {} if method == "rosenbrock" else {"dt": 1}
    result = integrate(BALL, {"kept": kept}, ["trajectory"], t_end=12.15, times=times, method=method, **step)
    expected = [[ball_at(time, one) for time in times] for one in kept[:2]]
    np.testing.assert_allclose(result.trajectory[:2], expected, rtol=1e-7, atol=1e-8)
    assert result.status == ["ok", "ok", "failed", "failed"]
    assert causes(result)[2:] == ["endless", "endless"] and np.isnan(result.trajectory[2:, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_delays_priorities_and_the_other_rules(in_memory):
    """A wait of 15 leaves three changes waiting at once."""
    waits = [0, 1, 3, 15]
    result = integrate(CLOCKWORK, {"wait": waits}, t_end=30, method="rk4", dt=0.02, in_memory=in_memory)
    assert trusted(result)
    rises = np.pi / 6 + 2 * np.pi * np.arange(5)
    for wait, final in zip(waits, result.final, strict=True):
        made = rises[rises + wait < 30]
        kept_up = len(made) * (wait < 2 * np.pi / 3)
        expected = [rises.sum(), rises[0], (made + wait).sum(), kept_up, made[-1], np.sin(made[-1] + wait)]
        np.testing.assert_allclose(final[2:], [*expected, 21, 6, 5, 4], rtol=1e-6)


@pytest.mark.slow
def test_a_negative_delay_fails_and_too_many_waiting_changes_are_flagged():
    result = integrate(CLOCKWORK, {"wait": [-1, 1000, 1]}, t_end=500, method="rk4", dt=0.02)
    assert result.status == ["failed", "failed", "ok"] and causes(result)[1] == "endless"


def test_two_events_that_undo_each_other_at_one_level_are_endless():
    events = [{"when": "x > 1", "set": {"rate": -1}}, {"when": "x < low", "set": {"rate": 1}}]
    thermostat = model({"x": "rate"}, {"x": 0}, {"rate": 1, "low": 1}, events=events)
    result = integrate(thermostat, {"low": [1, 0.5]}, t_end=3.2, method="rk4", dt=0.3)
    assert result.status == ["failed", "ok"] and causes(result) == ["endless", "none"]
    np.testing.assert_allclose(result.final[1], [0.8])


def test_a_cascade_may_turn_a_condition_many_times_at_one_moment():
    events = [
        {"when": "x > 1 and flip == 0 and count < 5", "set": {"flip": 1, "count": "count + 1"}},
        {"when": "flip == 1", "set": {"flip": 0}},
        # True for a ten-thousandth of a step, at the top of a curve that no cubic follows.
        {"when": "x*x*x*(4 - x) > 27 - 1e-8", "set": {"top": "t"}},
    ]
    counter = model({"x": "1"}, {"x": 0}, {"flip": 0, "count": 0, "top": 0}, events=events)
    result = integrate(counter | {"observe": {"n": "count", "when": "top"}}, t_end=4, method="rk4", dt=0.45)
    assert trusted(result)
    np.testing.assert_allclose(result.final[0], [4, 5, 3 - np.sqrt(1e-8 / 18)], rtol=1e-9)


def test_a_sum_over_strata_triggers_changes_to_arrays_without_the_check():
    """The sum is 6 t until it reaches the level. A day later, all but the first group stand still at half."""
    event = {"when": "sum(x) > level", "after": 1, "values_from_trigger": True}
    event["set"] = {"x[a]": "x[a]/2", "speed[a]": "speed[a] if a == 1 else 0"}
    groups = {
        "dimensions": {"group": {"size": 3, "index": "a"}},
        **model({"x[a]": "speed[a]"}, {"x[a]": 0}, {"speed[a]": [1, 2, 3], "level": 6}, events=[event]),
    }
    result = integrate(groups, {"level": [6, 12]}, t_end=5, method="rk4", dt=0.7, check=False, in_memory=True)
    assert result.status == ["unchecked"] * 2
    np.testing.assert_allclose(result.final, [[3.5, 1, 1.5], [3, 2, 3]], rtol=1e-10)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("family", ["grazing_trigger", "equal_peaks", "peak_over", "narrow_window"])
def test_no_point_beside_an_edge_is_wrongly_trusted(family):
    edge = event_trust.EDGES[family](np.random.default_rng(0), 400)
    share, worst, _ = event_trust.search(edge, method="rosenbrock")
    assert share > 0.9 and worst < 3


@pytest.mark.slow
def test_a_spell_just_over_a_level_is_settled_though_tighter_passes_first_take_the_same_steps():
    share, worst, _ = event_trust.search(event_trust.time_over(np.random.default_rng(0), 400))
    assert share == 1 and worst < 1


@pytest.mark.slow
def test_many_triggers_fire_in_loops():
    """Each level halves the rate of decay, so x takes twice as long to reach the next."""
    events = [{"when": f"x < exp(-{k}/10)", "set": {"rate": "rate/2"}} for k in range(1, 31)]
    source = model({"x": "-rate*x"}, {"x": 1}, {"rate": 2.0**20}, events=events)
    source["outcomes"] = {"last": "first(x < exp(-3.05))"}
    result = integrate(source, record=["outcome"], t_end=200)
    assert trusted(result) and result.stage.task.problem.in_memory
    assert result.outcome[0, 0] == pytest.approx((0.1 * (2**30 - 1) + 0.05 * 2**30) / 2**20, rel=1e-4)
