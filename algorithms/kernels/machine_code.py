"""Compiled kernels as object files: where they are kept, and how one is made callable."""

import contextlib
import ctypes
import functools
import hashlib
import os
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite
import llvmlite.binding as llvm

Entry = Callable[[int, int, int], int]

ENTRY = "entry"
_OWN_IMPORT = re.compile(rb"\nfrom (freqbeam[\w.]*) import (\([^)]*|.*)")
_COMPILER_DIGEST = hashlib.sha256(pkgutil.get_data(__name__, "compiler.py") or b"").digest()
_CHECKSUM_BYTES = 32
_MOST_RESULTS = 4
# Numba's calling convention: places for the result and for an exception, and then the arguments.
_ENTRY_TYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)
_engines: list[Any] = []  # each owns the memory of its code


def name_for(function: Callable[..., Any]) -> str:
    """It covers all the source that goes into a kernel, so a file named so cannot be stale."""
    digest = hashlib.sha256(_digest(function.__module__) + _digest(__name__) + _COMPILER_DIGEST)
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}-{digest.hexdigest()[:16]}"


def file_name(name: str, kinds: tuple[Any, ...]) -> str:
    """For a kernel with these kinds of arguments, on this system."""
    system = _processor(), llvmlite.__version__, object.__basicsize__
    described = repr((kinds, system, os.environ.get("NUMBA_BOUNDSCHECK"))).encode()
    return f"{name}-{hashlib.sha256(described).hexdigest()[:16]}.kernel"


def find(function: Callable[..., Any], name: str) -> bytes | None:
    """A damaged file counts as none."""
    for folder in _folders(function):
        with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
            checksum, code = file.read(_CHECKSUM_BYTES), file.read()
            if hashlib.sha256(code).digest() == checksum:
                return code
    return None


def keep(function: Callable[..., Any], name: str, code: bytes) -> None:
    """In the first folder that can be written, if any can."""
    for folder in _folders(function):
        with contextlib.suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            with open(os.path.join(folder, name), "wb") as file:
                file.write(hashlib.sha256(code).digest() + code)
            return


def load(code: bytes) -> Entry:
    _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _ENTRY_TYPE(engine.get_function_address(ENTRY))


def run(entry: Entry, words: list[int]) -> list[int]:
    """Calls an entry with a frame of 64-bit words, at whose front it leaves its results."""
    memory = (ctypes.c_int64 * (2 + len(words) + _MOST_RESULTS))(0, 0, *words)
    at = ctypes.addressof(memory)
    if entry(at, at + 8, at + 16):
        raise RuntimeError("a compiled loop has raised an exception")
    return memory[2 : 2 + memory[0]]


def target_machine() -> Any:
    """Set up as Numba sets up its own."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = _processor()
    target = llvm.Target.from_triple(triple)
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(cpu, features, 3, reloc, "jitdefault", jit=True)


@functools.cache
def _processor() -> tuple[str, str, str]:
    """This machine's, unless Numba's variables name another."""
    cpu, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and cpu != "generic":
        with contextlib.suppress(RuntimeError):  # LLVM cannot tell on this system
            features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), cpu or llvm.get_host_cpu_name(), features or ""


def _folders(function: Callable[..., Any]) -> Iterator[str]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield chosen
        return
    yield os.path.join(os.path.dirname(function.__code__.co_filename), "__pycache__")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield os.path.join(home, "freqbeam")


@functools.cache
def _digest(module: str) -> bytes:
    """Of a module's source, and that of all the modules of ours that it imports."""
    path = getattr(sys.modules[module], "__file__", None)
    source = pkgutil.get_data(module, os.path.basename(path)) or b"" if path else b""
    digest = hashlib.sha256(source)
    for package, names in _OWN_IMPORT.findall(b"\n" + source):
        for name in (package, *(b"%b.%b" % (package, n) for n in re.findall(rb"\w+", names))):
            if name.decode() in sys.modules:
                digest.update(_digest(name.decode()))
    return digest.digest()
