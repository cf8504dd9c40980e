"""Compiles lanes.c once per machine, where a C compiler is present."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import casadi as ca
import platformdirs

LANES = 32  # argument sets per instruction: several vector registers, to spread the cost of decoding it
_SOURCE = Path(__file__).with_name("lanes.c")
_NAMES = sorted(set(re.findall(r"\bOP_[A-Z0-9_]+", _SOURCE.read_text())))
_CODES: dict[str, int] = {name: getattr(ca, name) for name in _NAMES}  # CasADi's number for each
SUM, SCALED, PRODUCT = range(-3, 0)  # our own, which stand for these
OPERATIONS = frozenset([*_CODES.values(), ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE])
_FLAGS = [
    *("-O1", "-ftree-vectorize", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-fpeel-loops"),
    "-ffp-contract=off",  # so that a difference of two equal products is zero, as it is in CasADi
    *("-shared", "-fPIC", f"-DLANES={LANES}", f"-DSUM={SUM}", f"-DSCALED={SCALED}", f"-DPRODUCT={PRODUCT}"),
    *(f"-D{name}={code}" for name, code in _CODES.items()),
]
_TUNINGS: tuple[list[str], ...] = (["-march=native", "-mprefer-vector-width=512"], ["-mcpu=native"], [])


@functools.cache
def interpreter() -> "Future[Any]":
    """The compiled library, or None. It is built on the side while the caller prepares its graphs."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_load)
    pool.shutdown(wait=False)
    return future


def _load() -> Any:
    if os.environ.get("HYBRIDOPT_COMPILE") == "0":
        return None
    key = hashlib.sha256(f"{_SOURCE.read_text()}{_FLAGS}{_processor()}".encode()).hexdigest()[:20]
    with contextlib.suppress(OSError):  # a read-only home, say
        if cache := _cache_folder():
            cache.mkdir(parents=True, exist_ok=True, mode=0o700)
            return _cached(cache / f"lanes-{key}.so")
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return _cached(Path(folder) / "lanes.so")
    return None


def _cache_folder() -> Path | None:
    """None for a user without a home, of whom platformdirs raises an error or leaves the "~" in the path."""
    if chosen := os.environ.get("HYBRIDOPT_CACHE"):
        return Path(chosen)
    try:
        folder = Path(platformdirs.user_cache_dir("hybridopt"))
    except (RuntimeError, KeyError):
        return None
    return folder if folder.is_absolute() else None


def _cached(path: Path) -> Any:
    try:
        library = ctypes.CDLL(str(path))
    except OSError:
        if not _compile(path):
            return None
        library = ctypes.CDLL(str(path))
    pointer = ctypes.c_void_p
    count = ctypes.c_int64
    library.run.argtypes = [pointer, count, count, pointer, pointer, pointer, pointer, count, count]
    library.chain.argtypes = [pointer, pointer, pointer, count, count, count]
    library.run.restype = library.chain.restype = None
    return library


def c_compiler() -> str | None:
    return next(filter(None, map(shutil.which, (os.environ.get("CC") or "cc", "gcc", "clang"))), None)


def _compile(library: Path) -> bool:
    compiler = c_compiler()
    if compiler is None:
        return False
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder) / library.name
        for tuning in _TUNINGS:
            command = [compiler, *_FLAGS, *tuning, str(_SOURCE), "-o", str(draft), "-lm"]
            # In a session of its own, or a Ctrl-C would pass for a tuning that this compiler lacks.
            if subprocess.run(command, capture_output=True, start_new_session=True).returncode == 0:
                os.replace(draft, library)
                return True
    return False


def _processor() -> str:
    """The library uses this processor's instructions, and a cluster's nodes may share one cache."""
    try:
        with open("/proc/cpuinfo") as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.node()


def _finish_building() -> None:
    """A forked child has no copy of the building thread, and would wait for it for ever."""
    interpreter().exception()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_building)
interpreter()  # the first time on a machine, it compiles while the other modules are imported
