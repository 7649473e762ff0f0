"""Compiles a kernel's source with Numba, through a cache that survives crashes and competing processes."""

from __future__ import annotations

import contextlib
import linecache
import sys
import threading
import types
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep_kernels.cache import cache_folder, digest, source_digest, write_atomically
from sweep_kernels.garbage_collection import collector_paused

_SIGNATURE = "void(int64[::1], int64)"
_LOWERING = ("codegen", "symbolic")  # the packages that decide what machine code a source becomes
_LONGEST_WAIT = 600  # seconds for another process's build, before building without the cache

_loaded: dict[str, Compiled] = {}
_loading = threading.Lock()


@dataclass(frozen=True)
class Compiled:
    function: Any
    lanes: int


def compiled(source: str) -> Compiled:
    if source not in _loaded:
        with _loading, collector_paused():
            if source not in _loaded:
                _loaded[source] = _load(source)
    return _loaded[source]


def compile_afresh(source: str) -> Compiled:
    """Bypasses the cache. Only then can Numba show the assembly."""
    module = _execute(source, f"<kernel {digest(source)}>")
    module.kernel.compile(_SIGNATURE)
    return _finished(module)


def _load(source: str) -> Compiled:
    folder = cache_folder("kernels", _key(source))
    if folder is not None:
        with contextlib.suppress(OSError), _locked(folder):
            return _load_through(folder, source)
    return compile_afresh(source)


def _key(source: str) -> str:
    from sweep_kernels.codegen.target import describe_target

    package = Path(__file__).parent.parent
    return digest(source, describe_target(), *(source_digest(package / part) for part in _LOWERING))


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock

    try:
        with FileLock(folder / "lock", timeout=_LONGEST_WAIT):
            yield
    except NotImplementedError as error:
        raise OSError("this file system has no locks") from error


def _load_through(folder: Path, source: str) -> Compiled:
    path, seal = folder / "kernel.py", folder / "checksum"
    if _contents(path) != source.encode():
        write_atomically(path, source)
    module = _execute(source, str(path))
    try:
        module.kernel.enable_caching()
    except RuntimeError as error:
        raise OSError("Numba found no folder to write to") from error
    binaries = Path(module.kernel.stats.cache_path)
    # Numba trusts its files, and a damaged one would be run as machine code.
    if _contents(seal) != _checksum(binaries).encode():
        for file in binaries.glob("*.nb[ic]"):
            file.unlink()
    module.kernel.compile(_SIGNATURE)
    if module.kernel.stats.cache_misses:
        write_atomically(seal, _checksum(binaries))
    return _finished(module)


def _contents(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() else None


def _checksum(binaries: Path) -> str:
    return digest(*(file.read_bytes() for file in sorted(binaries.glob("*.nb[ic]"))))


def _execute(source: str, filename: str) -> types.ModuleType:
    """Runs the text in memory, never the copy on disk."""
    module = types.ModuleType(f"sweep_kernel_{digest(source)}")
    module.__file__ = filename
    sys.modules[module.__name__] = module
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(compile(source, filename, "exec"), module.__dict__)
    return module


def _finished(module: types.ModuleType) -> Compiled:
    module.kernel.disable_compile()
    return Compiled(module.kernel, module.block.lanes if hasattr(module, "block") else 1)
