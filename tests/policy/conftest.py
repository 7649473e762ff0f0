import pytest
from policy_model import study


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("policy") / "out.zarr"
    study(run={"chunk": 64}).run(path)
    return path


@pytest.fixture(scope="session")
def result(store):
    import sweep

    return sweep.open(store).load()
