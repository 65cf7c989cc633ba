"""Fusing small tensor operations with `torch.compile`. Importing this module imports torch.

Compiling needs Triton and a C compiler, and takes long. So a process starts with eager operations,
and fuses them only once a job has proved long. `TORCH_COMPILE_DISABLE=1` keeps them eager.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from functools import wraps
from itertools import count
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from hpbgpu.core.parallel.gpus import first_line
from hpbgpu.core.progress import log
from hpbgpu.core.transfer import is_out_of_memory

Function = TypeVar("Function", bound=Callable[..., Any])

EAGER_CALLS = 3_000  # of a function on a GPU. A step calls each from once to a dozen times
_calls: dict[Callable[..., Any], Iterator[int]] = {}
_compiler = threading.Lock()  # it traces one function at a time, and none may run meanwhile


def fused(function: Function) -> Function:
    """For a function of tensors that changes none of its arguments.

    Its first fused result is checked against the eager one. After any failure it stays eager.
    """
    compiled: Callable[..., Any] | None = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is function or not _worth_fusing(function, arguments):
            return function(*arguments)
        with _compiler:
            try:
                if compiled is None:
                    compiled = _checked(function, arguments)
                return compiled(*arguments)
            except Exception as error:  # each of the compiler's parts has errors of its own
                if is_out_of_memory(error):
                    raise
                log.info("Can't fuse %s, so it stays eager: %s", call.__name__, first_line(error))
                compiled = function
        return function(*arguments)

    return cast(Function, call)


def _worth_fusing(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    """Sizes of 0 and 1 would each be compiled apart."""
    calls = _calls.setdefault(function, count())
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    if tensors[0].device.type != "cuda" or next(calls) < EAGER_CALLS:
        return False
    return all(min(tensor.shape) > 1 for tensor in tensors)


def _checked(function: Function, arguments: tuple[Any, ...]) -> Function:
    log.info("Fusing the tensor operations of %s.", function.__name__)
    compiled = torch.compile(function, dynamic=True, fullgraph=True)
    found, expected = compiled(*arguments), function(*arguments)
    if isinstance(expected, Tensor):
        found, expected = [found], [expected]
    for one, other in zip(found, expected, strict=True):
        exact = not other.is_floating_point()
        if not (one.equal(other) if exact else one.allclose(other, rtol=1e-4, atol=1e-4)):
            raise ValueError("its fused result differs")
    return cast(Function, compiled)
