"""Weights in half precision, which stay mapped: kernels widen each one as they read it."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpbgpu.core.arrays import Array, check_array

_HALF = np.finfo(np.float16)


def halved(arrays: dict[str, Array]) -> dict[str, Array]:
    """With float32 arrays as float16. Subnormal numbers, which are slow to widen, become 0."""

    def halve(array: Array) -> Array:
        kept = np.where(np.abs(array) < _HALF.smallest_normal, 0, array)
        return kept.clip(_HALF.min, _HALF.max).astype(np.float16)

    return {name: halve(a) if a.dtype == np.float32 else a for name, a in arrays.items()}


def check_weights(name: str, array: Array, shape: tuple[int | None, ...]) -> None:
    """`check_array`, for either precision."""
    check_array(name, array, np.float16 if array.dtype == np.float16 else np.float32, shape)


def as_bits(array: Array) -> Array:
    """A view for kernels, as numba has no float16 on a CPU. float32 stays as it is."""
    return array.view(np.int16) if array.dtype == np.float16 else array


def as_floats(array: Array) -> Array:
    """The opposite of `as_bits`."""
    return array.view(np.float16) if array.dtype == np.int16 else array


@intrinsic  # type: ignore[untyped-decorator]
def widened(_: Any, value: Any) -> Any:
    """In a kernel: an entry of `as_bits` as a float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value == types.float32:
            return arguments[0]
        word, real = ir.IntType(32), ir.FloatType()
        # Move the sign, exponent and fraction into place, and then correct the exponent's bias.
        moved = builder.shl(builder.sext(arguments[0], word), word(13))
        return builder.fmul(
            builder.bitcast(builder.and_(moved, word(~0x70000000)), real), real(2.0**112)
        )

    return (types.float32(value), generate) if value in (types.int16, types.float32) else None
