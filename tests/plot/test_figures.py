"""Whole figures: the choice of picture, the layout, and the files."""

import itertools
import tracemalloc
import warnings

import dask.array
import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.cli import main
from sweep.result import blocks


def boxes(figure):
    """Where the legends, colour bars and panels lie, with all their labels."""
    legends = [legend for legend in (*figure.legends, *(ax.get_legend() for ax in figure.axes)) if legend]
    panels = [ax.get_tightbbox(bbox_extra_artists=[]) for ax in figure.axes]
    return panels, [legend.get_window_extent() for legend in legends]


def tick_boxes(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = [
        tick for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()) if low <= tick.get_loc() <= high
    ]
    return [
        tick.label1.get_window_extent()
        for tick in ticks
        if tick.label1.get_visible() and tick.label1.get_text()
    ]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("name", "options", "label"),
    [
        ("map", {}, "beds"),
        ("cube", {"of": ["R0", "elasticity.tau"]}, "basic reproduction number"),
        ("line", {}, "basic reproduction number"),
        ("point", {}, "elasticity of R"),
        ("curves", {}, "beds"),
        ("branches", {}, "equilibrium I"),
        ("few", {}, "time"),
        ("many", {"of": "final.x"}, "final x"),
        ("spike", {"of": "status"}, "_c"),
        ("sobol", {}, "Sobol index of I (total)"),
        ("sobol", {"kind": "trajectories"}, "time (day)"),
        ("prcc", {}, "partial rank correlation"),
        ("prcc", {"y": "beta"}, "beds"),
        ("morris", {}, "elementary effect"),
    ],
)
def test_the_picture_suits_the_result_and_nothing_collides(results, name, options, label):
    with warnings.catch_warnings(action="error"):
        figure = sweep.plot.figure(results[name], **options)
        figure.draw_without_rendering()
    assert any(label in f"{ax.get_xlabel()} {ax.get_ylabel()}" for ax in figure.axes)
    panels, legends = boxes(figure)
    for box in (*panels, *legends):
        assert (box.min >= -1).all() and (box.max <= figure.bbox.max + 1).all()
    groups = [panels, [*legends, *(ax.bbox for ax in figure.axes)]]
    groups += [tick_boxes(axis) for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    for group in groups:
        assert not any(one.fully_overlaps(other) for one, other in itertools.combinations(group, 2))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("suffix", "start"), [("PNG", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_command_writes_each_format(tmp_path, suffix, start):
    sweep.Study("seir", vary={"gamma": [0.1, 0.2]}, record=["R0"]).run(tmp_path / "out.zarr")
    assert main(["plot", tmp_path / "out.zarr", "-o", tmp_path / f"new/figure.{suffix}"]) == 0
    assert (tmp_path / f"new/figure.{suffix}").read_bytes().startswith(start)


@pytest.mark.slow
def test_a_large_result_is_never_loaded_whole(results, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1 << 19)
    small, shape = results["map"], (40, 500_000)
    status = dask.array.ones(shape, dtype="int8", chunks=(1, shape[1])).copy()
    status[17, 123_457] = 6
    r0 = dask.array.random.default_rng(0).random(shape, chunks=(1, shape[1]))
    large = xr.Dataset(
        {"status": (("beta", "beds"), status, small["status"].attrs), "R0": (("beta", "beds"), r0)},
        {"beta": small["beta"], "beds": ("beds", np.arange(1.0, shape[1] + 1), small["beds"].attrs)},
        {"varied": ["beta", "beds"]},
    )
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        ax = sweep.plot.heat_map(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < r0.nbytes / 4
    assert ax.lines[-1].get_xydata().tolist() == [[small["beta"][17], 123_458]]
