import pytest
from engine.servers import Cluster, documented
from engine.toy import contents

from sweep.cli import main


@pytest.fixture
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as started:
        yield started


@pytest.fixture
def undisturbed(tmp_path, monkeypatch):
    """The files of the manual's study run on threads. The test then works beside its study.toml."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(documented("clusters.md", "# study.toml"))
    assert main(["run", "study.toml", "-o", "undisturbed.zarr"]) == 0
    return contents("undisturbed.zarr")
