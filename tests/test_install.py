"""Installs the package as a user would, away from the checkout, and runs its main jobs."""

import os
import re
import shutil
import site
import sys
import venv
import warnings
import zipfile
from pathlib import Path

import pytest
import xarray as xr
from support import ROOT, call

pytestmark = pytest.mark.slow

OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--quiet")
PACKAGED = ("pyproject.toml", "README.md", "LICENSE", ".gitignore", "sweep", "kernels")
HOSPITAL = """model = "covid_hospital"
record = ["final"]
vary = { beta = [0.03, 0.05] }
solver = { t_end = 365 }
"""
OUTBREAK = """record = ["outcome"]
outcomes = { large = "final(R) > 100" }
solver = { t_end = 1000 }
stochastic = { replicates = 4000 }

[model]
infected = ["I"]
flows = ["S -> I: 0.3*S*I/1000", "I -> R: 0.1*I"]
initial = { S = 999, I = 1, R = 0 }
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    pytest.importorskip("hatchling", reason="builds the package without a network")
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGED:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", folder, source)
    return next(folder.glob("episweep-*.whl"))


@pytest.fixture(scope="module")
def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for words in (("init",), ("add", "."), ("commit", "-m", "Source")):
        call(*git, *words, cwd=source)
    return f"git+{source.as_uri()}"


def install(requirement, folder):
    """A new environment that borrows this one's libraries, but not its link to the checkout."""
    venv.create(folder, symlinks=os.name != "nt")
    scripts = folder / ("Scripts" if os.name == "nt" else "bin")
    packages = call(
        scripts / "python", "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"
    ).strip()
    Path(packages, "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    call(scripts / "python", "-m", "pip", "install", *OFFLINE, "--ignore-installed", requirement, cwd=folder)
    return scripts


@pytest.mark.parametrize("origin", ["wheel", "git_url"])
def test_an_installed_copy_runs_a_map_a_large_model_a_fit_and_stochastic_runs(origin, request, tmp_path):
    scripts = install(request.getfixturevalue(origin), tmp_path / "environment")
    where = "import sweep, sweep_kernels; print(sweep.__file__); print(sweep_kernels.__file__)"
    for path in call(scripts / "python", "-c", where, cwd=tmp_path).splitlines():
        assert Path(path).resolve().is_relative_to(tmp_path.resolve())
    demo = (ROOT / "examples/cholera_map.toml").read_text()
    (tmp_path / "demo.toml").write_text(demo.replace("points = 1000", "points = 30"))
    assert "900 points" in call(scripts / "sweep", "run", "demo.toml", "-o", "demo.zarr", cwd=tmp_path)
    with warnings.catch_warnings(action="error"):
        result = xr.open_zarr(tmp_path / "demo.zarr").load()
    assert result["R0"].min() < 1 < result["R0"].max()
    assert result["final"].notnull().all()
    (tmp_path / "hospital.toml").write_text(HOSPITAL)
    call(scripts / "sweep", "run", "hospital.toml", "-o", "hospital.zarr", cwd=tmp_path)
    result = xr.open_zarr(tmp_path / "hospital.zarr")
    assert result.sizes["state"] >= 416 and (result["error"] <= 1e-4).all()
    shutil.copy(ROOT / "examples/school_influenza.toml", tmp_path / "school.toml")
    call(scripts / "sweep", "fit", "school.toml", "-o", "school.zarr", cwd=tmp_path)
    assert xr.open_zarr(tmp_path / "school.zarr")["beta"].values.mean() == pytest.approx(1.734, abs=0.01)
    (tmp_path / "outbreak.toml").write_text(OUTBREAK)
    call(scripts / "sweep", "run", "outbreak.toml", "-o", "outbreak.zarr", cwd=tmp_path)
    large = xr.open_zarr(tmp_path / "outbreak.zarr")["outcome"].values.mean()
    assert large == pytest.approx(1 - 1 / 3, abs=0.03)


def test_the_wheel_holds_every_file_of_the_two_packages_and_nothing_else(source, wheel):
    expected = {
        path.relative_to(package.parent).as_posix()
        for package in (source / "sweep", source / "kernels/sweep_kernels")
        for path in package.rglob("*")
        if path.is_file()
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_the_make_commands_of_the_readme_exist_and_the_demo_ends_with_its_map():
    targets = set(re.findall(r"^make (\w+)", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE))
    assert {"demo", "test"} <= targets
    recipes = {target: call("make", "--dry-run", target, cwd=ROOT) for target in targets}
    assert re.search(r"sweep run examples/cholera_map\.toml.*sweep plot ", recipes["demo"], re.DOTALL)
