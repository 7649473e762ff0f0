import tomllib

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import sweep
from sweep.errors import InputError
from sweep.model.parts import TIME
from sweep.model.rate_table import RateTable
from sweep_kernels.symbolic import evaluate, symbol, walk


def reference(times, values, interpolation):
    if interpolation == "step":
        return lambda t: np.take(values, np.maximum(np.searchsorted(times, t, "right") - 1, 0))
    if interpolation == "linear" or len(times) == 1:
        return lambda t: np.interp(t, times, values)
    spline = CubicSpline(times, values, bc_type="natural")
    return lambda t: spline(np.clip(t, times[0], times[-1]))


@pytest.mark.parametrize("interpolation", ["step", "linear", "spline"])
@pytest.mark.parametrize("count", [1, 2, 3, 8, 13, 100])
def test_numbers_and_expressions_interpolate_as_scipy_does(interpolation, count):
    random = np.random.default_rng(count)
    times, values = np.cumsum(random.uniform(0.5, 3, count)), random.normal(size=count)
    at = np.concatenate([times, random.uniform(-2, times[-1] + 2, 500)])
    named = {f"v{knot}": value for knot, value in enumerate(values)}
    for knots in (values.tolist(), map(symbol, named)):
        graph = RateTable(tuple(times), tuple(knots), interpolation).at(TIME)
        (found,) = evaluate([graph], named | {TIME.value: at})
        np.testing.assert_allclose(found, reference(times, values, interpolation)(at), atol=1e-13)
    assert len(walk([graph])) < 15 * count + 80


def model_of(table, groups=2, knots=5):
    return {
        "dimensions": {"group": {"size": groups, "index": "a"}, "knot": {"size": knots, "index": "k"}},
        "parameters": {"b[a, k]": "sin(a + 2*k)", "c[k]": "cos(k)", "size": 1},
        "initial": {"X[a]": 0, "Y[a]": 0},
        "signed": ["X", "Y"],
        "tables": {"rate[a]": table},
        "equations": {"X[a]": "rate[a]", "Y[a]": "rate[a](t - 3)"},
    }


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("groups", "knots"), [(2, 5), (30, 5), (1, 100), (30, 100)])
def test_a_spline_of_parameters_is_integrated_in_registers_and_in_memory(groups, knots):
    table = {
        "times": {"from": 1, "to": 9, "points": knots},
        "values": "size*b[a, k]",
        "interpolation": "spline",
    }
    study = sweep.Study(
        model_of(table, groups, knots), vary={"size": [1, 2]}, solver={"t_end": 11}, record=["final"]
    )
    result, times = study.run(), np.linspace(1, 9, knots)
    spline = CubicSpline(times, np.sin(groups + 2 * np.arange(1, knots + 1)), bc_type="natural")
    for state, start in (("X", 0), ("Y", -3)):
        end = start + 11
        expected = spline.integrate(1, min(end, 9)) + (1 - start) * spline(1) + max(end - 9, 0) * spline(9)
        found = result["final"].sel(state=f"{state}[{groups}]")
        np.testing.assert_allclose(found, expected * np.array([1, 2]), rtol=1e-5)
    assert (result["status"] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("groups", [2, 30])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_file_gives_each_element_its_own_values(tmp_path, groups, layout):
    times, values = [0, 2, 5], np.random.default_rng(0).uniform(size=(3, groups))
    labels = [f"g{group}" for group in range(groups)]
    lines = [
        f"time,{','.join(labels)}",
        *(",".join(map(str, [t, *row])) for t, row in zip(times, values, strict=True)),
    ]
    if layout == "long":
        lines = ["time,group,rate"]
        lines += [f"{t},{labels[a]},{values[row, a]}" for a in range(groups) for row, t in enumerate(times)]
    (tmp_path / "rates.csv").write_text("\n".join(lines))
    model = model_of({"file": str(tmp_path / "rates.csv"), "interpolation": "spline"})
    model["dimensions"]["group"] = {"labels": labels, "index": "a"}
    result = sweep.Study(model, solver={"t_end": 6}, record=["final"]).run()
    (tmp_path / "rates.csv").unlink()
    again = sweep.Study(
        sweep.Model.load(tomllib.loads(sweep.Model.load(result.attrs["model"]).to_toml())),
        solver={"t_end": 6},
        record=["final"],
    ).run()
    expected = quad(reference(times, values[:, -1], "spline"), 0, 6, points=times)[0]
    for one in (result, again):
        assert float(one["final"].sel(state=f"X[{labels[-1]}]")) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"times": [0, 1], "values": "b"}, "2 times, but k has 5"),
        ({"times": [0, 1], "values": "size"}, "exactly one must run over the times"),
        ({"times": [0, 1], "values": [1, "X[a]"]}, "cannot depend on the state"),
        ({"times": {"from": 0, "to": 1}, "values": "c"}, "no 'points'"),
        ({"times": {"from": 1, "to": 1, "points": 5}, "values": "c"}, "do not rise"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        sweep.Model.load(model_of(table))
