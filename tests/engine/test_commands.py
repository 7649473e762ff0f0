import json
import shlex
import tracemalloc
from pathlib import Path

import pytest
from engine.servers import documented
from engine.toy import SAMPLE, contents, run_toy, toy_plan

from sweep.cli import main
from sweep.engine.estimate import estimate
from sweep.engine.pool import open_pool
from sweep.engine.running import fill
from sweep.errors import InputError

RUN = ["run", "study.toml", "-o", "out.zarr"]


def sample(n):
    return SAMPLE | {"design": {"kind": "random", "n": n}}


@pytest.mark.slow
def test_an_estimate_is_true_to_the_run(tmp_path):
    plan, store = toy_plan(sample(2**20), 2**18), tmp_path / "out.zarr"
    with open_pool(2) as pool:
        guess = estimate(plan, store, pool)
        assert not store.exists()
        tracemalloc.start()
        fill(plan, store, pool)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (guess.chunks_left, estimate(plan, store, pool).chunks_left) == (4, 0)
    sizes = [len(data) for data in contents(store).values()]
    assert (guess.points, guess.chunks, guess.files) == (2**20, 4, len(sizes))
    assert guess.disk / 3 < sum(sizes) <= guess.disk
    assert guess.task_memory / 3 < peak <= guess.task_memory


@pytest.mark.parametrize(
    ("points", "chunk", "in_memory", "message"),
    [
        (10**11, 2**20, True, "name a store"),
        (10**9, 100, False, "raise .run. chunk"),
        (10**9, 10**8, False, "file of over 2 GB"),
    ],
)
def test_a_study_that_cannot_fit_is_refused_before_it_starts(tmp_path, points, chunk, in_memory, message):
    with pytest.raises(InputError, match=message):
        run_toy(None if in_memory else tmp_path / "out.zarr", sample(points), chunk=chunk)
    assert not list(tmp_path.iterdir())


def test_chunks_must_fit_the_memory_that_slurm_grants(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    with pytest.raises(InputError, match="lower .run. chunk"):
        run_toy(tmp_path / "out.zarr", sample(10**8), chunk=10**7)


def test_a_dry_run_reports_and_neither_writes_nor_submits(undisturbed, capsys):
    capsys.readouterr()
    assert (
        main([*RUN, "--dry-run", "--cluster", "slurm", "--jobs", "2", "--cores", "2", "--memory", "2GB"]) == 0
    )
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert list(rows) == ["points", "chunks", "disk", "memory", "time"]
    assert rows["points"] == "10,000" and rows["time"].endswith("on 4 threads")
    assert rows["disk"].endswith(f"in {len(undisturbed)} files")
    assert not Path("out.zarr").exists()


def test_the_last_part_finishes_the_store_and_adds_the_indices(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = ['model = "cholera_sveirb"', 'scenario = "case2"', 'record = ["R0", "stability"]']
    lines += ["vary = { beta = { from = 0.02, to = 0.5 }, phi = { from = 0, to = 0.1 } }"]
    lines += ['design = { kind = "saltelli", n = 1024 }', 'sensitivity = { of = ["R0"] }']
    Path("study.toml").write_text("\n".join(lines))
    assert main([*RUN, "--part", "2/2"]) == 0
    assert "Part 2 of 2 is done" in capsys.readouterr().out
    assert main([*RUN, "--part", "1/2"]) == main([*RUN[:-1], "whole.zarr"]) == 0
    assert "sobol_total/c.0.0" in contents("out.zarr") and contents("out.zarr") == contents("whole.zarr")


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--part", "0/4"], "K from 1 to N"),
        (["--workers", "0"], "whole number from 1"),
        (["--workers", "2", "--cluster", "slurm"], "Leave it out"),
        (["--cores", "4"], "Add --cluster"),
        (["--cluster", "slurm"], "Add --cores"),
        (["--cluster", "slurm", "--cores", "1", "--memory", "32"], "as in 32GB"),
        (["--cluster", "slurm", "--cores", "1", "--memory", "2GB", "--queue", "a\necho b"], "without spaces"),
    ],
)
def test_mistaken_options_are_explained(undisturbed, capsys, words, message):
    assert main([*RUN, *words]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out.zarr").exists()


@pytest.mark.slow
def test_the_bench_splits_its_time_and_cleans_up(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = shlex.split(documented("clusters.md", "sweep bench"))[1:]
    assert main(command) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["bench.json"]
    trials = json.loads(Path("bench.json").read_text())["trials"][1:]
    sizes = [("strong", 1, 10**5), ("strong", 2, 10**5), ("weak", 1, 50_000), ("weak", 2, 10**5)]
    assert [(trial["scaling"], trial["threads"], trial["points"]) for trial in trials] == sizes
    for trial in trials:
        assert 0 < trial["compute"] < trial["seconds"] and trial["write"] > 0 and trial["scheduling"] > 0
    assert len(capsys.readouterr().out.splitlines()) == 7
    assert main(command) == 2
    run_toy("mine.zarr")
    assert main(["bench", "-o", "mine.zarr"]) == 2 and main(["verify", "mine.zarr"]) == 0
