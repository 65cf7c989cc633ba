"""A run of floats that a kernel holds in vector registers.

The networks' rows are short. A plain loop over one spends more on its checks, and on storing
its sums, than on the arithmetic. Nothing here checks bounds.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _ROW = _LanesType("lanes"), types.Array(types.float32, 1, "C")


def _address(context: Any, builder: Any, row: Any, first: Any) -> Any:
    data = context.make_array(_ROW)(context, builder, row).data
    return builder.bitcast(builder.gep(data, [first]), _VECTOR.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, row: Any, first: Any) -> Any:
    """`row[first : first + LANES]`, of a contiguous float32 row."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, *arguments), align=4)

    return _LANES(_ROW.copy(readonly=True), types.intp), code


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, row: Any, first: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=4)

    return types.none(_ROW, types.intp, _LANES), code


@intrinsic  # type: ignore[untyped-decorator]
def add_scaled(_: Any, total: Any, share: Any, lanes: Any) -> Any:
    """`total + share * lanes`, for one number `share`."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        total, share, lanes = arguments
        first = builder.insert_element(_VECTOR(None), share, ir.IntType(32)(0))
        shares = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        product = builder.fmul(shares, lanes, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return _LANES(_LANES, types.float32, _LANES), code
