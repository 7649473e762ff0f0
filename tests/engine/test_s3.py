import contextlib
import itertools
import os
import random
import shlex
from unittest import mock

import pytest
import xarray as xr
from engine.servers import documented, s3_server, wait_for
from engine.toy import SAMPLE, contents, run_toy
from engine.unreliable_s3 import gateway

import sweep
from sweep.cli import main
from sweep.errors import InputError, SweepError
from sweep.store.backends.bucket import without_secrets
from sweep.store.backends.files import files_at

pytestmark = pytest.mark.slow

s3fs = pytest.importorskip("s3fs")


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    import fsspec

    with (
        s3_server(tmp_path_factory.mktemp("s3")) as variables,
        mock.patch.dict(os.environ, variables),
        mock.patch.dict(fsspec.config.conf, clear=True),
    ):
        server = s3fs.S3FileSystem(
            endpoint_url=variables["AWS_ENDPOINT_URL"], skip_instance_cache=True, use_listings_cache=False
        )

        def takes_a_file():
            with contextlib.suppress(OSError):
                server.makedirs("results", exist_ok=True)
                server.pipe_file("results/thesis/chapter.txt", b"mine")
                return True

        wait_for(takes_a_file, pause=0.2)
        yield server


def objects(s3, path):
    return {key.removeprefix(f"{path}/"): data for key, data in s3.cat(s3.find(path)).items()}


def test_a_store_on_s3_has_the_same_bytes_and_is_repaired(s3, undisturbed, capsys):
    command, store = shlex.split(documented("clusters.md", "-o s3://"))[1:], "s3://results/out.zarr"
    assert main([*command, "--part", "1/2"]) == main(command) == 0
    assert objects(s3, "results/out.zarr") == undisturbed
    xr.testing.assert_identical(sweep.open(store).load(), xr.open_zarr("undisturbed.zarr").load())
    s3.rm_file("results/out.zarr/R0/c.1.0")
    s3.pipe_file("results/out.zarr/R0/c.2.0", undisturbed["R0/c.2.0"][::-1])
    capsys.readouterr()
    assert main(["verify", store]) == 1
    assert capsys.readouterr().out.split() == ["missing", "R0/c.1.0", "damaged", "R0/c.2.0"]
    assert main(command) == main(["verify", store]) == main(["export", store, "-o", "out.csv"]) == 0
    assert objects(s3, "results/out.zarr") == undisturbed


def test_workers_write_to_s3_with_their_own_keys(s3, cluster, tmp_path):
    cluster.add_worker()
    run_toy("s3://results/toy", SAMPLE, chunk=1000)
    run_toy("s3://results/toy", client=cluster.address, overwrite=True)
    run_toy(tmp_path / "local")
    assert objects(s3, "results/toy") == contents(tmp_path / "local")
    assert "dummy-" not in (cluster.folder / "dask.log").read_text()


def test_only_one_process_creates_a_store_and_foreign_objects_are_left_alone(s3):
    files = files_at("s3://results/race")
    assert [files.create("zarr.json", data) for data in (b"first", b"second")] == [True, False]
    assert files.read("zarr.json") == b"first"
    with pytest.raises(InputError, match="not an episweep store"):
        run_toy("s3://results/thesis", overwrite=True)
    assert objects(s3, "results/thesis") == {"chapter.txt": b"mine"}


def test_wrong_keys_are_explained_and_never_shown(s3, undisturbed, monkeypatch, capsys):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-wrong-secret")
    assert main(["run", "study.toml", "-o", "s3://results/denied"]) == 1
    said = capsys.readouterr().err
    assert "AWS_SECRET_ACCESS_KEY" in said and "dummy-" not in said
    assert without_secrets("dummy-key-id at http://a:b@host/") == "*** at http://***@host/"


@contextlib.contextmanager
def through_a_gateway(refusal):
    """With the client's own retries and our pauses taken out, so that the test is quick."""
    names = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "FSSPEC_S3_ENDPOINT_URL")
    with (
        gateway(os.environ["AWS_ENDPOINT_URL"], refusal) as address,
        mock.patch.dict(os.environ, dict.fromkeys(names, address), AWS_MAX_ATTEMPTS="1"),
        mock.patch.object(s3fs.S3FileSystem, "retries", 1),
        mock.patch("sweep.store.backends.interface.PAUSES", (0,) * 9),
    ):
        yield


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    store = tmp_path_factory.mktemp("local") / "out.zarr"
    run_toy(store, chunk=50)
    return contents(store)


def test_a_service_without_conditional_writes_holds_a_store(s3, local):
    refused = []

    def refusal(request):
        if request.headers.get("If-None-Match"):
            refused.append(request.path)
            return 501, "NotImplemented"
        return None

    with through_a_gateway(refusal):
        run_toy("s3://results/plain", chunk=50)
        assert not files_at("s3://results/plain").create("zarr.json", b"another study")
    assert refused and objects(s3, "results/plain") == local


def test_throttling_and_passing_errors_are_retried(s3, local):
    errors = itertools.cycle(
        [(429, "TooManyRequests"), (500, "InternalError"), (502, "Bad"), (503, "SlowDown")]
    )
    chance, refused = random.Random(0), set()

    def refusal(request):
        if chance.random() < 0.15:
            refused.add(request.command)
            return next(errors)
        return None

    with through_a_gateway(refusal):
        result = run_toy("s3://results/busy", chunk=50).load()
    assert refused >= {"GET", "PUT"} and objects(s3, "results/busy") == local
    xr.testing.assert_equal(result, run_toy(None))


def test_a_service_that_stays_busy_is_not_blamed_on_the_keys(s3):
    with through_a_gateway(lambda request: (429, "TooManyRequests")), pytest.raises(SweepError) as failure:
        run_toy("s3://results/busier")
    assert "stayed busy" in str(failure.value) and "KEY" not in str(failure.value)
