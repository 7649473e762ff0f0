"""Compiles a kernel's source with Numba, through a cache that survives crashes and competing processes.

The cache holds bare object files, which LLVM links and `ctypes` calls. So a process whose kernels are all
cached never imports Numba, which takes longer to load than a small study takes to run.
"""

from __future__ import annotations

import contextlib
import ctypes
import json
import linecache
import sys
import threading
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from sweep_kernels.announcing import announced
from sweep_kernels.cache import build_lock, cache_folder, digest, read_checked, source_digest, write_checked
from sweep_kernels.codegen.target import describe_target
from sweep_kernels.garbage_collection import collector_paused
from sweep_kernels.shielding import shielded

_SIGNATURE = "void(CPointer(int64), int64)"  # the frame of `kernel.py`, and the number of points
_BARE = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # no call of Python or Numba
_RUNTIME_NAMES = (b"NRT_", b"numba_", b"\0Py", b"\0_Py")  # an object file that has such a call holds one
# Numba's own calling convention: places for a result and for an exception, and then the arguments.
_NATIVE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_LOWERING = ("codegen", "symbolic")  # the packages that decide what machine code a source becomes

_loaded: dict[str, Compiled] = {}
_loading = threading.Lock()
_engines: list[Any] = []  # each owns a kernel's machine code, which a thread may be running until the exit


@dataclass(frozen=True)
class Compiled:
    """A kernel's machine code, and the number of points that it works on at once. A call frees the GIL."""

    function: Callable[[NDArray[np.int64], int], None]
    lanes: int
    was_cached: bool


def compiled(source: str, purpose: str = "") -> Compiled:
    """The machine code, from memory, from the cache, or built now. `purpose` is for the announcement.

    The source is a module with a plain function `kernel(frame, count)`, which allocates and raises nothing.
    """
    if source not in _loaded:
        shielded(lambda: _load_once(source, purpose))
    return _loaded[source]


def assembly(source: str) -> str:
    """A kernel's instructions as text. It is compiled afresh."""
    function = _by_numba(source)[0]
    return str(function.inspect_asm(function.signatures[0]))


def _load_once(source: str, purpose: str) -> None:
    with _loading, collector_paused():
        if source not in _loaded:
            _loaded[source] = _load(source, f"Compiling a kernel{purpose and ': '}{purpose}".rstrip("."))


def _load(source: str, announcement: str) -> Compiled:
    package, folder = Path(__file__).parent.parent, cache_folder("kernels")
    key = digest(source, describe_target(), *(source_digest(package / part) for part in _LOWERING))
    path = folder and folder / f"{key}.code"
    if path and (entry := read_checked(path)):  # an entry appears whole or not at all, so this needs no lock
        return _linked(entry, was_cached=True)
    with announced(announcement), contextlib.ExitStack() as held:
        if path:
            with contextlib.suppress(OSError):
                held.enter_context(build_lock(path.with_suffix(".lock"), lambda: bool(read_checked(path))))
            if entry := read_checked(path):
                return _linked(entry, was_cached=True)
        entry = _entry(source)
        if path:
            write_checked(path, entry)
    return _linked(entry, was_cached=False)


def _entry(source: str) -> bytes:
    """A line with the function's name and its lanes, and then its object file."""
    function, lanes = _by_numba(source)
    (result,) = function.overloads.values()
    _, _, (code, _) = result.library.serialize_using_object_code()
    return json.dumps([result.fndesc.mangled_name, lanes]).encode() + b"\n" + bytes(code)


def _by_numba(source: str) -> tuple[Any, int]:
    """Numba's compiled function, and its lanes."""
    with announced("Loading Numba"):
        import numba

    module = types.ModuleType(f"sweep_kernel_{digest(source)}")
    module.__file__ = filename = f"<kernel {digest(source)}>"
    sys.modules[module.__name__] = module
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(compile(source, filename, "exec"), module.__dict__)
    function = numba.njit(_SIGNATURE, error_model="numpy", **_BARE)(module.kernel)
    return function, module.block.lanes if hasattr(module, "block") else 1


def _linked(entry: bytes, *, was_cached: bool) -> Compiled:
    heading, _, code = entry.partition(b"\n")
    name, lanes = json.loads(heading)
    if any(word in code for word in _RUNTIME_NAMES):  # as another version of Numba might write it
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
    native, unused = _NATIVE(_address_of(name, code)), (ctypes.c_void_p * 1)()

    def function(frame: NDArray[np.int64], count: int) -> None:
        native(unused, unused, frame.ctypes.data, count)

    return Compiled(function, lanes, was_cached)


def _address_of(name: str, code: bytes) -> int:
    """Links an object file into this process, and finds one of its functions."""
    with contextlib.suppress(RuntimeError):  # later versions of llvmlite do this themselves, and refuse
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))
