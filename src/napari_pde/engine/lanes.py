"""Give numba kernels explicit SIMD: a value, called lanes, that holds ``WIDTH`` neighbouring voxels.

Lanes add, multiply and compare like numbers, and a plain number beside them takes their precision. LLVM
maps them to the vector registers of whatever processor it runs on. A kernel written with them is vectorised
by construction and has no scalar remainder loop, so a voxel gets the same bits wherever it lies in a row.

The functions here exist only inside kernels. Each is written as the LLVM code it stands for.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from napari_pde.engine.jit import inline, intrinsic

WIDTH = 16
LOG2_E = math.log2(math.e)

BYTE_POINTER = ir.IntType(8).as_pointer()
_INDEX, _INTP = ir.IntType(32), ir.IntType(np.iinfo(np.intp).bits)
Lanes = Any  # numba's values have no Python type


def whole_lanes(size: int) -> int:
    """Round a size up to a multiple of ``WIDTH``."""
    return -(-size // WIDTH) * WIDTH


class LanesType(types.Type):
    """Represents ``WIDTH`` numbers in one LLVM vector, in numba's type system."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


_BOOLEANS = LanesType(types.boolean)


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of the LLVM intrinsic ``llvm.<name>``, which returns the type ``result``."""
    name = f"llvm.{name}"
    try:
        function = builder.module.get_global(name)
    except KeyError:
        function = ir.Function(builder.module, ir.FunctionType(result, [a.type for a in arguments]), name)
    return builder.call(function, arguments)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _broadcast(context: Any, builder: Any, value: Any, given: types.Type, lanes: LanesType) -> Any:
    if isinstance(given, LanesType):
        return value
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, lanes.dtype), _INDEX(0))
    return _shuffle(builder, first, blank, [0] * WIDTH)


def _common_type(arguments: tuple[types.Type, ...]) -> LanesType | None:
    found = [argument for argument in arguments if isinstance(argument, LanesType)]
    return next((lanes for lanes in found if lanes != _BOOLEANS), found[0]) if found else None


def _define(function: Any, arity: int, emit: Callable[..., Any], result: types.Type | None = None) -> None:
    """Register ``function`` on lanes with numba; ``emit(builder, *vectors)`` writes its LLVM code."""

    def infer(*arguments: types.Type) -> types.Type | None:
        lanes = _common_type(arguments)
        return lanes and (result or lanes)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _common_type(signature.args)
        assert lanes is not None
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, value, given, lanes) for value, given in pairs))

    typers: list[Any] = [lambda a: infer(a), lambda a, b: infer(a, b), lambda a, b, c: infer(a, b, c)]
    type_callable(function)(lambda context: typers[arity - 1])
    for first_lanes in range(arity):
        pattern = [types.Number] * first_lanes + [LanesType] + [types.Any] * (arity - first_lanes - 1)
        lower_builtin(function, *pattern)(lower)


def _operation(emit: Callable[..., Any], result: types.Type | None = None) -> Callable[..., Any]:
    """Turn a function that writes LLVM code into one that kernels call, without the ``builder``."""

    def function(*arguments: Any) -> Any:
        raise TypeError(f"{emit.__name__} can only be called from a kernel")

    function.__name__ = function.__qualname__ = emit.__name__
    _define(function, emit.__code__.co_argcount - 1, emit, result)
    return function


def _bits(vector: Any) -> int:
    return 32 if isinstance(vector.type.element, ir.FloatType) else 64


def _float_intrinsic(name: str, builder: Any, *vectors: Any) -> Any:
    return call_llvm(builder, f"{name}.v{WIDTH}f{_bits(vectors[0])}", vectors[0].type, *vectors)


def _compare(symbol: str, builder: Any, a: Any, b: Any) -> Any:
    compare = builder.icmp_signed if isinstance(a.type.element, ir.IntType) else builder.fcmp_ordered
    return compare(symbol, a, b)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return (builder.add if isinstance(a.type.element, ir.IntType) else builder.fadd)(a, b)


for _name, _emit in {
    "add": _add,
    "sub": ir.IRBuilder.fsub,
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
    "or": ir.IRBuilder.or_,
    "and": ir.IRBuilder.and_,
}.items():
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _form), 2, _emit)
_define(operator.lt, 2, partial(_compare, "<"), _BOOLEANS)
_define(operator.gt, 2, partial(_compare, ">"), _BOOLEANS)
_define(operator.eq, 2, partial(_compare, "=="), _BOOLEANS)
_define(operator.ne, 2, partial(_compare, "!="), _BOOLEANS)  # like the others, false for NaN
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, partial(_float_intrinsic, "fabs"))


@_operation
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute a * b + c, in one instruction where the processor has it."""
    return _float_intrinsic("fmuladd", builder, a, b, c)


@_operation
def sqrt(builder: Any, a: Any) -> Any:
    return _float_intrinsic("sqrt", builder, a)


@_operation
def where(builder: Any, flags: Any, a: Any, b: Any) -> Any:
    return builder.select(flags, a, b)


@_operation
def larger(builder: Any, a: Any, b: Any) -> Any:
    """Return the maximum in each lane, or ``b`` if either is NaN."""
    return builder.select(_compare(">", builder, a, b), a, b)


@_operation
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """Return the minimum in each lane, or ``b`` if either is NaN."""
    return builder.select(_compare("<", builder, a, b), a, b)


@_operation
def filled(builder: Any, like: Any, value: Any) -> Any:
    """Return ``value`` in every lane, in the precision of ``like``."""
    return value


@_operation
def previous(builder: Any, before: Any, here: Any) -> Any:
    """Return each lane's left neighbour: the last lane of ``before``, then all but the last of ``here``."""
    return _shuffle(builder, before, here, list(range(WIDTH - 1, 2 * WIDTH - 1)))


