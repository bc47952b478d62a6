"""The compiled programs of this process, shared by content.

Only the latest `N_SLOTS` stay in memory. XLA may call an older one at any time, so all object code is also kept in
a nameless temporary file, and in JAX's persistent cache if that is on.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from collections import OrderedDict
from pathlib import Path
from typing import IO

import jax

from .ffi import N_SLOTS, Handler, Shared
from .machine import Loaded, digest, host, object_code
from .signals import compile_poll

shared = Shared()


def interrupt() -> None:
    """Make every program that is running now end with an error. It is for Ctrl-C."""
    shared.interrupts += 1


class Library:
    def __init__(self) -> None:
        self._lock, self._compiling = threading.RLock(), threading.Lock()
        self._loaded: OrderedDict[int, tuple[int, Loaded]] = OrderedDict()
        self._retired: list[Loaded] = []
        self._places: dict[int, tuple[int, int]] = {}
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._poll = compile_poll()
        shared.poll = self._poll.address
        self._handler = Handler(shared, self._address)

    def add(self, text: str) -> int:
        """Compile LLVM's text unless that has been done, and return its key."""
        name = digest(text, host())
        key = int.from_bytes(name[:8], "little") | 1  # Zero marks a slot that is changing.
        with self._compiling:
            if key not in self._places:
                code = _cached_object_code(text, name.hex())
                with self._lock:
                    self._places[key] = self._file.seek(0, os.SEEK_END), self._file.write(code)
        self.load(key)
        return key

    def load(self, key: int) -> Loaded:
        with self._lock:
            if key not in self._loaded:
                start, size = self._places[key]
                self._file.seek(start)
                code, slot = Loaded(self._file.read(size), "run"), self._free_slot()
                shared.slots[slot].address = code.address
                shared.slots[slot].key = key
                self._loaded[key] = slot, code
            self._loaded.move_to_end(key)
            return self._loaded[key][1]

    def _free_slot(self) -> int:
        if len(self._loaded) < N_SLOTS:
            return len(self._loaded)
        if not shared.running:  # Otherwise a call may have found the address before its slot was cleared.
            self._retired.clear()
        slot, code = self._loaded.popitem(last=False)[1]
        shared.slots[slot].key = 0
        self._retired.append(code)
        return slot

    def _address(self, key: int) -> int:
        try:
            return self.load(key).address
        except BaseException:  # Nothing can be raised through XLA. The handler reports the failure.
            return 0


@functools.cache
def _library() -> Library:
    return Library()


_creating = threading.Lock()


def library() -> Library:
    with _creating:
        return _library()


def _cached_object_code(text: str, name: str) -> bytes:
    """A file starts with the digest of its code, so that a damaged one is compiled again and never run."""
    folder = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if not folder or "://" in str(folder) or not jax.config.jax_enable_compilation_cache:  # pyright: ignore
        return object_code(text, host())
    path, size = Path(folder) / f"jrobust-{name}.o", hashlib.sha256().digest_size
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[size:]).digest() == saved[:size]:
            return saved[size:]
    code = object_code(text, host())
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(code).digest() + code)
    return code
