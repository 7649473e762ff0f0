"""MkDocs hooks that fill in two pages: the gallery with its figures, and the reference with the public names.

Both pages are plain Markdown without these additions.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
import textwrap
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import sweep
from sweep.cli import main

ROOT = Path(__file__).parents[2]
GALLERY, REFERENCE = "gallery.md", "python-reference.md"
COMMANDS = re.compile(r"^```sh\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FIGURE = re.compile(r"-o (\S+\.png)")
STUDY = re.compile(r"examples/\S+\.toml")
OUTSIDE_LINK = re.compile(r"\[([^]]*)\]\(\.\./([^)#]*)[^)]*\)")
# Users get these from `Study.compile`, and never import them, so their headings leave the module out.
COMPILED = ("sweep.study.compiled.CompiledStudy", "sweep.study.compiled.Gradient")
SHORT_NAME = "\n    options: { show_root_full_path: false }"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Runs the gallery's commands in an empty folder, and adds the figures that they draw to the site."""
    commands = "".join(COMMANDS.findall(Path(config.docs_dir, GALLERY).read_text(encoding="utf-8")))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("*.zarr"))
        for command in commands.splitlines():
            with contextlib.redirect_stdout(io.StringIO()):
                if main(shlex.split(command)[1:]) != 0:
                    raise PluginError(f"{GALLERY}: `{command}` failed.")
        for name in FIGURE.findall(commands):
            files.append(File.generated(config, f"gallery/{name}", content=Path(name).read_bytes()))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == GALLERY:
        return COMMANDS.sub(_illustrated, markdown)
    if page.file.src_uri == REFERENCE:
        return "\n\n".join([markdown, *_reference()])
    # The site holds only the manual, so a link to another part of the repository becomes its path.
    return OUTSIDE_LINK.sub(r"\1 (`\2`)", markdown)


def _illustrated(block: re.Match[str]) -> str:
    """A block of commands, followed by the figures that it draws and the study files that it reads."""
    parts = [block[0], *(f"![{name}](gallery/{name})" for name in FIGURE.findall(block[1]))]
    for path in dict.fromkeys(STUDY.findall(block[1])):
        listing = f"```toml\n{(ROOT / path).read_text(encoding='utf-8')}```"
        parts.append(f'??? example "{path}"\n\n{textwrap.indent(listing, "    ")}')
    return "\n\n".join(parts)


def _reference() -> list[str]:
    """Headings, and under each the lines that mkdocstrings replaces by docstrings."""
    names = [name for name in sweep.__all__ if name not in ("plot", "__version__")]
    errors = [name for name in names if name.endswith(("Error", "Warning"))]
    sections = {
        "Studies and models": ["sweep.Study", "sweep.Model", *(path + SHORT_NAME for path in COMPILED)],
        "Results": [f"sweep.{name}" for name in sorted(names) if name.islower()],
        "Figures": [f"sweep.plot.{name}" for name in sweep.plot.__all__],
        "Errors and warnings": [f"sweep.{name}" for name in errors],
    }
    return [
        line for title, paths in sections.items() for line in (f"## {title}", *(f"::: {x}" for x in paths))
    ]
