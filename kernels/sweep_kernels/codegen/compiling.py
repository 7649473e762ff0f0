"""Compiles kernels with Numba, through a cache that survives crashes and competing processes.

The cache holds bare object files, which LLVM links and `ctypes` calls. So a process whose kernels are all
cached never imports Numba, which takes longer to load than a small study takes to run.
"""

from __future__ import annotations

import contextlib
import ctypes
import json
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
from sweep_kernels.codegen.statements import LONE_LANES, Program
from sweep_kernels.codegen.target import architecture, describe_target, vector_width
from sweep_kernels.garbage_collection import collector_paused
from sweep_kernels.shielding import shielded

# With these options, the machine code of a Python function calls neither Python nor Numba.
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_RUNTIME_NAMES = (b"NRT_", b"numba_", b"\0Py", b"\0_Py")  # an object file that has such a call holds one
_LOWERING = ("codegen", "symbolic")  # the packages that decide what machine code a program becomes

_loaded: dict[str, Compiled] = {}
_loading = threading.Lock()
_engines: list[Any] = []  # each owns a kernel's machine code, which a thread may be running until the exit


@dataclass(frozen=True)
class Compiled:
    """A kernel's machine code, and the number of points that it works on at once. A call frees the GIL."""

    function: Callable[[NDArray[np.int64], int], None]
    lanes: int
    was_cached: bool


def compiled(source: Program | str) -> Compiled:
    """The machine code, from memory, from the cache, or built now.

    A source in text is a module for Numba, with a plain function `kernel(frame, count)` of a pointer to whole
    numbers and a whole number. It must allocate and raise nothing.
    """
    name = source if isinstance(source, str) else source.key
    if name not in _loaded:
        shielded(lambda: _load_once(source, name))
    return _loaded[name]


def assembly(program: Program) -> str:
    """A kernel's instructions as text. It is compiled afresh."""
    return str(_library_of(program)[0].get_asm_str())


def _load_once(source: Program | str, name: str) -> None:
    with _loading, collector_paused():
        if name not in _loaded:
            entry, was_cached = _cached_entry(source, name)
            _loaded[name] = _linked(entry, is_python=isinstance(source, str), was_cached=was_cached)


def _cached_entry(source: Program | str, name: str) -> tuple[bytes, bool]:
    """The entry, and whether it was there already."""
    package, folder = Path(__file__).parent.parent, cache_folder("kernels")
    key = digest(name, describe_target(), *(source_digest(package / part) for part in _LOWERING))
    path = folder and folder / f"{key}.code"
    if path and (entry := read_checked(path)):  # an entry appears whole or not at all, so this needs no lock
        return entry, True
    purpose = "" if isinstance(source, str) else f": {source.title}".rstrip(".")
    with announced(f"Compiling a kernel{purpose}"), contextlib.ExitStack() as held:
        if path:
            with contextlib.suppress(OSError):
                held.enter_context(build_lock(path.with_suffix(".lock"), lambda: bool(read_checked(path))))
            if entry := read_checked(path):
                return entry, True
        entry = _entry(source)
        if path:
            write_checked(path, entry)
    return entry, False


def _entry(source: Program | str) -> bytes:
    """A line with the function's name and its lanes, and then its object file."""
    library, *heading = _library_of_text(source) if isinstance(source, str) else _library_of(source)
    _, _, (code, _) = library.serialize_using_object_code()
    return json.dumps(heading).encode() + b"\n" + bytes(code)


def _library_of(program: Program) -> tuple[Any, str, int]:
    """Numba's library of optimised code, the name of the function in it, and the lanes.

    The statements are typed already, so they skip Numba's front end, which takes half a second to load.
    """
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target

    from sweep_kernels.codegen import lowering

    lanes = LONE_LANES if program.is_lone else program.registers * vector_width()
    with global_compiler_lock:
        library = cpu_target.target_context.codegen().create_library(program.key)
        library.enable_object_caching()
        module = library.create_ir_module(program.key)
        function = lowering.lower(program, module, lanes, architecture())
        library.add_ir_module(module)
        library.finalize()
    return library, function.name, lanes


def _library_of_text(source: str) -> tuple[Any, str, int]:
    import numba

    module = types.ModuleType(f"sweep_kernel_{digest(source)}")
    sys.modules[module.__name__] = module
    exec(compile(source, f"<{module.__name__}>", "exec"), module.__dict__)
    function: Any = numba.njit("void(CPointer(int64), int64)", error_model="numpy", **_BARE)(module.kernel)
    (result,) = function.overloads.values()
    return result.library, result.fndesc.mangled_name, 1


def _linked(entry: bytes, *, is_python: bool, was_cached: bool) -> Compiled:
    heading, _, code = entry.partition(b"\n")
    name, lanes = json.loads(heading)
    if any(word in code for word in _RUNTIME_NAMES):  # as another version of Numba might write it
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
    # Before its own arguments, Numba gives a Python function places for a result and for an exception.
    places = [(ctypes.c_void_p * 1)()] * (2 * is_python)
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(places) + 1), ctypes.c_int64)
    native = signature(_address_of(name, code))
    return Compiled(lambda frame, count: native(*places, frame.ctypes.data, count), lanes, was_cached)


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
