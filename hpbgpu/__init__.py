"""Hierarchical phrase-based translation with reordering models.

These five names are the public interface. They load on first use, so that importing the
package is quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpbgpu.api import train
    from hpbgpu.core.errors import HpbgpuError
    from hpbgpu.reordering.classifier.interface import OrientationClassifier
    from hpbgpu.translation.outputs import Hypothesis
    from hpbgpu.translation.translator import Translator

__version__ = "0.1.0"
__all__ = ["HpbgpuError", "Hypothesis", "OrientationClassifier", "Translator", "train"]

_HOMES = {
    "HpbgpuError": "core.errors",
    "Hypothesis": "translation.outputs",
    "OrientationClassifier": "reordering.classifier.interface",
    "Translator": "translation.translator",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
