"""The manual as a site: its lists of pages, the docstrings behind its reference, and its build."""

import inspect
import re
import subprocess
import sys

import pytest
from support import ROOT

import sweep
from sweep.study.compiled import CompiledStudy

PAGES = {page.name for page in ROOT.glob("docs/*.md")} - {"README.md"}


def read(path):
    return path.read_text(encoding="utf-8")


def public_callables():
    """Each public function and method, and `Study` itself, by the name that users write."""
    found = {f"sweep.{name}": getattr(sweep, name) for name in sweep.__all__}
    found |= {f"sweep.plot.{name}": getattr(sweep.plot, name) for name in sweep.plot.__all__}
    for owner in (sweep.Study, sweep.Model, CompiledStudy):
        methods = [name for name in vars(owner) if name[0] != "_" or name == "__call__"]
        found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in methods}
    return {name: value for name, value in found.items() if inspect.isroutine(value) or value is sweep.Study}


@pytest.mark.parametrize(
    ("path", "entry"),
    [("mkdocs.yml", r": (\S+\.md)$"), ("docs/README.md", r"^\| \[.*?\]\((\S+\.md)\)")],
    ids=["navigation", "front page"],
)
def test_every_page_is_listed_once(path, entry):
    listed = re.findall(entry, read(ROOT / path), re.MULTILINE)
    assert sorted(name for name in listed if name != "README.md") == sorted(PAGES)


def test_public_docstrings_list_their_parameters():
    for name, function in public_callables().items():
        assert function.__doc__, name
        arguments = inspect.getdoc(function).partition("\nArgs:\n")[2].split("\n\n")[0]
        parameters = [
            parameter for parameter in inspect.signature(function).parameters if parameter != "self"
        ]
        assert re.findall(r"^    \**(\w+):", arguments, re.MULTILINE) == parameters, name


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_site_builds_with_its_figures_and_its_reference(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    figures = re.findall(r"^sweep plot .* -o (\S+)", read(ROOT / "docs/gallery.md"), re.MULTILINE)
    assert figures
    for name in figures:
        assert f'src="gallery/{name}"' in read(tmp_path / "gallery.html")
        assert (tmp_path / "gallery" / name).read_bytes().startswith(b"\x89PNG")

    reference = read(tmp_path / "python-reference.html")
    assert [name for name in public_callables() if f'{name}"' not in reference] == []
    assert "best_fit" in read(tmp_path / "search/search_index.json")
    for page in tmp_path.glob("*.html"):
        assert not re.search(r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//', read(page)), page.name
