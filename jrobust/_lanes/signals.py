"""How a long run of machine code learns that it should stop.

It calls `poll` about ten times a second. On the main thread that runs Python's signal handlers, which would
otherwise wait for the run to end. What they raise is raised again once Python has control.
"""

import ctypes
import threading

from .machine import Loaded, host, object_code


def _api(name: str) -> str:
    return f"inttoptr (i64 {ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value} to ptr)"


def compile_poll() -> Loaded:
    """`i1 poll(ptr interrupts, i64 seen)`: whether the count has moved on from `seen`, or a handler has raised."""
    text = f"""
@type = private global ptr null
@value = private global ptr null
@traceback = private global ptr null

define private i32 @raise_again(ptr %unused) {{
  %type = load ptr, ptr @type
  %value = load ptr, ptr @value
  %traceback = load ptr, ptr @traceback
  store ptr null, ptr @type
  call void {_api("PyErr_Restore")}(ptr %type, ptr %value, ptr %traceback)
  ret i32 -1
}}

define i1 @poll(ptr %interrupts, i64 %seen) {{
entry:
  %now = load atomic i64, ptr %interrupts monotonic, align 8
  %moved = icmp ne i64 %now, %seen
  %thread = call i64 {_api("PyThread_get_thread_ident")}()
  %is_main = icmp eq i64 %thread, {threading.main_thread().ident}
  br i1 %is_main, label %main, label %other
other:
  ret i1 %moved
main:
  %held = load ptr, ptr @type
  %is_pending = icmp ne ptr %held, null
  br i1 %is_pending, label %stop, label %check
check:
  %lock = call i32 {_api("PyGILState_Ensure")}()
  %status = call i32 {_api("PyErr_CheckSignals")}()
  %raised = icmp ne i32 %status, 0
  br i1 %raised, label %hold, label %release
hold:
  call void {_api("PyErr_Fetch")}(ptr @type, ptr @value, ptr @traceback)
  call i32 {_api("Py_AddPendingCall")}(ptr @raise_again, ptr null)
  br label %release
release:
  call void {_api("PyGILState_Release")}(i32 %lock)
  %either = or i1 %moved, %raised
  ret i1 %either
stop:
  ret i1 true
}}
"""
    return Loaded(object_code(text, host()), "poll")
