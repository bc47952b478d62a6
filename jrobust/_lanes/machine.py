"""Machine code from LLVM's text, for this processor or another."""

import functools
import hashlib
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

_OPTIMISATION = 2


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vector_bits(self) -> int:
        features = self.features.split(",")
        return 512 if "+avx512f" in features else 256 if "+avx" in features else 128

    def lanes(self, dtype: np.dtype) -> int:
        """The draws that run together. Narrow vectors go in pairs, to hide the latency of each instruction."""
        return max(self.vector_bits, 256) // (8 * dtype.itemsize)


@functools.cache
def host() -> Processor:
    llvm.initialize_native_target()
    return Processor(
        llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    )


@functools.cache
def _machine(processor: Processor) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple)
    return target.create_target_machine(
        processor.name, processor.features, _OPTIMISATION, reloc="pic", codemodel="small"
    )


def digest(text: str, processor: Processor) -> bytes:
    """Names the machine code by all that it depends on."""
    return hashlib.sha256(repr((processor, llvm.llvm_version_info, _OPTIMISATION, text)).encode()).digest()


def _parsed(text: str, processor: Processor) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())  # A shared context would keep every constant.
    module.triple, module.data_layout = processor.triple, str(_machine(processor).target_data)
    module.verify()
    return module


def object_code(text: str, processor: Processor) -> bytes:
    """The graph's passes have done the work of LLVM's optimiser, so this only selects instructions."""
    return _machine(processor).emit_object(_parsed(text, processor))


def assembly(text: str, processor: Processor) -> str:
    return _machine(processor).emit_assembly(_parsed(text, processor))


class Loaded:
    """Object code in executable memory, which is freed with this object."""

    def __init__(self, code: bytes, symbol: str) -> None:
        # The older linker maps code and constants apart, and aborts if they land over 2 GB from each other.
        self._jit = llvm.create_lljit_compiler(use_jit_link=True)
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol(symbol)
        self._library = builder.link(self._jit, symbol)
        self.address: int = self._library[symbol]

    def __del__(self) -> None:
        self._library = None  # It must go before the compiler that owns its memory.
