import contextlib
import itertools
import os
import random
import shlex
import socket
from unittest import mock

import pytest
import xarray as xr
from engine.servers import HOST, documented, s3_server, wait_for
from engine.toy import SAMPLE, contents, run_toy
from engine.unreliable_s3 import gateway

import sweep
from sweep.cli import main
from sweep.errors import InputError, SweepError
from sweep.store.backends.bucket import without_secrets
from sweep.store.backends.files import files_at

pytestmark = pytest.mark.slow

s3fs = pytest.importorskip("s3fs")
ENDPOINTS = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "FSSPEC_S3_ENDPOINT_URL")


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
    """With the pauses taken out, so that the test is quick."""
    with (
        gateway(os.environ["AWS_ENDPOINT_URL"], refusal) as address,
        mock.patch.dict(os.environ, dict.fromkeys(ENDPOINTS, address)),
        mock.patch("sweep.store.backends.interface._jitter.uniform", return_value=0),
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


REQUESTS = {
    "write": lambda files: files.write("chunk", b"data"),
    "create": lambda files: files.create("chunk", b"data"),
    "read": lambda files: files.read("chunk"),
    "list": lambda files: files.names(),
}


def refused(request, status, code):
    """The failure of a request that is always refused so, and how often the service was asked."""
    asked = []

    def refusal(one):
        asked.append(one.command)
        return status, code

    with through_a_gateway(refusal), pytest.raises(SweepError) as failure:
        REQUESTS[request](files_at("s3://results/refused"))
    return failure.value, len(asked)


@pytest.mark.parametrize("request_", REQUESTS)
@pytest.mark.parametrize("answer", [(503, "SlowDown"), (500, "InternalError")])
def test_only_one_layer_retries(s3, request_, answer, capsys):
    failure, count = refused(request_, *answer)
    assert count == 10 and "stayed busy" in failure.fix
    assert "Trying again" in capsys.readouterr().err


@pytest.mark.parametrize("request_", REQUESTS)
@pytest.mark.parametrize("code", ["ExpiredToken", "InvalidToken", "TokenRefreshRequired"])
def test_an_expired_token_is_not_blamed_on_the_endpoint(s3, request_, code):
    failure, count = refused(request_, 400, code)
    assert count <= 3 and "AWS_SESSION_TOKEN" in failure.fix and "ENDPOINT" not in failure.fix


def test_a_service_that_has_stopped_is_reported_soon(s3, capsys):
    with socket.socket() as silent:  # bound, so that the port stays ours, but not listening
        silent.bind((HOST, 0))
        address = f"http://{HOST}:{silent.getsockname()[1]}"
        with (
            mock.patch.dict(os.environ, dict.fromkeys(ENDPOINTS, address)),
            pytest.raises(SweepError) as failure,
        ):
            files_at("s3://results/gone").create("chunk", b"data")
    assert "AWS_ENDPOINT_URL" in failure.value.fix and "Trying again" not in capsys.readouterr().err
