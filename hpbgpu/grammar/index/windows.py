"""Looking for a word in a few tokens at once. Numba unrolls such a loop, and leaves it scalar."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number

WINDOW = 16


def holds(text: Array, start: Number, word: Number) -> bool:
    """Whether `WINDOW` tokens from `start` have the word. They must lie in `text`, of int32."""
    return word in text[start : start + WINDOW]


@intrinsic  # type: ignore[untyped-decorator]
def _holds(typing: Any, text: Any, start: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, bits = ir.VectorType(ir.IntType(32), WINDOW), ir.IntType(WINDOW)
        first = context.make_array(text)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(first, [arguments[1]]), vector.as_pointer())
        wanted = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        wanted = builder.shuffle_vector(wanted, wanted, vector(None))
        equal = builder.icmp_signed("==", builder.load(address, align=4), wanted)
        return builder.icmp_unsigned("!=", builder.bitcast(equal, bits), bits(0))

    if text.dtype == types.int32 and text.layout == "C":
        return types.boolean(text, types.intp, types.int32), generate
    return None


@overload(holds, jit_options={"forceinline": True, "_nrt": False})
def _compiled_holds(text, start, word):  # type: ignore[no-untyped-def]
    return lambda text, start, word: _holds(text, start, word)
