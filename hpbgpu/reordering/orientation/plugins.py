"""A user's own orientation network, named by `custom.network._target_`."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.reordering.network import OrientationNetwork

TARGET = "_target_"


def network_class(config: Mapping[str, Any]) -> type[OrientationNetwork]:
    """This imports the user's module, so call it only for a name that they gave."""
    target = str(config.get(TARGET, ""))
    module, _, name = target.rpartition(".")
    if not module:
        raise HpbgpuError(
            f"reordering=custom needs your class, as in custom.network.{TARGET}=mine.Network."
        )
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise HpbgpuError(
            f"{target} can't be imported ({error}). Run from its folder, or install it."
        ) from error
    if not (isinstance(found, type) and issubclass(found, OrientationNetwork)):
        raise HpbgpuError(
            f"{target} must be a subclass of hpbgpu.reordering.network.OrientationNetwork."
        )
    try:
        inspect.signature(found).bind(0, 0, **_arguments(config))
    except TypeError as error:
        raise HpbgpuError(
            f"{target} does not take the settings in custom.network: {error}."
        ) from error
    return found


def network_maker(
    config: Mapping[str, Any], words: tuple[int, int]
) -> Callable[[], OrientationNetwork]:
    return partial(network_class(config), *words, **_arguments(config))


def source_code(config: Mapping[str, Any]) -> str:
    """The file that defines the class; editing it must train the network again."""
    path = getattr(sys.modules[network_class(config).__module__], "__file__", None)
    return Path(path).read_text("utf-8", "replace") if path else os.urandom(8).hex()


def _arguments(config: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in config.items() if name != TARGET}
