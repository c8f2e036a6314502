"""Compiled kernels on disk, safe among processes and against damage.

Numba's own cache watches only the kernel's file, takes no lock, and runs whatever it reads.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from numba.core import config
from numba.core.base import BaseContext
from numba.core.caching import CompileResultCacheImpl, IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

#: After so many seconds a process stops waiting for another, and compiles for itself.
PATIENCE = 180
_COMPILER = f"{__package__}.jit"
# Parsing the files would add a tenth of a second to every start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)

if hasattr(os, "register_at_fork"):
    # A child must not inherit a lock, in memory or on disk, from a thread that is compiling.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def sources_of(module: str) -> dict[str, str]:
    """The text of ``module`` and of all that it imports from its own package, directly or not."""
    package, found, waiting = module.partition(".")[0], {}, [module]
    while waiting:
        name = waiting.pop()
        path = getattr(sys.modules.get(name), "__file__", None)
        if path and name not in found and name.partition(".")[0] == package:
            found[name] = _text(path)
            for parent, names in _IMPORT.findall(found[name]):
                prefix = f"{parent}." if parent else ""
                waiting += [parent, *(prefix + each for each in re.findall(r"[\w.]+", names))]
    return found


@functools.cache
def _text(path: str) -> str:
    return Path(path).read_text("utf-8", errors="replace")


def _digest(value: object) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).hexdigest()


class KernelCache(NullCache):
    """One entry, with a checksum and a lock, for each signature of ``function``.

    A miss takes the entry's lock into `held_locks`, which the caller closes once it has saved.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self.held_locks = ExitStack()
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._beside_source = Path(function.__code__.co_filename).parent / "__pycache__"
        sources = sources_of(function.__module__) | sources_of(_COMPILER)
        self._revision = _digest(sorted(sources.items()))
        try:
            self._folder = Path(CompileResultCacheImpl(function).locator.get_cache_path())
        except RuntimeError:  # no folder is writable
            self._folder = self._beside_source

    def load_overload(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        entry = self._entry(sig, target_context)
        parts = self._read(self._folder, entry)
        if parts is None and not config.CACHE_DIR:  # an install that was used, then made read-only
            parts = self._read(self._beside_source, entry)
        if parts is None:
            self._announce()
            self._lock(entry)
            parts = self._read(self._folder, entry)
        if parts is None:
            return None
        rtsys.initialize(target_context)  # all that is needed of a much slower `refresh`
        return CompileResult._rebuild(target_context, *parts)

    def save_overload(self, sig: object, cres: CompileResult) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        entry, code = self._entry(sig, cres.target_context), dumps(cres._reduce())
        files = IndexDataCacheFile(self._folder, entry, self._revision)
        with suppress(OSError):  # a full or read-only disk costs the next process time, no more
            files.flush()
            files.save(entry, (self._checksum(entry, code), code))

    def _announce(self) -> None:
        with suppress(OSError, ValueError, AttributeError):  # there may be no stderr to write to
            sys.stderr.write(
                f"unfold_irs: compiling the kernel {self._name} with Numba, once for this machine "
                "and precision; it takes up to a minute, and is then cached\n"
            )

    def _entry(self, sig: object, context: BaseContext) -> str:
        machine = context.codegen().magic_tuple(), sys.implementation.cache_tag
        return f"{self._name}-{_digest((sig, machine, config.BOUNDSCHECK))[:16]}"

    def _checksum(self, entry: str, code: bytes) -> str:
        return _digest((entry, self._revision, _digest(code)))

    def _read(self, folder: Path, entry: str) -> tuple[object, ...] | None:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, code = IndexDataCacheFile(folder, entry, self._revision).load(entry)
            if checksum == self._checksum(entry, code):
                return pickle.loads(code)
        return None

    def _lock(self, entry: str) -> None:
        from filelock import FileLock

        # Without the lock work may be done twice, but the checksum still keeps the cache sound.
        with suppress(OSError, NotImplementedError):
            self.held_locks.enter_context(FileLock(self._folder / f"{entry}.lock", PATIENCE))
