"""The one handler through which XLA's foreign function interface reaches every compiled program.

A call's first operand holds the program's key and the number of lanes. The handler finds the key among the
`slots`, or asks Python to load it. So XLA's programs hold no address, and can be cached and shared.
"""

import ctypes
from collections.abc import Callable

import jax

from .machine import Loaded, host, object_code

TARGET = "jrobust_run"
N_SLOTS = 128
# xla/ffi/api/c_api.h. XLA refuses a handler whose version it no longer supports.
_MAJOR, _MINOR, _METADATA, _CANCELLED, _NOT_FOUND = 0, 3, 1, 1, 5


class Slot(ctypes.Structure):
    _fields_ = (("key", ctypes.c_uint64), ("address", ctypes.c_uint64))


class Shared(ctypes.Structure):
    """What the handler and Python both see. `running` counts the calls in progress."""

    _fields_ = (
        ("interrupts", ctypes.c_int64),
        ("running", ctypes.c_int64),
        ("poll", ctypes.c_uint64),
        ("slots", Slot * N_SLOTS),
    )


def _text(name: str, message: str) -> str:
    return f'@{name} = private constant [{len(message) + 1} x i8] c"{message}\\00"'


def _handler(shared: int, load: int) -> str:
    return f"""
%Extension = type {{ i64, i32, ptr }}
%MetadataExtension = type {{ %Extension, ptr }}
%Version = type {{ i64, ptr, i32, i32 }}
%Metadata = type {{ i64, %Version, i32 }}
%Buffer = type {{ i64, ptr, i32, ptr }}
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Api = type {{ i64, ptr, %Version, ptr, ptr }}
%Error = type {{ i64, ptr, ptr, i32 }}
%Shared = type {{ i64, i64, ptr, [{N_SLOTS} x {{ i64, i64 }}] }}
{_text("interrupted", "jrobust was interrupted.")}
{_text("unknown", "This program needs code that jrobust compiled in another process. Use jax.export to move it.")}

define private void @collect(ptr %list, ptr %buffers) {{
entry:
  %size_at = getelementptr %List, ptr %list, i64 0, i32 2
  %size = load i64, ptr %size_at
  %items_at = getelementptr %List, ptr %list, i64 0, i32 4
  %items = load ptr, ptr %items_at
  br label %each
each:
  %i = phi i64 [0, %entry], [%next, %each]
  %item_at = getelementptr ptr, ptr %items, i64 %i
  %item = load ptr, ptr %item_at
  %data_at = getelementptr %Buffer, ptr %item, i64 0, i32 3
  %data = load ptr, ptr %data_at
  %to = getelementptr ptr, ptr %buffers, i64 %i
  store ptr %data, ptr %to
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %size
  br i1 %more, label %each, label %done
done:
  ret void
}}

define private i64 @find(ptr %shared, i64 %key) {{
entry:
  br label %each
each:
  %i = phi i64 [0, %entry], [%next, %other]
  %key_at = getelementptr %Shared, ptr %shared, i64 0, i32 3, i64 %i, i32 0
  %address_at = getelementptr %Shared, ptr %shared, i64 0, i32 3, i64 %i, i32 1
  %before = load atomic i64, ptr %key_at seq_cst, align 8
  %address = load atomic i64, ptr %address_at seq_cst, align 8
  %after = load atomic i64, ptr %key_at seq_cst, align 8
  %was = icmp eq i64 %before, %key
  %is = icmp eq i64 %after, %key
  %found = and i1 %was, %is
  br i1 %found, label %known, label %other
other:
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, {N_SLOTS}
  br i1 %more, label %each, label %ask
known:
  ret i64 %address
ask:
  %loaded = call i64 inttoptr (i64 {load} to ptr)(i64 %key)
  ret i64 %loaded
}}

define private ptr @fail(ptr %frame, ptr %message, i32 %code) {{
  %error = alloca %Error
  %with_message = insertvalue %Error {{ i64 28, ptr null, ptr null, i32 0 }}, ptr %message, 2
  %with_code = insertvalue %Error %with_message, i32 %code, 3
  store %Error %with_code, ptr %error
  %api_at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api_at
  %create_at = getelementptr %Api, ptr %api, i64 0, i32 4
  %create = load ptr, ptr %create_at
  %created = call ptr %create(ptr %error)
  ret ptr %created
}}

define ptr @handler(ptr %frame) {{
entry:
  %extension_at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension_at
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %identify, label %prepare
identify:
  %type_at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %type = load i32, ptr %type_at
  %asks_version = icmp eq i32 %type, {_METADATA}
  br i1 %asks_version, label %version, label %prepare
version:
  %metadata_at = getelementptr %MetadataExtension, ptr %extension, i64 0, i32 1
  %metadata = load ptr, ptr %metadata_at
  %version_at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store %Version {{ i64 24, ptr null, i32 {_MAJOR}, i32 {_MINOR} }}, ptr %version_at
  %traits_at = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits_at
  ret ptr null
prepare:
  %operands = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %n_operands_at = getelementptr %List, ptr %operands, i64 0, i32 2
  %n_results_at = getelementptr %List, ptr %results, i64 0, i32 2
  %n_operands = load i64, ptr %n_operands_at
  %n_results = load i64, ptr %n_results_at
  %n_buffers = add i64 %n_operands, %n_results
  %all = alloca ptr, i64 %n_buffers
  %written = getelementptr ptr, ptr %all, i64 %n_operands
  call void @collect(ptr %operands, ptr %all)
  call void @collect(ptr %results, ptr %written)
  %header = load ptr, ptr %all
  %key = load i64, ptr %header, align 4
  %lanes_at = getelementptr i64, ptr %header, i64 1
  %lanes = load i64, ptr %lanes_at, align 4
  %shared = inttoptr i64 {shared} to ptr
  %running = getelementptr %Shared, ptr %shared, i64 0, i32 1
  atomicrmw add ptr %running, i64 1 seq_cst
  %address = call i64 @find(ptr %shared, i64 %key)
  %exists = icmp ne i64 %address, 0
  br i1 %exists, label %run, label %finish
run:
  %function = inttoptr i64 %address to ptr
  %buffers = getelementptr ptr, ptr %all, i64 1
  %stopped = call i32 %function(ptr %buffers, i64 %lanes, ptr %shared)
  br label %finish
finish:
  %status = phi i32 [%stopped, %run], [2, %prepare]
  atomicrmw sub ptr %running, i64 1 seq_cst
  switch i32 %status, label %missing [i32 0, label %succeeded  i32 1, label %cancelled]
succeeded:
  ret ptr null
cancelled:
  %cancellation = call ptr @fail(ptr %frame, ptr @interrupted, i32 {_CANCELLED})
  ret ptr %cancellation
missing:
  %absence = call ptr @fail(ptr %frame, ptr @unknown, i32 {_NOT_FOUND})
  ret ptr %absence
}}
"""


class Handler:
    """Registers itself with XLA, and must then live as long as the process.

    `load(key)` gives the address of a program that has no slot, or 0.
    """

    def __init__(self, shared: Shared, load: Callable[[int], int]) -> None:
        self._load = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_uint64)(load)
        text = _handler(ctypes.addressof(shared), ctypes.cast(self._load, ctypes.c_void_p).value or 0)
        self._code = Loaded(object_code(text, host()), "handler")
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(self._code.address))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
