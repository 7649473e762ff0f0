"""What was written for an earlier release still works, and what that release wrote still opens.

first_release/ (0.1.0) and second_release/ (0.2.0) each hold a program, its files, and the stores that the
release made from them. Never write them again.
"""

import dataclasses
import json
import shutil
import tarfile

import numpy as np
import pytest
import xarray as xr
from engine.toy import contents
from store.first_release import program
from store.second_release import program as second, stopped_fits

import sweep
from sweep.cli import main
from sweep.engine.pool import open_pool
from sweep.engine.running import run
from sweep.records.stage import Status
from sweep.study.planning import prepare

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")

ROUNDING = 1e-9
# Where a pilot or a step controller chooses, a later release may choose otherwise within the tolerance.
TOLERANCES = {"readme": 1e-4, "demo": 1e-4, "stiff": 1e-8}
TOLERANCES |= dict.fromkeys(("policies", "hospital", "flagged"), 1e-4)
INTEGRATED = ("final", "peak", "peak_time", "trajectory", "outcome")


def unpacked(release, folder, name="stores"):
    with tarfile.open(release.HERE / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return unpacked(program, tmp_path_factory.mktemp("first_release"))


@pytest.fixture(scope="module")
def second_stores(tmp_path_factory):
    return unpacked(second, tmp_path_factory.mktemp("second_release"))


def assert_same_values(now, then, integrated=ROUNDING):
    """Later releases may add variables, sharpen estimates of error, and rescue other points."""
    for name, old in then.variables.items():
        new = now[name].variable
        assert (name, new.dims, new.shape) == (name, old.dims, old.shape)
        if name == "error" or name.endswith("_error"):
            continue
        if name == "status" and integrated > ROUNDING:
            new, old = (codes.where(codes != Status.RESCUED, Status.OK) for codes in (new, old))
        if old.dtype.kind not in "fc":
            np.testing.assert_array_equal(new, old, name)
            continue
        share = integrated if name in INTEGRATED else ROUNDING
        size = np.abs(old.values[np.isfinite(old.values)]).max(initial=0)
        # An index or an elasticity is a share of 1, and a state counts down to a millionth of the largest.
        floor = 1 if name.startswith(("sobol", "elasticity")) else 1e-6 * size
        np.testing.assert_allclose(new, old, rtol=share, atol=share * floor, err_msg=name)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("name", program.STUDIES)
def test_a_study_gives_the_values_of_the_first_release(stores, name):
    now, then = program.STUDIES[name]().run(), sweep.open(stores / f"{name}.zarr").load()
    assert then.attrs["versions"]["episweep"] == "0.1.0"
    assert_same_values(now, then, 2 * TOLERANCES[name] if name in TOLERANCES else ROUNDING)
    assert np.isin(now.status, [Status.OK, Status.RESCUED]).all()


@pytest.mark.slow
def test_slow_real_modes_are_ok_as_in_the_first_release():
    """Routh's test alone takes them for an oscillation that these steps would damp."""

    def solved(**solver):
        vary = {"delta": {"from": 0.25, "to": 0.4, "points": 16}}
        solver = {"t_end": 60, "method": "dop853", **solver}
        return sweep.Study(
            "cholera_sveirb", scenario="case2", vary=vary, record=["final"], solver=solver
        ).run()

    result = solved(dt=1)
    assert (result.status == Status.OK).all()
    np.testing.assert_allclose(result.final, solved(dt=0.1).final, rtol=1e-9)


@pytest.mark.slow
def test_a_branch_has_the_special_points_of_the_first_release(stores):
    now, then = program.branch().branch(), sweep.open(stores / "branch.zarr").load()
    special = [name for name in then.data_vars if name.startswith("special_")]
    assert then.sizes["special"] and set(then.variables) <= set(now.variables)
    assert_same_values(now[special], then[special])


@pytest.mark.slow
def test_every_store_of_the_first_release_is_sound(stores):
    for name in (*program.STUDIES, "branch"):
        assert main(["verify", stores / f"{name}.zarr"]) == 0
    for name in ("demo", "sampled", "campaign", "branch"):
        plain = xr.open_zarr(stores / f"{name}.zarr").load()
        xr.testing.assert_identical(sweep.open(stores / f"{name}.zarr").load(), plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo", "sampled", "campaign", "branch"])
def test_the_commands_read_a_store_of_the_first_release(stores, tmp_path, name):
    store = stores / f"{name}.zarr"
    before = contents(store)
    assert main(["info", store]) == main(["plot", store, "-o", tmp_path / "figure.png"]) == 0
    for ending in ("csv", "nc"):
        assert main(["export", store, "-o", tmp_path / f"table.{ending}"]) == 0
    assert contents(store) == before


def test_indices_of_an_old_store_are_those_that_it_holds(stores):
    store = stores / "sampled.zarr"
    held, again = sweep.open(store), sweep.indices(store, save=False)
    np.testing.assert_allclose(again.sobol_total, held.sobol_total, rtol=ROUNDING)


def test_an_unfinished_store_of_the_first_release_opens_as_unfinished(stores):
    with pytest.raises(sweep.InputError, match="unfinished: 72 of 120"):
        sweep.open(stores / "unfinished.zarr")
    part, whole = sweep.open(stores / "unfinished.zarr", unfinished=True), sweep.open(stores / "demo.zarr")
    xr.testing.assert_equal(part.final.load(), whole.final.where(part.status > 0).load())


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", program.STUDIES)
def test_a_finished_store_of_the_first_release_is_returned_as_it_is(stores, name):
    store = stores / f"{name}.zarr"
    before = contents(store)
    xr.testing.assert_identical(program.STUDIES[name]().run(store).load(), sweep.open(store).load())
    assert contents(store) == before


def test_a_finished_store_is_returned_whatever_this_release_would_choose_or_add(stores):
    plan = prepare(program.readme()).plan
    study = plan.attrs["study"]
    later = study | {
        "record": [*study["record"], "new"],
        "solver": study["solver"] | {"new": 1},
        "new": {"a": 1},
    }
    other_method = prepare(program.demo(method="rosenbrock")).plan.stages
    plan = dataclasses.replace(plan, attrs=plan.attrs | {"study": later}, stages=other_method)
    with open_pool(1) as pool:
        assert run(plan, stores / "readme.zarr", pool).attrs["method"] == "rk4"
        asked = dataclasses.replace(plan, stated=plan.stated | {"solver": {"t_end": 365, "new": 1}})
        with pytest.raises(sweep.InputError, match="study.solver.new was absent and is now 1"):
            run(asked, stores / "readme.zarr", pool)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"set": {"gamma": 0.3}}, "study.set.gamma was absent"),
        ({"solver": {"t_end": 365, "floor": 1}}, "study.solver.floor was absent"),
        ({"record": ["final"]}, "study.record was"),
    ],
)
def test_a_finished_store_of_another_study_is_still_refused(stores, change, message):
    vary = {"beta": {"from": 0.02, "to": 0.5, "points": 100}, "phi": [0, 0.01, 0.02]}
    settings = {"scenario": "case2", "vary": vary, "solver": {"t_end": 365}} | change
    with pytest.raises(sweep.InputError, match=message):
        sweep.Study("cholera_sveirb", **settings).run(stores / "readme.zarr")


