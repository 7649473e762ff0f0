"""Each limit is tried in a process with a cap on memory and on processor time."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from sweep.text.limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS

SCRIPT = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from sweep.design.reading import read_design
from sweep.errors import InputError
from sweep.text.document import Document
for study in json.loads(sys.argv[1]):
    try:
        print(read_design(Document.of(study), dict.fromkeys("abcd", 1.0), []).shape)
    except InputError as error:
        print(error.cause)
"""


def refusals(*studies):
    pytest.importorskip("resource")
    done = subprocess.run([sys.executable, "-c", SCRIPT, json.dumps(studies)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [line.removeprefix("There are too many ").partition(":")[0] for line in done.stdout.splitlines()]


def test_limits_on_points():
    unit = {"from": 0, "to": 1}
    assert refusals(
        {"vary": dict.fromkeys("abcd", unit | {"points": 10**5})},
        {"vary": {"a": unit | {"points": 10**12}}},
        {"vary": {"a": unit}, "design": {"kind": "lhs", "n": 1e300}},
        {"vary": {"a": unit}, "design": {"kind": "saltelli", "n": 2**42}},
    ) == [
        "points in this grid",
        "values along the axis 'a'",
        "points in this design",
        "points in this design",
    ]


@pytest.mark.slow
def test_limits_on_tables(tmp_path):
    (tmp_path / "long.csv").write_text("a\n" + "1\n" * (MAX_TABLE_ROWS + 1000))
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(MAX_TABLE_BYTES + 1)
    pa.parquet.write_table(pa.table({"a": np.zeros(MAX_TABLE_ROWS + 1, np.int8)}), tmp_path / "long.parquet")
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.infolist()[0].file_size = MAX_TABLE_BYTES + 1
    files = ("long.csv", "large.csv", "long.parquet", "large.xlsx")
    assert refusals(*({"design": {"file": str(tmp_path / name)}} for name in files)) == [
        "rows in this table",
        "bytes in this table",
        "rows in this table",
        "bytes in this workbook",
    ]
