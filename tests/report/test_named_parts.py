"""R0 in named parts, LaTeX that fits a page, and indexed models as they were declared."""

import itertools
import re
import time

import numpy as np
import pytest
from matplotlib.textpath import TextPath

from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.report import tidying
from sweep.report.latex import lines_of
from sweep.report.sections import report
from tests.analysis.test_labels import case
from tests.analysis.test_rt import SIR

POINTS_ACROSS = 390  # the text of LaTeX's article class, at 12 points


def shown(source, *chosen, latex=False):
    return "\n".join(report(load_system(source), chosen, everything=False, latex=latex))


def test_a_disease_with_two_routes_has_the_R0_of_its_paper():
    mapping = case("zika_r0")
    text, p = shown(mapping), mapping["parameters"]
    assert "R0      = (R_Eh + sqrt(R_Eh^2 + 4*R_Eh_Ev^2))/2" in text
    latent, first, second = (p[rate] + p["muh"] for rate in ("nuh", "g1", "g2"))
    direct = p["kappa"] + p["nuh"] / first * (1 + p["tau"] * p["g1"] / second)
    to_vector = p["a"] * p["c"] * (p["Lv"] / p["muv"]) / (p["Lh"] / p["muh"]) * (p["eta"] + p["nuh"] / first)
    to_host = p["a"] * p["b"] * p["theta"] * p["nuv"] / (p["muv"] * (p["nuv"] + p["muv"]))
    values = [float(x) for x in re.findall(r"^  R_Eh\w* += .* = (\S+)$", text, re.M)]
    assert values == pytest.approx(
        [p["beta"] * p["theta"] * direct / latent, np.sqrt(to_vector * to_host / latent)]
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("source", [case("zika_r0"), case("hivtb_model")], ids=["zika", "hivtb"])
@pytest.mark.parametrize("most_terms", [300, 0], ids=["factored", "unfactored"])
def test_every_line_of_latex_fits_a_page(source, most_terms, monkeypatch):
    monkeypatch.setattr(tidying, "_MOST_TERMS", most_terms)
    blocks = re.findall(r"\\begin\{align\*\}\n(.*?)\n\\end\{align", shown(source, latex=True), re.S)
    lines = [re.sub(r"&|\{\}|\\big[lr]", "", line).strip() for x in blocks for line in x.split(" \\\\\n")]
    longest = sorted(lines, key=len)[-8:]
    assert max(TextPath((0, 0), f"${line}$", size=10).get_extents().width for line in longest) < POINTS_ACROSS


@pytest.mark.slow
def test_formulas_depend_on_no_clock_and_no_earlier_report(monkeypatch):
    first = shown("tb_therapy")
    shown("sveit")
    for clock in ("process_time", "monotonic", "perf_counter"):
        monkeypatch.setattr(time, clock, itertools.count(0, 100).__next__)
    assert shown("tb_therapy") == first


def test_lines_break_only_outside_brackets_and_lose_nothing():
    formula = " + ".join([r"\frac{a + b}{c} \, \left(d - e\right)"] * 12)
    lines = lines_of(formula)
    assert len(lines) > 1
    assert " ".join(lines) == formula
    assert all(line.count(r"\left") == line.count(r"\right") == line.count(r"\frac") for line in lines)


def test_a_wide_fraction_becomes_a_quotient_of_brackets():
    top = " + ".join("abcdefghijklmnopqrstuvwxyz")
    lines = lines_of(rf"\sqrt{{\frac{{2 \, \left({top}\right)}}{{x \, y}}}}")
    assert len(lines) > 1
    assert (
        re.sub(r"\\big[lr]|\\,|\\times| ", "", "".join(lines))
        == f"((2({top.replace(' ', '')}))/(xy))^{{1/2}}"
    )


def test_an_indexed_model_is_shown_as_indexed():
    text = shown("covid_hospital")
    assert "  E[a, k] -> E[a, k + 1]: 2/latent*E[a, k]\n" in text
    assert "admitted[c] if g == 'given' else 1 - admitted[c]" in text
    assert re.search(r"contacts\[a, b\] +256 values from", text)
    assert re.search(r"R0 = \d\.\d+$", text)
    assert len(text.splitlines()) < 100
    assert r"\sum_{b} {\mathrm{contacts}}_{a,b}" in shown("influenza_towns", latex=True)
    with pytest.raises(InputError, match="up to 48 indexed states"):
        shown("covid_hospital", "jacobian")


def test_a_parameter_from_R0_is_shown_solved():
    assert re.search(r"^  beta +0\.25$", shown(SIR), re.M)
