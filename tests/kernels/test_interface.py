"""The names that `sweep` may import from the kernels."""

import importlib
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

import sweep_kernels

ROOT = Path(sweep_kernels.__file__).parent
PACKAGES = sorted(".".join(stub.parent.relative_to(ROOT.parent).parts) for stub in ROOT.rglob("__init__.pyi"))


@pytest.mark.parametrize("name", PACKAGES)
def test_every_listed_name_loads_and_no_module_hides_one(name):
    package = importlib.import_module(name)
    loaded = {listed: getattr(package, listed) for listed in package.__all__}
    assert loaded
    assert not [listed for listed in loaded if isinstance(getattr(package, listed), ModuleType)]


def test_the_interface_loads_only_what_is_asked_for():
    program = f"""
import sys, {", ".join(PACKAGES)}
from sweep_kernels import shielded
print(*sorted(name for name in sys.modules if name.startswith(("sweep_kernels", "numpy"))))
"""
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert loaded.split() == sorted([*PACKAGES, "sweep_kernels.shielding"])