def _permutation(order: np.ndarray) -> Callable[[Lanes, Lanes], tuple[Lanes, Lanes]]:
    first, second = (
        _operation(lambda builder, a, b, *, half=half: _shuffle(builder, a, b, half))
        for half in order.reshape(2, WIDTH).tolist()
    )
    return inline(lambda a, b: (first(a, b), second(a, b)))


# `unzipped` splits two consecutive sets of lanes into their even and odd voxels; `zipped` undoes that.
unzipped = _permutation(np.arange(2 * WIDTH).reshape(WIDTH, 2).T)
zipped = _permutation(np.arange(2 * WIDTH).reshape(2, WIDTH).T)


@partial(_operation, result=_BOOLEANS)
def is_number(builder: Any, a: Any) -> Any:
    return builder.fcmp_ordered("ord", a, a)


@partial(_operation, result=types.intp)
def count(builder: Any, flags: Any) -> Any:
    """Count the lanes that are true."""
    return builder.zext(builder.ctpop(builder.bitcast(flags, ir.IntType(WIDTH))), _INTP)


@partial(_operation, result=types.intp)
def as_bits(builder: Any, flags: Any) -> Any:
    """Pack boolean lanes into an integer, with the first lane as the lowest bit."""
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), _INTP)


@partial(_operation, result=types.intp)
def leading(builder: Any, flags: Any) -> Any:
    """Count the lanes that are true before the first false one."""
    others = builder.not_(builder.bitcast(flags, ir.IntType(WIDTH)))
    return builder.zext(builder.cttz(others, ir.IntType(1)(0)), _INTP)


@partial(_operation, result=types.intp)
def largest(builder: Any, a: Any) -> Any:
    """Return the maximum over lanes of non-negative integers."""
    element = a.type.element
    name = f"vector.reduce.umax.v{WIDTH}i{element.width}"
    return builder.zext(call_llvm(builder, name, element, a), _INTP)


@_operation
def halved(builder: Any, x: Any) -> Any:
    """Compute 2**-x for x >= 0, to a few units in the last place. NaN gives about zero."""
    bits = _bits(x)
    info = np.finfo(f"float{bits}")
    integers = ir.VectorType(ir.IntType(bits), WIDTH)

    def constant(value: Any) -> Any:
        return ir.Constant(x.type, [float(value)] * WIDTH)

    x = builder.select(builder.fcmp_ordered("<", x, constant(-info.minexp)), x, constant(-info.minexp))
    # Subtracting x from this rounds it to an integer, which ends up as a biased exponent in the lowest bits.
    rounder = constant(1.5 * 2**info.nmant + info.maxexp - 1)
    whole = builder.fsub(rounder, x)
    rest = builder.fsub(builder.fsub(rounder, whole), x)
    slope = np.polynomial.Chebyshev.interpolate(
        lambda t: math.log(2) * np.exp(t * math.log(2) / 2) * np.sinc(0.5j * t * math.log(2) / math.pi).real,
        4 if bits == 32 else 10,
        domain=[-0.5, 0.5],
    )  # (2**t - 1) / t, so that 2**0 is exactly 1
    *lower, highest = [1.0, *slope.convert(kind=np.polynomial.Polynomial).coef]
    value = constant(highest)
    for coefficient in reversed(lower):
        value = _float_intrinsic("fmuladd", builder, value, rest, constant(coefficient))
    scale = builder.shl(builder.bitcast(whole, integers), ir.Constant(integers, [info.nmant] * WIDTH))
    return builder.fmul(value, builder.bitcast(scale, x.type))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # Align the stack: spilled lanes that lie across two cache lines can double a kernel's time.
    builder.function.attributes.alignstack = 64
    builder.function.attributes.add("nounwind")  # llvmlite drops the alignment if it stands alone
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    element = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(builder.gep(data, [values[1]]), ir.VectorType(element, WIDTH).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read ``array[index : index + WIDTH]`` of a contiguous array, without a bounds check."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_address(context, builder, signature, values), align=1)
        if array.dtype == types.boolean:
            return builder.icmp_unsigned("!=", vector, ir.Constant(vector.type, None))
        return vector

    return LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write ``array[index : index + WIDTH]``, without checking bounds or the range of an integer dtype."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _broadcast(context, builder, values[2], lanes, LanesType(array.dtype))
        if isinstance(array.dtype, types.Integer) and not isinstance(vector.type.element, ir.IntType):
            vector = builder.fptosi(vector, context.get_value_type(LanesType(array.dtype)))
        builder.store(vector, _address(context, builder, signature, values), align=1)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def converted(typing: Any, lanes: Any, array: Any) -> Any:
    """Cast lanes to the array's dtype, from float to integer or back. Overflow is not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convert = builder.fptosi if isinstance(array.dtype, types.Integer) else builder.sitofp
        return convert(values[0], context.get_value_type(signature.return_type))

    return LanesType(array.dtype)(lanes, array), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array[index]`` into the second-level cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), BYTE_POINTER)
        read, locality, data = _INDEX(0), _INDEX(2), _INDEX(1)
        call_llvm(builder, "prefetch.p0", ir.VoidType(), address, read, locality, data)

    return types.void(array, types.intp), emit


@inline
def decay(x: Lanes) -> Lanes:
    """Compute exp(-x) for x >= 0."""
    return halved(x * LOG2_E)


@inline
def or_zero(a: Lanes) -> Lanes:
    """Replace NaN by zero. Applied to a difference, this stops the flux at a wall."""
    return where(is_number(a), a, 0.0)
