"""Two hints to the processor, for kernels. Neither changes a result."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number

_INLINED = {"forceinline": True, "_nrt": False}


def pick(condition: Number, one: Number, other: Number) -> Number:
    """`one if condition else other`, as int64, where the condition can't be predicted.

    LLVM turns the plain form into a branch whenever one side is read from memory.
    """
    return one if condition else other


def prefetch(array: Array, row: Number) -> None:
    """Start to load this row into the cache. It need not exist."""


@intrinsic  # type: ignore[untyped-decorator]
def _select(typing: Any, condition: Any, one: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = context.make_array(array)(context, builder, arguments[0])
        shift = builder.mul(builder.extract_value(fields.strides, 0), arguments[1])
        address = builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [shift])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@overload(pick, jit_options=_INLINED)
def _compiled_pick(condition, one, other):  # type: ignore[no-untyped-def]
    return lambda condition, one, other: _select(condition, one, other)


@overload(prefetch, jit_options=_INLINED)
def _compiled_prefetch(array, row):  # type: ignore[no-untyped-def]
    return lambda array, row: _prefetch(array, row)