def test_a_store_that_records_less_than_the_default_is_not_taken_for_it(stores):
    vary, solver = (
        {"A": {"from": 50, "to": 300, "points": 4}},
        sweep.open(stores / "stiff.zarr").study["solver"],
    )
    with pytest.raises(sweep.InputError, match="study.record was"):
        sweep.Study("tb_detection", scenario="paper", vary=vary, solver=solver).run(stores / "stiff.zarr")


@pytest.mark.slow
def test_two_releases_never_fill_one_store(stores, tmp_path):
    holed = shutil.copytree(stores / "demo.zarr", tmp_path / "holed.zarr")
    (holed / "R0/c.1.0").unlink()
    for store, fault in (
        (stores / "unfinished.zarr", "is unfinished"),
        (holed, "has lost 1 of its 4 chunks"),
    ):
        before = contents(store)
        with pytest.raises(sweep.InputError, match=f"made by episweep 0.1.0 and {fault}"):
            program.STUDIES["demo"]().run(store)
        assert contents(store) == before
    assert program.STUDIES["demo"]().run(holed, overwrite=True).versions["episweep"] == sweep.__version__


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", ["flagged", "policies", "ages", "hospital"])
def test_a_study_gives_the_values_and_statuses_of_the_second_release(second_stores, name):
    now, then = second.STUDIES[name]().run(), sweep.open(second_stores / f"{name}.zarr").load()
    assert then.attrs["versions"]["episweep"] == "0.2.0"
    assert_same_values(now, then, 2 * TOLERANCES[name] if name in TOLERANCES else ROUNDING)


@pytest.mark.slow
def test_attractors_are_those_of_the_second_release(second_stores):
    now, then = second.attractors().run(), sweep.open(second_stores / "attractors.zarr").load()
    assert set(then.variables) <= set(now.variables)
    exact = ["status", "attractor", "period", "period_crossings"]
    assert_same_values(now[exact], then[exact])
    for name in ("attractor_min", "attractor_max", "lyapunov_exponent"):
        np.testing.assert_allclose(now[name], then[name], rtol=2e-4, err_msg=name)
    np.testing.assert_allclose(*(one["orbit"].max("crossing") for one in (now, then)), rtol=2e-4)


