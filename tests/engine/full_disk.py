"""Run by test_crashes.py with a 2 MiB disk: a study that cannot fit, then a disk that fills meanwhile."""

import contextlib
import sys
import tempfile
import threading
from pathlib import Path

from engine.servers import wait_for
from engine.toy import SAMPLE, contents, run_toy

from sweep.errors import SweepError

disk = Path(sys.argv[1])


def fill_the_disk():
    wait_for((disk / "out/done-chunks/0").exists)
    with contextlib.suppress(OSError):
        (disk / "ballast").write_bytes(bytes(2**21))


try:
    run_toy(disk / "large", SAMPLE | {"design": {"kind": "random", "n": 10**6}}, chunk=10**4)
except SweepError as error:
    assert not (disk / "large").exists()
    print(error, end="\n---\n")

threading.Thread(target=fill_the_disk).start()
try:
    run_toy(disk / "out", toy={"pause": 0.3})
except SweepError as error:
    print(error, end="\n---\n")

(disk / "ballast").unlink()
run_toy(disk / "out")
with tempfile.TemporaryDirectory() as elsewhere:
    run_toy(elsewhere)
    print("identical" if contents(disk / "out") == contents(elsewhere) else "different")
