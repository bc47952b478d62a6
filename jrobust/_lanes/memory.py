"""Where arrays lie, and the LLVM instructions that read and write them.

An array that varies keeps its lanes side by side in scratch, so that one instruction moves an entry of them all.
In an argument or a result each lane has a row of its own, as in a batch under `vmap`.
"""

import numpy as np

from .instructions import Instructions, constant, element, suffix, vector
from .node import BOOL, INDEX
from .schedule import Schedule, Storage

_ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)


class Memory:
    """The function's buffers are its arguments, then its `tables`, its results and its scratch."""

    def __init__(self, code: Instructions, schedule: Schedule, width: int) -> None:
        self.code, self.width = code, width
        storages = list(dict.fromkeys(schedule.storage.values()))
        tables = [storage for storage in storages if storage.like.op == "table"]
        self.tables: list[np.ndarray] = [storage.like.detail for storage in tables]
        self._first_result = len(schedule.batched) + len(tables)
        self._scratch = self._buffer(self._first_result + len(schedule.results))
        self.scratch_bytes = 0
        self._offsets: dict[Storage, int] = {}
        self._bases = {s: self._buffer(len(schedule.batched) + i) for i, s in enumerate(tables)}
        self._bases |= {s: self._buffer(s.like.detail) for s in storages if s.like.op == "input"}

    def _buffer(self, position: int) -> str:
        return self.code.put(
            f"load ptr, ptr {self.code.put(f'getelementptr ptr, ptr %buffers, i64 {position}')}"
        )

    def _base(self, storage: Storage) -> str:
        if storage in self._bases:
            return self._bases[storage]
        if storage.result is not None:
            return self._buffer(self._first_result + storage.result)
        if storage not in self._offsets:
            size = (storage.like.size or 0) * storage.like.dtype.itemsize * self.width_of(storage)
            self._offsets[storage] = self.scratch_bytes
            self.scratch_bytes += -(-size // _ALIGNMENT) * _ALIGNMENT
        return self.code.put(f"getelementptr i8, ptr {self._scratch}, i64 {self._offsets[storage]}")

    def width_of(self, storage: Storage) -> int:
        return self.width if storage.varies else 1

    def _address(self, storage: Storage, index: str, index_varies: bool) -> tuple[str, bool]:
        """A pointer, or one for each lane, and which of the two it is."""
        put, width, kind = self.code.put, self.width, element(_in_memory(storage.like.dtype))
        base, lanes = self._base(storage), vector("i64", width)
        index_type = vector(element(INDEX), width if index_varies else 1)
        if not storage.varies:
            return put(f"getelementptr {kind}, ptr {base}, {index_type} {index}"), index_varies
        if storage.is_given or storage.result is not None:
            row = f"[{storage.like.size} x {kind}]"
            return put(f"getelementptr {row}, ptr {base}, {lanes} %lanes, {index_type} {index}"), True
        entry = f"getelementptr [{width} x {kind}], ptr {base}, {index_type} {index}"
        return put(f"{entry}, {lanes} %offsets" if index_varies else entry), index_varies

    def _looked_up(self, storage: Storage, index: str) -> str:
        """An entry of a shared table for each lane. Plain loads are quicker than a processor's own gather."""
        put, kind, base = self.code.put, element(storage.like.dtype), self._base(storage)
        whole, result = vector(kind, self.width), "poison"
        for lane in range(self.width):
            position = put(f"extractelement {vector(element(INDEX), self.width)} {index}, i32 {lane}")
            address = put(f"getelementptr {kind}, ptr {base}, i64 {put(f'zext i32 {position} to i64')}")
            result = put(
                f"insertelement {whole} {result}, {kind} {put(f'load {kind}, ptr {address}')}, i32 {lane}"
            )
        return result

    def load(self, storage: Storage, index: str, index_varies: bool = False) -> str:
        if index_varies and not storage.varies and storage.like.dtype != BOOL:
            return self._looked_up(storage, index)
        dtype, width = _in_memory(storage.like.dtype), self.width if index_varies else self.width_of(storage)
        kind, (address, is_scattered) = (
            vector(element(dtype), width),
            self._address(storage, index, index_varies),
        )
        if is_scattered:
            arguments = [(vector("ptr", width), address), *self._on_every_lane(), (kind, "poison")]
            value = self.code.call(f"llvm.masked.gather.{suffix(dtype, width)}.v{width}p0", kind, arguments)
        else:
            value = self.code.put(f"load {kind}, ptr {address}, align {dtype.itemsize}")
        return (
            self.code.put(f"icmp ne {kind} {value}, zeroinitializer") if storage.like.dtype == BOOL else value
        )

    def store(self, storage: Storage, index: str, value: str, index_varies: bool = False) -> None:
        dtype, width = _in_memory(storage.like.dtype), self.width_of(storage)
        kind, (address, is_scattered) = (
            vector(element(dtype), width),
            self._address(storage, index, index_varies),
        )
        if storage.like.dtype == BOOL:
            value = self.code.put(f"zext {vector('i1', width)} {value} to {kind}")
        if is_scattered:
            arguments = [(kind, value), (vector("ptr", width), address), *self._on_every_lane()]
            self.code.call(f"llvm.masked.scatter.{suffix(dtype, width)}.v{width}p0", "void", arguments)
        else:
            self.code.lines.append(f"store {kind} {value}, ptr {address}, align {dtype.itemsize}")

    def _on_every_lane(self) -> list[tuple[str, str]]:
        return [("i32", "1"), (vector("i1", self.width), constant(True, BOOL, self.width))]

    def copy(self, source: Storage, target: Storage) -> None:
        if source is target or not source.like.size:
            return
        code, loop, done = self.code, self.code.name("copy"), self.code.name("copied")
        index, following, came_from = code.name(), code.name(), code.label
        code.lines.append(f"br label %{loop}")
        code.begin(loop)
        code.lines.append(f"{index} = phi i32 [0, %{came_from}], [{following}, %{loop}]")
        value = self.load(source, index)
        if self.width_of(target) > self.width_of(source):
            value = code.splat(value, element(source.like.dtype), self.width)
        self.store(target, index, value)
        code.lines.append(f"{following} = add nsw i32 {index}, 1")
        code.lines.append(
            f"br i1 {code.put(f'icmp slt i32 {following}, {source.like.size}')}, label %{loop}, label %{done}"
        )
        code.begin(done)


def _in_memory(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype
