"""Scales, limits, symbols and labels that do not touch."""

import itertools

import pytest
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

import sweep
from sweep.cli import main
from sweep.errors import InputError, Place
from sweep.plot.finishing import part_labels
from sweep.policy.report import describe_summary
from sweep.text.symbols import checked_symbol

MODEL = r"""
name = "decay"
flows = ["I ->: recovery*I"]
parameters = { recovery = { value = 0.1, symbol = '\hat{\gamma}_{0}' } }
initial = { I = { value = 1000, symbol = '$Y^{*}$' } }
"""


@pytest.mark.parametrize("symbol", [r"\beta_{hv}", r"$\mathcal{R}_0^{\ast}$", r"\hat{\bar{x}}_{1,2}", "N"])
def test_a_symbol_that_passes_can_be_drawn(symbol):
    assert MathTextParser("path").parse(f"${checked_symbol(symbol, Place())}$").width > 0


@pytest.mark.parametrize(
    "symbol", [r"\input{x}", "a_b_c", "{a", "a$b", "a%", r"\hat", "\beta", "a\\", "x_", "{}"]
)
def test_other_latex_is_refused(symbol):
    with pytest.raises(InputError):
        checked_symbol(symbol, Place())


def test_crowded_ticks_are_thinned():
    canvas = Figure(figsize=(3, 2), layout="constrained")
    ax = canvas.subplots()
    ax.set_xticks(range(12), [f"{1000 * n:,}" for n in range(12)])
    part_labels(canvas)
    canvas.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels() if label.get_text()]
    assert len(boxes) > 2 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.slow
def test_symbols_scales_and_a_plain_table(tmp_path, capsys):
    (tmp_path / "model.toml").write_text(MODEL)
    scenarios = {"none": {}, "same": {}, "fast": {"recovery": 0.2}}
    solver = {"t_end": 0.95, "times": {"step": 0.1}}
    result = sweep.Study(
        tmp_path / "model.toml",
        scenario=list(scenarios),
        scenarios=scenarios,
        solver=solver,
        record=["trajectory", "final"],
    ).run()
    assert result["time"].values.tolist() == [n / 10 for n in range(10)]
    (ax,) = sweep.plot.figure(result, of="I", log="y", xlim=(0.2, None)).axes
    assert ax.get_ylabel() == "$Y^{*}$" and ax.get_yscale() == "log" and ax.get_xlim() == (0.2, 0.9)
    assert len({str(line._unscaled_dash_pattern) for line in ax.lines}) == 3
    with pytest.raises(InputError, match="cannot run from 0"):
        sweep.plot.figure(result, of="I", log="y", ylim=(0, 10))
    assert describe_summary(sweep.summarise(result, ["final.I"])).split() == [
        *("value", "final.I", "none", "909.373", "same", "909.373", "fast", "826.959")
    ]
    assert main(["show", tmp_path / "model.toml", "--latex"]) == 0
    assert r"\hat{\gamma}_{0} \, Y^{*}" in capsys.readouterr().out