@pytest.mark.slow
def test_cycles_are_those_of_the_second_release(second_stores):
    now, then = second.cycles().branch(cycles=True), sweep.open(second_stores / "cycles.zarr").load()
    assert set(then.variables) <= set(now.variables)
    exact = ["special_kind", "cycle_ends", "ends"]
    assert_same_values(now[exact], then[exact])
    np.testing.assert_allclose(now["special_value"], then["special_value"], rtol=1e-6)


@pytest.mark.slow
def test_a_fit_has_the_posterior_of_the_second_release(second_stores):
    """A later sampler may give other draws. The likelihood and the posterior must stay."""
    study, then = second.fit(), sweep.open(second_stores / "fit.zarr").load()
    at_old_draws = study.compile()(beta=then["beta"].values, seed=then["seed"].values)
    np.testing.assert_allclose(at_old_draws["log_likelihood"], then["log_likelihood"], atol=1e-2)
    now = study.fit()
    assert set(then.variables) <= set(now.variables) and now.attrs["fit"]["doubts"] == []
    assert np.isin(now.status, [Status.OK, Status.RESCUED]).all()
    assert now.attrs["log_evidence"] == pytest.approx(then.attrs["log_evidence"], abs=0.4)
    for name in ("beta", "seed"):  # four standard errors, for two sets of 256 independent draws
        new, old = np.log(now[name].values), np.log(then[name].values)
        assert new.mean() == pytest.approx(old.mean(), abs=0.35 * old.std())
        assert new.std() == pytest.approx(old.std(), rel=0.25)


def test_stores_of_the_second_release_give_the_answers_that_they_gave(second_stores):
    then = json.loads((second_stores / "answers.json").read_text())
    for name, values in second.answers(second_stores).items():
        np.testing.assert_allclose(values, then[name], rtol=ROUNDING, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*second.STUDIES, "fit", "cycles"])
def test_a_store_of_the_second_release_opens_whole_and_stays_as_it_is(second_stores, tmp_path, name):
    store = second_stores / f"{name}.zarr"
    before, plain = contents(store), xr.open_zarr(store).load()
    opened = sweep.open(store).load()
    assert opened.broadcast_equals(plain)  # plain xarray repeats the draws for each scenario
    assert main(["verify", store]) == main(["info", store]) == 0
    assert main(["plot", store, "-o", tmp_path / "figure.svg"]) == 0
    assert main(["export", store, "-o", tmp_path / "table.nc"]) == 0
    if name != "cycles":
        again = second.fit().fit(store) if name == "fit" else second.STUDIES[name]().run(store)
        xr.testing.assert_identical(again.load(), opened)
    assert contents(store) == before


@pytest.mark.slow
def test_a_fit_of_the_second_release_is_still_a_table_of_points(second_stores):
    fit = second_stores / "fit.zarr"
    result = sweep.Study(second.HERE / "town.toml", table=fit, record=["final"], solver={"t_end": 28}).run()
    np.testing.assert_array_equal(result["beta"], sweep.open(fit)["beta"])


@pytest.mark.slow
@pytest.mark.parametrize("stage", stopped_fits.STOPS)
def test_a_fit_that_the_second_release_left_unfinished_is_begun_again(stage, tmp_path):
    store = unpacked(second, tmp_path, "stopped_fits") / f"{stage}.zarr"
    before = contents(store)
    assert main(["info", store]) == 0
    with pytest.raises(sweep.InputError, match="fit.seed was 1 and is now 2"):
        stopped_fits.study(seed=2).fit(store)
    assert contents(store) == before
    with pytest.warns(sweep.SweepWarning, match="0.2.0 left this fit unfinished.*begins again"):
        again = stopped_fits.study().fit(store)
    xr.testing.assert_equal(again, stopped_fits.study().fit())
    assert again.versions["episweep"] == sweep.__version__ and main(["verify", store]) == 0


@pytest.mark.slow
def test_a_finished_fit_of_the_second_release_keeps_the_default_record_of_its_time(tmp_path):
    store = unpacked(second, tmp_path, "stopped_fits") / "finished.zarr"
    before, fit = contents(store), stopped_fits.study().fit(store)
    assert fit.study["record"] == ["final", "log_likelihood"] and contents(store) == before


@pytest.mark.slow
def test_an_unfinished_store_of_the_second_release_is_read_but_never_filled(second_stores):
    store = second_stores / "unfinished.zarr"
    part, whole = sweep.open(store, unfinished=True), sweep.open(second_stores / "policies.zarr")
    xr.testing.assert_equal(part.outcome.load(), whole.outcome.where(part.status > 0).load())
    with pytest.raises(sweep.InputError, match="made by episweep 0.2.0 and is unfinished"):
        second.policies().run(store)
