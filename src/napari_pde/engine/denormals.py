"""Treat denormal numbers as zero. Diffusion into a zero background makes them, and x86 is slow on them."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types

from napari_pde.engine.jit import intrinsic, kernel
from napari_pde.engine.lanes import BYTE_POINTER, call_llvm

_IS_X86 = platform.machine().lower() in {"x86_64", "amd64"}
_FLUSH_BITS = 0x8040  # of MXCSR: flush to zero, denormals are zero


@intrinsic
def _swap_register_bits(typing: Any, bits: Any) -> Any:
    """Set the flush bits of the processor's control register, and return what they were."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        slot = builder.alloca(word)
        address = builder.bitcast(slot, BYTE_POINTER)
        call_llvm(builder, "x86.sse.stmxcsr", ir.VoidType(), address)
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, word(~_FLUSH_BITS)), values[0]), slot)
        call_llvm(builder, "x86.sse.ldmxcsr", ir.VoidType(), address)
        return builder.and_(before, word(_FLUSH_BITS))

    return types.int32(types.int32), emit


@kernel
def _swap_flush_bits(bits: int) -> int:
    return _swap_register_bits(bits)


@contextmanager
def flushed() -> Iterator[None]:
    """Flush denormals to zero on this thread, inside the ``with`` block."""
    if not _IS_X86:
        yield
        return
    before = _swap_flush_bits(_FLUSH_BITS)
    try:
        yield
    finally:
        _swap_flush_bits(before)
