"""Runs every example in the manual: each page in a folder of its own, from top to bottom.

- A toml or csv block whose first line is `# NAME.toml` or `# NAME.csv` is saved under that name.
- Python blocks share their names within a page. Shell blocks must succeed.
- A text block after `<!-- output -->` lists lines that the block before it must have printed.
- A block after `<!-- tested by PATH -->` is left to that file.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
from matplotlib import pyplot
from support import ROOT

from sweep.cli import COMMANDS, main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(?: *<!-- ([^\n]*?) -->\s*?\n)?( *)```(\w*)\n(.*?)^\2```$", re.MULTILINE | re.DOTALL)
SHOWN_ONLY = ("", "text", "json", "yaml", "latex", "math")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


class Block(NamedTuple):
    place: str
    mark: str
    language: str
    code: str


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        line = text.count("\n", 0, match.start(4))
        yield Block(f"{page.name}:{line}", match[1] or "", match[3], textwrap.dedent(match[4]))


def save(block):
    first, _, rest = block.code.partition("\n")
    if name := re.fullmatch(rf"# ([\w./-]+\.{block.language})", first.strip()):
        Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
        Path(name[1]).write_text(rest if block.language == "csv" else block.code, encoding="utf-8")
    elif block.language == "toml":
        tomllib.loads(block.code)


def run_shell(block):
    """Plain `sweep` commands run in this process, which saves seconds of imports on each."""
    commands = [shlex.split(line, comments=True) for line in block.code.replace("\\\n", " ").splitlines()]
    commands = [words for words in commands if words]
    if all(
        words[0] == "sweep" and not re.search(r"^[|&<>;]|[$*;]$|\$", word)
        for words in commands
        for word in words
    ):
        for words in commands:
            assert main(words[1:]) == 0, f"{block.place}: {shlex.join(words)}"
        return
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", block.code], env=environment, timeout=240)
    assert done.returncode == 0, block.place


def check_printed(block, printed):
    lines = [line.split() for line in printed.splitlines()]
    for line in block.code.splitlines():
        assert line.split() in ([], ["..."], *lines), f"{block.place}: {line!r} is not in:\n{printed}"


@pytest.mark.slow
@each_page
def test_examples_run(page, tmp_path, monkeypatch, capfd):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    for block in blocks_of(page):
        printed = capfd.readouterr()
        if block.mark == "output":
            check_printed(block, printed.out + printed.err)
        elif block.mark.startswith("tested by "):
            tester = ROOT / block.mark.split()[2]
            assert tester.is_file(), f"{block.place} names a missing file"
            assert tester.suffix != ".py" or page.name in tester.read_text(), (
                f"{tester} does not read {page.name}"
            )
        elif block.language in ("toml", "csv"):
            save(block)
        elif block.language == "python":
            exec(compile(block.code, block.place, "exec"), names)
        elif block.language == "sh":
            run_shell(block)
        else:
            assert block.language in SHOWN_ONLY, f"{block.place}: nothing runs {block.language} blocks"
    pyplot.close("all")


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name} links to {path}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_in_the_reference(command, capsys):
    assert main([command, "--help"]) == 0
    usage = capsys.readouterr().out.split("\n\n")[0]
    reference = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    section = reference.split(f"\n## sweep {command}\n")[1].split("\n## ")[0]
    assert [option for option in re.findall(r"--[\w-]+", usage) if f"`{option}" not in section] == []
