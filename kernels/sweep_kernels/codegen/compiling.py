"""Compiles a kernel's source with Numba, through a cache that survives crashes and competing processes."""

from __future__ import annotations

import contextlib
import functools
import linecache
import sys
import threading
import types
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep_kernels.announcing import announced
from sweep_kernels.cache import build_lock, cache_folder, digest, source_digest, write_atomically
from sweep_kernels.garbage_collection import collector_paused
from sweep_kernels.shielding import shielded

_SIGNATURE = "void(int64[::1], int64)"  # the frame that `kernel.py` describes, and the number of points
_LOWERING = ("codegen", "symbolic")  # the packages that decide what machine code a source becomes

_loaded: dict[str, Compiled] = {}
_loading = threading.Lock()


@dataclass(frozen=True)
class Compiled:
    """A kernel's machine code, and the number of points that it works on at once."""

    function: Any
    lanes: int


def compiled(source: str, purpose: str = "") -> Compiled:
    """The machine code, from memory, from the cache, or built now. `purpose` is for the announcement."""
    if source not in _loaded:
        shielded(lambda: _load_once(source, purpose))
    return _loaded[source]


def compile_afresh(source: str) -> Compiled:
    """Machine code built without the cache. Only then can Numba show the assembly."""
    return _compile(_execute(source, f"<kernel {digest(source)}>"))


def _load_once(source: str, purpose: str) -> None:
    with _loading, collector_paused():
        if source not in _loaded:
            with announced("Loading Numba"):
                folder = cache_folder("kernels", _key(source))
            _loaded[source] = _load(folder, source, f"Compiling a kernel{purpose and ': '}{purpose}")


def _key(source: str) -> str:
    from sweep_kernels.codegen.target import describe_target

    package = Path(__file__).parent.parent
    return digest(source, describe_target(), *(source_digest(package / part) for part in _LOWERING))


def _load(folder: Path | None, source: str, announcement: str) -> Compiled:
    if folder is not None:
        with contextlib.suppress(OSError):
            entry = _CacheEntry(folder, source)
            if entry.is_sound():  # a sound entry is never changed, so reading it needs no lock
                with announced("Loading a kernel"):
                    return entry.load_without_compiler() or entry.load()
            with announced(announcement.rstrip(".")), build_lock(folder / "building", entry.is_sound):
                return entry.load() if entry.is_sound() else entry.build()
    with announced(announcement.rstrip(".")):
        return compile_afresh(source)


class _CacheEntry:
    """A kernel's source, Numba's files for it, and a checksum of those that is written last."""

    def __init__(self, folder: Path, source: str) -> None:
        self._source, self._path, self._seal = source, folder / "kernel.py", folder / "checksum"

    def is_sound(self) -> bool:
        """Whether it may be loaded. Numba trusts its files, and would run a damaged one as machine code."""
        seal = _contents(self._seal)
        if seal is None or _contents(self._path) != self._source.encode():
            return False
        return seal == _checksum(self._binaries).encode()

    def load(self) -> Compiled:
        code = _compile(self._module)
        if code.function.stats.cache_misses:
            write_atomically(self._seal, _checksum(self._binaries))
        return code

    def load_without_compiler(self) -> Compiled | None:
        """The entry's machine code, or None if it cannot be had in this way.

        Before Numba reads its cache it loads its whole compiler, which is a fifth of a small study's time. A
        kernel of lanes calls only Numba's runtime. This skips the rest, through a private method of Numba's.
        """
        module = self._module
        if not hasattr(module, "block"):
            return None
        try:
            from numba.core.compiler_lock import global_compiler_lock
            from numba.core.runtime import rtsys

            with global_compiler_lock:
                rtsys.initialize(module.kernel.targetctx)
                found = module.kernel._cache._load_overload(_SIGNATURE, module.kernel.targetctx)
                if found is None:
                    return None
                module.kernel.targetctx.insert_user_function(found.entry_point, found.fndesc, [found.library])
                module.kernel.add_overload(found)
        except (ImportError, AttributeError, TypeError):  # another version of Numba
            return None
        module.kernel.stats.cache_hits[_SIGNATURE] += 1
        module.kernel.disable_compile()
        return Compiled(module.kernel, module.block.lanes)

    def build(self) -> Compiled:
        if _contents(self._path) != self._source.encode():
            write_atomically(self._path, self._source)
        for file in self._binaries.glob("*.nb[ic]"):
            file.unlink(missing_ok=True)
        return self.load()

    @functools.cached_property
    def _module(self) -> types.ModuleType:
        module = _execute(self._source, str(self._path))
        try:
            module.kernel.enable_caching()
        except RuntimeError as error:
            raise OSError("Numba found no folder to write to") from error
        return module

    @property
    def _binaries(self) -> Path:
        return Path(self._module.kernel.stats.cache_path)


def _contents(path: Path) -> bytes | None:
    with contextlib.suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _checksum(binaries: Path) -> str:
    return digest(*(_contents(file) or b"" for file in sorted(binaries.glob("*.nb[ic]"))))


def _execute(source: str, filename: str) -> types.ModuleType:
    """The module made from the text in memory, never from the copy on disk."""
    module = types.ModuleType(f"sweep_kernel_{digest(source)}")
    module.__file__ = filename
    sys.modules[module.__name__] = module
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(compile(source, filename, "exec"), module.__dict__)
    return module


def _compile(module: types.ModuleType) -> Compiled:
    module.kernel.compile(_SIGNATURE)
    module.kernel.disable_compile()
    return Compiled(module.kernel, module.block.lanes if hasattr(module, "block") else 1)
