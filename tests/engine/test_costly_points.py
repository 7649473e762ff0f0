"""Points that take milliseconds each and hold thousands of values."""

import dataclasses
import threading
import time
import tracemalloc
from dataclasses import dataclass, field

import numpy as np
import pytest
from engine.toy import SAMPLE, contents, toy_plan

from sweep.engine.estimate import estimate
from sweep.engine.plan import default_chunk
from sweep.engine.pool import open_pool
from sweep.engine.running import compute_chunks, fill, run
from sweep.engine.task import Job
from sweep.records.stage import Quantity

STATES = 2560


@dataclass
class Costly:
    seconds: float = 0.002  # for each point
    clock: list = field(default_factory=lambda: [0.0])  # the seconds that it has taken in all
    calls: list = field(default_factory=list)  # the thread and the points of each

    quantities = (Quantity("final", "a line for each point", ("state",)),)
    coords = {"state": [f"x[{n}]" for n in range(STATES)]}
    attrs, notes = {}, ()

    def compile(self):
        pass

    def compute(self, points):
        inputs, count = points.inputs, points.count
        self.calls.append((threading.get_ident(), count))
        self.clock[0] += self.seconds * count
        time.sleep(min(self.seconds, 0.002) * count)
        return {"final": np.sqrt(np.outer(inputs["a"], np.arange(STATES)))}


def costly_plan(points, stage, **changes):
    plan = toy_plan(SAMPLE | {"design": {"kind": "random", "n": points}}, chunk=None)
    return dataclasses.replace(plan, stages=[stage], states=STATES, **changes)


@pytest.mark.parametrize(("is_indexed", "chunks"), [(True, 13), (False, 1)])
def test_two_hundred_points_use_both_threads_and_give_the_same_bytes(tmp_path, is_indexed, chunks):
    plan = costly_plan(200, stage := Costly(), is_indexed=is_indexed)
    assert plan.layout.chunks == chunks
    with open_pool(2) as pool:
        result = run(plan, tmp_path / "two.zarr", pool)
    np.testing.assert_array_equal(result.final, np.sqrt(np.outer(result.a, np.arange(STATES))))
    shares = {thread: sum(n for one, n in stage.calls if one == thread) for thread, _ in stage.calls}
    assert sum(shares.values()) == 200 and max(shares.values()) < 170
    with open_pool(1) as pool:
        fill(plan, tmp_path / "one.zarr", pool)
    assert contents(tmp_path / "one.zarr") == contents(tmp_path / "two.zarr")


@pytest.mark.parametrize("part", [None, (1, 2)])
def test_small_neighbouring_chunks_share_a_call_and_keep_their_own_values(tmp_path, part):
    plan = costly_plan(200, stage := Costly(seconds=0), is_indexed=True)
    with open_pool(1) as pool:
        fill(plan, tmp_path / "out.zarr", pool, part=part)
        assert (max(count for _, count in stage.calls) > plan.layout.chunk_points) == (part is None)
        stored, in_memory = (run(plan, store, pool) for store in (tmp_path / "out.zarr", None))
    for result in (stored, in_memory):
        np.testing.assert_array_equal(result.a, plan.design.points(0, 200)["a"])
        np.testing.assert_array_equal(result.final, np.sqrt(np.outer(result.a, np.arange(STATES))))
    assert stored.attrs["summary"] == in_memory.attrs["summary"]


def test_progress_moves_within_a_chunk_and_a_stop_leaves_the_rest_undone(monkeypatch):
    plan, steps = costly_plan(1000, stage := Costly()), []

    def advance(points):
        steps.append(points)
        if len(steps) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("sweep.engine.task._TILE_SECONDS", 0.1)
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda bar, points: advance(points))
    with open_pool(2) as pool, pytest.raises(KeyboardInterrupt):
        list(compute_chunks(Job(plan, plan.layout, None), pool, [0], [0], True))
    time.sleep(0.2)
    assert plan.layout.chunks == 1 and sum(count for _, count in stage.calls) < 300


def test_a_dry_run_tries_few_points_and_is_true(tmp_path, monkeypatch):
    plan = costly_plan(200, stage := Costly(seconds=0.01), is_indexed=True)
    monkeypatch.setattr(time, "thread_time", lambda: stage.clock[0])
    with open_pool(2) as pool:
        guess = estimate(plan, tmp_path / "out.zarr", pool)
        assert stage.clock[0] < 1
        assert guess.seconds == pytest.approx(200 * 0.01 / 2, rel=0.2) and guess.threads == 2
        assert estimate(costly_plan(200, stage), None, pool).seconds == pytest.approx(1, rel=0.2)
        tracemalloc.start()
        fill(plan, tmp_path / "out.zarr", pool)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < min(guess.task_memory, 2**24)
    assert guess.disk / 2 < sum(map(len, contents(tmp_path / "out.zarr").values())) <= guess.disk


def test_only_an_indexed_models_chunks_follow_its_states():
    # The sizes that release 0.1.0 chose.
    assert [default_chunk(10**n, 150) for n in (2, 6, 9)] == [1024, 16384, 262144]
    assert [default_chunk(200, 150, states) for states in (30, 416, 2560, 100_000)] == [1024, 64, 16, 16]
    assert default_chunk(10**6, 150, 2560) == 256


def test_a_stage_that_pays_for_each_call_gets_few_calls():
    stage = Costly(seconds=0)
    stage.least_points = 4096
    with open_pool(2) as pool:
        run(costly_plan(200, stage), None, pool)
    assert max(count for _, count in stage.calls) >= 100 and len(stage.calls) <= 4
