"""Treat denormal numbers as zero. Diffusion into a zero background makes them, and x86 crawls on them."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_pde.engine.jit import kernel, machine_code

_IS_X86 = platform.machine().lower() in {"x86_64", "amd64"}
_FLUSH_BITS = 0x8040  # of MXCSR: flush to zero, denormals are zero


@machine_code
def _exchange_register(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        slot = cgutils.alloca_once(builder, word)

        def call(name: str) -> None:
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])

        call("stmxcsr")
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, word(~_FLUSH_BITS)), values[0]), slot)
        call("ldmxcsr")
        return builder.and_(before, word(_FLUSH_BITS))

    return types.int32(types.int32), emit


@kernel
def _exchange(bits: int) -> int:
    return _exchange_register(bits)


@contextmanager
def flushed() -> Iterator[None]:
    """Flush denormals on this thread for the length of the block."""
    if not _IS_X86:
        yield
        return
    before = _exchange(_FLUSH_BITS)
    try:
        yield
    finally:
        _exchange(before)
